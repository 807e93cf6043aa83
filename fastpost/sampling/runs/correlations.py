"""The covariance of an observable with its own later values."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ...compiler.tracing.function import Function
from ...model.observable import labels_of, name_of_value
from ...model.potential import Potential, values_or_nan
from ...model.sde.equation import SDE
from ...results.average import make_average
from ...results.correlation import TimeCorrelation
from ...support import checks
from ...support.integers import arange
from ..diagnostics.averages import average_warnings
from ..diagnostics.error_bars import Summary, summarise
from ..engine.cells import Cells
from ..engine.timed_sinks import LagSink
from .dynamics import check_clock
from .execute import execute
from .keywords import MAX_STEPS, Options, check_keywords, steps_in
from .outcome import Outcome
from .retuned import with_stored_tuning

if TYPE_CHECKING:
    from typing_extensions import Unpack

_USUAL_LAGS = 1000
MAX_NUMBERS = 2**20  # Lags times the values of the observable.
_SURE = 3.0  # A covariance differs from 0 beyond this many standard errors.
_TAIL = 0.1  # This last share of the lags shows whether it has died out.
_FOLLOWED = 0.8  # If the first lag keeps this share of it, the trapezoidal rule is good to 0.5%.
_STEPPED = 0.6  # If one step keeps less than this share, it does not resolve the decay.
_DOMINANT, _CELLS = 0.25, 128  # Among so many cells, none should make this share of the noise.
_ROUNDED = 1e-13


def _covariances(sink: LagSink, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """As [lag, value]; and for each cell, what it adds to their error, by the delta method."""
    size, counts = sink.observable.size, cells.sizes()[1]
    origins = cells.mean[..., -1, None, None]
    pairs = cells.mean[..., size:-1].reshape(*cells.mean.shape[:2], sink.lags, 2, size)
    products, sums = pairs[..., 0, :], pairs[..., 1, :]
    weight, product, mean = (
        np.tensordot(part.mean(axis=0), counts / cells.last, (0, 0))
        for part in (origins, products, sums)
    )
    product, mean = product / weight, mean / weight
    offsets = sums - mean * origins
    residuals = products - product * origins - mean[0] * offsets - mean * offsets[:, :, :1]
    return product - mean[0] * mean, residuals / weight


def _summary(cells: Cells, residuals: np.ndarray) -> Summary:
    flat = residuals.reshape(*residuals.shape[:2], -1)
    return summarise(replace(cells, mean=flat, squares=np.zeros_like(flat)))


def _lag_warnings(
    sink: LagSink, cells: Cells, values: np.ndarray, residuals: np.ndarray, allowed: np.ndarray,
    dt: float,
) -> list[str]:  # fmt: skip
    """The integral may miss as much as is `allowed`, beyond the last lag or between two lags."""
    last, name = (
        slice(-math.ceil(_TAIL * sink.lags), None),
        lambda k: name_of_value(sink.observable, k),
    )
    tail = abs(values[last]).mean(axis=0)
    noise = _summary(cells, residuals[:, :, last]).stderr.reshape(-1, len(tail)).mean(axis=0)
    # An exponential that has fallen so far in this time leaves about so much of its integral.
    rest = tail * sink.lags * dt / np.log(np.maximum(values[0] / tail, 1.1))
    found = [
        f"the covariance of {name(k)} has not died out at max_lag, where it is still "
        f"{tail[k] / values[0, k]:.1%} of the variance, so its integral is cut short. Give a "
        "larger max_lag"
        for k in np.flatnonzero((tail > _SURE * noise) & (rest > allowed))[:1]
    ]
    share, remedy = (_FOLLOWED, "max_lag or every") if sink.every > 1 else (_STEPPED, "h")
    return found + [
        f"the covariance of {name(k)} falls too fast for lags that are {dt:.3g} apart, so it is "
        f"rough. Give a smaller {remedy}"
        for k in np.flatnonzero(values[1] < share * values[0])[:1]
    ]


def _variance_warnings(
    phi: Function, variance: np.ndarray, offset: np.ndarray, residuals: np.ndarray
) -> list[str]:
    """Products are taken about φ at x0, from which its mean has this `offset`."""
    squares = residuals.reshape(-1, phi.size) ** 2
    rare = (squares.max(axis=0) > _DOMINANT * squares.sum(axis=0)) & (len(squares) >= _CELLS)
    return [
        f"the mean of {name_of_value(phi, k)} is so far from its value at x0 that rounding spoils "
        "the covariance; start nearer to the mean"
        for k in np.flatnonzero(variance < _ROUNDED * offset**2)[:1]
    ] or [
        f"the variance of {name_of_value(phi, k)} rests on one rare excursion, so it may be "
        "infinite, and its error bar cannot be trusted. Correlate a bounded function of it"
        for k in np.flatnonzero(rare)[:1]
    ]


def _correlation_of(outcome: Outcome, labels: tuple[str, ...]) -> Any:
    """None, after Ctrl-C, if no time origin has reached its last lag yet."""
    settings, sink, cells = outcome.settings, outcome.sink, outcome.kept(outcome.tally)
    if cells.last < sink.lags:
        return None
    phi, dt, plain = sink.observable, sink.every * settings.h, summarise(sink.plain(cells))
    values, residuals = _covariances(sink, cells)
    weights = dt * (1 - np.isin(arange(sink.lags), (0, sink.lags - 1)) / 2)
    area, integral = weights @ values, _summary(cells, weights @ residuals)
    doubts = average_warnings(sink.plain(cells), plain, phi, settings, sink.every)
    doubts = doubts or _variance_warnings(phi, values[0], plain.mean, residuals[:, :, 0])
    outcome.warnings += doubts or _lag_warnings(sink, cells, values, residuals, integral.stderr, dt)
    flat = {"mean": area, "stderr": integral.stderr, "freedom": integral.freedom}
    each = outcome.with_rejected((area + integral.per_trajectory).reshape(-1, *phi.shape))
    return TimeCorrelation(
        **outcome.members, t=dt * arange(sink.lags), values=values.reshape(-1, *phi.shape),
        stderr=_summary(cells, residuals).stderr.reshape(-1, *phi.shape), _labels=labels,
        integral=make_average(
            phi.shape, flat | {"ess": plain.ess, "rhat": plain.rhat}, per_trajectory=each,
            _names=phi.value_names, **outcome.members,
        ),
    )  # fmt: skip


def correlation(
    V: Potential | SDE,
    observable: Any,
    *,
    x0: ArrayLike,
    h: float,
    max_lag: float,
    trajectories: int | None = None,
    every: int | None = None,
    **options: Unpack[Options],
) -> TimeCorrelation:
    """Compute the covariance of φ(0) and φ(t) in the stationary state, and its integral over t.

    Memory does not grow with T. The bias has the step's own weak order, which is one for every
    method but "trapezoid", since postprocessing helps only stationary averages. The error bars
    leave that bias out, so compare with a smaller h.

    Args:
        V: An `SDE`, or a potential for its Brownian dynamics. Whatever changes the clock is
            refused: a potential's bounds, an umbrella, inertia, or a mobility that was learned.
        observable: The function φ, as for `time_average`. Each of its values is correlated with
            itself.
        x0: The start: one point, or a row for each trajectory.
        h: The step size.
        max_lag: The longest lag, in time. T must be at least twice as long.
        trajectories: Their number. By default 32, which fill the lanes, or one for each row of x0.
        every: The steps from one lag to the next. By default the fewest that give at most 1,000
            lags after 0.
        **options: `T` or `steps`, which is required, and `method`, `kT`, `sigma`, `burn_in`,
            `seed`, `threads`, `on_failure`, `reject_radius`, `mobility`, `noise`, `progress`,
            `checkpoint` and `executor`. `time_average` describes them, and the exceptions.

    Returns:
        The covariance as `values` and `stderr` at the lags `t`, and its `integral`.

    Warns:
        AccuracyWarning: As `time_average` does, and if the covariance outlasts `max_lag`.
    """
    (settings,) = with_stored_tuning([check_keywords(V, x0, h, trajectories, options, usual=32)])
    check_clock(settings, "a time correlation")
    span = steps_in("max_lag", checks.real("max_lag", max_lag, above=0), settings.h)
    every = -(-span // _USUAL_LAGS) if every is None else checks.whole("every", every, 1, MAX_STEPS)
    phi, count = settings.problem.observable(observable, settings.x0[0]), -(-span // every) + 1
    if 2 * (count - 1) * every > settings.steps:
        raise ValueError(
            f"max_lag={max_lag:g} is over half of the run; give "
            f"T={2 * (count - 1) * every * settings.h:g} or far more"
        )
    if count * phi.size > MAX_NUMBERS:
        raise ValueError(
            f"{count:,} lags of {phi.size:,} values are over the limit of {MAX_NUMBERS:,} in all; "
            "give a larger every, or fewer values"
        )
    centre = np.nan_to_num(values_or_nan(phi, settings.V, settings.x0[0]), posinf=0, neginf=0)
    sink, labels = (
        LagSink(phi, settings.trajectories, every, count, centre),
        labels_of(observable, phi),
    )
    return execute(settings, lambda *_: sink, lambda outcome: _correlation_of(outcome, labels), phi)
