"""Histograms, counted as the run goes."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ...compiler.tracing.function import Function
from ...compiler.tracing.own import Own
from ...model.potential import Potential, name_of, space_of, values_or_nan
from ...model.sde.dynamics import bounds_of
from ...model.sde.equation import SDE
from ...model.space import check_coordinates
from ...model.variable import check_form, names_of
from ...model.wraps import into_ranges, is_lopsided, periods_of, reach_of
from ...results.histogram import Histogram
from ...support import checks
from ...support.errors import warn
from ..diagnostics.mixing import histogram_warnings
from ..engine.checkpoint import Checkpoint
from ..engine.counts import CountSink
from ..engine.plan import alive
from ..engine.settings import Settings
from ..engine.sinks import PathSink
from .execute import execute
from .keywords import Options, check_keywords
from .outcome import Outcome
from .pilot import run_pilot
from .retuned import with_stored_tuning

if TYPE_CHECKING:
    from typing_extensions import Unpack

MAX_BINS = 2**22
_MANY_OUTSIDE = 1e-3
_UNWRAPPED = (
    "the checkpoint's counts, from an earlier release, are not wrapped into a range that lies "
    "across the end of the period, and the run goes on so. Give another file to count all points"
)
_FIRST = (0,)


def check_bins(bins: Any, axes: int, most: int = MAX_BINS) -> list[int]:
    listed: Any = [bins] * axes if np.ndim(bins) == 0 else bins
    if len(listed) != axes:
        raise checks.refusal(
            "bins", bins, "give one count, or one for each coordinate or component"
        )
    counts = [checks.whole("bins", n, 1, most) for n in listed]
    checks.whole("the product of bins", math.prod(counts), 1, most)
    return counts


@functools.lru_cache(maxsize=16)
def _chooser(coordinates: tuple[int, ...]) -> Own:
    return Own(operator.itemgetter(list(coordinates)))


def _pilot_points(settings: Settings) -> np.ndarray:
    """Where the start of the run goes, in free coordinates."""
    count, dim = min(settings.trajectories, 64), settings.V.dim
    steps = min(settings.steps, max(2**15, min(settings.steps // 64, 2**24)))
    sink = PathSink(dim, steps, every=max(1, steps * count * dim >> 20))
    _, end = run_pilot(settings, sink, steps=steps, trajectories=count, reject=True, executor=None)
    z = end.tally.path[alive(end.rows)].reshape(-1, dim)
    return z if len(z) else settings.x0


def _with_margin(values: np.ndarray, least: float) -> list[list[float]]:
    """A range for each column."""
    low, high = values.min(axis=0), values.max(axis=0)
    pad = np.maximum(0.15 * (high - low), 1e-9 * abs(values).max(axis=0) + least)
    return np.stack([low - pad, high + pad], axis=1).tolist()


def _range_of_coordinates(settings: Settings, coordinates: tuple[int, ...]) -> list[list[float]]:
    problem = settings.problem
    x = problem.to_user(_pilot_points(settings))[:, coordinates]
    ends = _with_margin(x, 1e-3 * settings.length * problem.finest)
    bounds, periodic = bounds_of(problem.given), problem.given.periodic
    return [
        list(periodic.get(i) or np.clip(pair, *bounds.get(i, (-math.inf, math.inf))).tolist())
        for i, pair in zip(coordinates, ends, strict=True)
    ]


def _range_of_variable(settings: Settings, along: Function) -> list[list[float]]:
    z = _pilot_points(settings)
    s = np.nan_to_num(values_or_nan(along, settings.V, z), posinf=0.0, neginf=0.0)
    # No margin is needed beyond the values that it can take, as at a bound or for a distance.
    least, most = reach_of(along, settings.V, z[-1]).T
    least, most = np.fmin(least, s.min(axis=0)), np.fmax(most, s.max(axis=0))
    ends = np.array(_with_margin(s, 1e-300))
    ends[least < most] = np.clip(ends.T, least, most).T[least < most]
    periods = periods_of(along, settings.V, z[-1])[0]
    return [list(period or pair) for period, pair in zip(periods, ends.tolist(), strict=True)]


def _wrapped(
    counted: Function, settings: Settings, coordinates: tuple[int, ...], ranges: np.ndarray
) -> tuple[Function, Function]:
    """With angles brought into their ranges, and as the checkpoints of release 0.2.0 count them.

    That release wrapped no coordinates, and a variable only into a range of up to one period.
    """
    V = settings.V
    if coordinates:
        periods = [settings.problem.given.periodic.get(i) for i in coordinates]
        return into_ranges(counted, V, periods, ranges), counted
    periods = periods_of(counted, V, settings.x0[0])[0]
    now = into_ranges(counted, V, periods, ranges)
    earlier = [
        None if period and is_lopsided(period, *ends) else period
        for period, ends in zip(periods, ranges, strict=True)
    ]
    return now, now if earlier == periods else into_ranges(counted, V, earlier, ranges)


def histogram(
    V: Potential | SDE,
    *,
    x0: ArrayLike,
    h: float,
    trajectories: int = 1,
    coordinates: int | str | Sequence[int | str] = _FIRST,
    along: Any = None,
    bins: int | Sequence[int] = 100,
    range: ArrayLike | None = None,
    **options: Unpack[Options],
) -> Histogram:
    """Count a run's postprocessed points in bins of one or two coordinates, or of any variable.

    No path is kept, so memory does not grow with the length of the run.

    Args:
        V: The potential, or an `SDE`.
        x0: The start: one point, or a row for each trajectory.
        h: The step size.
        trajectories: The number of independent trajectories.
        coordinates: The indices of one or two coordinates, counted from 0; or with variables,
            their names, such as "tau" or "theta[0]".
        along: A variable with one or two components, in place of `coordinates`. Give it as an
            observable is given: a formula, a function, or a list of two.
        bins: The number of bins, or one number for each coordinate.
        range: (low, high), or one such pair for each coordinate. By default it is taken from a
            short pilot run, within any bounds; for an angle it is the whole period. An angle's
            range may lie across the end of its period. Of a longer range, one period is filled.
        **options: `T` or `steps`, which is required, and `method`, `kT`, `sigma`, `burn_in`,
            `seed`, `threads`, `on_failure`, `reject_radius`, `mobility`, `noise`, `control`,
            `umbrella`, `progress`, `checkpoint` and `executor`. `time_average` describes them, and
            the exceptions.

    Returns:
        The histogram, with its `density` and `edges`.

    Warns:
        AccuracyWarning: As `time_average` does, with the coordinates in place of an observable.
    """
    (settings,) = with_stored_tuning([check_keywords(V, x0, h, trajectories, options)])
    problem, weight, variable = settings.problem, settings.problem.weights(settings.kT), None
    V = problem.given
    if along is None:
        chosen, counted = check_coordinates(coordinates, space_of(V)), None
        names = tuple(name_of(V, i) for i in chosen)
        if problem.changes_coordinates or weight:
            counted = problem.of_user(_chooser(chosen).of(V.dim, V.params, "the coordinates"))
    elif coordinates is _FIRST:
        counted = variable = problem.of_user(check_form("along", along, V, settings.given_x0[0]))
        chosen, names = (), names_of(along, variable.size, variable.value_names)
    else:
        raise ValueError("coordinates and along say the same; give only one")
    counts = check_bins(bins, len(names))

    def checked(ends: Any) -> list[list[float]]:
        return checks.ranges("range", ends, len(names)).tolist()

    given = None if range is None else checked(range)
    earlier = counted
    if counted and given:
        counted, earlier = _wrapped(counted, settings, chosen, np.array(given))
        variable = variable and counted
    turned = counted is not earlier

    def sink_for(settings: Settings, checkpoint: Checkpoint) -> CountSink:
        def seen() -> list[list[float]]:
            if variable:
                return _range_of_variable(settings, variable)
            return _range_of_coordinates(settings, chosen)

        ends = given or checkpoint.recall(f"range of {chosen or names}", seen, checked)
        rows = zip(chosen or [None] * len(names), counts, ends, strict=True)
        axes = [[i, n, *pair] for i, n, pair in rows]
        unwrapped = turned and checkpoint.lacks_setting("range")
        warn(*[_UNWRAPPED] * unwrapped)
        return CountSink(
            axes, settings.trajectories, settings.reject, earlier if unwrapped else counted,
            weight, turned=turned and not unwrapped,
        )  # fmt: skip

    def histogram_of(outcome: Outcome) -> Histogram:
        sink, tally = outcome.sink, outcome.tally
        slots = (tally.slots[outcome.alive] if sink.separate else tally.slots).sum(axis=0)
        if tally.cells is not None:
            cells = tally.cells[outcome.alive[: len(tally.cells.mean)]]
            ends = outcome.kept(outcome.members["final"])
            outcome.warnings += histogram_warnings(cells, names, chosen, settings, ends)
        volume = math.prod((high - low) / n for _, n, low, high in sink.axes)
        outside = float(slots[0] / slots.sum())
        if given is None and outside > _MANY_OUTSIDE:
            outcome.warnings.append(
                f"{outside:.2%} of the points lie beyond the range of a pilot run; give range"
            )
        if given and not slots[1:].any():
            outcome.warnings.append(
                f"no point lies in range={checks.shown(range)}, so the density is 0 in every bin; "
                "give another range or none, or an umbrella that leads there"
            )
        return Histogram(
            **outcome.members,
            coordinates=chosen,
            along=names if variable else None,
            _labels=names if V.variables else (),
            density=slots[1:].reshape(counts) / (slots.sum() * volume),
            edges=sink.edges if len(names) == 2 else sink.edges[0],
            outside=outside,
        )

    return execute(settings, sink_for, histogram_of, variable)
