"""Averages over a grid of methods, step sizes, temperatures and parameters."""

from __future__ import annotations

import inspect
import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .. import checks
from ..errors import TrajectoryError, warn
from ..model.function import Function
from ..model.methods import recorded
from ..model.observable import observable as check_observable
from ..model.observable import parts
from ..model.potential import Potential
from ..runs.chunks import Leg
from ..runs.conduct import checkpointed, conduct, settled
from ..runs.driver import Run
from ..runs.outcome import Outcome, average_of
from ..runs.plan import plan_for
from ..runs.preflight import preflight
from ..runs.results import Average
from ..runs.settings import Settings, check, check_potential, check_seed, require_memory
from ..runs.sinks import Sums
from .table import Sweep

MAX_POINTS = 10_000
KEYWORDS = ("method", "h", "kT", "sigma")


def _check_axes(V: Potential, over: Any, run: Mapping[str, Any]) -> dict[str, list[Any]]:
    if not isinstance(over, Mapping) or not over:
        raise ValueError(
            f"over={checks.shown(over)} will not do; give a dict like {{'h': [0.2, 0.1]}}"
        )
    axes, known = {}, [*KEYWORDS, *V.params]
    for name, values in over.items():
        if name not in known:
            raise ValueError(
                f"over has the unknown axis {name!r}, which is not in V.params. "
                + checks.nearest(str(name), known)
            )
        if known.count(name) > 1:
            raise ValueError(
                f"the axis {name!r} is a keyword and a parameter; rename the parameter"
            )
        if run.get(name) is not None:
            raise ValueError(f"{name} is both an axis and a keyword; give it once")
        if isinstance(values, str) or not np.iterable(values):
            raise TypeError(
                f"over[{name!r}]={checks.shown(values)} will not do; give a list of values"
            )
        axes[name] = list(itertools.islice(values, MAX_POINTS + 1))
        if not axes[name]:
            raise ValueError(f"the axis {name!r} is empty; give it at least one value")
    if math.prod(map(len, axes.values())) > MAX_POINTS:
        raise ValueError(f"the grid has over {MAX_POINTS:,} points, which is the limit; give fewer")
    return axes


def _point(
    V: Potential, values: Mapping[str, Any], run: Mapping[str, Any], ensemble: bool
) -> Settings:
    options = {**run, **{name: value for name, value in values.items() if name in KEYWORDS}}
    for name in {"x0", "h"} - options.keys():
        raise TypeError(f"{name} is missing; give {name}=... as a keyword")
    params = {name: value for name, value in values.items() if name not in KEYWORDS}
    x0, h, count = options.pop("x0"), options.pop("h"), options.pop("trajectories", 1)
    return check(V.with_params(**params) if params else V, x0, h, count, options, reject=ensemble)


def _sources(V: Potential, phi: Function) -> list[Any]:
    return [getattr(f, "source", f) for f in (*V._functions.values(), *parts(phi))]


def _in_lanes(V: Potential, phi: Function, names: Iterable[str]) -> tuple[str, ...]:
    """The parameters that may differ between lanes: not arrays, counts or indices."""
    whole = {name for source in _sources(V, phi) for name in getattr(source, "integers", ())}
    return tuple(n for n in names if n not in (*KEYWORDS, *whole) and not np.ndim(V.params[n]))


