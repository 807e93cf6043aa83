"""What went wrong with trajectories, in words, each with its remedy."""

from collections.abc import Callable

import numpy as np

from ...compiler.tracing.function import ROLES
from ...methods.base import stabilised, traits
from ...model.geometry import crowding_at, full_space
from ...model.potential import space_of
from ...support.errors import TrajectoryError
from ..engine.plan import Plan, failed, raised_error
from ..engine.settings import Settings
from ..kernels.block import FAILED_AT, RAISED, REASONS, STATUS
from .sde import sde_remedy
from .step_size import DOMAIN_ADVICE, curvature_at_start, suits_implicit

# Measures the greatest curvature where trajectories go. With None, advice rests on x0 alone.
Pilot = Callable[[Settings], float] | None


def _stability_advice(settings: Settings, pilot: Pilot) -> str:
    """For an explicit method that diverged: what would be stable."""
    method, h = settings.method, settings.h
    stable = traits(method).stability_limit
    curvature, place = curvature_at_start(settings), "at x0"
    if pilot and (not traits(method).must_resolve or not h * curvature > stable):
        curvature, place = pilot(settings), "where trajectories go"
    if not h * curvature > stable / 2:
        return (
            f"h={h:g} seems stable {place}, so V may not confine them, or the gradient may have "
            "the wrong sign. If not, give a smaller h"
        )
    limit = f"The largest stable h is about {stable / curvature:.3g} {place}"
    # If the step should have been stable, the curvature is greater than it seems.
    stronger = stabilised(method, h * curvature if h * curvature >= stable else 3 * stable)
    if stages := traits(stronger).stages:
        return f"{limit}. Give PSKRock(stages={stages}), or a smaller h than {h:g}"
    return f"{limit}. Give a smaller h than {min(h, stable / curvature):.3g}"


def _left_the_domain(settings: Settings, position: np.ndarray) -> bool:
    if abs(position).max() > settings.far:
        return False
    moves = np.outer([0, 1, -1, 3, -3], settings.length * np.ones_like(position))
    try:
        return bool(np.isnan(settings.V.gradient(position + moves)).any())
    except ValueError:
        return False


def _remedy(reason: str, settings: Settings, position: np.ndarray, pilot: Pilot) -> str:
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
    if crowding := crowding_at(settings.problem.given, settings.problem.to_user(position)):
        return crowding
    if settings.has_diffusion:
        return sde_remedy(settings, position, unsolved=reason == "newton")
    if reason == "newton":
        return (
            "Newton's method found no minimum of the implicit equation. Give a smaller h, and "
            "check that the gradient and the Hessian are finite and right near there"
        )
    check = (
        "check that the gradient is finite there, and that it is +∇V and not the force. "
        "V is minus the logarithm of the density"
    )
    if _left_the_domain(settings, position):
        return f"V or its gradient is not finite within a step of there. {DOMAIN_ADVICE}"
    if settings.method.implicit:
        return f"it diverged. Give a smaller h than {settings.h:g}, and {check}"
    other = ", or use an implicit method such as 'post-thermal'" * suits_implicit(settings)
    if full_space(settings.problem.given).axes:
        check = f"check that no two particles overlap at x0, {check.removeprefix('check ')}"
    return (
        f"it diverged. {_stability_advice(settings, pilot)}{other}. If that does not help, {check}"
    )


def first_failure(
    plan: Plan, settings: Settings, rows: np.ndarray, pilot: Pilot, preface: str = ""
) -> TrajectoryError:
    """The earliest failure among these trajectories. Raises if a user's function raised in it."""
    m = int(np.where(failed(rows), rows[:, FAILED_AT], np.inf).argmin())
    step, position = int(rows[m, FAILED_AT]), rows[m, plan.columns["x"]].copy()
    where = f"after step {step}" if step else "in its first step from x0"
    x = settings.problem.to_user(position)
    place = f"{where}, at {space_of(settings.problem.given).place(x)}"
    raised = rows[failed(rows), RAISED]
    if raised.any():
        roles = [role for role, number in ROLES.items() if number in raised]
        raise raised_error(plan, position, roles, place)
    reason = REASONS[rows[m, STATUS]]
    if reason == "observable" and abs(position).max() > settings.far:
        reason = "diverged"  # The observable only overflowed first.
    message = f"trajectory {m} failed {place}: {_remedy(reason, settings, position, pilot)}"
    return TrajectoryError(preface + message, m, step, x, reason)


def survivors(
    plan: Plan, settings: Settings, rows: np.ndarray, pilot: Pilot
) -> tuple[np.ndarray, list[str]]:
    """The mask of trajectories to keep, and warnings. Raises if the run has failed."""
    kept = ~failed(rows)
    if kept.all():
        return kept, []
    # An error in a variable would make a cycle with its traceback, and keep the run's memory.
    if not settings.reject:
        raise first_failure(plan, settings, rows, pilot)
    if not kept.any():
        raise first_failure(plan, settings, rows, pilot, "all trajectories were rejected; ")
    return kept, [
        f"{np.count_nonzero(~kept)} of {len(kept)} trajectories were rejected, which biases the "
        f"result unless they are rare. The first: {first_failure(plan, settings, rows, None)}"
    ]
