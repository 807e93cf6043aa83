"""Fits control variates of each degree to a window, and chooses among those.

Least squares on single draws would lower the variance of a draw, and not that of an average. So the
fit is to means over blocks of steps. It is judged on trajectories that it has not seen.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...compiler.tracing.function import Function
from ...compiler.tracing.traced import digests_of
from ...model.potential import values_or_nan
from ...model.sde.dynamics import Dynamics
from ...model.transforms import generator
from ...model.transforms.control import Control
from ...model.transforms.polynomials import Axes, count_of, monomials
from ...support.integers import arange
from ..rivals import MARGIN
from ..symmetry import Symmetry
from ..tangent import Tangent
from ..window import Observed, Window
from .effort import BLOCKS_PER_TIME, LONG_BLOCKS
from .outskirts import outskirts
from .regression import Regression

# Fits up to this degree grow no faster than V, so they need no extra points in the tails.
_TAME_DEGREE = 2
_KNOWN_BY = 16  # Two observables count as the same if they agree at this many points.


def _axes(window: Window, symmetry: Symmetry) -> Axes:
    """Whitened coordinates, in which monomials are far from dependent. Angles are only scaled."""
    circles, dim = np.flatnonzero(symmetry.closed), window.u.shape[2]
    u = symmetry.confined(window.u).reshape(-1, dim)
    mean, sd, lines = u.mean(axis=0), u.std(axis=0), np.setdiff1d(arange(dim), circles)
    sd = np.where(sd > 0, sd, 1.0)
    flat = symmetry.flat.shape[1]
    basis = np.linalg.qr(symmetry.flat[lines] / sd[lines, None], "complete")[0][:, flat:]
    t = ((u - mean) / sd)[:, lines] @ basis
    values, vectors = np.linalg.eigh(t.T @ t / len(t))
    roots = np.sqrt(np.maximum(values, 1e-15))[::-1, None]
    rows = (basis @ vectors).T[::-1]
    forward, backward = np.zeros((2, len(rows) + len(circles), dim))
    forward[: len(rows), lines], backward[: len(rows), lines] = rows / roots, rows * roots
    forward[len(rows) :, circles] = backward[len(rows) :, circles] = np.eye(len(circles))
    scales = 2 * math.pi * sd[circles] / symmetry.periods[circles]
    return Axes(forward / sd, backward * sd, forward @ (mean / sd), tuple(scales.tolist()))


def step_variance(means: np.ndarray, window: Window) -> np.ndarray:
    """The variance of an average, times its steps. It takes draws or blocks, by trajectory."""
    long = means.reshape(len(window.u) * LONG_BLOCKS, -1, means.shape[-1]).mean(axis=1)
    return long.var(axis=0) * window.steps / LONG_BLOCKS


def gain_of(plain: np.ndarray, left: np.ndarray, needs: np.ndarray) -> float:
    """That of a fit, for the value whose variance, times its `needs`, is the greatest."""
    return float((needs * plain).max() / max((needs * left).max(), 1e-300))


def known_by(window: Window, observed: Observed, phi: Function) -> dict[str, Any]:
    """The members by which control variates know their potential and their observable again."""
    return {
        "periodic": window.problem.charted.periodic,
        "points": window.problem.moving(None).to_user(window.u[:_KNOWN_BY, -1].copy()),
        "values": observed.values[:_KNOWN_BY, -1].copy(),
        "code": digests_of(phi),
    }


@dataclass(frozen=True, eq=False)
class Fitting:
    """A window, cut into blocks of draws. φ is a function of the unbounded coordinates.

    The variances that count are those of the `tangent`'s values.
    """

    window: Window
    symmetry: Symmetry
    phi: Function
    observed: Observed
    block: int
    tangent: Tangent

    @property
    def _mean_weight(self) -> float:
        """The mean of the weights as a run computes them, without normalising."""
        return float(np.exp(self.observed.log_weights).mean())

    def _regression(self, axes: Axes, top: int, values: np.ndarray) -> Regression | None:
        """Of these values on the terms up to degree `top`. None if any is not finite."""
        window, block, V = self.window, self.block, self.window.problem.unbounded
        basis = monomials(axes.variables, top, axes.scales)

        def terms_at(u: np.ndarray, g: np.ndarray, block: int) -> np.ndarray:
            u, drift = u.reshape(-1, V.dim), -g.reshape(-1, V.dim)
            if isinstance(V, Dynamics):
                return generator.block_means(V, axes, basis, u, drift, block)
            return basis.block_means(*axes.at(u, drift / window.kT), block)[1:]

        terms = terms_at(window.u[:, 1:], window.u_gradient[:, 1:], block)
        rows = values.reshape(-1, block, self.phi.size).mean(axis=1)
        if not np.isfinite(terms).all() or not np.isfinite(rows).all():
            return None
        owners, weights = arange(0), np.zeros(0)
        if top > _TAME_DEGREE:
            u, g, weights = outskirts(window, self.symmetry, slice(block, None, block))
            owners, rare = np.nonzero(weights)[0], weights > 0
            far = terms_at(u[rare], g[rare], 1)
            there = values_or_nan(self.phi, V, u[rare]) - self.observed.mean
            if weight := window.problem.moving(None).weights(window.kT):
                there *= values_or_nan(weight, V, u[rare]) / self._mean_weight
            kept = np.isfinite(far).all(axis=0) & np.isfinite(there).all(axis=1)
            terms, rows = np.hstack([terms, far[:, kept]]), np.vstack([rows, there[kept]])
            # An excursion so far out may last for a whole correlation time.
            owners, weights = owners[kept], BLOCKS_PER_TIME * weights[rare][kept]
        return Regression(terms, rows, len(window.u), owners, weights)

    def fits(self, top: int, needs: np.ndarray) -> Iterator[tuple[Control | None, np.ndarray]]:
        """None and then each degree up to `top`, with the `step_variance` that each value keeps.

        Each value of φ keeps the weights of its best degree. But where a function of the means is
        wanted, they all keep one degree, or their noise would no longer cancel in it.
        """
        window, values, changes = self.window, self.observed.residuals[:, 1:], self.tangent.changes
        plain = least = step_variance(changes(values), window)
        yield None, plain
        axes = _axes(window, self.symmetry)
        if (regression := self._regression(axes, top, values)) is None:
            return
        known = known_by(window, self.observed, self.phi)
        weights, unseen = np.zeros((self.phi.size, 1)), np.zeros(self.phi.size)
        for degree in range(1, top + 1):
            size = count_of(axes.variables, degree)
            corrected, outer = map(changes, regression.held_out(size - 1))
            beyond = (outer**2).sum(axis=0) * self.block * window.every
            variance = step_variance(corrected, window) + beyond
            wins, share = variance < least / MARGIN, beyond / plain
            if not self.tangent.is_identity:
                wins, share = gain_of(least, variance, needs) > MARGIN, np.nan_to_num(share).max()
            weights = np.pad(weights, [(0, 0), (0, size - weights.shape[1])])
            fitted = self._mean_weight * regression.weights(size - 1)
            np.copyto(weights[:, 1:], fitted, where=np.reshape(wins, (-1, 1)))
            least, unseen = np.where(wins, variance, least), np.where(wins, share, unseen)
            gain = gain_of(plain, least, needs)
            yield Control(degree, gain, unseen, **known, axes=axes, weights=weights), least
