"""Signs that floats cannot follow the density between its bounds.

A coordinate stops one float short of its bound, while its unbounded form u goes on. Where the
density has a pole, much of its mass may lie beyond that *edge*. There the observable and the forces
on other coordinates keep the values that they have at the edge.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...compiler.tracing.function import Function
from ...model.potential import function_of, name_of, values_or_nan
from ...support.integers import arange
from ..engine.settings import Settings
from .jumps import outward

_ENDS = 8  # So many bounds are looked at: those that the draws come nearest to.
_INSIDE = np.log(1024.0)  # Slopes at the edge are taken over this distance in u.
_REMOTE = 25.0  # An edge that the slope there puts this many kT above a draw has no weight.
_FLATTEST = 1e-3  # The least slope that counts, in kT. With none, the mass would be infinite.
_WAY = np.append(0.0, 2.0 ** arange(-11, 1))  # Points on the way to an edge, as shares of it.
_WASTEFUL = 1e3  # A bound is far if x loses over this factor of its precision to it.
_COARSE = 1e-3  # x must be resolved to this share of the density's width.


@dataclass(frozen=True)
class CutOff:
    """What is lost beyond the edge of one bound.

    Attributes:
        share: Roughly that of the density.
        shift: The error that this gives other coordinates, in their sd.
        error: The error that it gives each value of the observable directly.
        warning: The text, for when that matters.
    """

    share: float
    shift: float
    error: np.ndarray | float
    warning: str


def _edges(settings: Settings, u: np.ndarray) -> list[tuple[int, float, float]]:
    """For the bounds nearest these points: the coordinate, the sign of the way there, and its u."""
    domain = settings.problem.domain
    assert domain is not None
    found = []
    for sign, coordinates in ((-1.0, [*domain.rays, *domain.boxes]), (1.0, domain.boxes)):
        edge = domain.to_free(domain.to_user(np.full(u.shape[1], sign * np.inf)))
        gaps = (sign * (edge - u)).min(axis=0)
        found += [(gaps[i], int(i), sign, float(edge[i])) for i in coordinates]
    return [entry[1:] for entry in sorted(found)[:_ENDS]]


def _cut_off_at(
    settings: Settings, phi: Function | None, u: np.ndarray, i: int, sign: float, edge: float
) -> CutOff | None:
    """Beyond the edge, V is taken to go on linearly in u, as it does for a power of the gap."""
    problem, V, kT = settings.problem, settings.problem.unscaled, settings.kT
    assert problem.domain is not None
    at_edge, inside, gaps = u.copy(), u.copy(), sign * (edge - u[:, i])
    at_edge[:, i], inside[:, i] = edge, edge - sign * _INSIDE
    g = values_or_nan(function_of(V, "gradient"), V, at_edge)
    slopes = np.maximum(sign * g[:, i] / kT, _FLATTEST)
    if not (near := slopes * gaps < _REMOTE).any():
        return None
    rise = outward(V, (u + _WAY[:, None, None] * (at_edge - u)).swapaxes(0, 1), np.inf)
    # The rise counts from the lowest point of the way, since a draw may lie high at the other end.
    shares = np.where(gaps > 0, np.exp((np.fmin.reduce(rise, axis=1) - rise[:, -1]) / kT), 1.0)
    shares = np.nan_to_num(shares) * near
    # How far a draw lies beyond the edge on average, over the distance of the differences.
    beyond = np.nan_to_num(shares / slopes / _INSIDE)[:, None]

    def lost(change: np.ndarray) -> np.ndarray:
        return (beyond * np.nan_to_num(abs(change), posinf=0.0)).mean(axis=0)

    forces = lost(g - values_or_nan(function_of(V, "gradient"), V, inside))
    forces[i] = 0
    error: np.ndarray | float = 0.0
    if phi:
        values = values_or_nan(phi, settings.V, problem.from_unscaled(np.stack([at_edge, inside])))
        error = lost(values[0] - values[1])
    x, ends = problem.domain.to_user(at_edge[0])[i], problem.charted.bounds[i]
    bound = min(ends, key=lambda end: abs(end - x))
    return CutOff(
        float(shares.mean()), float(np.linalg.norm(forces * u.std(axis=0)) / kT), error,
        f"mass is cut off at a bound: up to {shares.mean():.1g} of the density has "
        f"{name_of(problem.charted, i)} nearer to {bound:g} than it can be represented. Write the "
        "model in the logarithm of that distance, with its Jacobian, in place of the bound",
    )  # fmt: skip


def cut_offs(settings: Settings, phi: Function | None, z: np.ndarray) -> list[CutOff]:
    """From draws in free coordinates. Bounds with no mass beyond their edge are left out."""
    if not settings.problem.given.bounds or not settings.kT or not len(z):
        return []
    u = settings.problem.to_unscaled(z)
    return [*filter(None, (_cut_off_at(settings, phi, u, *edge) for edge in _edges(settings, u)))]


def refuse_coarse_bounds(settings: Settings) -> None:
    """x is computed from its distance to a bound, so it has only the digits that this leaves."""
    V, x = settings.problem.given, settings.given_x0[0]
    if not V.bounds or not settings.kT:
        return
    chosen, ends = list(V.bounds), np.array([*V.bounds.values()])
    spacing = np.zeros(V.dim)
    spacing[chosen] = np.spacing(abs(ends - x[chosen, None]).min(axis=1))
    spacing[spacing < _WASTEFUL * np.spacing(abs(x))] = 0
    if not spacing[i := int(spacing.argmax())]:
        return
    move = spacing * (arange(V.dim) == i)
    ahead, behind = values_or_nan(function_of(V, "gradient"), V, x + np.stack([move, -move]))[:, i]
    if (ahead - behind) * move[i] > _COARSE**2 * settings.kT:
        low, high = V.bounds[i]
        raise ValueError(
            f"the bounds ({low:g}, {high:g}) of {name_of(V, i)} are so far from x0 that it can "
            f"take only values {spacing[i]:.2g} apart there, which is too coarse for V; give None "
            "for an end that the density never comes near"
        )