def _preflight(points: Sequence[Settings]) -> list[str]:
    """At both ends of the grid. Points that alone cannot start fail in their first step."""
    found, errors = [], []
    for point in dict.fromkeys([points[0], points[len(points) // 2], points[-1]]):
        try:
            found.append(preflight(point))
        except ValueError as error:
            errors.append(error)
    if not found:
        raise errors[0]
    return next(filter(None, found), [])


def _exact(
    exact: Any, points: Sequence[Settings], swept: Sequence[str], shape: tuple[int, ...]
) -> Any:
    if isinstance(exact, str | Potential):
        raise TypeError("exact must be a number, an array or a function; fp.quadrature gives one")
    if callable(exact):
        takes = inspect.signature(exact).parameters
        anything = any(p.kind is p.VAR_KEYWORD for p in takes.values())
        known: dict[bytes, Any] = {}
        values = []
        for point in points:
            given = {"kT": point.kT, **{name: point.V.params[name] for name in swept}}
            given = {name: value for name, value in given.items() if anything or name in takes}
            key = b"".join(np.asarray(value, dtype=float).tobytes() for value in given.values())
            if key not in known:
                known[key] = exact(**given)
            values.append(known[key])
        return checks.real_array("the value of exact", values).reshape(shape)
    array = checks.real_array("exact", np.nan if exact is None else exact)
    try:
        return np.broadcast_to(array, shape).copy()
    except ValueError:
        raise ValueError(f"exact has shape {array.shape}; it must broadcast to {shape}") from None


def _results(run: Run) -> Iterable[tuple[int, Average | None, str, list[str]]]:
    """Each point's number, result, status and warnings."""
    end = run.closed() if run.has_result else None
    for k, (number, point) in enumerate(zip(run.numbers, run.points, strict=True)):
        if end is None:
            yield number, None, "interrupted", []
            continue
        own = slice(k * point.trajectories, (k + 1) * point.trajectories)
        try:
            outcome = Outcome(
                run.plan, point, Leg(end.step, end.state[own], end.tally and end.tally[own])
            )
        except (TrajectoryError, ValueError) as error:
            yield number, None, getattr(error, "reason", "raised"), [str(error)]
        else:
            yield (
                number,
                average_of(outcome),
                "ok" if run.finished else "interrupted",
                outcome.cautions,
            )


def _summary(table: Sweep) -> str:
    """One example of each kind of warning."""
    texts = [text for point in table.warnings.flat for text in point]
    kinds = [" ".join(re.findall("[a-z]{3,}", text)[:4]) for text in texts]
    counts, examples = Counter(kinds), dict(zip(reversed(kinds), reversed(texts), strict=True))
    troubled = sum(map(bool, table.warnings.flat))
    failed = np.count_nonzero((table.status != "ok") & (table.status != "interrupted"))
    lines = [f"\n  {count} like this: {examples[kind]}" for kind, count in counts.most_common(6)]
    return (
        f"{troubled} of {table.status.size} points have warnings, and {failed} of those failed. "
        f"Sweep.warnings has each point's.{''.join(lines)}"
    )


def sweep(
    V: Potential,
    observable: Any,
    over: Mapping[str, Iterable[Any]],
    *,
    estimator: str = "time",
    exact: Any | Callable[..., Any] = None,
    **run: Any,
) -> Sweep:
    """An average at every point of a grid. Points have independent noise, and may fail alone.

    Points that differ only in temperature and in numerical parameters share the lanes.

    Args:
        over: The values of "method", "h", "kT", "sigma" or a parameter, with an axis for each key.
        estimator: "time" or "ensemble".
        exact: The true average, for `error`: a number, an array that broadcasts to the grid, or
            a function that takes `kT` and swept parameters by name.
        run: The keywords of `time_average` that are not axes.
    """
    if estimator not in ("time", "ensemble"):
        raise ValueError(
            f"estimator={checks.shown(estimator)} will not do; give 'time' or 'ensemble'"
        )
    axes, ensemble = _check_axes(check_potential(V), over, run), estimator == "ensemble"
    drawn, run = run.get("seed") is None, {**run, "seed": check_seed(run.get("seed"))}
    grid = tuple(map(len, axes.values()))
    indices = list(np.ndindex(grid))
    values = [{n: axes[n][i] for n, i in zip(axes, index, strict=True)} for index in indices]
    points = [replace(_point(V, at, run, ensemble), seed_drawn=drawn) for at in values]
    phi = check_observable(observable, V, points[0].x0[0])
    count, varying = points[0].trajectories, _in_lanes(V, phi, axes)
    sizes = Sums(phi, count, len(points), ensemble).doubles_per_trajectory
    require_memory(
        8.0 * len(points) * count * (sizes + 16 + V.dim), "this sweep", "give fewer points"
    )
    swept = [name for name in axes if name not in KEYWORDS]
    for name in set(swept).difference(*(source.names for source in _sources(V, phi))):
        raise ValueError(
            f"neither the potential nor the observable uses the axis {name!r}; drop it"
        )
    truth = _exact(exact, points, swept, grid + phi.shape)
    if "method" in axes:
        stride = math.prod(grid[list(axes).index("method") + 1 :])
        axes["method"] = [recorded(points[i * stride].method) for i in range(len(axes["method"]))]
    method = recorded(points[0].method)

    with checkpointed(points[0]) as checkpoint:
        groups: dict[Any, list[int]] = {}
        for number, index in enumerate(indices):
            point = points[number] = settled(points[number], checkpoint, number)
            fixed = [
                i for name, i in zip(axes, index, strict=True) if name in set(swept) - set(varying)
            ]
            groups.setdefault((point.method, point.h, *fixed), []).append(number)
        runs = []
        cautions: dict[int, list[str]] = {}
        for numbers in groups.values():
            members = [points[number] for number in numbers]
            cautions |= dict.fromkeys(numbers, _preflight(members))
            sink = Sums(phi.rebound(members[0].V._params), count, len(points), ensemble)
            runs.append(Run(plan_for(members, sink, varying), members, numbers))
        for caution in next(filter(None, cautions.values()), []):
            warn(caution)

        def result() -> Sweep:
            mean, stderr = np.full((2, len(points), *phi.shape), np.nan)
            status, warnings = np.empty((2, len(points)), dtype=object)
            for number, average, *notes in itertools.chain(*map(_results, runs)):
                status[number], warnings[number] = notes[0], (*cautions[number], *notes[1])
                if average is not None:
                    mean[number], stderr[number] = average.mean, average.stderr
            table = Sweep(
                axes={name: tuple(values) for name, values in axes.items()},
                mean=mean.reshape(truth.shape),
                stderr=stderr.reshape(truth.shape),
                exact=truth,
                status=status.astype(str).reshape(grid),
                warnings=warnings.reshape(grid),
                seed=points[0].seed,
                _fixed={"method": method, "h": points[0].h, "kT": points[0].kT},
                _labels=_labels(observable, phi.size),
            )
            if any(warnings):
                warn(_summary(table))
            return table

        return conduct(runs, checkpoint, result)


def _labels(observable: Any, size: int) -> tuple[str, ...]:
    given = observable if isinstance(observable, list | tuple) else [observable]
    if len(given) == size and all(isinstance(item, str) for item in given):
        return tuple(given)
    return ("the observable",) if size == 1 else tuple(f"observable {k}" for k in range(size))
