"""What one round of the search has measured, and what follows from it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ...results.estimate import NONLINEARITY
from ..request import GiveUp
from ..state import State
from ..tangent import Tangent
from ..tolerance import Tolerance

# The work goes as 1 / (h (goal − bias)²), which is least if the bias is 1/5 to 1/3 of the goal. So
# h is lowered once the bias is clearly over the first share of the goal, and aims at the second.
_MOST_BIAS, _AIMED_BIAS = 0.4, 0.2
_SHRINK = 1.6, 4.0  # The time step is divided by between these factors at once.
GROWTH = 1.3, 6.0  # The runs grow by between these factors at once.
_OVERSHOOT = 1.1  # They aim at this many times the length needed, so that one more round suffices.


@dataclass(frozen=True)
class Missed:
    """What the means owe to events that the runs have not seen.

    Attributes:
        size: That amount, for each value.
        unreached: Whether a value never changed, although it does elsewhere.
        too_heavy: A warning that a tail leaves a mean or its variance infinite, or "".
        place: Tells where a value owes the most.
    """

    size: np.ndarray | float = 0.0
    unreached: bool = False
    too_heavy: str = ""
    place: Callable[[int], str] = lambda k: ""


@dataclass(frozen=True)
class Measurement:
    """Arrays have an entry for each value of the quantity.

    Attributes:
        mean: That of the run which is reported.
        sd: That of the observable.
        stderr: That of `mean`.
        parts: The named terms of the error.
        least_bias: What the bias is at the least, for all its own noise.
        least_sd: The least sd in any of the runs. An unstable step inflates only its own run's.
        sure_sd: The least that a median trajectory shows in any of them. A tolerance rests on this,
            since the rare draws that make a mean wrong would also inflate its sd.
        mixed: Whether the runs are long enough for their error bar to be trusted.
        few_weights: Whether a few huge weights dominate.
        controlled: Whether any control variates have left the mean alone, and added no noise.
        is_mean: Whether the values are means, whose bias cannot exceed their sd by chance.
        missed: What the runs have not seen.
        diverged: Whether a trajectory has diverged in a run other than the reported one.
        deviations: Each trajectory's own values, less `mean`.
        shift: The bias of `mean`, with its sign.
        series: Means of cells [trajectory, cell, value], which have the correlations of the noise.
        means: If the values are a function of means, the measurement of those.
        tangent: That function's.
        why_bent: Why the tolerance is not met, if that function is far from its tangent.
    """

    mean: np.ndarray
    sd: np.ndarray
    stderr: np.ndarray
    parts: dict[str, np.ndarray]
    least_bias: np.ndarray
    least_sd: np.ndarray
    sure_sd: np.ndarray
    mixed: bool = True
    few_weights: bool = False
    controlled: bool = True
    is_mean: bool = True
    missed: Missed = Missed()
    diverged: bool = False
    deviations: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    shift: np.ndarray | float = 0.0
    series: np.ndarray | None = None
    means: Measurement | None = None
    tangent: Tangent = field(default_factory=Tangent)
    why_bent: str = ""

    @property
    def error(self) -> np.ndarray:
        return np.sum([*self.parts.values()], axis=0)


@dataclass(frozen=True)
class Done:
    """The error is within the tolerance."""


@dataclass(frozen=True)
class Longer:
    """The variance of value `worst` must fall by this `growth`. Any `obstacle` may prevent that."""

    growth: float
    worst: int = 0
    obstacle: str = ""


@dataclass(frozen=True)
class Shrink:
    """New runs must take a time step that is shorter by this factor."""

    factor: float
    reason: str


@dataclass(frozen=True)
class Restart:
    """New runs must start from this state."""

    state: State


Verdict = Done | Longer | Shrink | Restart


def _obstacle(found: Measurement, tolerance: Tolerance, goal: np.ndarray) -> str:
    if (found.parts["wells"] > goal).any():
        return "the trajectories have not mixed, but stay in wells of different means"
    if found.few_weights:
        return "a few huge weights dominate"
    if np.any(found.parts.get(NONLINEARITY, 0) > np.fmax(goal, found.parts["noise"] / 2)):
        return found.why_bent
    if ((found.sd == 0) & (found.error > goal) & (tolerance.absolute == 0)).any():
        return "the observable has never changed, so give tol"
    if (excess := found.missed.size / goal).max() > 1 and (
        place := found.missed.place(excess.argmax())
    ):
        return f"the mean owes more than the tolerance to a rare region around {place}"
    return ""


def verdict_on(found: Measurement, tolerance: Tolerance, fixed_h: float | None) -> Verdict:
    """Lower h while the bias is clearly too large, and else lengthen the runs."""
    error, bend = found.error, found.parts.get(NONLINEARITY, 0.0)
    noise = sum(part for name, part in found.parts.items() if name not in ("bias", NONLINEARITY))
    goal = tolerance.goal(np.maximum(abs(found.mean) - error, 0), found.sure_sd)
    if found.mixed and (error <= goal).all():
        return Done()
    obstacle = _obstacle(found, tolerance, goal)
    # A value that has never changed has no scale yet, so the runs grow until it does.
    goal = tolerance.goal(np.maximum(abs(found.mean), noise), found.sure_sd)
    goal = np.where(goal > 0, goal, np.maximum(noise + found.parts["bias"], 1e-300) / GROWTH[1])
    noise = noise + np.minimum(bend, 2 * goal)  # It falls abruptly, so it gives no forecast.
    excess = float((found.least_bias / goal).max()) if found.mixed else 0.0
    if fixed_h and excess > 1:
        raise GiveUp(
            f"the bias of h={fixed_h:g} is over the tolerance; give a smaller h, or leave it out"
        )
    if not fixed_h and excess > _MOST_BIAS:
        # It is rounded, since the last digits of a sum depend on where a run was interrupted.
        factor = round(float(np.clip(math.sqrt(excess / _AIMED_BIAS), *_SHRINK)), 2)
        return Shrink(factor, f"the bias is at least {excess:.0%} of the tolerance")
    # An unstable step that does not overflow, as in a box or a funnel, keeps the runs from mixing.
    thrown = (found.parts["bias"] > np.maximum(found.least_sd, goal)) & (found.least_sd > 0)
    if not fixed_h and found.is_mean and thrown.any():
        return Shrink(_SHRINK[0], "the runs differ by more than the sd")
    # The rest of the bias may be noise, and to plan for it would overshoot.
    growth = _OVERSHOOT * (noise / (goal - np.minimum(found.least_bias, goal / 2))) ** 2
    return Longer(float(growth.max()), int(growth.argmax()), obstacle)
