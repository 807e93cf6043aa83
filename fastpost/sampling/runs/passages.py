"""The times at which trajectories first reach a level."""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ...compiler.tracing.function import Function
from ...compiler.tracing.own import Own
from ...compiler.tracing.pipeline import Pipeline
from ...model.observable import check_observable
from ...model.potential import Potential, known_functions, space_of, values_or_nan
from ...model.sde.dynamics import noise_of, variances_at
from ...model.sde.equation import SDE
from ...results.passage import Passage
from ...support import checks
from ...support.integers import spread
from ..engine.settings import Settings
from ..engine.timed_sinks import CrossingSink
from .dynamics import check_clock
from .execute import execute
from .keywords import MAX_STEPS, Options, check_keywords
from .outcome import Outcome

if TYPE_CHECKING:
    from typing_extensions import Unpack

_LABEL = "the noise across the level"
_FEW_STEPS = 20  # A usual passage of fewer steps is not resolved.
_TRIED = 16  # `until` must have a slope at one of so many points of passage.
_BENT = 1 / 3  # That slope may change by this share within a step's length.
_OUTLYING = 20  # The longest time may be this many usual ones, or one such part of them all.
_WITH_ONE = Own(lambda x: np.concatenate([x, np.ones(1)]))


def _level_and_spread(dim: int, shape: tuple[int, ...] | None, v: Any) -> Any:
    """u and |gᵀ∇u|², from u, ∇u and any g of this shape, side by side."""
    across = v[1 : 1 + dim]
    if shape is not None:
        g = v[1 + dim :].reshape(shape)
        across = across * g if len(shape) < 2 else across @ g
    return np.stack([v[0], np.sum(across * across)])


@functools.lru_cache(maxsize=16)
def _last_step(dim: int, shape: tuple[int, ...] | None) -> Own:
    return Own(functools.partial(_level_and_spread, dim, shape))


def _slope_of(level: Function, V: Potential) -> Function:
    """From x and 1 side by side, to its gradient."""
    if (slope := level.pullback(V.params)) is None:
        raise ValueError(
            "until must be a function that can be traced, since crossings between the steps are "
            "found from its gradient; write it with NumPy and np.where"
        )
    return slope


def _with_spread(level: Function, slope: Function, V: Potential) -> Function:
    dim, g = V.dim, known_functions(V).get("diffusion")
    steps = [(_WITH_ONE.of(dim, V.params, _LABEL), 0), (level, 0), (slope, dim)]
    steps += [(g, 0)] if g else []
    source = _last_step(dim, noise_of(V).shape if g else None)
    last = source.of(1 + dim + (g.size if g else 0), V.params, _LABEL)
    return Pipeline(last, dim, [*steps, (last, 2 * dim + 1)])


def _check_level(level: Function, settings: Settings) -> None:
    if level.size != 1:
        raise ValueError(
            f"until gives {level.size} values; give one, such as their maximum for the first of "
            "them"
        )
    values = values_or_nan(level, settings.V, settings.x0)[:, 0]
    for row in np.flatnonzero(~(values < 0))[:1]:
        place = space_of(settings.problem.given).place(settings.given_x0[row])
        raise ValueError(
            f"until is {values[row]:g} at the start, where {place}. It must be below 0 there and "
            "rise to 0, as 'x - 2' does from x = 0, so change its sign or the start. A condition "
            "such as 'x > 2' will not do"
        )


def _shape_warnings(slope: Function, outcome: Outcome) -> list[str]:
    """The bridge takes `until` to be linear over the length of a step, where it was passed."""
    settings, x = outcome.settings, outcome.positions[spread(len(outcome.rows), _TRIED)]
    V = settings.dynamics

    def slopes(x: np.ndarray) -> np.ndarray:
        return values_or_nan(slope, V, np.concatenate([x, np.ones_like(x[..., :1])], axis=-1))

    if not (normal := slopes(x)).any():
        return [
            "until has no slope where it was passed, so crossings between the steps were missed, "
            "and the times are late by order √h. Give a smooth function, as 'x - 2' for x > 2"
        ]
    with np.errstate(all="ignore"):
        move = variances_at(V, x) * normal
        move *= settings.sigma * np.sqrt(settings.h / (move * normal).sum(axis=1, keepdims=True))
        across = (slopes(x + np.array([-1, 0, 1])[:, None, None] * move) * move).sum(axis=2)
        bend = np.median(np.nan_to_num(np.ptp(across, axis=0) / abs(across).max(axis=0)))
    return [
        "until is far from linear over the length of a step, which biases the times. Write it as "
        "a distance, such as '0.1 - abs(x - 2)', or give a smaller h"
    ] * bool(bend > _BENT)


