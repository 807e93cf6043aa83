"""Error bars that allow for autocorrelation, from the cells of one trajectory or many.

The cells' autocovariances are taken about the mean of all trajectories, and summed by Geyer's
(1992) initial monotone sequence. Trajectories that disagree therefore widen the error bar.
R-hat is that of Gelman and Rubin, on the two halves of each trajectory.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...results.base import with_error
from ..engine.cells import Cells, pool
from ..engine.plan import alive
from ..engine.run import Run
from ..engine.sinks import SumSink

ROUNDING = 1e-15
_LEAST_WORTH = 100  # Of all the weights, in equal and independent ones.
# The cells that must share the weights' sum of squares. Fewer show a tail whose end is not reached.
_LEAST_CELLS = 12
_LOUDER = 1.5  # Control variates are dropped if they multiply a standard error by more than this.


@dataclass(frozen=True, eq=False)
class Summary:
    """Arrays with an entry for each value of the observable."""

    mean: np.ndarray
    stderr: np.ndarray
    ess: np.ndarray
    rhat: np.ndarray
    freedom: np.ndarray  # Degrees of freedom of `stderr`.
    per_trajectory: np.ndarray
    sd: np.ndarray  # Of one draw.
    times: np.ndarray  # The correlation times that a trajectory spans, or inf for a constant.
    usual_sd: np.ndarray  # That of the median trajectory, which no outlier inflates.
    weight: float = 1.0  # The mean weight of a draw.
    controlled: np.ndarray | bool = True  # Whether each mean has any control variates of its run.
    few_weights: float = 0.0  # If a few huge weights dominate, how many equal ones all are worth.
    series: np.ndarray | None = None  # Means of cells that have its noise, as `Cells` holds them.


def variance_of_mean(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For `series` [trajectory, cell, value]: the variance of its mean, and degrees of freedom."""
    count, cells, _ = series.shape
    series = series - series[:1, :1]
    spectrum = np.fft.rfft(series - series.sum(axis=(0, 1)) / (count * cells), 2 * cells, axis=1)
    power = (abs(spectrum) ** 2).sum(axis=0)
    covariance = np.fft.irfft(power, axis=0)[: cells + cells % 2] / (count * cells)
    pairs = np.maximum(np.minimum.accumulate(covariance[::2] + covariance[1::2]), 0.0)
    # Cells that alternate in sign can make the sum negative. Credit them at most tenfold.
    total = np.maximum(2 * pairs.sum(axis=0) - covariance[0], covariance[0] / 10)
    window = np.minimum(abs(4 * (pairs > 0).sum(axis=0) - 1), cells)
    freedom = np.maximum(count * cells / window - 1, 1.0)
    # Taking off the estimated mean lowered every term of the sum by the variance that we seek.
    return total / (count * cells) * (1 + 1 / freedom), freedom


def full_cells(cells: Cells) -> np.ndarray:
    return cells.mean[:, : max(1, cells.last >> cells.power)]


