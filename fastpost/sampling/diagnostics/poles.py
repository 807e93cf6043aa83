"""A pole of the observable where the density is not 0, as a ratio has at a zero of its divisor.

It gives the observable a heavy tail, although the density has none. A pole on a surface lies
between two nodes of any line that crosses it, so the highest peaks on the lines are narrowed down.
"""

from __future__ import annotations

import numpy as np

from ...compiler.tracing.function import Function
from ...model.potential import function_of, values_or_nan
from ...support.integers import arange
from ..engine.settings import Settings
from .rays import Rays

_PEAKS = 8  # So many are narrowed down: those with the most mass times height.
_GRID = np.linspace(-1, 1, 17)  # Each round tries these points, and keeps the highest one's span.
_ROUNDS = 9  # They locate a pole to 1e-8 of the distance between two nodes.
_GAPS = np.array([1e-3, 1e-6])  # Its order is measured between these shares of that distance.
_RISING = 2.0  # No more rounds follow the third unless a peak has grown by this factor.
_NO_MEAN = 0.98  # φ has no mean from the order 1 on, and no variance from 1/2. This allows 2%.
_VANISHING = 0.1  # The density is 0 at a pole if it goes like distance to over half this power.
_TINY = 1e-12  # A value that is mostly constant is taken to vary by this share.


def _sorted(nodes: np.ndarray) -> np.ndarray:
    """From [line, side, node] to [line, node], in their order along each line."""
    return np.concatenate([nodes[:, 1, ::-1], nodes[:, 0]], axis=1)


def _peaks(sizes: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """The line, node and value of the greatest local maxima, whose neighbours' sizes are not 0."""
    before, own, after = sizes[:, :-2], sizes[:, 1:-1], sizes[:, 2:]
    line, node, k = ((own > before) & (own > after) & (before > 0) & (after > 0)).nonzero()
    greatest = np.argsort(-mass[line, node + 1] * own[line, node, k], kind="stable")[:_PEAKS]
    return np.stack([line, node + 1, k])[:, greatest]


def _is_shielded(settings: Settings, z: np.ndarray, move: np.ndarray) -> np.ndarray:
    """Whether the density falls to 0 at each pole z, by the force a small move away from it."""
    g = values_or_nan(function_of(settings.V, "gradient"), settings.V, z + np.stack([move, -move]))
    return ~(((g[1] - g[0]) * move).sum(axis=1) < _VANISHING * settings.kT)


def _strongest(
    settings: Settings, phi: Function, rays: Rays, draws: int
) -> tuple[float, np.ndarray] | None:
    """A pole's order p, by which φ grows like distance⁻ᵖ, and a point of it in free coordinates."""
    offset, mass, width = map(_sorted, (rays.offset, rays.mass, rays.width))
    # A pole spoils the run's own mean and sd, so sizes are measured by medians.
    drawn = np.nan_to_num(values_or_nan(phi, settings.V, rays.origin))
    centre = np.median(drawn, axis=0)
    usual = np.maximum(np.median(abs(drawn - centre), axis=0), _TINY * (1 + abs(centre)))

    def sizes_at(line: np.ndarray, t: np.ndarray) -> np.ndarray:
        points = rays.origin[line] + t[..., None] * rays.direction[line]
        return np.nan_to_num(abs(values_or_nan(phi, settings.V, points) - centre) / usual)

    reached, sizes = mass * draws > 1, np.zeros((*mass.shape, phi.size))
    reached[:, 1:-1] |= reached[:, :-2] | reached[:, 2:]
    sizes[reached] = sizes_at(reached.nonzero()[0], offset[reached])
    line, node, k = _peaks(sizes, mass)
    if not len(line):
        return None

    def along(t: np.ndarray) -> np.ndarray:
        """The size of each peak's own value, at these offsets [peak, point]."""
        return sizes_at(line[:, None], t)[arange(len(k)), :, k]

    t, span = offset[line, node], offset[line, node + 1] - offset[line, node - 1]
    for count in range(_ROUNDS):
        grid = t[:, None] + span[:, None] * (_GRID[1] - _GRID[0]) ** count * _GRID
        tried = along(grid)
        t = grid[arange(len(t)), tried.argmax(axis=1)]
        if count == 2 and not (tried.max(axis=1) > _RISING * sizes[line, node, k]).any():
            return None
    gaps = np.column_stack([span[:, None] * _GAPS, width[line, node] / mass[line, node] / draws])
    far, near, met = np.maximum(along(t[:, None] - gaps), along(t[:, None] + gaps)).T
    orders = np.nan_to_num(np.log(near / far), posinf=0.0) / np.log(_GAPS[0] / _GAPS[1])
    z, least = rays.origin[line] + t[:, None] * rays.direction[line], gaps[:, 1:2]
    orders *= (met > np.sqrt(draws)) & ~_is_shielded(settings, z, least * rays.direction[line])
    i = int(orders.argmax())
    return float(orders[i]), np.where(abs(z[i]) > least[i], z[i], 0.0)


def pole_warning(settings: Settings, phi: Function, rays: Rays, draws: int) -> str:
    """If the nearest of so many draws to a pole would outweigh the noise of all the others."""
    order, z = _strongest(settings, phi, rays, draws) or (0.0, None)
    if z is None or order < _NO_MEAN / 2:
        return ""
    fault = "the average does not exist" if order > _NO_MEAN else "no error bar can be trusted"
    return (
        f"{fault}: the observable has a pole of order {order:.2g} at "
        f"{settings.problem.place(z)}, where the run goes. Average a bounded "
        "function of it, or take its quantiles from `sample`"
    )
