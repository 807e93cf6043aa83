"""Chooses the method, and its persistence."""

import math

import numpy as np

from ..methods.base import Method
from ..methods.names import METHODS
from ..model.curvature import curvatures
from ..model.potential import function_of
from ..sampling.diagnostics.start import MAX_THERMAL_DIM
from .choices import Choices, with_persistence
from .window import Window

PLAIN, IMPLICIT = METHODS["leimkuhler-matthews"], METHODS["post-thermal"]
STIFF = 200.0  # The ratio of curvatures beyond which an implicit step pays, in few dimensions.
_FEW = 4  # Dimensions. Beyond them, the cost of post-thermal over a gradient grows like dim³.
_SLOW = 50.0  # Steps that the widest mode takes to relax, from which on inertia pays for its bias.
_FRICTION = 1.0  # Over that mode's frequency. It is best for the average of a square.
_CROSSING = 6.0  # The same from well to well. It costs little there, and lowers the weights' bias.
_TURNING = 0.2  # And in a molecule, whose own vibrations brake the variable of an umbrella enough.
_LEAST_FRICTION = 1e-6  # In a step. With less, no window could wait for the energy to change.
_COOLING = (
    0.25  # And under tempering in few dimensions, whose cold wells are crossed in a few steps.
)
_UNSEEN = 8.0  # The factor by which an early window may fall short of the variance.
_POINTS = 8  # Their median is robust against a kink at one or two.


def _friction(choices: Choices) -> float:
    """Over the frequency of the widest mode."""
    if not (umbrella := choices.problem.umbrella) or choices.in_box:
        return _FRICTION
    if not choices.particles:
        return _CROSSING if choices.u.shape[1] <= _FEW else _CROSSING / 3
    return _FRICTION if umbrella.hottest else _TURNING


def explicit_method(choices: Choices, softest: float) -> Method:
    """For a least curvature `softest`."""
    if choices.h * softest * _SLOW > 1:
        return PLAIN
    friction = _friction(choices) * math.sqrt(2 * choices.h * softest)
    umbrella, few = choices.problem.umbrella, choices.u.shape[1] <= _FEW
    least = _COOLING if umbrella and umbrella.hottest and few else _LEAST_FRICTION
    return with_persistence(math.exp(-max(friction, least)))


def is_stiff(choices: Choices, window: Window) -> bool:
    """Whether V is stiff as it was given, or as the user's mobility makes it."""
    V, kT = choices.problem.V, window.settings.kT
    z = choices.problem.from_unbounded(choices.u)
    length = math.sqrt(kT * choices.h)
    least, greatest = np.transpose([curvatures(V, point, length) for point in z[:_POINTS]])
    ratio = np.nanmedian(greatest) / max(np.nanmedian(abs(least)), 1e-300)
    # Between kinks V may be flat, and yet the trajectories stay together: nothing there is slow.
    spread = choices.problem.from_unbounded(window.confined[:, -1]).var(axis=0).max()
    return bool(min(ratio, _UNSEEN * spread / kT * np.nanmedian(greatest)) > STIFF)


def implicit_cost(dim: int) -> float:
    """Of a step, over that in few dimensions."""
    return max(1, dim / _FEW) ** 3


def implicit_pays(choices: Choices, ratio: float) -> bool:
    """For this ratio of curvatures, which the best mobility has left."""
    V = choices.problem.unbounded
    return V.dim <= MAX_THERMAL_DIM and ratio > STIFF * implicit_cost(V.dim)


def has_hessian(choices: Choices) -> bool:
    try:
        return bool(function_of(choices.problem.given, "hessian"))
    except ValueError:
        return False