def summarise(cells: Cells) -> Summary:
    counts, count = cells.sizes()[1], len(cells.mean)
    middle = len(counts) // 2
    with np.errstate(all="ignore"):
        # The two halves of each trajectory, or for an ensemble, its one draw.
        heads, half = np.array([0, middle][: len(counts)]), middle << cells.power
        halves, squares = pool(counts, cells.mean, cells.squares, heads)
        sizes = np.array([half, cells.last - half][-len(counts) :])
        reference = halves[0, 0]
        halves = halves - reference
        each = sizes @ halves / cells.last
        centre = each.sum(axis=0) / count
        within, apart = squares.sum(axis=(0, 1)), ((halves - centre) ** 2).sum(axis=0)
        variance = (within + sizes @ apart) / (count * cells.last - 1)
        mean, each = reference + centre, reference + each
        if not middle:
            ones = np.ones_like(mean)
            stderr = np.sqrt(variance / count)
            rest = ones * count, ones * math.nan, ones * (count - 1), each, np.sqrt(variance)
            return Summary(mean, stderr, *rest, np.where(stderr > 0, 1.0, math.inf), rest[-1])
        series = full_cells(cells)
        noise, freedom = variance_of_mean(series)
        noise *= (series.shape[1] << cells.power) / cells.last
        ess = np.where(noise > 0, variance / noise, float(count * cells.last))
        between = apart.sum(axis=0) / (2 * count - 1) * max(1, count * (cells.last - 2))
        rhat = np.where(between > 0, np.sqrt(1 - 2 / cells.last + between / within), 1.0)
        own = squares.sum(axis=1) + sizes @ (halves - (each - reference)[:, None]) ** 2
    times, sd = np.where(noise > 0, ess / count, math.inf), np.sqrt(variance)
    usual_sd = np.minimum(sd, np.sqrt(np.sort(own, axis=0)[count // 2] / cells.last))
    return Summary(
        mean, np.sqrt(noise), ess, rhat, freedom, each, sd, times, usual_sd, series=series
    )


def _means(cells: Cells) -> np.ndarray:
    return cells.sizes()[1] @ cells.mean / cells.last


def _mean(cells: Cells) -> np.ndarray:
    return _means(cells).mean(axis=0)


def _ratio(products: Cells, weights: Cells) -> Summary:
    """Of Σwφ / Σw. Its error is that of the series w(φ − ⟨φ⟩)/⟨w⟩, whose spread means nothing."""
    weight = _mean(weights)
    mean = _mean(products) / weight
    residuals = (products.mean - mean * weights.mean) / weight
    found = summarise(replace(products, mean=residuals, squares=np.zeros_like(residuals)))
    each = mean + found.per_trajectory
    return replace(found, mean=mean, per_trajectory=each, weight=float(weight[0]))


def summarise_weights(weights: Cells) -> Summary:
    """With their `few_weights`."""
    w = summarise(weights)
    with np.errstate(all="ignore"):
        worth = (w.mean[0] / w.stderr[0]) ** 2
        squares = (weights.squares[..., 0] + weights.sizes()[1] * weights.mean[..., 0] ** 2).ravel()
        shared = 1 / ((squares / squares.sum()) ** 2).sum()
    dominated = worth < _LEAST_WORTH or not shared >= min(_LEAST_CELLS, len(squares) / 4)
    return replace(w, few_weights=float(np.fmax(worth, 1)) if dominated else 0.0)


def with_weight(found: Summary, weights: Cells) -> Summary:
    """The weights must have mixed too."""
    w = summarise_weights(weights)
    rhat, times = np.maximum(found.rhat, w.rhat), np.minimum(found.times, w.times)
    return replace(found, rhat=rhat, times=times, few_weights=w.few_weights)


def _reweighted(sink: SumSink, cells: Cells, j: int) -> tuple[Summary, Summary]:
    """With weight j. Weights can hide trapped trajectories, so mixing is judged without them."""
    assert sink.weighted is not None
    own = cells.of_values(slice(-sink.weighted.size, None))
    products, squares, weights = map(own.of_values, sink.weighted.columns(j))
    raw = with_weight(summarise(sink.plain(cells)), weights)
    with np.errstate(all="ignore"):
        plain, varies = _ratio(products, weights), raw.sd != 0
        about_centre = _mean(squares) / _mean(weights)
        variance = about_centre - (plain.mean - sink.weighted.centre) ** 2
        sd = varies * np.sqrt(np.maximum(variance, ROUNDING * about_centre))
        w = _means(weights)
        each = _means(squares) / w - (_means(products) / w - sink.weighted.centre) ** 2
        usual_sd = np.fmin(sd, np.sqrt(np.maximum(np.median(each, axis=0), 0)))
        stderr = np.where(varies | np.isnan(plain.stderr), plain.stderr, 0.0)
        series = None if plain.series is None else varies * plain.series
        plain = replace(
            raw, mean=np.where(varies, plain.mean, raw.mean), stderr=stderr, sd=sd,
            ess=np.where(stderr > 0, (sd / stderr) ** 2, raw.ess), freedom=plain.freedom,
            per_trajectory=np.where(varies, plain.per_trajectory, raw.per_trajectory),
            usual_sd=usual_sd, weight=plain.weight, series=series,
        )  # fmt: skip
        return _ratio(sink.best(cells), weights) if sink.corrected else plain, plain


def summarise_sums(sink: SumSink, cells: Cells, j: int = 0) -> tuple[Summary, Summary]:
    """The average, and that without control variates. Under an umbrella, both have weight j.

    Control variates can hide that trajectories have not mixed, so `rhat` and `sd` are the plain
    observable's in both. They can also leave nothing but rounding, which is not random, or
    nothing but tails that the run has missed.
    """
    if sink.weighted:
        best, plain = _reweighted(sink, cells, j)
    else:
        plain = summarise(sink.plain(cells))
        best = summarise(sink.best(cells)) if sink.corrected else plain
    if sink.corrected is None:
        return plain, plain
    stderr = np.maximum(best.stderr, ROUNDING * (abs(best.mean) + plain.sd) * (plain.sd > 0))
    stderr = np.maximum(stderr, np.sqrt(sink.unseen) * plain.stderr)
    with np.errstate(all="ignore"):
        ess = np.where(stderr > 0, (plain.sd / stderr) ** 2, plain.ess)
    return replace(best, stderr=stderr, ess=ess, rhat=plain.rhat, sd=plain.sd), plain


def is_louder(best: Summary, plain: Summary) -> np.ndarray:
    """The mask of values to which control variates add noise, as they may far from their pilot."""
    return best.stderr > _LOUDER * plain.stderr


def quieter(best: Summary, plain: Summary) -> Summary:
    """With each value's control variates dropped, if they add noise."""
    if not (louder := is_louder(best, plain)).any():
        return best
    names = "mean", "stderr", "ess", "freedom", "per_trajectory"
    chosen: dict[str, Any] = {
        name: np.where(louder, getattr(plain, name), getattr(best, name)) for name in names
    }
    return replace(best, controlled=~louder, **chosen)


def mean_so_far(run: Run) -> str:
    """For the progress bar: the first value of the observable, at the run's first point."""
    if run.plan.sink.stops:
        return f"{np.count_nonzero(alive(run.state.rows)):,} trajectories to go"
    kept = alive(run.state.rows[: run.points[0].trajectories]).nonzero()[0]
    if not isinstance(sink := run.plan.sink, SumSink) or not run.state.tally or not len(kept):
        return ""
    summary = summarise_sums(sink, run.state.tally[kept])[0]
    return with_error(summary.mean[0], summary.stderr[0])
