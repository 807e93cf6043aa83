"""Looks for wells that are too narrow or too far for the first nodes of a quadrature to lie in."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from ..support.integers import arange

Energy = Callable[[np.ndarray], np.ndarray]  # V/kT at [..., coordinate].

_REACH = 8.0  # A grid extends to the sinh of this, or 1,500, times its scale.
_STARTS = 128  # The lowest dips of a grid, from which V is descended.
_ITERATIONS = 100


def dips(
    energy: Energy, centre: np.ndarray, scale: np.ndarray, limits: np.ndarray, points: float
) -> np.ndarray:
    """The lowest local minima on a grid of so many points, which coarsens away from its centre."""
    from scipy import ndimage

    low, high = np.clip(np.arcsinh((limits.T - centre) / scale), -_REACH, _REACH)
    lines = centre + scale * np.sinh(np.linspace(low, high, int(points ** (1 / len(centre))) + 3))
    x = np.stack(np.meshgrid(*lines.T, indexing="ij"), axis=-1)
    F = energy(x)
    lowest = (ndimage.minimum_filter(F, 3) == F) & (ndimage.maximum_filter(F, 3) > F + 1e-6)
    return x[lowest][F[lowest].argsort()[:_STARTS]]


def _descended(energy: Energy, x: np.ndarray, step: np.ndarray) -> np.ndarray:
    """A pattern search from each point. Its steps start short, so that it stays in its basin."""
    moves = np.array(list(itertools.product((0, -1, 1), repeat=x.shape[1])))
    x, step, active = x.copy(), step.copy(), arange(len(x))
    for _ in range(_ITERATIONS):
        F = energy(tried := x[active, None] + step[active, None] * moves)
        best = F.argmin(axis=1)
        x[active] = tried[arange(len(active)), best]
        step[active] *= np.where(best > 0, 2.0, 0.25)[:, None]
        if not len(active := active[(best > 0) | (F.max(axis=1) > F[:, 0] + 1e-3)]):
            break
    return x


def wells(
    energy: Energy, starts: Sequence[np.ndarray], scale: np.ndarray, highest: float
) -> tuple[np.ndarray, np.ndarray]:
    """The places and the widths of the distinct wells below `highest`, the heaviest first.

    A width is the distance along an axis at which V has risen by kT.
    """
    x = np.vstack(starts)
    if len(x):
        x = _descended(energy, x, 1e-9 * (abs(x) + scale))
        x = x[energy(x) < highest]
    if not len(x):
        return x, x
    F, lengths = energy(x), np.outer(2.0 ** arange(-50, 12, 2), scale)
    moves = lengths[:, :, None] * np.eye(len(scale))  # [length, axis, coordinate]
    rise = np.maximum(*(energy(x[:, None, None] + sign * moves) for sign in (-1, 1)))
    widths = np.where(rise > F[:, None, None] + 1, lengths, lengths[-1]).min(axis=1)
    kept: list[int] = []
    for k in (F - np.log(widths).sum(axis=1)).argsort():
        if (abs(x[kept] - x[k]) > widths[k]).any(axis=1).all():
            kept.append(k)
    return x[kept], widths[kept]


def ends_within(energy: Energy, x: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The mask [well, axis] of the wells that end within this reach, unlike a long valley."""
    along = np.eye(len(reach))
    sides = x[:, None] + np.multiply.outer([-1, 1], along * reach)[:, None]
    steps = 1e-9 * (abs(sides) + reach) * (1 - along)
    floors = _descended(energy, sides.reshape(-1, len(reach)), steps.reshape(-1, len(reach)))
    return energy(floors.reshape(sides.shape)).min(axis=0) > energy(x)[:, None] + 0.5
