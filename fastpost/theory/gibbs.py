"""Integrals over the Gibbs density in up to three dimensions, one coordinate inside another."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..compiler.tracing.function import Function
from ..model.observable import labels_of
from ..model.potential import Potential, check_potential, function_of, space_of
from ..model.transforms.problem import Problem
from ..support import checks
from ..support.errors import warn
from ..support.integers import arange
from .bounds import HIGHEST, extrapolated
from .escapes import escape
from .panels import Axis, Profile, integrate
from .switches import NARROW, Switches, corners
from .wells import dips, ends_within, wells

ACCURACY = 1e-8
MAX_DIM = 3
_MAX_EVALUATIONS = 3e8
_BATCH = 2048
# By the dimension: the share of an axis down to which switches are followed, and the panels that
# are added to each axis if some switches are unknown.
_FINEST, _BLIND = {1: 1e-12, 2: 1e-9, 3: 1e-4}, {1: 4096, 2: 32, 3: 1}
# Likewise: the points of a grid that looks for wells, and the narrow wells that get a node.
_GRID, _WELLS = {1: 2**16, 2: 2**18, 3: 2**18}, {1: 128, 2: 16, 3: 3}
_CHEAP = 200  # An integrand of more operations than this gets fewer of those panels and points.
_DEEP = 30  # What lies more kT than this above the lowest point has no weight.


def _limits(V: Potential, box: Any) -> np.ndarray:
    """The ends of each coordinate: those of the box, within V's own domain.

    On a circle, a box of up to one period may lie across the end of that period.
    """
    limits = checks.ranges("box", (-np.inf, np.inf) if box is None else box, V.dim, False)
    if domain := space_of(V).domain:
        periods = domain.high - domain.low
        arcs = domain.joined & (np.ptp(limits, axis=1) < (1 + 1e-4) * periods)
        limits[~arcs] = np.clip(limits, domain.low[:, None], domain.high[:, None])[~arcs]
        limits[arcs, 1] = np.minimum(limits[arcs, 1], limits[arcs, 0] + periods[arcs])
        if (limits[:, 0] == limits[:, 1]).any():
            raise checks.refusal("box", box, "give one that overlaps the potential's bounds")
    return limits


def _free_limits(problem: Problem, box: Any) -> np.ndarray:
    """In free coordinates, a density that is infinite at a bound has an ordinary tail."""
    if problem.chart and box is not None:
        raise ValueError("a box cannot cut variables that have constraints; drop it")
    limits = _limits(problem.charted, box).T
    return np.sort((problem.domain.to_free(limits) if problem.domain else limits).T)


class Gibbs:
    """The density exp(−V/kT), within `limits`. It integrates last to first in `order`."""

    def __init__(
        self, problem: Problem, kT: float, limits: np.ndarray, order: Sequence[int] = ()
    ) -> None:
        V, self._change = problem.V, problem.domain
        if V.dim > MAX_DIM:
            raise ValueError(f"dim={V.dim} is too large for quadrature; its limit is {MAX_DIM}")
        if kT == 0:
            raise ValueError("kT=0 has no density; give a kT above 0")
        self.V, self.kT = V, kT
        self.order = [*order, *(i for i in range(V.dim) if i not in order)]
        self.limits = limits
        self.evaluations, self._secant = 0, 1.0
        self.doubts: list[str] = []
        self.inside, low, high = self._survey()
        finest = _FINEST[V.dim]
        self.axes = [Axis((low[i], high[i]), tuple(self.limits[i]), finest) for i in self.order]
        self._cut_at_wells(low, high)
        self._switches, self._blind = Switches([], V.params), 0
        self._followed = np.zeros((V.dim, 0), dtype=bool)

    def _values(self, x: np.ndarray, phi: Function | None = None) -> np.ndarray:
        """The rows V/kT and any φ, with a column for each point."""
        self.evaluations += len(x)
        if self.evaluations > _MAX_EVALUATIONS:
            raise ValueError(
                f"the quadrature does not converge in {_MAX_EVALUATIONS:.0e} evaluations; "
                "give a smoother observable, or a box"
            )

        def f(x: np.ndarray) -> np.ndarray:
            F = function_of(self.V, "energy").values(self.V.params, x) / self.kT
            return F if phi is None else np.hstack([F, phi.values(self.V.params, x)])

        rows = (extrapolated(f, self._change, x, self._secant) if self._change else f(x)).T
        rows[0, np.isnan(rows[0])] = np.inf  # Outside the domain of V.
        return rows

    def _survey(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Look along rays, at every scale, for the points that are low and those in a dip."""
        low, high = self.limits.T
        origin = np.where(np.isfinite(low + high), (low + high) / 2, np.clip(0, low, high))
        rays = np.array([r for r in itertools.product((-1, 0, 1), repeat=self.V.dim) if any(r)])
        radii = 1.0123 * 2.0 ** (arange(-70 * 4, 50 * 4) / 4)
        x = np.clip(origin + rays[:, None] * radii[:, None], low, high)
        F = self._values(x.reshape(-1, self.V.dim))[0].reshape(x.shape[:2])
        if F.min() == -np.inf:
            raise ValueError("the density cannot be normalised: V is unbounded below")
        if F.min() == np.inf:
            raise ValueError(
                "V is not finite at any point that was tried, so the density cannot be normalised; "
                "if it is finite only in a small region, give a box around that"
            )
        keep = F.min() + _DEEP >= F
        endless = (abs(x[:, -1] - origin) > radii[-2]).any(axis=1)
        if keep[endless, -1].any():
            raise ValueError(
                "the density cannot be normalised, as V does not confine; give a confining V, or "
                "a box"
            )
        slack = 1e-9 * (1 + abs(F[:, 1:-1]))
        keep[:, 1:-1] |= (F[:, 1:-1] + slack < np.minimum(F[:, :-2], F[:, 2:])) & (
            F[:, 1:-1] < HIGHEST
        )
        # Long tails are left to grow panels of their own.
        keep &= radii < 1e3 * radii[(keep & (F.min() + 3 >= F)).any(axis=0)].max()
        first, last = x[keep].min(axis=0), x[keep].max(axis=0)
        pad = 0.3 * np.maximum(last - first, np.maximum(abs(first), abs(last)) / 4)
        pad = np.where(pad > 0, pad, pad.max())
        best = x.reshape(-1, self.V.dim)[F.argmin()]
        if endless.any():
            self._check_confinement(best, F.min(), (last - first + pad).max(), rays[endless])
        return best, np.maximum(first - pad, low), np.minimum(last + 1.07 * pad, high)

    def _check_confinement(
        self, centre: np.ndarray, least: float, size: float, rays: np.ndarray
    ) -> None:
        def energy(moves: np.ndarray) -> np.ndarray:
            x, (low, high) = centre + size * moves, self.limits.T
            allowed = np.clip(x, low, high)
            too_near = abs(allowed - centre).max(axis=1) < size * abs(moves).max(axis=1) / 2
            return np.where(too_near, np.inf, self._values(allowed)[0] - least)

        if found := escape(energy, rays):
            self.doubts.append(
                f"V does not confine: in the direction {found[1]} it levels off, {found[0]:.3g} kT "
                "above the well. So the density has no finite mass, and the result is that of the "
                "well alone. Give a confining V, or a box"
            )

    def _cut_at_wells(self, low: np.ndarray, high: np.ndarray) -> None:
        """Put a node into each well that is narrow, or lies beyond what the survey has found."""
        V, (first, last), span = self.V, self.limits.T, high - low
        function = function_of(V, "energy")

        def energy(x: np.ndarray) -> np.ndarray:
            F = self._values(np.clip(x, first, last).reshape(-1, V.dim))[0].reshape(x.shape[:-1])
            return np.where(((x < first) | (x > last)).any(axis=-1), np.inf, F)

        points = _GRID[V.dim] / max(1.0, function.work(V.params) / _CHEAP)
        whole = np.where(np.isfinite(last - first), last - first, 1.0)
        grids = (self.inside, span), (np.clip(0, first, last), whole)
        starts = [dips(energy, centre, scale, self.limits, points) for centre, scale in grids]
        starts.append(Switches([function], V.params).near_zeros(corners(low, high), span))
        places, widths = wells(energy, starts, span, energy(self.inside) + _DEEP)
        if not len(places):
            return
        hidden = ends_within(energy, places, NARROW * span) | (places < low) | (places > high)
        places += 0.0123 * widths  # The very bottom may be a round point, where 0/0 lies.
        for axis, i in zip(self.axes, self.order, strict=True):
            axis.cuts = places[hidden[:, i], i][: _WELLS[V.dim]].tolist()

    def watch(self, phi: Function) -> None:
        """From now on, follow the switches of φ and of V to their narrow features."""
        functions = [phi, function_of(self.V, "energy")]
        self._switches = Switches(functions, self.V.params)
        if not self._switches.is_whole:
            cost = max(1.0, sum(f.work(self.V.params) for f in functions) / _CHEAP)
            self._blind = int(_BLIND[self.V.dim] / cost ** (1 / self.V.dim))
        low, high = np.array([axis.start for axis in self.axes])[np.argsort(self.order)].T
        starts = np.vstack(
            [corners(low, high), corners(*(np.array([low, high]) + self.inside) / 2)]
        )
        # Each axis follows the switches that no later axis changes. Cuts stand in for the others.
        changes = self._switches.depend_on(starts)[self.order]
        self._followed = np.array([~changes[k + 1 :].any(axis=0) for k in range(self.V.dim)])
        self._followed &= ~self._switches.are_rounding(starts)
        if self.V.dim > 1:
            cuts = self._switches.cuts(starts, high - low)
            for axis, i in zip(self.axes[:-1], self.order, strict=False):
                axis.cuts = [*axis.cuts, *cuts[i]]
        for axis in self.axes:
            axis.pieces += self._blind

    def _distances(self, given: np.ndarray) -> np.ndarray:
        """From the switches that the last of the given coordinates follows."""
        count = given.shape[1]
        if not count or not self._followed[count - 1].any():
            return np.empty((0, len(given)))
        x = np.tile(self.inside, (len(given), 1))
        x[:, self.order[:count]] = given
        return self._switches.distances(x)[self._followed[count - 1]]

    def profile(self, given: np.ndarray, phi: Function | None = None) -> Profile:
        """Integrate over all coordinates but the first in `order`, whose values are given."""
        level = given.shape[1]
        if level == self.V.dim:
            rows = self._values(given[:, np.argsort(self.order)], phi)
            if rows[0].min() == -np.inf:
                raise ValueError("the density cannot be normalised: V is unbounded below")
            return Profile(rows[0], rows[1:], abs(rows[1:]), self._distances(given))

        def integral(batch: np.ndarray) -> Profile:
            def inner(problem: np.ndarray, t: np.ndarray) -> Profile:
                return self.profile(np.column_stack([batch[problem], t]), phi)

            return integrate(inner, len(batch), self.axes[level])

        size = -(-_BATCH // self.axes[level].pieces)
        parts = map(integral, np.split(given, range(size, len(given), size)))
        whole = Profile(*(np.concatenate(column, axis=-1) for column in zip(*parts, strict=True)))
        return whole._replace(switches=self._distances(given))

    def total(self, phi: Function | None = None) -> Profile:
        return self.profile(np.empty((1, 0)), phi)

    def move_on(self, pieces: int) -> None:
        """Start the next pass from where this one found mass, and a little more, on other nodes."""
        self._secant += 0.6
        for axis in self.axes:
            low, high = axis.seen if axis.seen[0] < axis.seen[1] else axis.start
            start = np.clip([low - 0.23 * (high - low), high + 0.19 * (high - low)], *axis.limits)
            if high - low < 1e3 * (axis.start[1] - axis.start[0]):
                axis.start = start[0], start[1]
            axis.pieces = pieces + self._blind + (tuple(start) == axis.limits)


def never_seen(observable: Any, phi: Function, sizes: np.ndarray) -> list[str]:
    """A warning, if the mean size of any of the observable's values has come out as 0."""
    return [
        f"{labels_of(observable, phi)[k]} is 0 at every node. If it is not 0 "
        "everywhere, it lies too far out in a tail or is too narrow to be found; give it a wider "
        "form, or give quadrature a box around that place"
        for k in np.flatnonzero(sizes == 0)[:1]
    ]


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
    of the average of the observable's size. It finds narrow features, such as a thin interval or
    a spike, from the comparisons and exponentials in a formula. In a function that cannot be traced
    it can only try many nodes, and may miss one.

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

    Warns:
        AccuracyWarning: V does not confine beyond a deep well, or the observable is 0 at all nodes.
    """
    with np.errstate(all="ignore"):
        kT = checks.temperature(kT, sigma)[0]
        problem = Problem.of(check_potential(V), kT)
        gibbs = Gibbs(problem, kT, _free_limits(problem, box))
        phi = problem.observable(observable, gibbs.inside)
        gibbs.watch(phi)
        last = gibbs.total(phi)
        for pieces in (1, 3, 7):
            gibbs.move_on(pieces)
            result, gibbs.evaluations = gibbs.total(phi), 0
            close = abs(result.mean - last.mean) <= ACCURACY / 2 * result.size
            if close.all() and abs(result.F - last.F) < ACCURACY + 1e-14 * abs(result.F):
                warn(*gibbs.doubts, *never_seen(observable, phi, result.size))
                return result.mean.reshape(phi.shape) if phi.shape else float(result.mean[0, 0])
            last = result
    remedy = "give a tighter box"
    if V.bounds:
        remedy += (
            ". If much of the mass lies within a float of a bound, write V in the logarithm of the "
            "distance to that bound"
        )
    raise ValueError(f"the quadrature does not converge to {ACCURACY:g}; {remedy}")


class Marginal:
    """The exact density of some coordinates.

    It is not negligible within `bounds`. Beyond `limits` it is 0, or on a circle it repeats. Each
    has a row for each of them.
    """

    def __init__(self, V: Potential, kT: float, coordinates: Sequence[int]) -> None:
        self._chosen, self._problem = list(coordinates), Problem.of(check_potential(V), kT)
        if self._problem.chart:
            raise ValueError(
                "no exact density is known for variables that have constraints; use `histogram`"
            )
        self.limits = _limits(V, None)[self._chosen]
        with np.errstate(all="ignore"):
            self._gibbs = Gibbs(self._problem, kT, _free_limits(self._problem, None), coordinates)
            self._total = self._gibbs.total().F[0]
        warn(*self._gibbs.doubts)
        seen = np.transpose([axis.seen for axis in self._gibbs.axes[: len(coordinates)]])
        self.bounds = np.sort(self._changed(self._problem.to_user, seen).T)
        circles = [i in V.periodic for i in coordinates]
        self.bounds[circles] = self.limits[circles]
        self._ends = np.where(circles, [[-np.inf], [np.inf]], self.limits.T)

    def _changed(
        self, change: Callable[[np.ndarray], np.ndarray], points: np.ndarray
    ) -> np.ndarray:
        """Each coordinate changes by itself, so the others may be anything."""
        whole = np.zeros((len(points), self._gibbs.V.dim))
        whole[:, self._chosen] = points
        return change(whole)[:, self._chosen]

    def free_energy(self, points: np.ndarray) -> np.ndarray:
        """−log of the density, at points along the last axis. At a bound, it is just inside."""
        given, (low, high) = points.reshape(-1, points.shape[-1]), self._ends
        gap = 1e-3 * np.ptp(given, axis=0) + 1e-300
        x = np.where(given <= low, low + gap, np.where(given >= high, high - gap, given))
        with np.errstate(all="ignore"):
            self._gibbs.evaluations = 0
            F = self._gibbs.profile(self._changed(self._problem.to_free, x)).F - self._total
            if change := self._problem.domain:
                F += np.log(abs(self._changed(lambda x: change.slopes(x)[0], x))).sum(axis=1)
        outside = ((given < low) | (given > high)).any(axis=1)
        return np.where(outside, np.inf, F).reshape(points.shape[:-1])
