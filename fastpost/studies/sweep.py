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

from ..methods.names import name_or_method
from ..model.potential import Potential, known_functions, remember
from ..model.sde.equation import SDE, check_model
from ..results.sweep import Sweep, make_sweep
from ..sampling.engine.machine import require_memory
from ..sampling.engine.settings import Settings
from ..sampling.engine.sinks import SumSink
from ..sampling.runs.averages import check_controlled
from ..sampling.runs.execute import complete, open_checkpoint
from ..sampling.runs.keywords import MAX_STEPS, check_keywords
from ..sampling.runs.retuned import with_stored_tuning
from ..support import checks, units
from ..support.errors import warn
from ..support.seeds import check_seed
from .sweep_runs import KEYWORDS, grouped_runs
from .tempered_sweep import TemperedSweep

MAX_POINTS = 10_000
_NAMED = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY


def _check_axes(V: Potential, over: Any, run: Mapping[str, Any]) -> dict[str, list[Any]]:
    if not isinstance(over, Mapping) or not over:
        raise checks.refusal("over", over, "give a dict like {'h': [0.2, 0.1]}")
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
        if name in KEYWORDS and run.get(name) is not None:
            raise ValueError(f"{name} is both an axis and a keyword; give it once")
        if isinstance(values, str) or not np.iterable(values):
            raise checks.refusal(f"over[{name!r}]", values, "give a list of values", TypeError)
        axes[name] = list(itertools.islice(values, MAX_POINTS + 1))
        if not axes[name]:
            raise ValueError(f"the axis {name!r} is empty; give it at least one value")
    if math.prod(map(len, axes.values())) > MAX_POINTS:
        raise ValueError(f"the grid has over {MAX_POINTS:,} points, which is the limit; give fewer")
    return axes


