"""The sums of a tuned run of release 0.2.0, which held only digests of parts of its tuning."""

from dataclasses import replace
from typing import Any

import numpy as np

from .cells import Cells
from .executors import advance_to_end
from .run import Run

_PILOT_STEPS = 2**16  # A pilot of up to this many steps measures the new umbrella's mean weight.
_PILOT_TRAJECTORY = 2**37  # Its noise is that of the trajectories from here on, which no run has.


def without_control(run: Run, cells: Cells) -> Cells:
    """The corrected values came first, and all the plain ones after them."""
    applied = run.plan.sink.applied
    assert applied is not None
    return cells.of_values(slice(-applied.size, None))


def _means(cells: Cells) -> np.ndarray:
    return np.nanmean(cells.sizes()[1] @ cells.mean, axis=0) / cells.last


def _pilot_means(run: Run, steps: int) -> np.ndarray:
    point = replace(run.points[0], steps=min(steps, _PILOT_STEPS), burn_steps=0)
    pilot = Run([point], run.plan.sink, [_PILOT_TRAJECTORY // point.trajectories])
    advance_to_end([pilot])
    tally = pilot.final_state().tally
    return _means(getattr(tally, "cells", tally))


def reweighted(run: Run, tally: Any, steps: int) -> Any:
    """A tally under a lost umbrella, with the mean weight that this run's umbrella gives.

    A weighted average is right whatever the scale of its weights. But old and new draws count alike
    only if their scales match. Unweighted values serve only to judge mixing, and are shifted.
    """
    sink: Any = run.plan.sink
    cells = getattr(tally, "cells", tally)
    old, new = _means(cells), _pilot_means(run, steps)
    ratio = np.nan_to_num(new / old, nan=1.0, posinf=1.0)
    scale, shift = np.ones_like(old), new - old
    if cells is tally:
        for j in range(sink.weighted.count):
            products, squares, weight = sink.weighted.columns(j)
            scale[products] = scale[weight] = ratio[weight]
            scale[squares] = ratio[
                squares
            ]  # They were about another centre, and give only the ess.
        shift[: -sink.observable.size] = 0
    else:
        scale[-1], shift[-1] = ratio[-1], 0
    cells = replace(cells, mean=cells.mean * scale + shift, squares=cells.squares * scale**2)
    return (
        cells
        if isinstance(tally, Cells)
        else replace(tally, slots=tally.slots * scale[-1], cells=cells)
    )
