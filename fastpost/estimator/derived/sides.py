"""The energy and the observable on each side of a parameter's value, for their slopes by it.

A central difference serves every function that can run: one that was written by hand, one that
branches on the parameter, and one that passes it to any library. Its step is chosen on draws, and
its error is measured there.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...compiler.tracing.fixed import Fixed
from ...compiler.tracing.function import Function
from ...compiler.tracing.pipeline import Joined, composed
from ...model.geometry import full_space
from ...model.potential import Potential, function_of, space_of, terms_of, values_or_nan
from ...model.sums import Sum
from ...model.transforms.products import Product
from ...support.integers import arange, spread
from ..window import Window
from .differences import EPSILON, best_step, discontinuities, relative_error

_FIRST_STEP = 1e-4  # Of the parameter's size, or of 1 if it is 0.
_DRAWS = 256  # So many draws are looked at.
# Chords lead from a draw along one coordinate, by these multiples of its sd, to find rare events
# and walls. That far out, a bounded coordinate is within rounding of its bound.
_STRETCHES = np.array([4.0, -4.0, 32.0, -32.0])
_REACH = 20.0  # In kT above the highest draw. A wall or a jump of V that lies higher has no weight.
_SMOOTH = "Smooth the step, as 1/(1 + exp((p - x)/w)) does for x > p, with a small width w"


def uses(function: Function, name: str) -> bool:
    return any(name in source.names for source in function.sources())


@dataclass(frozen=True, eq=False)
class Draws:
    """Points in the user's coordinates, with their `weights`, and chords [chord, end, i]."""

    points: np.ndarray
    weights: np.ndarray
    chords: np.ndarray

    @classmethod
    def of(cls, window: Window) -> Draws:
        u, problem = window.u.reshape(-1, window.u.shape[2]), window.problem.moving(None)
        chosen, centre, sd = spread(len(u), _DRAWS), u.mean(axis=0), u.std(axis=0)
        log_weights, u, rows = window.log_weights.ravel()[chosen], u[chosen], arange(len(chosen))
        axes = np.resize(spread(len(sd), len(u) // len(_STRETCHES)).repeat(len(_STRETCHES)), len(u))
        aside = u.copy()
        aside[rows, axes] += np.resize(_STRETCHES, len(u)) * sd[axes]
        ends = np.stack([u, aside, centre + _STRETCHES[0] * (np.roll(u, 1, axis=0) - centre)])
        x, weights = problem.to_user(ends), np.exp(log_weights - log_weights.max())
        chords = np.concatenate([x[[0, 1]], x[[0, 2]]], axis=1).swapaxes(0, 1)
        return cls(x[0], weights / weights.sum(), chords)


@dataclass(frozen=True, eq=False)
class Sides:
    """For one `entry` of the parameter with this `name`. φ is a function of the user's coordinates.

    A parameter that sets a periodic box also stretches the coordinates, as a pressure does.
    """

    V: Potential
    phi: Function
    name: str
    entry: int

    @property
    def label(self) -> str:
        place = np.unravel_index(self.entry, shape := np.shape(self.V.params[self.name]))
        return f"{self.name}{[*map(int, place)]}" if shape else self.name

    def _changed(self, change: float) -> Potential:
        value = np.array(self.V.params[self.name], dtype=float)
        value.flat[self.entry] += change
        return self.V.with_params(**{self.name: value[()]})

    @property
    def first_step(self) -> float:
        """A power of 2, so that the parameter changes by just that."""
        size = abs(float(np.ravel(self.V.params[self.name])[self.entry])) or 1.0
        return 2.0 ** round(math.log2(_FIRST_STEP * size))

    def _stretch(self, other: Potential) -> float:
        """The factor by which the box of the other potential is larger."""
        own, new = (np.array(full_space(V).sides) for V in (self.V, other))
        if np.array_equal(own, new):
            return 1.0
        if own.shape != new.shape or np.ptp(new / own) > 1e-12 or space_of(self.V).domain:
            raise ValueError(
                f"{self.label} changes the shape of the box, or moves it against bounds; let one "
                "parameter scale all sides, as box= of the functions of `particles`"
            )
        return float(new[0] / own[0])

    def refuse_impossible_change(self) -> None:
        """A period is a number that no parameter moves, so V must keep it."""
        if not math.isfinite(np.ravel(self.V.params[self.name])[self.entry]):
            raise ValueError(f"{self.label} is infinite, so there is no derivative by it")
        try:
            for sign in (1, -1):
                self._stretch(self._changed(sign * self.first_step))
            if self.V.periodic:
                self._changed(256 * self.first_step)
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"there is no response to {self.label}, which cannot be changed a little: {error}"
            ) from error

    def at(self, change: float, in_full: bool = False) -> Function:
        """The energy and then φ, side by side, with the entry changed by so much.

        Unless it is wanted `in_full`, terms of the energy that stay as they are are left out, and
        so is a φ that does.
        """
        other = self._changed(change)
        stretch = self._stretch(other)
        whole, terms = in_full or stretch != 1, terms_of(other)
        moved = [term for term in terms if whole or self.name in term[1].params]
        part = other if len(moved) == len(terms) else Sum(moved, 0.0, space_of(other))
        parts = [Fixed(function_of(part, "energy"), part.params)]
        if whole or uses(self.phi, self.name):
            parts.append(Fixed(self.phi.with_params(other.params), other.params))
        both = Joined([*parts])
        return both if stretch == 1 else composed(both, Product(np.full(self.V.dim, stretch)))

    def _values(self, change: float, x: np.ndarray, in_full: bool = False) -> np.ndarray:
        try:
            return values_or_nan(self.at(change, in_full), self.V, x)
        except (ValueError, TypeError):  # A long step has left the parameter's range.
            return np.full((*x.shape[:-1], 1), np.nan)

    def step_for(self, draws: Draws, kT: float) -> tuple[float, np.ndarray]:
        """The best step, and the error that it gives the response of each value of φ."""
        phi = values_or_nan(self.phi, self.V, draws.points)
        residuals, errors = phi - draws.weights @ phi, {}

        def share_of(slopes: np.ndarray) -> np.ndarray:
            """Each draw's share of the response, from the slopes of V and of any φ."""
            score = (slopes[:, :1] - draws.weights @ slopes[:, :1]) / kT
            return (slopes[:, 1:] if slopes.shape[1] > 1 else 0.0) - residuals * score

        def misfit(step: float) -> float:
            sides = [self._values(k * step, draws.points) for k in (1, -1, 2, -2)]
            near, far = (share_of((sides[k] - sides[k + 1]) / ((k + 2) * step)) for k in (0, 2))
            rounding = abs(sides[0][:, :1] * residuals) / kT + abs(phi) * (sides[0].shape[1] > 1)
            errors[step] = draws.weights @ (abs(far - near) / 3 + EPSILON * rounding / step)
            return relative_error(errors[step], draws.weights @ abs(near))

        step = best_step(misfit, self.first_step)
        if not np.isfinite(errors[step]).all():
            raise ValueError(
                f"V or the observable is not finite on one side of this value of {self.label}, so "
                "there is no derivative by it. Take a value inside its range"
            )
        return step, errors[step]

    def refuse_moving_jumps(self, draws: Draws, step: float, kT: float) -> None:
        """The slopes at fixed x miss the mass that a moving jump or wall sweeps over."""
        here, x = self.at(0.0, in_full=True), draws.chords[:, 1]
        usual = values_or_nan(here, self.V, draws.points)
        ceiling, scale = usual[:, 0].max() + _REACH * kT, np.append(kT, usual[:, 1:].std(axis=0))
        if not uses(self.phi, self.name) and self._stretch(self._changed(step)) == 1:
            scale[1:] = np.inf
        gaps = discontinuities(lambda x: values_or_nan(here, self.V, x), draws.chords, scale)
        low = np.fmin.reduce(gaps.values[..., 0], axis=1) < ceiling
        jumps = np.nan_to_num(np.diff(gaps.values, axis=1)[:, 0], nan=np.inf)
        jumps[~np.isfinite(gaps.values).any(axis=1)] = 0
        reached = x[values_or_nan(here, self.V, x)[:, 0] < ceiling]
        for change in (step, -step):
            there = self._values(change, gaps.ends, in_full=True) if len(low) else gaps.values
            left = np.nan_to_num(np.diff(there, axis=1)[:, 0], nan=np.inf)
            moved = (abs(left) < abs(jumps) / 2) & (abs(jumps) > 1e-6 * scale)
            walls = np.isfinite(gaps.values[..., 0]) != np.isfinite(there[..., 0])
            if walls[low].any() or not np.isfinite(self._values(change, reached)[:, 0]).all():
                raise ValueError(
                    f"{self.label} moves a bound, beyond which V is not finite, and the response "
                    "would miss the mass there. Write the model in a coordinate whose bounds stay "
                    f"fixed, such as x/{self.label} or x - {self.label}"
                )
            if moved[low, 0].any() or moved[:, 1:].any():
                what = "V" if moved[low, 0].any() else "the observable"
                raise ValueError(
                    f"{self.label} moves a jump or a pole of {what}, and the response would miss "
                    f"the mass that it sweeps over. {_SMOOTH}"
                )