def _keywords(values: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a point's values that are no parameters. A parameter may be named "x0" or "T"."""
    return {name: value for name, value in values.items() if name in KEYWORDS}


def _point(
    V: Potential, values: Mapping[str, Any], run: Mapping[str, Any], ensemble: bool,
    earlier: dict[Any, Potential],
) -> Settings:  # fmt: skip
    """`earlier` has the potentials of other points, which remember what was checked of them."""
    options = {**run, **_keywords(values)}
    for name in {"x0", "h"} - options.keys():
        raise TypeError(f"{name} is missing; give {name}=... as a keyword")
    params = {name: value for name, value in values.items() if name not in KEYWORDS}
    x0, h, count = options.pop("x0"), options.pop("h"), options.pop("trajectories", 1)
    if params and all(map(np.isscalar, params.values())):
        key = tuple((name, type(value), value) for name, value in params.items())
        V = earlier.get(key) or earlier.setdefault(key, V.with_params(**params))
    elif params:
        V = V.with_params(**params)
    point = check_keywords(V, x0, h, count, options, reject=ensemble)
    if point.given_to_tuner is None:
        return point
    untuned = point.given_to_tuner.union(values.keys() - params.keys())  # Axes are not tuned.
    return replace(point, given_to_tuner=untuned)


def _exact_values(
    exact: Callable[..., Any], points: Sequence[Settings], swept: Sequence[str]
) -> list[Any]:
    """The function gets kT and the swept parameters that it takes, and any others that it needs.

    That of a catalogue problem needs all of its potential's, since they may have been changed.
    """
    takes, params = inspect.signature(exact).parameters, points[0].V.params
    temperature = [] if points[0].is_sde else ["kT"]
    anything = any(p.kind is p.VAR_KEYWORD for p in takes.values())
    varied = [name for name in (*temperature, *swept) if anything or name in takes]
    needed = {name for name, p in takes.items() if p.default is p.empty and p.kind in _NAMED}
    for name in needed.difference(varied, params):
        hint = checks.nearest(name, [*temperature, *params])
        raise TypeError(f"exact takes {name!r}, which is neither kT nor in V.params. {hint}")
    if isinstance(
        own := getattr(getattr(exact, "__self__", None), "potential", None), Potential | SDE
    ):
        needed.update(own.params)
    fixed = {name: params[name] for name in needed.intersection(params).difference(varied)}
    known: dict[bytes, Any] = {}
    values = []
    for point in points:
        given = {name: point.V.params[name] if name in swept else point.kT for name in varied}
        key = b"".join(np.asarray(value, dtype=float).tobytes() for value in given.values())
        if key not in known:
            known[key] = exact(**fixed, **given)
        values.append(known[key])
    return values


def _exact(
    exact: Any, points: Sequence[Settings], swept: Sequence[str], shape: tuple[int, ...]
) -> Any:
    if isinstance(exact, str | Potential | SDE):
        raise TypeError("exact must be a number, an array or a function; fp.quadrature gives one")
    if callable(exact):
        values = checks.real_array("the value of exact", _exact_values(exact, points, swept))
        if values.size != math.prod(shape):
            raise ValueError(
                f"exact gives {values[0].size} values, but the observable has "
                f"{math.prod(shape) // len(points)}; return one for each"
            )
        return values.reshape(shape)
    array = checks.real_array("exact", np.nan if exact is None else exact)
    try:
        return np.broadcast_to(array, shape).copy()
    except ValueError:
        raise ValueError(f"exact has shape {array.shape}; it must broadcast to {shape}") from None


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
    V: Potential | SDE,
    observable: Any,
    over: Mapping[str, Iterable[Any]],
    *,
    estimator: str = "time",
    exact: Any | Callable[..., Any] = None,
    **run: Any,
) -> Sweep:
    """Average an observable at every point of a grid of settings.

    Points have independent noise, and one may fail without stopping the others.

    With `umbrella="V"`, one tempered run serves all the temperatures, and takes the cold ones over
    barriers. Those points share their noise. It is tuned first, so it starts in equilibrium, has 32
    trajectories by default, and needs no `h`.

    Args:
        V: The potential, or an `SDE`.
        observable: The function φ to average. Give a formula such as "x^2"; or a function of x,
            and of parameters by name, that returns a number, a tuple or an array; or a list of
            these.
        over: The grid, as in `{"h": [0.2, 0.1], "kT": [1, 2]}`. Each key is an axis, and is
            "method", "h", "kT", "sigma" or the name of a parameter.
        estimator: "time" for a `time_average` at each point, or "ensemble" for an
            `ensemble_average`.
        exact: The true average, from which the result gets its `error`. Give a number, an array
            that broadcasts to the grid, or a function that takes `kT` and parameters by name.
        **run: The keywords of `time_average` that are not axes. `x0` is required, and so are `h`
            and one of `T` and `steps`.

    Returns:
        The table, with arrays `mean` and `stderr` over the grid.
    """
    if estimator not in ("time", "ensemble"):
        raise checks.refusal("estimator", estimator, "give 'time' or 'ensemble'")
    V = check_model(V)
    axes, ensemble = _check_axes(V, over, run), estimator == "ensemble"
    every = checks.whole("every", run.pop("every", 1), 1, MAX_STEPS)
    if ensemble and every > 1:
        raise ValueError("every is for time averages, and an ensemble has one draw; drop it")
    drawn, run = run.get("seed") is None, {**run, "seed": check_seed(run.get("seed"))}
    grid = tuple(map(len, axes.values()))
    places = [dict(zip(axes, index, strict=True)) for index in np.ndindex(grid)]
    values = [{name: axes[name][i] for name, i in place.items()} for place in places]
    if tempered := TemperedSweep.of(V, run, [*map(_keywords, values)]):
        run = tempered.untuned
    earlier = remember(V, "sweep", None, dict[Any, Potential])
    if len(earlier) > MAX_POINTS:
        earlier.clear()
    points = [replace(_point(V, at, run, ensemble, earlier), seed_drawn=drawn) for at in values]
    points = with_stored_tuning(points, range(len(points)))
    phi = points[0].problem.observable(observable, points[0].x0[0])
    check_controlled(min(points, key=lambda point: point.kT), phi)
    count = points[0].trajectories
    sizes = SumSink(phi, count, len(points), ensemble).doubles_per_trajectory
    require_memory(
        8.0 * len(points) * count * (sizes + 16 + V.dim), "this sweep", "give fewer points"
    )
    swept = [name for name in axes if name not in KEYWORDS]
    functions = *known_functions(points[0].dynamics).values(), *known_functions(V).values(), phi
    sources = [source for function in functions for source in function.sources()]
    for name in set(swept).difference(*(source.names for source in sources)):
        raise ValueError(
            f"neither the potential nor the observable uses the axis {name!r}; drop it"
        )
    truth = _exact(exact, points, swept, grid + phi.shape)
    if "kT" in axes:
        axes["kT"] = [units.energy("kT", value) for value in axes["kT"]]
    if "method" in axes:
        stride = math.prod(grid[list(axes).index("method") + 1 :])
        axes["method"] = [
            name_or_method(points[i * stride].method) for i in range(len(axes["method"]))
        ]
    fixed = {"method": name_or_method(points[0].method), "h": points[0].h, "kT": points[0].shown_kT}

    with np.errstate(all="ignore"), open_checkpoint(points[0]) as checkpoint:
        sums = {"points": len(points), "last_only": ensemble, "every": every}
        if tempered:
            found = tempered.runs(points, places, observable, checkpoint, sums)
        else:
            found = grouped_runs(points, places, phi, checkpoint, sums)
        runs, at_start = found.runs, found.at_start
        if tempered and tempered.chooses_step:  # Each run has had its own chosen.
            only = runs[0].points[0]
            fixed |= {"method": name_or_method(only.method), "h": only.h}
            fixed |= {"method": "tuned", "h": math.nan} if len(runs) > 1 else {}
        warn(*next(filter(None, at_start.values()), []))

        def result() -> Sweep:
            mean, stderr = np.full((2, len(points), *phi.shape), np.nan)
            status, warnings = np.empty((2, len(points)), dtype=object)
            for number, average, *notes in found.results():
                status[number], warnings[number] = notes[0], (*at_start[number], *notes[1])
                if average is not None:
                    mean[number], stderr[number] = average.mean, average.stderr
            table = make_sweep(
                observable,
                phi,
                fixed,
                axes={name: tuple(values) for name, values in axes.items()},
                mean=mean.reshape(truth.shape),
                stderr=stderr.reshape(truth.shape),
                exact=truth,
                status=status.astype(str).reshape(grid),
                warnings=warnings.reshape(grid),
                seed=runs[0].points[0].seed,
            )
            if any(warnings):
                warn(_summary(table))
            return table

        return complete(runs, checkpoint, result)
