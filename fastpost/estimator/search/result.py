"""Makes an `Estimate` of whatever a search has reached."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ...methods.names import name_or_method
from ...results.estimate import Estimate
from ...support.names import Names
from ..journal import Journal
from ..request import Request
from ..state import State
from ..tolerance import Tolerance
from .measurement import Measurement
from .quantities import Quantity

# The noise's correlations are taken over so many batches of each trajectory, or over fewer if those
# would have more than so many numbers in all.
_BATCHES, _BATCH_NUMBERS = 8, 2**18


class Reading(NamedTuple):
    """A measurement, with the reported run's last state, observed steps and burn-in steps."""

    state: State
    found: Measurement
    steps: int
    burn_steps: int


def _scale(state: State) -> tuple[float, float]:
    """The extreme eigenvalues of a learned mobility.

    A result's mobility is scaled to be 1 at the least, so that its h also suits a run without it.
    """
    mobility = state.problem.mobility if state.request.mobility_is_open else None
    return mobility.extremes if mobility else (1.0, 1.0)


def describe_round(reading: Reading, tolerance: Tolerance, names: Names | None) -> str:
    found, error = reading.found, reading.found.error
    goal = tolerance.goal(found.mean, found.sure_sd)
    k = int(np.nan_to_num(error / goal).argmax())
    own, h = reading.state.h, reading.state.request.h or reading.state.h * _scale(reading.state)[0]
    scaled = f" ({h:.3g} with the result's mobility)" * bool(h != own)
    which = f" of {names.label(k) if names else f'value {k}'}" * (len(error) > 1)
    parts = " + ".join(f"{name} {part[k]:.2g}" for name, part in found.parts.items() if part[k])
    return (
        f"After {reading.steps:,} steps at h={own:.3g}{scaled}, the error{which} is "
        f"{parts or 0}, for a tolerance of {goal[k]:.2g}."
    )


def _batches(series: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A few means along each trajectory, from those of its cells."""
    count = int(np.clip(_BATCH_NUMBERS // series[:, 0].size, 1, min(_BATCHES, series.shape[1])))
    cells = series[:, : series.shape[1] // count * count]
    return cells.reshape(len(cells) * count, -1, cells.shape[2]).mean(axis=1).reshape(-1, *shape)


def _measured(
    reading: Reading, quantity: Quantity, explanation: str
) -> tuple[dict[str, Any], dict[str, Any]]:
    state, found, (least, greatest) = reading.state, reading.found, _scale(reading.state)
    shown = quantity.reported_state(state)
    tuning = (shown or state).tuning(least * state.h, explanation)
    numbers = {"mean": found.mean, "stderr": found.stderr, "sd": quantity.reported_sd(found)}
    return numbers | found.parts, {
        "tuning": shown and tuning, "steps": reading.steps,
        "_batches": None if found.series is None else _batches(found.series, quantity.shape),
        "burn_in": reading.burn_steps * tuning["h"] * greatest / least,
        **{name: tuning[name] for name in ("method", "h", "trajectories")},
    }  # fmt: skip


def _glimpsed(
    state: State | None, request: Request, quantity: Quantity
) -> tuple[dict[str, Any], dict[str, Any]]:
    """All that is known before the bias has been measured: the last window, if there is one."""
    numbers = {"mean": math.nan, "stderr": math.nan, "sd": math.nan, "noise": math.inf}
    run = {"method": request.base.method, "h": math.nan, "steps": 0}
    if state and state.observed and state.mixing:
        numbers |= quantity.glimpse(state)
        run = {"method": state.method, "h": state.h, "steps": state.mixing.steps}
    run |= {"burn_in": 0.0, "trajectories": request.base.trajectories}
    return numbers | {"bias": math.inf}, run | {"method": name_or_method(run["method"])}  # type: ignore[arg-type]


def estimate_of(
    reading: Reading | None, request: Request, quantity: Quantity, journal: Journal, reason: str
) -> Estimate:
    explanation, shape = journal.text(), quantity.shape

    def shaped(values: Any) -> Any:
        array = (values + np.zeros(math.prod(shape))).reshape(shape)
        return array if shape else float(array)

    with np.errstate(all="ignore"):
        numbers, run = (
            _measured(reading, quantity, explanation)
            if reading
            else _glimpsed(journal.state, request, quantity)
        )
    parts = {name: shaped(values) for name, values in numbers.items()}
    run |= {name: parts.pop(name) for name in ("mean", "stderr", "sd")}
    return Estimate(
        **run, parts=parts, error=sum(parts.values()),
        bias=parts["bias"] if reading else shaped(math.nan),
        converged=not reason, reason=reason, kT=request.base.shown_kT, seed=request.base.seed,
        _explanation=explanation, _names=quantity.names,
    )  # fmt: skip
