"""Integrals over the Gibbs density in up to three dimensions, one coordinate inside another."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..compiler.tracing.function import Function
from ..model.potential import Potential, check_potential, function_of, space_of
from ..model.transforms.problem import Problem
from ..support import checks
from ..support.integers import arange
from .panels import Axis, Profile, integrate

ACCURACY = 1e-8
MAX_DIM = 3
_MAX_EVALUATIONS = 3e8
_BATCH = 2048


def _limits(V: Potential, box: Any) -> np.ndarray:
    """The ends of each coordinate: those of the box, within V's own domain."""
    limits = checks.ranges("box", (-np.inf, np.inf) if box is None else box, V.dim, False)
    if domain := space_of(V).domain:
        limits = np.clip(limits, domain.low[:, None], domain.high[:, None])
        if (limits[:, 0] == limits[:, 1]).any():
            raise checks.refusal("box", box, "give one that overlaps the potential's bounds")
    return limits


def _free_limits(problem: Problem, box: Any) -> np.ndarray:
    """In free coordinates, a density that is infinite at a bound has an ordinary tail."""
    return np.sort(problem.to_free(_limits(problem.given, box).T).T)


class Gibbs:
    """The density exp(−V/kT), within `limits`. It integrates last to first in `order`."""

    def __init__(
        self, V: Potential, kT: float, limits: np.ndarray, order: Sequence[int] = ()
    ) -> None:
        if V.dim > MAX_DIM:
            raise ValueError(f"dim={V.dim} is too large for quadrature; its limit is {MAX_DIM}")
        if kT == 0:
            raise ValueError("kT=0 has no density; give a kT above 0")
        self.V, self.kT = V, kT
        self.order = [*order, *(i for i in range(V.dim) if i not in order)]
        self.limits = limits
        self.evaluations = 0
        self.inside, low, high = self._survey()
        self.axes = [Axis((low[i], high[i]), tuple(self.limits[i])) for i in self.order]

    def _energy(self, x: np.ndarray) -> np.ndarray:
        self.evaluations += len(x)
        if self.evaluations > _MAX_EVALUATIONS:
            raise ValueError(
                f"the quadrature does not converge in {_MAX_EVALUATIONS:.0e} evaluations; "
                "give a smoother observable, or a box"
            )
        F = function_of(self.V, "energy").values(self.V.params, x)[:, 0] / self.kT
        return np.where(np.isnan(F), np.inf, F)  # Outside the domain of V.

    def _survey(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Look along rays, at every scale, for the points that are low and those in a dip."""
        low, high = self.limits.T
        origin = np.where(np.isfinite(low + high), (low + high) / 2, np.clip(0, low, high))
        rays = np.array([r for r in itertools.product((-1, 0, 1), repeat=self.V.dim) if any(r)])
        radii = 1.0123 * 2.0 ** (arange(-70 * 4, 50 * 4) / 4)
        x = np.clip(origin + rays[:, None] * radii[:, None], low, high)
        F = self._energy(x.reshape(-1, self.V.dim)).reshape(x.shape[:2])
        if not np.isfinite(F.min()):
            raise ValueError(
                "the density cannot be normalised: V is unbounded below, or never finite"
            )
        keep = F.min() + 30 >= F
        if keep[:, -1][(abs(x[:, -1] - origin) > radii[-2]).any(axis=1)].any():
            raise ValueError("the density cannot be normalised; give a confining V, or a box")
        slack = 1e-9 * (1 + abs(F[:, 1:-1]))
        keep[:, 1:-1] |= (F[:, 1:-1] + slack < np.minimum(F[:, :-2], F[:, 2:])) & (
            F[:, 1:-1] < 1e12
        )
        # Long tails are left to grow panels of their own.
        keep &= radii < 1e3 * radii[(keep & (F.min() + 3 >= F)).any(axis=0)].max()
        first, last = x[keep].min(axis=0), x[keep].max(axis=0)
        pad = 0.3 * np.maximum(last - first, np.maximum(abs(first), abs(last)) / 4)
        pad = np.where(pad > 0, pad, pad.max())
        best = x.reshape(-1, self.V.dim)[F.argmin()]
        return best, np.maximum(first - pad, low), np.minimum(last + 1.07 * pad, high)

    def profile(self, given: np.ndarray, phi: Function | None = None) -> Profile:
        """Integrate over all coordinates but the first in `order`, whose values are given."""
        level = given.shape[1]
        if level == self.V.dim:
            x = given[:, np.argsort(self.order)]
            F = self._energy(x)
            if F.min() == -np.inf:
                raise ValueError("the density cannot be normalised: V is unbounded below")
            values = np.empty((0, len(x))) if phi is None else phi.values(self.V.params, x).T
            return Profile(F, values, abs(values))

        def integral(batch: np.ndarray) -> Profile:
            def inner(problem: np.ndarray, t: np.ndarray) -> Profile:
                return self.profile(np.column_stack([batch[problem], t]), phi)

            return integrate(inner, len(batch), self.axes[level])

        parts = map(integral, np.split(given, range(_BATCH, len(given), _BATCH)))
        return Profile(*(np.concatenate(column, axis=-1) for column in zip(*parts, strict=True)))

    def total(self, phi: Function | None = None) -> Profile:
        return self.profile(np.empty((1, 0)), phi)

    def move_on(self, pieces: int) -> None:
        """Start the next pass from where this one found mass, and a little more, on other nodes."""
        for axis in self.axes:
            low, high = axis.seen if axis.seen[0] < axis.seen[1] else axis.start
            start = np.clip([low - 0.23 * (high - low), high + 0.19 * (high - low)], *axis.limits)
            if high - low < 1e3 * (axis.start[1] - axis.start[0]):
                axis.start = start[0], start[1]
            axis.pieces = pieces + (tuple(start) == axis.limits)


def quadrature(
    V: Potential,
    observable: Any,
    *,
    kT: float | None = None,
    sigma: float | None = None,
    box: Any = None,
) -> Any:
    """Compute the exact Gibbs average of an observable, by numerical integration.

    It finds the region that matters by itself. Two passes on different nodes must agree to 1e-8
    of the average of the observable's size. Like any quadrature, it can miss a narrow well of
    which there is no sign nearby.

    Args:
        V: A potential with an energy and at most 3 coordinates.
        observable: A formula, a function, or a list of them, as for `time_average`.
        kT: The temperature, above 0. The default is 1.
        sigma: The strength of the noise, in place of `kT`: σ² = 2 kT.
        box: (low, high) for each coordinate. The density is cut off outside. Ends may be infinite.
            The potential's own bounds and periods apply too.

    Returns:
        A float, or an array if the observable has several values.

    Raises:
        ValueError: The density cannot be normalised, or that accuracy is not reached.
    """
    with np.errstate(all="ignore"):
        kT = checks.temperature(kT, sigma)[0]
        problem = Problem.of(check_potential(V), kT)
        gibbs = Gibbs(problem.V, kT, _free_limits(problem, box))
        phi = problem.observable(observable, gibbs.inside)
        last = gibbs.total(phi)
        for pieces in (1, 3, 7):
            gibbs.move_on(pieces)
            result, gibbs.evaluations = gibbs.total(phi), 0
            close = abs(result.mean - last.mean) <= ACCURACY / 2 * result.size
            if close.all() and abs(result.F - last.F) < ACCURACY + 1e-14 * abs(result.F):
                return result.mean.reshape(phi.shape) if phi.shape else float(result.mean[0, 0])
            last = result
    raise ValueError(f"the quadrature does not converge to {ACCURACY:g}; give a tighter box")


class Marginal:
    """The exact density of some coordinates.

    It is not negligible within `bounds`, and is 0 beyond `limits`. Each has a row for each of them.
    """

    def __init__(self, V: Potential, kT: float, coordinates: Sequence[int]) -> None:
        self._chosen, self._problem = list(coordinates), Problem.of(check_potential(V), kT)
        self.limits = _limits(V, None)[self._chosen]
        with np.errstate(all="ignore"):
            self._gibbs = Gibbs(self._problem.V, kT, _free_limits(self._problem, None), coordinates)
            self._total = self._gibbs.total().F[0]
        seen = np.transpose([axis.seen for axis in self._gibbs.axes[: len(coordinates)]])
        self.bounds = np.sort(self._changed(self._problem.to_user, seen).T)
        circles = [i in V.periodic for i in coordinates]
        self.bounds[circles] = self.limits[circles]

    def _changed(
        self, change: Callable[[np.ndarray], np.ndarray], points: np.ndarray
    ) -> np.ndarray:
        """Each coordinate changes by itself, so the others may be anything."""
        whole = np.zeros((len(points), self._gibbs.V.dim))
        whole[:, self._chosen] = points
        return change(whole)[:, self._chosen]

    def free_energy(self, points: np.ndarray) -> np.ndarray:
        """−log of the density, at points along the last axis. At a bound, it is just inside."""
        given, (low, high) = points.reshape(-1, points.shape[-1]), self.limits.T
        gap = 1e-3 * np.ptp(given, axis=0) + 1e-300
        x = np.where(given <= low, low + gap, np.where(given >= high, high - gap, given))
        with np.errstate(all="ignore"):
            self._gibbs.evaluations = 0
            F = self._gibbs.profile(self._changed(self._problem.to_free, x)).F - self._total
            if change := self._problem.domain:
                F += np.log(abs(self._changed(lambda x: change.slopes(x)[0], x))).sum(axis=1)
        outside = ((given < low) | (given > high)).any(axis=1)
        return np.where(outside, np.inf, F).reshape(points.shape[:-1])