def _spread_warnings(times: np.ndarray, h: float) -> list[str]:
    longest, mean = times.max(), times.mean()
    rest = (times.sum() - longest) / max(len(times) - 1, 1)
    if len(times) > _OUTLYING and longest > max(times.sum() / _OUTLYING, _OUTLYING * rest):
        return [
            f"one trajectory took {longest / times.sum():.0%} of all the time, so the mean may be "
            "infinite, and its error bar cannot be trusted. Use the quantiles of the times"
        ]
    return [
        f"a passage takes only {mean / h:.2g} steps on average, so h={h:g} biases it; give "
        f"h={mean / (5 * _FEW_STEPS):.1g} or less"
    ] * bool(mean < _FEW_STEPS * h)


def _passage_of(slope: Function, outcome: Outcome) -> Passage:
    settings, members = outcome.settings, outcome.members
    steps = outcome.sink.steps_in(outcome.rows)
    times, late = steps * settings.h, np.isinf(steps)
    if late.any():
        T = members["steps"] * settings.h
        outcome.warnings.append(
            f"{late.sum():,} of {len(times):,} trajectories have not passed by T={T:g}, so their "
            f"times and the mean are inf. The mean is over {np.minimum(times, T).mean():.3g}; give "
            "a larger T, or none"
        )
    else:
        outcome.warnings += _shape_warnings(slope, outcome) or _spread_warnings(times, settings.h)
        members["steps"] = math.ceil(steps.max())
    stderr = math.inf if late.any() or len(times) < 2 else times.std(ddof=1) / math.sqrt(len(times))
    return Passage(
        **members,
        times=outcome.with_rejected(times),
        mean=float(times.mean()),
        stderr=float(stderr),
    )


def first_passage(
    V: Potential | SDE,
    until: Any,
    *,
    x0: ArrayLike,
    h: float,
    trajectories: int,
    **options: Unpack[Options],
) -> Passage:
    """Find the time at which each trajectory first makes a function reach 0 from below.

    Crossings between two steps are drawn from a Brownian bridge, so the times are not late by
    order √h, as a count of steps is. Their bias has order one, since postprocessing helps only
    stationary averages. The error bar leaves that bias out, so compare with a smaller h.

    Args:
        V: An `SDE`, or a potential for its Brownian dynamics. Whatever changes the clock is
            refused: a potential's bounds, an umbrella, inertia, or a mobility that was learned.
        until: A formula or a function, as an observable with one value is given. It is negative
            at x0, and nearly linear over a step where it is 0: "x - 2" for reaching 2, or
            "sqrt(x^2 + y^2) - 1" for leaving a disc. A condition such as "x > 2" will not do. It
            sees periodic coordinates unwrapped, so "x - 2*pi" is a full turn from 0.
        x0: The start: one point, or a row for each trajectory.
        h: The step size.
        trajectories: The number of independent trajectories.
        **options: `T` or `steps`, after which it gives up. With neither, it runs until all have
            passed, which may be never. Also `method`, `kT`, `sigma`, `seed`, `threads`,
            `on_failure`, `reject_radius`, `mobility`, `noise`, `progress`, `checkpoint` and
            `executor`. `time_average` describes them, and the exceptions.

    Returns:
        The `times`, with their `mean` and its `stderr`.

    Warns:
        AccuracyWarning: Some trajectories have not passed by T, or h is too large.
    """
    endless = options.get("T") is None and options.get("steps") is None
    settings = check_keywords(
        V, x0, h, trajectories, {**options, "steps": MAX_STEPS} if endless else options
    )
    check_clock(settings, "a first passage")
    if settings.burn_steps:
        raise ValueError("a first passage is timed from x0; drop burn_in")
    if not (callable(until) or isinstance(until, str | list | tuple)):
        raise checks.refusal("until", until, "give a formula such as 'x - 2', or a function")
    # It sees periodic coordinates unwrapped, since a wrap would look like a crossing, or hide one.
    problem = settings.problem
    level = problem.mobile(check_observable(until, problem.given, settings.given_x0[0]))
    _check_level(level, settings)
    slope = _slope_of(level, settings.dynamics)
    sink = functools.partial(CrossingSink, level, _with_spread(level, slope, settings.dynamics))
    return execute(
        settings, lambda known, _: sink(known.seed), functools.partial(_passage_of, slope), level
    )
