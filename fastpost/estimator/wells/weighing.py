"""The weight of the well around a point, by integrals along random rays from it.

The rays are shaped as Laplace's normal density is, but they also find a heavy tail, or a wide well
around a narrow core. Their mean seldom overstates a weight, and never by much. So it shows how
heavy one well is at the least, and with a margin how heavy another is at the most.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...model.potential import Potential, function_of, values_or_nan
from ...results.samples import resampled
from ...support.integers import arange
from .descent import energies

_FIRST_WIDTH = 1e-4  # Widths are sought from this share of a coordinate's size on.
_ROUNDS, _CHANGE = 4, 100.0  # They take up to so many rounds, and change by at most this in each.
_FLATTEST = 1e-8  # No curvature counts for less than this share of the coordinates' own.
_STEEPEST = 1e100  # None counts for more than this, so that its square is finite.
_FALLS = 0.01  # A negative curvature beyond this share of the coordinates' own is no rounding.
_RAYS, _BATCH, _DRAWS = 32, 16, 128  # V is taken at a batch of radii at once.
_FINEST, _FURTHEST = 0.125, 16.0  # The spacing and the end of log r, where r is in Laplace's sd.
_RIDGE = 3.0  # A ridge lies at least this many kT above a usual draw.
_UNFELT = 50.0  # A term whose logarithm is so much below the greatest is left out.
_SURE = 0.25  # The rays are trusted if they are worth this share of their number.
_MARGINS = 1.0, 6.0  # In the logarithm of a weight: if they are trusted, and if not.


@dataclass(frozen=True, eq=False)
class Parabola:
    """V around a point, as seen over thermal distances.

    Attributes:
        centre: The point.
        root: Normal draws there are `root` times standard ones.
        log_weight: That of such draws, if the point were the minimum.
        falls: Whether V curves down in some direction.
    """

    centre: np.ndarray
    root: np.ndarray
    log_weight: float
    falls: bool

    @classmethod
    def at(cls, V: Potential, u: np.ndarray, energy: np.ndarray, kT: float) -> list[Parabola]:
        """One for each row of u. A negative curvature counts by its size."""
        widths, axes = _FIRST_WIDTH * (1 + abs(u)), np.eye(u.shape[1])
        for rounds_left in reversed(range(_ROUNDS)):
            moves = widths[..., None] * axes
            g = values_or_nan(function_of(V, "gradient"), V, u[:, None] + np.stack([moves, -moves]))
            H = (g[0] - g[1]) * widths[:, None] / (2 * kT)
            sizes = np.nan_to_num(abs(np.einsum("nii->ni", H)), nan=np.inf, posinf=np.inf)
            if not rounds_left or ((sizes > 0.01) & (sizes < 4)).all():
                break
            widths = widths * np.clip(0.5 / np.sqrt(sizes), 1 / _CHANGE, _CHANGE)
        H = np.nan_to_num(H + H.swapaxes(1, 2), posinf=0.0, neginf=0.0) / 2
        values, vectors = np.linalg.eigh(H.clip(-_STEEPEST, _STEEPEST))
        sd = np.maximum(abs(values), _FLATTEST) ** -0.5
        logs = np.log(math.sqrt(2 * math.pi) * sd * widths).sum(axis=1) - energy / kT
        return [
            *map(cls, u, widths[..., None] * vectors * sd[:, None], logs, values[:, 0] < -_FALLS)
        ]


@dataclass(frozen=True, eq=False)
class Weight:
    """The logarithm of a well's weight lies between `least` and `most`.

    Attributes:
        points: They cover the well, far into its tails.
        shares: Those of the weight, for each point.
    """

    least: float
    most: float
    points: np.ndarray
    shares: np.ndarray

    def draws(self) -> np.ndarray:
        return self.points[resampled(self.shares, _DRAWS)]


def _along_rays(
    V: Potential, centre: np.ndarray, ways: np.ndarray, kT: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points and the terms of ∫ exp(−V/kT) r^(dim − 1) dr, as logarithms, by [radius, ray].

    A ray ends beyond a ridge, or where V is too high for any volume to make up for it. The last
    array is the mask of those that have ended.
    """
    dim, base = len(centre), energies(V, centre) / kT
    spacing, first = min(_FINEST, dim**-0.5), math.log(dim) / 2 - max(5 / dim, 3 / dim**0.5)
    points, terms = list[np.ndarray](), list[np.ndarray]()
    going, highest, top = np.ones(len(ways), bool), *np.full((2, len(ways)), -np.inf)
    while going.any() and (first := first + spacing * _BATCH * bool(terms)) < _FURTHEST:
        log_r = first + spacing * arange(_BATCH)[:, None]
        u, heights = centre + np.exp(log_r)[..., None] * ways, np.full((_BATCH, len(ways)), np.inf)
        heights[:, going] = energies(V, u[:, going]) / kT
        ridges = np.maximum(highest, np.maximum.accumulate(heights))
        beyond = np.logical_or.accumulate(
            (heights < ridges - 1) & (ridges > base + dim / 2 + _RIDGE)
        )
        points.append(u)
        terms.append(np.where(beyond, -np.inf, dim * log_r - heights + math.log(spacing)))
        highest, top = ridges[-1], np.maximum(top, terms[-1].max(axis=0))
        going &= ~beyond[-1] & (dim * _FURTHEST - highest > top - _UNFELT)
    return np.concatenate(points), np.concatenate(terms), ~going


def weigh(V: Potential, parabola: Parabola, kT: float) -> Weight:
    from scipy.special import logsumexp

    dim = len(parabola.centre)
    xi = np.random.default_rng(0).standard_normal((_RAYS // 2, dim))
    xi /= np.linalg.norm(xi, axis=1, keepdims=True)
    points, logs, ended = _along_rays(
        V, parabola.centre, np.vstack([xi, -xi]) @ parabola.root.T, kT
    )
    sphere = math.log(2) + dim / 2 * math.log(math.pi) - math.lgamma(dim / 2)
    logs += sphere + np.linalg.slogdet(parabola.root)[1] - math.log(_RAYS)
    if not np.isfinite(total := float(logsumexp(logs))):
        most = parabola.log_weight + _MARGINS[1]
        return Weight(-math.inf, most, parabola.centre[None], np.ones(1))
    shares, least = np.exp(logs - total), float(logsumexp(np.where(ended, logs, -np.inf)))
    most = total + _MARGINS[0]
    if 1 / np.sum(shares.sum(axis=0) ** 2) < _SURE * _RAYS:
        most = max(total, parabola.log_weight) + _MARGINS[1] + dim / 4
    felt = logs > total - _UNFELT
    return Weight(least, most, points[felt], shares[felt])
