"""Signs that an average's error bar cannot be trusted."""

import math

import numpy as np

from ..engine.cells import Cells
from ..engine.identity import probe_points, values_at
from ..engine.settings import Settings
from ..tracing.function import Function
from .error_bars import Summary, full_cells, variance_of_mean

MIN_CORRELATION_TIMES = 50
MAX_RHAT = 1.1


def average_warnings(
    cells: Cells, summary: Summary, phi: Function, settings: Settings
) -> list[str]:
    found = []
    if cells.last == 1 and not np.isfinite(summary.stderr).all():
        found.append("there is no error bar; give more trajectories than one")
    if cells.last > 1 and settings.sigma:
        found += _unmixed(cells, summary, settings.h, settings.burn_steps * settings.h)
    still = summary.stderr == 0
    if settings.sigma and still.any() and variation(phi, settings)[still].any():
        found.append(
            "the observable never changed in this run, although it does elsewhere, so an error "
            "bar of 0 means nothing. The event may be rare; give a far larger T"
        )
    return found


def variation(function: Function, point: Settings) -> np.ndarray:
    """The least by which each value is seen to change, far and near; 0 if it seems constant."""
    values = values_at(function, point.V, probe_points(point))
    with np.errstate(invalid="ignore"):
        gaps = abs(values - values[0])
    return np.nan_to_num(np.where(gaps > 0, gaps, np.inf).min(axis=0), posinf=0.0)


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


def _unmixed(cells: Cells, summary: Summary, h: float, burn_in: float) -> list[str]:
    """Whether a time average is too short, or is dominated by its start."""
    count, T, found = len(cells.mean), cells.last * h, []

    def which(k: int) -> str:
        return f"observable {k}" if len(summary.mean) > 1 else "the observable"

    if not np.isfinite(summary.stderr).all():
        return ["the observable is too large for its variance to be computed; rescale it"]
    with np.errstate(all="ignore"):
        transient = _transient(full_cells(cells))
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
