"""Recognises a drift that is no gradient, by the asymmetry of its Jacobian.

Such dynamics have a stationary density too, but it is no Gibbs density. So whatever relies on one,
such as a mobility or inertia, changes their averages.
"""

import numpy as np

from ...compiler.tracing.function import generic_point
from ...methods.base import StiffModes, traits
from ...model.potential import Potential, function_of, known_functions, remember, values_or_nan
from ...support.errors import quietly
from ...support.integers import arange
from ..engine.settings import Settings

_DISTANCES = np.array([1.0, -30.0, 1000.0])[:, None]  # From x0, in lengths of a step.
_AXES = 12  # Up to this many coordinates, the whole Jacobian is taken.
_DIRECTIONS = 4  # Beyond that, it is taken between this many directions.
_DIFFERENCES = 1e-3, 1e-2, 1e-4  # The lengths of finite differences, in lengths of a step.
_LEAST = 1e-6  # A smaller relative asymmetry may be rounding in the data, as in an inverse matrix.
_SAME = 0.02  # A true asymmetry is the same for every finite difference, to this share.


POINTER = "Mend the gradient, or if the drift is meant, give it to fp.SDE, with the opposite sign"


def _jacobian(V: Potential, z: np.ndarray, step: float) -> np.ndarray:
    """u · (J v) for each pair of directions u and v."""
    if V.dim <= _AXES:
        directions = np.eye(V.dim)
    else:
        directions = np.sin(1e3 * arange(1, _DIRECTIONS + 1)[:, None] * generic_point(V.dim))
    points = z + step * np.stack([directions, -directions])
    ahead, behind = values_or_nan(function_of(V, "gradient"), V, points)
    return directions @ (ahead - behind).T / (2 * step)


def _is_asymmetric(V: Potential, z: np.ndarray, length: float) -> bool:
    """The errors of finite differences change with their length, and an asymmetry does not."""
    first, *others = (share * length for share in _DIFFERENCES)
    J = _jacobian(V, z, first)
    scales = np.sqrt(abs(J.diagonal()))
    suspect = abs(curl := J - J.T) > _LEAST * (np.outer(scales, scales) + abs(J))
    for step in others:
        if suspect.any():
            J = _jacobian(V, z, step)
            suspect &= abs(J - J.T - curl) < _SAME * abs(curl)
    return bool(suspect.any())


def may_be_no_gradient(V: Potential) -> bool:
    """One that comes with an energy is compared with that instead."""
    gradient = function_of(V, "gradient")
    is_random = any(getattr(source, "is_random", False) for source in gradient.sources())
    return (
        gradient.is_by_hand and not is_random and V.dim > 1 and "energy" not in known_functions(V)
    )


def is_gradient(settings: Settings, points: np.ndarray | None = None) -> bool:
    """Whether the drift is one around x0, or else at these points of the free coordinates.

    Neither bounds nor a mobility change the answer, since they transform it as a gradient.
    """
    V = settings.V
    if settings.is_sde:
        return False
    if not may_be_no_gradient(settings.problem.given):
        return True

    def symmetric_at(points: np.ndarray) -> bool:
        with quietly():
            return not any(_is_asymmetric(V, z, settings.length) for z in points)

    if points is not None:
        return symmetric_at(points)
    near = settings.x0[0] + settings.length * _DISTANCES * (generic_point(V.dim) - 0.45)
    return remember(
        V, "symmetry", (settings.start_key, settings.length), lambda: symmetric_at(near)
    )


def _gibbs_only(settings: Settings) -> list[str]:
    """What this run uses that keeps a Gibbs density, and no other."""
    problem, method = settings.problem, traits(settings.method)
    mobility = problem.mobility
    uses = {
        "bounds": bool(problem.given.bounds),
        "a mobility that varies": settings.varying is not None,
        "a mobility": mobility and (not mobility.is_diagonal or np.ptp(mobility.variances) > 0),
        "an umbrella": problem.umbrella is not None,
        "control variates": settings.control is not None,
        str(settings.method): bool(method.persistence) or method.stiff_modes is StiffModes.RESTORED,
    }
    return [name for name, used in uses.items() if used]


def drift_warnings(settings: Settings, points: np.ndarray | None = None) -> list[str]:
    """A run that leaves the dynamics as they are needs no gradient."""
    uses = _gibbs_only(settings)
    if not uses or not settings.kT or settings.is_sde or is_gradient(settings, points):
        return []
    return [
        "the drift is no gradient, as its Jacobian is not symmetric, so its averages are changed "
        f"by {' and by '.join(uses)}. {POINTER}"
    ]
