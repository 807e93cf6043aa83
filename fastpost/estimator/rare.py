"""Whether rare visits make most of an estimate's noise, and whether tempering then pays."""

import numpy as np

from .bias import CoupledRuns, Measurement
from .choices import pace
from .mixing import summary_of
from .rivals import may_temper
from .tuner import Tuner

_RARE = 0.1  # Of its sd. An observable that usually strays less owes that to rare visits.
_WORTH_TEMPERING = 5e10  # The work, some seconds, that makes up for compiling it.
_TEMPERING_GAIN = 2.0  # That a short window must promise.


def _work(runs: CoupledRuns) -> float:
    return runs.steps * len(runs.choices.u) * runs.choices.step_work


def worth_a_try(tuner: Tuner, runs: CoupledRuns, found: Measurement, k: int, growth: float) -> bool:
    """For value k of the observable, for which the runs must still grow by this factor."""
    if not may_temper(tuner) or runs.choices.particles:
        return False
    usual = np.median(abs(tuner.values[..., k] - np.median(tuner.values[..., k])))
    soon_done = found.sd[k] and _work(runs) * growth < _WORTH_TEMPERING
    return not (usual > _RARE * found.sd[k] or soon_done)


def pays(rival: Tuner, tuner: Tuner, runs: CoupledRuns, found: Measurement, k: int) -> bool:
    """Whether the tempered rival's last window has far less noise in value k, for its work."""
    if not (window := rival.window) or not np.ptp(rival.values[..., k]):
        return False
    choices, noise = runs.choices, summary_of(window.residuals(rival.values)).stderr[k]
    own = window.steps * len(window.u) * rival.choices.step_work * noise**2
    finer = pace(choices.method, choices.h) / pace(choices.method, tuner.choices.h)
    plain = _work(runs) * finer * found.stderr[k] ** 2
    return bool(noise and (not found.sd[k] or _TEMPERING_GAIN * own < plain))
