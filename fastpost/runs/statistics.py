"""Error bars that allow for autocorrelation, from the cells of one trajectory or many.

The cells' autocovariances are taken about the mean of all trajectories, and summed by Geyer's
(1992) initial monotone sequence. Trajectories that disagree therefore widen the error bar.
R-hat is that of Gelman and Rubin, on the two halves of each trajectory.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .cells import Cells, pool

MIN_CORRELATION_TIMES = 50
MAX_RHAT = 1.1


@dataclass(frozen=True, eq=False)
class Summary:
    """Arrays with an entry for each value of the observable."""

    mean: np.ndarray
    stderr: np.ndarray
    ess: np.ndarray
    rhat: np.ndarray
    freedom: np.ndarray  # Degrees of freedom of `stderr`.
    per_trajectory: np.ndarray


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


def _full(cells: Cells) -> np.ndarray:
    return cells.mean[:, : max(1, cells.last >> cells.power)]


def summarise(cells: Cells) -> Summary:
    counts, count = cells.sizes()[1], len(cells.mean)
    middle = len(counts) // 2
    with np.errstate(all="ignore"):
        # The two halves of each trajectory, or for an ensemble, its one draw.
        halves, squares = pool(
            counts, cells.mean, cells.squares, np.array([0, middle][: len(counts)])
        )
        sizes = np.array([middle << cells.power, cells.last - (middle << cells.power)])[
            -len(counts) :
        ]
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
            return Summary(mean, stderr, ones * count, ones * math.nan, ones * (count - 1), each)
        series = _full(cells)
        noise, freedom = variance_of_mean(series)
        noise *= (series.shape[1] << cells.power) / cells.last
        ess = np.where(noise > 0, variance / noise, float(count * cells.last))
        between = apart.sum(axis=0) / (2 * count - 1) * max(1, count * (cells.last - 2))
        rhat = np.where(between > 0, np.sqrt(1 - 2 / cells.last + between / within), 1.0)
    return Summary(mean, np.sqrt(noise), ess, rhat, freedom, each)


def _transient(series: np.ndarray) -> tuple[int, int] | None:
    """How many cells at the start shift some mean by more than noise can, and which mean."""
    cells = series.shape[1]
    if cells < 8:
        return None
    late = series[:, cells // 2 :]
    noise = variance_of_mean(late)[0] * late.shape[1] / cells
    profile = (series - late[:1, :1]).mean(axis=0)
    excess = np.cumsum(profile - profile[cells // 2 :].mean(axis=0), axis=0) / cells

    def biased(cut: int) -> np.ndarray:
        lengths = 2 ** np.arange((cells // 2 - cut).bit_length())
        shift = excess[cut + lengths - 1] - (excess[cut - 1] if cut else 0.0)
        share = lengths[:, None] / cells
        return (shift**2 > noise * np.maximum(1.0, 25 * share * (1 + 2 * share))).any(axis=0)

    if not biased(0).any():
        return None
    cut = 1
    while 2 * cut < cells // 2 and biased(cut).any():
        cut *= 2
    return 2 * cut, int(biased(0).argmax())


def _rounded_up(value: float) -> float:
    unit = 10.0 ** math.floor(math.log10(value))
    return math.ceil(value / unit) * unit


def cautions(cells: Cells, summary: Summary, h: float, burn_in: float) -> list[str]:
    """Reasons not to trust a time average's error bar."""
    count, T, found = len(cells.mean), cells.last * h, []

    def which(k: int) -> str:
        return f"observable {k}" if len(summary.mean) > 1 else "the observable"

    if not np.isfinite(summary.stderr).all():
        return ["the observable is too large for its variance to be computed; rescale it"]
    with np.errstate(all="ignore"):
        transient = _transient(_full(cells))
    if transient:
        cut, k = transient
        found.append(
            f"the start dominates the error in {which(k)}; give "
            f"burn_in={_rounded_up(burn_in + (cut << cells.power) * h):g} or more"
        )
    times = np.where(summary.stderr > 0, summary.ess / count, np.inf)
    k, worst = int(times.argmin()), int(summary.rhat.argmax())
    longer = f"T={_rounded_up(2 * MIN_CORRELATION_TIMES * T / min(times[k], 1e9)):g} or more"
    if count > 1 and summary.rhat[worst] > MAX_RHAT:
        found.append(
            f"the trajectories have not mixed: rhat is {summary.rhat[worst]:.3g} for "
            f"{which(worst)}. The run is too short, or they are trapped in different wells; "
            f"give {longer}"
        )
    elif times[k] < MIN_CORRELATION_TIMES:
        found.append(
            f"the run is too short to trust its error bar: it spans about {times[k]:.2g} "
            f"correlation times of {which(k)}, and needs {MIN_CORRELATION_TIMES}; give {longer}"
        )
    return found
