"""Histograms, counted as the run goes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..diagnostics.mixing import histogram_warnings
from ..engine.checkpoint import Checkpoint
from ..engine.plan import alive
from ..engine.settings import Settings
from ..engine.sinks import CountSink, PathSink
from ..model.potential import Potential
from ..results.histogram import Histogram
from .execute import execute
from .keywords import Options, check_keywords
from .outcome import Outcome
from .pilot import run_pilot

if TYPE_CHECKING:
    from typing_extensions import Unpack

MAX_BINS = 2**22
_MANY_OUTSIDE = 1e-3


def _pilot_range(settings: Settings, coordinates: tuple[int, ...]) -> list[list[float]]:
    """Where the start of the run goes, with a margin."""
    count, dim = min(settings.trajectories, 64), settings.V.dim
    steps = min(settings.steps, max(2**15, min(settings.steps // 64, 2**24)))
    sink = PathSink(dim, steps, every=max(1, steps * count * dim >> 20))
    _, end = run_pilot(settings, sink, steps=steps, trajectories=count, reject=True, executor=None)
    x = end.tally.path[alive(end.rows)].reshape(-1, dim)
    x = settings.problem.to_user(x if len(x) else settings.x0)[:, coordinates]
    step = settings.length * settings.problem.finest
    pad = np.maximum(0.15 * np.ptp(x, axis=0), 1e-9 * abs(x).max(axis=0) + 1e-3 * step)
    ends = np.stack([x.min(axis=0) - pad, x.max(axis=0) + pad], axis=1).tolist()
    bounds, periodic = settings.problem.given.bounds, settings.problem.given.periodic
    return [
        list(periodic.get(i) or np.clip(pair, *bounds.get(i, (-math.inf, math.inf))).tolist())
        for i, pair in zip(coordinates, ends, strict=True)
    ]


def histogram(
    V: Potential,
    *,
    x0: ArrayLike,
    h: float,
    trajectories: int = 1,
    coordinates: int | Sequence[int] = (0,),
    bins: int | Sequence[int] = 100,
    range: ArrayLike | None = None,
    **options: Unpack[Options],
) -> Histogram:
    """Count a run's postprocessed points in bins of one or two coordinates.

    No path is kept, so memory does not grow with the length of the run.

    Args:
        V: The potential.
        x0: The start: one point, or a row for each trajectory.
        h: The step size.
        trajectories: The number of independent trajectories.
        coordinates: The indices of one or two coordinates, counted from 0.
        bins: The number of bins, or one number for each coordinate.
        range: (low, high), or one such pair for each coordinate. By default it is taken from a
            short pilot run, within any bounds; for a periodic coordinate it is the whole period.
        **options: `T` or `steps`, which is required, and `method`, `kT`, `sigma`, `burn_in`,
            `seed`, `threads`, `on_failure`, `reject_radius`, `mobility`, `control`, `progress`,
            `checkpoint` and `executor`. `time_average` describes them, and the exceptions.

    Returns:
        The histogram, with its `density` and `edges`.

    Warns:
        AccuracyWarning: As `time_average` does, with the coordinates in place of an observable.
    """
    settings = check_keywords(V, x0, h, trajectories, options)
    chosen = checks.coordinates(coordinates, V.dim)
    listed: Any = [bins] * len(chosen) if np.ndim(bins) == 0 else bins
    if len(listed) != len(chosen):
        raise checks.refusal("bins", bins, "give one count for each coordinate")
    counts = [checks.whole("bins", n, 1, MAX_BINS) for n in listed]
    checks.whole("the product of bins", math.prod(counts), 1, MAX_BINS)

    def checked(ends: Any) -> list[list[float]]:
        return checks.ranges("range", ends, len(chosen)).tolist()

    given = None if range is None else checked(range)

    def sink_for(settings: Settings, checkpoint: Checkpoint) -> CountSink:
        topic = f"range of {chosen}"
        ends = given or checkpoint.recall(topic, lambda: _pilot_range(settings, chosen), checked)
        axes = [[i, n, *pair] for i, n, pair in zip(chosen, counts, ends, strict=True)]
        return CountSink(axes, settings.trajectories, settings.reject, settings.problem.change)

    def histogram_of(outcome: Outcome) -> Histogram:
        sink, tally = outcome.sink, outcome.tally
        slots = (tally.slots[outcome.alive] if sink.separate else tally.slots).sum(axis=0)
        if tally.cells is not None:
            cells = tally.cells[outcome.alive[: len(tally.cells.mean)]]
            ends = outcome.kept(outcome.members["final"])
            outcome.warnings += histogram_warnings(cells, chosen, settings, ends)
        edges = tuple(np.linspace(low, high, n + 1) for _, n, low, high in sink.axes)
        volume = math.prod((high - low) / n for _, n, low, high in sink.axes)
        outside = float(slots[0] / slots.sum())
        if given is None and outside > _MANY_OUTSIDE:
            outcome.warnings.append(
                f"{outside:.2%} of the points lie beyond the range of a pilot run; give range"
            )
        return Histogram(
            **outcome.members,
            coordinates=chosen,
            density=slots[1:].reshape(counts) / (slots.sum() * volume),
            edges=edges if len(edges) == 2 else edges[0],
            outside=outside,
        )

    return execute(settings, sink_for, histogram_of)
