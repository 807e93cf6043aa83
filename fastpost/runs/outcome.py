"""From a closed run to its result and its warnings."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ..errors import warn
from ..model.function import ROLES
from ..model.methods import METHODS
from . import statistics
from .chunks import Leg
from .driver import Run, drive
from .failures import raised_error, step_size_cautions, survivors
from .launch import KernelError
from .plan import Plan, plan_for
from .preflight import preflight
from .results import Average
from .settings import Settings
from .sinks import Sink

R = TypeVar("R")


class Outcome:
    """One point's share of a closed run. Making it raises if that point has failed.

    Attributes:
        alive: The mask of trajectories that were not rejected.
        record: The members that every result has.
        cautions: The texts of its warnings.
    """

    def __init__(self, plan: Plan, settings: Settings, end: Leg) -> None:
        self.plan, self.settings, self.tally = plan, settings, end.tally
        self.alive, self.cautions = survivors(plan, settings, end.state)
        kept = end.state if self.alive.all() else end.state[self.alive]
        least = preflight(settings)[1]
        self.cautions += step_size_cautions(plan, settings, kept, end.step, least)
        method = settings.method
        self.record: dict[str, Any] = {
            "steps": max(0, end.step - settings.burn),
            "h": settings.h,
            "method": method.name if method.name in METHODS else method,
            "kT": settings.kT,
            "seed": settings.seed,
            "burn_in": settings.burn * settings.h,
            "rejected": len(end.state) - len(kept),
            "final": self.for_all(kept[:, plan.columns["x"]]),
        }

    def for_all(self, rows: np.ndarray) -> np.ndarray:
        """The survivors' rows, with rows of NaN for the rest."""
        result = np.full((len(self.alive), *rows.shape[1:]), np.nan)
        result[self.alive] = rows
        return result


def average_of(outcome: Outcome) -> Average:
    settings, sink = outcome.settings, outcome.plan.sink
    cells = outcome.tally if outcome.alive.all() else outcome.tally[outcome.alive]
    summary = statistics.summarise(cells)
    if settings.sigma == 0 and not sink.last_only:  # Nothing is random.
        summary = replace(summary, stderr=np.zeros_like(summary.stderr))
    elif cells.last > 1:
        outcome.cautions += statistics.cautions(
            cells, summary, settings.h, outcome.record["burn_in"]
        )
    elif not np.isfinite(summary.stderr).all():
        outcome.cautions.append("there is no error bar; give more trajectories than one")
    shape = sink.observable.shape  # type: ignore[attr-defined]

    def shaped(values: np.ndarray) -> Any:
        return values.reshape(shape) if shape else float(values[0])

    return Average(
        **outcome.record,
        **{name: shaped(getattr(summary, name)) for name in ("mean", "stderr", "ess", "rhat")},
        per_trajectory=outcome.for_all(summary.per_trajectory.reshape(-1, *shape)),
        _freedom=shaped(summary.freedom),
    )


def execute(settings: Settings, sink: Sink, result_of: Callable[[Outcome], R]) -> R:
    """Do one run, and warn of whatever may mislead in its result."""
    plan = plan_for([settings], sink)
    for caution in preflight(settings)[0]:
        warn(caution)
    run = Run(plan, [settings])
    try:
        drive([run], lambda: None)
        outcome = Outcome(plan, settings, run.closed())
    except KernelError:
        x = run.at.state[0, plan.columns["x"]]
        raise raised_error(plan, x, list(ROLES), "in compiled code") from None
    result = result_of(outcome)
    for caution in outcome.cautions:
        warn(caution)
    return result
