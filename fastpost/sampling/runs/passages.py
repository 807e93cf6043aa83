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
from ...model.potential import Potential, known_functions, space_of, values_or_nan
from ...model.sde.dynamics import noise_of
from ...model.sde.equation import SDE
from ...results.passage import Passage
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
            "rise to 0, as 'x - 2' does from x = 0, so change its sign or the start"
        )


def _slopes_at_ends(slope: Function, outcome: Outcome) -> np.ndarray:
    x = outcome.positions[spread(len(outcome.rows), _TRIED)]
    return values_or_nan(slope, outcome.settings.dynamics, np.column_stack([x, np.ones(len(x))]))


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
    elif not _slopes_at_ends(slope, outcome).any():
        outcome.warnings.append(
            "until has no slope where it was passed, so crossings between the steps were missed, "
            "and the times are late by order √h. Give a smooth function, as 'x - 2' for x > 2"
        )
    elif steps.mean() < _FEW_STEPS:
        outcome.warnings.append(
            f"a passage takes only {steps.mean():.2g} steps on average, so h={settings.h:g} biases "
            f"it; give h={times.mean() / (5 * _FEW_STEPS):.1g} or less"
        )
    if not late.any():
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
            at x0, and smooth where it is 0: "x - 2" for reaching 2, or "x^2 + y^2 - 1" for leaving
            a disc. A condition such as "x > 2" will not do.
        x0: The start: one point, or a row for each trajectory.
        h: The step size.
        trajectories: The number of independent trajectories.
        **options: `T` or `steps`, after which it gives up. With neither, it runs until all have
            passed. Also `method`, `kT`, `sigma`, `seed`, `threads`, `on_failure`, `reject_radius`,
            `mobility`, `noise`, `progress`, `checkpoint` and `executor`. `time_average` describes
            them, and the exceptions.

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
    level = settings.problem.observable(until, settings.x0[0])
    _check_level(level, settings)
    slope = _slope_of(level, settings.dynamics)
    sink = functools.partial(CrossingSink, level, _with_spread(level, slope, settings.dynamics))
    return execute(
        settings, lambda known, _: sink(known.seed), functools.partial(_passage_of, slope), level
    )
