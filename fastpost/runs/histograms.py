"""Histograms, counted as the run goes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..kernels.block import ALIVE, STATUS
from ..model.potential import Potential
from .checkpoint import Checkpoint
from .conduct import execute
from .driver import Run, drive
from .outcome import Outcome
from .plan import plan_for
from .results import Histogram
from .settings import Options, Settings, check
from .sinks import Counts, Path

if TYPE_CHECKING:
    from typing_extensions import Unpack

MAX_BINS = 2**22
_MANY_OUTSIDE = 1e-3


def check_coordinates(coordinates: Any, dim: int) -> tuple[int, ...]:
    listed = [coordinates] if np.ndim(coordinates) == 0 else list(coordinates)
    found = tuple(checks.whole("coordinates", i, 0, dim - 1) for i in listed[:3])
    if len(found) not in (1, 2) or len(set(found)) < len(found):
        raise ValueError(
            f"coordinates={checks.shown(coordinates)} will not do; give one, or two that differ"
        )
    return found


def check_range(given: Any, count: int) -> list[list[float]]:
    ends = checks.real_array("range", given)
    ends = np.tile(ends, (count, 1)) if ends.shape == (2,) else ends
    if ends.shape != (count, 2) or not (np.isfinite(np.diff(ends)) & (np.diff(ends) > 0)).all():
        raise ValueError(
            f"range={checks.shown(given)} will not do; give (low, high) for each coordinate"
        )
    return ends.tolist()  # type: ignore[no-any-return]


def _pilot_range(settings: Settings, coordinates: tuple[int, ...]) -> list[list[float]]:
    """Where the start of the run goes, with a margin."""
    count, dim = min(settings.trajectories, 64), settings.V.dim
    steps = min(settings.steps, max(2**15, min(settings.steps // 64, 2**24)))
    every = max(1, steps * count * dim >> 20)
    x0 = settings.x0[np.arange(count) * len(settings.x0) // count]
    pilot = replace(settings, x0=x0, steps=steps, trajectories=count, reject=True, executor=None)
    run = Run(plan_for([pilot], Path(dim, steps // every + 1, every, raw=False)), [pilot])
    drive([run])
    end = run.closed()
    x = end.tally.x[end.state[:, STATUS] == ALIVE, : end.tally.count].reshape(-1, dim)
    x = (x if len(x) else settings.x0)[:, coordinates]
    pad = np.maximum(0.15 * np.ptp(x, axis=0), 1e-9 * abs(x).max() + 1e-3 * settings.length)
    return np.stack([x.min(axis=0) - pad, x.max(axis=0) + pad], axis=1).tolist()  # type: ignore[no-any-return]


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
    """The density of X̄_0 … X̄_N in one or two coordinates. No path is kept.

    The other keywords are those of `time_average`.

    Args:
        bins: Their number, or one for each coordinate.
        range: (low, high), or one for each coordinate. By default it is taken from a pilot run.
    """
    settings = check(V, x0, h, trajectories, options)
    chosen = check_coordinates(coordinates, V.dim)
    listed: Any = [bins] * len(chosen) if np.ndim(bins) == 0 else bins
    if len(listed) != len(chosen):
        raise ValueError(
            f"bins={checks.shown(bins)} will not do; give one count for each coordinate"
        )
    counts = [checks.whole("bins", n, 1, MAX_BINS) for n in listed]
    checks.whole("the product of bins", math.prod(counts), 1, MAX_BINS)
    given = None if range is None else check_range(range, len(chosen))

    def sink_for(settings: Settings, checkpoint: Checkpoint) -> Counts:
        ends = given or checkpoint.recall(
            f"range of {chosen}", lambda: _pilot_range(settings, chosen)
        )
        axes = [[i, n, *pair] for i, n, pair in zip(chosen, counts, ends, strict=True)]
        return Counts(axes, separate=settings.reject)

    def histogram_of(outcome: Outcome) -> Histogram:
        sink: Any = outcome.plan.sink
        slots = (outcome.tally[outcome.alive] if sink.separate else outcome.tally).sum(axis=0)
        edges = tuple(np.linspace(low, high, n + 1) for _, n, low, high in sink.axes)
        volume = math.prod((high - low) / n for _, n, low, high in sink.axes)
        outside = float(slots[0] / slots.sum())
        if given is None and outside > _MANY_OUTSIDE:
            outcome.cautions.append(
                f"{outside:.2%} of the points lie beyond the range of a pilot run; give range"
            )
        return Histogram(
            **outcome.record,
            coordinates=chosen,
            density=slots[1:].reshape(counts) / (slots.sum() * volume),
            edges=edges if len(edges) == 2 else edges[0],
            outside=outside,
        )

    return execute(settings, sink_for, histogram_of)
