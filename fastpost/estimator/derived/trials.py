"""Tries a parameter's differences at tuning's draws: for their step, and for what they miss."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from ...model.potential import values_or_nan
from ...support.integers import arange, spread
from ..window import Window
from .differences import EPSILON, Errors, Gaps, Values, best_step, discontinuities
from .sides import Sides

_DRAWS = 256  # So many draws are looked at.
# Chords lead from a draw along one coordinate, by these multiples of its sd, to find rare events
# and walls. That far out, a bounded coordinate is within rounding of its bound.
_STRETCHES = np.array([4.0, -4.0, 32.0, -32.0])
_REACH = 20.0  # In kT above the highest draw. What lies higher has no weight.
_TAILS = 0.01  # The far ends of the chords together count for up to this share of the draws.
_KINK = 0.05  # The slopes on the two sides of p differ if they do by this share.
_LEAST_JUMP = 1e-6  # A smaller share of a value's scale is no jump.


@dataclass(frozen=True, eq=False)
class Draws:
    """Points in the user's coordinates, with their `weights`, and chords [chord, end, i]."""

    points: np.ndarray
    weights: np.ndarray
    chords: np.ndarray
    kT: float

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
        return cls(x[0], weights / weights.sum(), chords, window.kT)


def _no_derivative(sides: Sides, fault: str) -> ValueError:
    return ValueError(
        f"V or the observable {fault} this value of {sides.label}, so there is no derivative by "
        "it. Take a value beside it, within its range"
    )


def _with_tails(sides: Sides, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    """The draws and their weights, and points beyond them, where the parameter may act alone."""
    beyond, kT, reach = draws.chords[:, 1], draws.kT, 2 * sides.first_step
    usual, there = (sides.values(0.0, x, in_full=True) for x in (draws.points, beyond))
    finite = np.isfinite(np.hstack([there, *(sides.values(d, beyond) for d in (reach, -reach))]))
    kept = finite.all(axis=1) & (there[:, 0] < usual[:, 0].max() + _REACH * kT)
    densities = np.exp(np.minimum(np.median(usual[:, 0]) - there[kept, 0], 0) / kT)
    weights = np.append(draws.weights, densities * _TAILS / len(beyond))
    return np.concatenate([draws.points, beyond[kept]]), weights / weights.sum()


def step_for(sides: Sides, draws: Draws) -> tuple[float, np.ndarray]:
    """The best step, and the error that it gives the response of each value of φ."""
    (x, weights), kT, found = _with_tails(sides, draws), draws.kT, {}
    phi, here = values_or_nan(sides.phi, sides.V, x), sides.values(0.0, x)
    residuals, phi_moves = phi - weights @ phi, here.shape[1] > 1
    rounding = EPSILON * weights @ (abs(here[:, :1] * residuals) / kT + abs(phi) * phi_moves)
    usual = weights @ abs(residuals) / sides.size

    def shares(change: float) -> np.ndarray:
        """Each point's share of the response, by a difference to one side."""
        slopes = (sides.values(change, x) - here) / change
        score = (slopes[:, :1] - weights @ slopes[:, :1]) / kT
        return (slopes[:, 1:] if phi_moves else 0.0) - residuals * score

    def errors_at(step: float) -> Errors:
        ahead, behind = (np.array([shares(way * step), shares(2 * way * step)]) for way in (1, -1))
        near, far = (ahead + behind) / 2
        errors = Errors(weights @ abs(far - near) / 3, rounding / step, weights @ abs(near), usual)
        found[step] = errors, weights @ abs(ahead - behind)
        return errors

    errors, (bend, wider) = found[step := best_step(errors_at, sides.first_step)]
    if not math.isfinite(errors.relative):
        raise _no_derivative(sides, "is not finite on one side of")
    # The slopes on the two sides meet as the step shrinks, unless there is a kink between.
    if ((wider < 1.5 * bend) & (bend > _KINK * errors.size + 1e3 * errors.rounding)).any():
        raise _no_derivative(sides, "has a kink or a jump at")
    return step, errors.truncation + errors.rounding


def _scales(usual: np.ndarray, beyond: np.ndarray) -> np.ndarray:
    """Each value's sd. For one that the draws leave as it is, its usual change beyond them."""
    changes = np.ma.masked_invalid(abs(beyond - usual[0]))
    far = np.ma.median(np.ma.masked_equal(changes, 0), axis=0).filled(0.0)
    return np.where(np.ptp(usual, axis=0) > 0, usual.std(axis=0), far)


def _jumps(values: np.ndarray) -> np.ndarray:
    """Across each short chord. A value that ceases to be finite has an infinite one."""
    jumps = np.nan_to_num(abs(values[:, 1] - values[:, 0]), nan=np.inf, posinf=np.inf)
    return np.where(np.isfinite(values).any(axis=1), jumps, 0.0)


def _gaps(function: Values, chords: np.ndarray, scale: np.ndarray) -> Gaps:
    """Those of V and of φ are sought apart, or the curvature of one could hide the other's."""
    is_energy = arange(len(scale)) == 0
    scales = [np.where(own, scale, np.inf) for own in (is_energy, ~is_energy)]
    found = [discontinuities(function, chords, own) for own in scales if np.isfinite(own).any()]
    return Gaps(*map(np.concatenate, zip(*found, strict=True)))


def refuse_moving_jumps(sides: Sides, draws: Draws, step: float) -> None:
    """The slopes at fixed x miss the mass that a moving jump or wall sweeps over."""
    here, x, label = sides.at(0.0, in_full=True), draws.chords[:, 1], sides.label
    usual, beyond = (values_or_nan(here, sides.V, own) for own in (draws.points, x))
    ceiling, scale = usual[:, 0].max() + _REACH * draws.kT, _scales(usual, beyond)
    scale[0], scale[sides.at(step).size :] = draws.kT, np.inf  # A φ that stays may jump.
    gaps = _gaps(functools.partial(values_or_nan, here, sides.V), draws.chords, scale)
    low, jumps = np.fmin.reduce(gaps.values[..., 0], axis=1) < ceiling, _jumps(gaps.values)
    for change in (step, -step):
        there = sides.values(change, gaps.ends, in_full=True) if len(low) else gaps.values
        walls = np.isfinite(gaps.values[..., 0]) != np.isfinite(there[..., 0])
        reached = sides.values(change, x)[beyond[:, 0] < ceiling, 0]
        if walls[low].any() or not np.isfinite(reached).all():
            raise ValueError(
                f"{label} moves a bound, beyond which V is not finite, and the response would miss "
                "the mass there. Write the model in a coordinate whose bounds stay fixed, such as "
                f"x/{label} or x - {label}"
            )
        moved = (_jumps(there) < jumps / 2) & (jumps > _LEAST_JUMP * scale)
        if moved[low, 0].any() or moved[:, 1:].any():
            what = "V" if moved[low, 0].any() else "the observable"
            raise ValueError(
                f"{label} moves a jump or a pole of {what}, and the response would miss the mass "
                "that it sweeps over. Smooth the step, as 1/(1 + exp((p - x)/w)) does for x > p, "
                "with a small width w"
            )
