"""From a closed run to its result and its warnings."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..model.methods import recorded
from . import statistics
from .cautions import step_size_cautions
from .chunks import Leg
from .failures import survivors
from .identity import variation
from .plan import Plan
from .results import Average
from .settings import Settings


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
        self.cautions += step_size_cautions(plan, settings, kept, end.step)
        method = settings.method
        self.record: dict[str, Any] = {
            "steps": max(0, end.step - settings.burn),
            "h": settings.h,
            "method": recorded(method),
            "kT": settings.kT,
            "seed": settings.seed,
            "burn_in": settings.burn * settings.h,
            "rejected": len(end.state) - len(kept),
            "final": self.for_all(kept[:, plan.columns["x"]]),
        }

    def for_all(self, rows: np.ndarray) -> np.ndarray:
        """The survivors' rows, with rows of NaN for the rest."""
        if len(rows) == len(self.alive):
            return rows.copy()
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
    assert sink.observable is not None
    if settings.sigma and (still := summary.stderr == 0).any():
        if variation(sink.observable, settings)[still].any():
            outcome.cautions.append(
                "the observable never changed in this run, although it does elsewhere, so an error "
                "bar of 0 means nothing. The event may be rare; give a far larger T"
            )
    shape = sink.observable.shape

    def shaped(values: np.ndarray) -> Any:
        return values.reshape(shape) if shape else float(values[0])

    return Average(
        **outcome.record,
        **{name: shaped(getattr(summary, name)) for name in ("mean", "stderr", "ess", "rhat")},
        per_trajectory=outcome.for_all(summary.per_trajectory.reshape(-1, *shape)),
        _freedom=shaped(summary.freedom),
    )
