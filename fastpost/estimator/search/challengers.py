"""Other requests, which are tuned from the present points when they may be cheaper.

Each is tried at most once. A new one is a function here, and an entry in `CHALLENGERS`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...model.potential import values_or_nan
from ...model.variable import Variable
from ..adapters.method import explicit_instead
from ..mixing import TIMES
from ..request import Request
from ..state import PLAIN, step_work
from ..tolerance import Tolerance
from .measurement import Longer, Measurement
from .runs import Runs

# Tempering that has not mixed in windows of this many gradients does not work.
_TEMPERING_PATIENCE = 2**20
# Rare events dominate an observable if its median absolute deviation is below this share of its sd.
_RARE = 0.1
_WORTH_A_RIVAL = 5e10  # A rival is compiled only if the runs still need this much work: seconds.


@dataclass(frozen=True)
class Standing:
    """The runs after a round that calls for longer ones."""

    runs: Runs
    found: Measurement
    verdict: Longer
    tolerance: Tolerance

    @property
    def work(self) -> float:
        """The operations that the reported run has taken."""
        state = self.runs.state
        return self.runs.steps * len(state.u) * state.step_work

    @property
    def is_costly(self) -> bool:
        """A tolerance relative to an event that was never seen may take any time."""
        k = self.verdict.worst
        endless = not (self.found.sd[k] or self.tolerance.absolute[k])
        return endless or self.work * self.verdict.growth > _WORTH_A_RIVAL


def tempered(request: Request) -> Request:
    variable = Variable.energy(request.base.problem.given)
    return replace(request, variable=variable, may_temper=False, patience=_TEMPERING_PATIENCE)


def tempering(standing: Standing) -> Request | None:
    """If rare events make most of the noise."""
    state, found, k = standing.runs.now, standing.found, standing.verdict.worst
    if not (state.request.may_temper and state.symmetry.tempers_quickly and standing.is_costly):
        return None
    values = values_or_nan(
        standing.runs.quantity.phi, state.problem.unscaled, state.unscaled_points
    )
    values = found.tangent.changes(values)[:, k]
    usual = np.median(abs(values - np.median(values)))
    unseen = (found.missed.size > found.parts["noise"])[k]
    return tempered(state.request) if unseen or usual <= _RARE * found.sd[k] else None


def explicit_steps(standing: Standing) -> Request | None:
    """If the bias holds an implicit method to steps at which an explicit one should be cheaper."""
    state = standing.runs.state
    if state.request.step_is_fixed or explicit_instead(state)[0] is None:
        return None
    own = state.correlation_steps[1] * state.step_work / step_work(state.problem.V, PLAIN)
    return replace(state.request, may_be_implicit=False, patience=TIMES * own)


def control_variates(standing: Standing) -> Request | None:
    """If they were fitted for a looser tolerance, before the checkpoint that was resumed."""
    request, found = standing.runs.state.request, standing.found
    assert request.tolerance is not None
    before, now = (
        one.goal(found.mean, found.sd) for one in (request.tolerance, standing.tolerance)
    )
    return (
        request
        if request.control_is_open and standing.is_costly and (now < before / 2).any()
        else None
    )


CHALLENGERS: dict[str, Callable[[Standing], Request | None]] = {
    "explicit steps": explicit_steps,
    "tempering": tempering,
    "new control variates": control_variates,
}
