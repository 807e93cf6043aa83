"""The weight of the well around a point: by Laplace's method, checked by importance sampling.

Importance sampling seldom overstates a weight, and never by much. So it shows how heavy one well is
at the least, and Laplace's method with a margin how heavy another is at the most.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...model.potential import Potential, function_of, values_or_nan
from .descent import energies

_FIRST_WIDTH = 1e-4  # Widths are sought from this share of a coordinate's size on.
_ROUNDS, _CHANGE = 4, 100.0  # They take up to so many rounds, and change by at most this in each.
_FLATTEST = 1e-8  # No curvature counts for less than this share of the coordinates' own.
_DRAWS = 128
_WIDER = 1.2  # In a few dimensions, the draws are this many times as wide as Laplace's normal.
_SURE = 0.25  # Importance sampling is trusted if its draws are worth this share of their number.
_MARGINS = 1.0, 6.0  # In the logarithm of a weight: if it is trusted, and if not.


@dataclass(frozen=True, eq=False)
class Parabola:
    """V around a point, as seen over thermal distances.

    Attributes:
        centre: The point.
        root: Normal draws there are `root` times standard ones.
        log_weight: That of such draws, if the point were the minimum.
    """

    centre: np.ndarray
    root: np.ndarray
    log_weight: float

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
        values, vectors = np.linalg.eigh(H)
        sd = np.maximum(abs(values), _FLATTEST) ** -0.5
        logs = np.log(math.sqrt(2 * math.pi) * sd * widths).sum(axis=1) - energy / kT
        return [*map(cls, u, widths[..., None] * vectors * sd[:, None], logs)]


@dataclass(frozen=True, eq=False)
class Weight:
    """The logarithm of a well's weight lies between `least` and `most`. `draws` lie in it."""

    least: float
    most: float
    draws: np.ndarray


def weigh(V: Potential, parabola: Parabola, kT: float) -> Weight:
    from scipy.special import logsumexp

    dim = len(parabola.centre)
    xi, wider = np.random.default_rng(0).standard_normal((_DRAWS, dim)), _WIDER ** min(1, 4 / dim)
    draws = parabola.centre + wider * xi @ parabola.root.T
    volume = np.linalg.slogdet(math.sqrt(2 * math.pi) * wider * parabola.root)[1]
    logs = volume + (xi * xi).sum(axis=1) / 2 - energies(V, draws) / kT
    if not np.isfinite(total := float(logsumexp(logs))):
        return Weight(-math.inf, parabola.log_weight + _MARGINS[1], parabola.centre[None])
    shares, least = np.exp(logs - total), total - math.log(_DRAWS)
    chosen = np.searchsorted(np.cumsum(shares), (np.linspace(0, 1, _DRAWS, False) + 0.5 / _DRAWS))
    if 1 / (shares @ shares) > _SURE * _DRAWS:
        return Weight(least, least + _MARGINS[0], draws[chosen])
    most = max(least, parabola.log_weight) + _MARGINS[1] + dim / 4
    return Weight(least, most, draws[np.isfinite(logs)])
