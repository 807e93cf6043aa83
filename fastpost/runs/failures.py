"""What went wrong with trajectories, in words, each with its remedy."""

from __future__ import annotations

import numpy as np

from .. import checks
from ..errors import TrajectoryError
from ..kernels.block import ALIVE, FAILED_AT, RAISED, REASONS, STATUS
from ..model.function import ROLES
from .cautions import DOMAIN_ADVICE
from .plan import Plan, raised_error
from .settings import Settings
from .stiffness import stability_advice


def _left_the_domain(settings: Settings, position: np.ndarray) -> bool:
    if abs(position).max() > settings.reach:
        return False
    moves = np.outer([0, 1, -1, 3, -3], settings.length * np.ones_like(position))
    try:
        return bool(np.isnan(settings.V.gradient(position + moves)).any())
    except ValueError:
        return False


def _remedy(reason: str, settings: Settings, position: np.ndarray, thorough: bool) -> str:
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
    check = "check that the gradient is finite there, and that it is +∇V and not the force"
    if _left_the_domain(settings, position):
        return f"V or its gradient is not finite within a step of there. {DOMAIN_ADVICE}"
    if settings.method.implicit:
        return f"it diverged. Give a smaller h than {settings.h:g}, and {check}"
    return (
        f"it diverged. {stability_advice(settings, thorough)}, or use an implicit method such as "
        f"'post-thermal'. If that does not help, {check}"
    )


def first_failure(
    plan: Plan, settings: Settings, state: np.ndarray, thorough: bool
) -> TrajectoryError:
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
    if reason == "observable" and abs(position).max() > settings.reach:
        reason = "diverged"  # The observable only overflowed first.
    message = f"trajectory {m} failed {place}: {_remedy(reason, settings, position, thorough)}"
    return TrajectoryError(message, m, step, position, reason)


def survivors(plan: Plan, settings: Settings, state: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The mask of trajectories to keep, and warnings. Raises if the run has failed."""
    alive = state[:, STATUS] == ALIVE
    if alive.all():
        return alive, []
    error = first_failure(plan, settings, state, thorough=not (settings.reject and alive.any()))
    if not settings.reject:
        raise error
    if not alive.any():
        error.args = (f"all trajectories were rejected; {error}",)
        raise error
    return alive, [
        f"{np.count_nonzero(~alive)} of {len(alive)} trajectories were rejected, which biases the "
        f"result unless they are rare. The first: {error}"
    ]
