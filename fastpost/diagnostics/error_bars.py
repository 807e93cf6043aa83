"""Error bars that allow for autocorrelation, from the cells of one trajectory or many.

The cells' autocovariances are taken about the mean of all trajectories, and summed by Geyer's
(1992) initial monotone sequence. Trajectories that disagree therefore widen the error bar.
R-hat is that of Gelman and Rubin, on the two halves of each trajectory.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..engine.cells import Cells, pool
from ..engine.plan import alive
from ..engine.run import Run
from ..engine.sinks import SumSink
from ..results.base import with_error

_ROUNDING = 1e-15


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
            return Summary(mean, stderr, *rest)
        series = full_cells(cells)
        noise, freedom = variance_of_mean(series)
        noise *= (series.shape[1] << cells.power) / cells.last
        ess = np.where(noise > 0, variance / noise, float(count * cells.last))
        between = apart.sum(axis=0) / (2 * count - 1) * max(1, count * (cells.last - 2))
        rhat = np.where(between > 0, np.sqrt(1 - 2 / cells.last + between / within), 1.0)
    return Summary(mean, np.sqrt(noise), ess, rhat, freedom, each, np.sqrt(variance))


def summarise_sums(sink: SumSink, cells: Cells) -> tuple[Summary, Summary]:
    """The average, and that of the plain observable.

    Control variates can hide that trajectories have not mixed, so `rhat` and `sd` are the plain
    observable's in both. They can also leave nothing but rounding, which is not random, or
    nothing but tails that the run has missed.
    """
    plain = summarise(sink.plain(cells))
    if sink.corrected is None:
        return plain, plain
    best = summarise(sink.best(cells))
    stderr = np.maximum(best.stderr, _ROUNDING * (abs(best.mean) + plain.sd) * (plain.sd > 0))
    stderr = np.maximum(stderr, np.sqrt(sink.unseen) * plain.stderr)
    with np.errstate(all="ignore"):
        ess = np.where(stderr > 0, (plain.sd / stderr) ** 2, plain.ess)
    return replace(best, stderr=stderr, ess=ess, rhat=plain.rhat, sd=plain.sd), plain


def mean_so_far(run: Run) -> str:
    """For the progress bar: the first value of the observable, at the run's first point."""
    kept = alive(run.state.rows[: run.points[0].trajectories]).nonzero()[0]
    if not isinstance(run.state.tally, Cells) or not len(kept):
        return ""
    summary = summarise(run.state.tally[kept])
    return with_error(summary.mean[0], summary.stderr[0])
