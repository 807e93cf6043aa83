"""What went wrong with trajectories, in words, each with its remedy."""

from __future__ import annotations

import math

import numpy as np

from .. import checks
from ..errors import TrajectoryError
from ..kernels.block import ALIVE, FAILED_AT, NEAR_SINGULAR, RAISED, REASONS, STATUS
from ..model.curvature import curvatures
from ..model.function import ROLES, Function
from ..model.methods import Theta
from ..model.observable import parts
from .plan import Plan
from .settings import Settings

_NEAR_SINGULAR_SHARE = 1e-3


def _reach(settings: Settings) -> float:
    """Far beyond where the start and the noise could take a trajectory."""
    diffusion = settings.sigma * math.sqrt(settings.h * (settings.burn + settings.steps))
    return 1e3 * (float(abs(settings.x0).max()) + diffusion)


def _functions(plan: Plan, role: str) -> list[Function]:
    if role == "observable":
        return parts(plan.sink.observable) if hasattr(plan.sink, "observable") else []
    return [plan.V._functions[role]] if role in plan.V._functions else []


def raised_error(plan: Plan, x: np.ndarray, roles: list[str], where: str) -> Exception:
    """Call the suspects again from Python, where an exception has a line and a message."""
    suspects = [function for role in roles for function in _functions(plan, role)]
    for function in suspects:
        try:
            function.interpret(x, plan.V._params)
        except ValueError as error:
            return error
    labels = " or ".join(function.label for function in suspects)
    return ValueError(
        f"{labels} raised an exception, indexed out of bounds or gave the wrong length {where}; "
        "make it valid at every point that a step may try"
    )


def _remedy(reason: str, settings: Settings, position: np.ndarray) -> str:
    if reason == "radius":
        return (
            f"it left the ball of reject_radius={settings.radius:g}. Give a larger radius or a "
            "smaller h, or on_failure='reject' to drop such trajectories"
        )
    if reason == "observable":
        return (
            "the observable is not finite there. Make it finite wherever a trajectory can go; "
            "if the position is far out, give a smaller h"
        )
    if reason == "newton":
        return (
            "Newton's method found no minimum of the implicit equation. Give a smaller h, and "
            "check that the gradient and the Hessian are finite and right near there"
        )
    implicit = "" if settings.method.implicit else ", or an implicit method such as 'post-implicit'"
    return (
        f"it diverged. Give a smaller h than {settings.h:g}{implicit}. If that does not help, "
        "check that the gradient is finite there, and that it is +∇V and not the force"
    )


def first_failure(plan: Plan, settings: Settings, state: np.ndarray) -> TrajectoryError:
    """The earliest failure among these trajectories. Raises if a user's function raised in it."""
    m = int(np.where(state[:, STATUS] != ALIVE, state[:, FAILED_AT], np.inf).argmin())
    step, position = int(state[m, FAILED_AT]), state[m, plan.columns["x"]].copy()
    where = f"after step {step}" if step else "in its first step from x0"
    place = f"{where}, at x={checks.shown(position)}"
    raised = state[state[:, STATUS] != ALIVE, RAISED]
    if raised.any():
        roles = [role for role, number in ROLES.items() if number in raised]
        raise raised_error(plan, position, roles, place)
    reason = REASONS[state[m, STATUS]]
    if reason == "observable" and abs(position).max() > _reach(settings):
        reason = "diverged"  # The observable only overflowed first.
    message = f"trajectory {m} failed {place}: {_remedy(reason, settings, position)}"
    return TrajectoryError(message, m, step, position, reason)


def survivors(plan: Plan, settings: Settings, state: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The mask of trajectories to keep, and warnings. Raises if the run has failed."""
    alive = state[:, STATUS] == ALIVE
    if alive.all():
        return alive, []
    error = first_failure(plan, settings, state)
    if not settings.reject:
        raise error
    if not alive.any():
        error.args = (f"all trajectories were rejected; {error}",)
        raise error
    return alive, [
        f"{np.count_nonzero(~alive)} of {len(alive)} trajectories were rejected, which biases the "
        f"result unless they are rare. The first: {error}"
    ]


def step_size_cautions(
    plan: Plan, settings: Settings, state: np.ndarray, steps: int, least_at_x0: float
) -> list[str]:
    """Signs, in surviving trajectories, that h is too large for the potential."""
    method, h, x = settings.method, settings.h, state[:, plan.columns["x"]]
    if not method.implicit:
        farthest = abs(x).max()
        if farthest > _reach(settings) and curvatures(settings.V, x[0], farthest)[1] * h > 2:
            return [
                f"trajectories have grown to {farthest:.3g}, because h={h:g} is unstable; "
                "give a smaller h or an implicit method"
            ]
        return []
    theta = method.theta if isinstance(method, Theta) else 1.0
    share = state[:, NEAR_SINGULAR].mean() / max(steps, 1)
    sensitive = isinstance(method, Theta) and method.jacobian
    if share > (0 if sensitive else _NEAR_SINGULAR_SHARE):
        where = f"in {100 * share:.2g}% of the steps"
    elif 1 + h * theta * least_at_x0 < 0.1:
        where = f"at x0, where h must be well below {-1 / (theta * least_at_x0):.3g}"
    else:
        return []
    return [
        f"h={h:g} is too large for the negative curvature of V: the implicit equation was "
        f"singular, or nearly, {where}. Give a smaller h"
    ]
