"""Signs that an average's error bar cannot be trusted."""

import numpy as np

from ...compiler.tracing.function import Function, generic_point
from ...model.potential import values_or_nan
from ..engine.cells import Cells
from ..engine.identity import points_along
from ..engine.settings import Settings
from .error_bars import Summary
from .mixing import mixing_warnings, weight_warnings

_WAYS = 8  # Directions in which an observable is tried. Far out along one, an angle is constant.


def average_warnings(
    cells: Cells, summary: Summary, phi: Function, settings: Settings, every: int
) -> list[str]:
    found = weight_warnings(summary)
    if cells.last == 1 and not np.isfinite(summary.stderr).all():
        remedy = "a smaller every" if every > 1 else "more trajectories than one"
        found.append(f"there is no error bar; give {remedy}")
    if cells.last > 1 and settings.sigma:
        size = len(summary.mean)
        names = [f"observable {k}" for k in range(size)] if size > 1 else ["the observable"]
        if np.isfinite(summary.stderr).all():
            found += mixing_warnings(cells, summary, names, settings, every)
        elif not found:
            found.append("the observable is too large for its variance to be computed; rescale it")
    still = summary.stderr == 0
    if settings.sigma and still.any() and variation(phi, settings)[still].any():
        found.append(
            "the observable never changed in this run, although it does elsewhere, so an error "
            "bar of 0 means nothing. The event may be rare; give a far larger T"
        )
    return found


def variation(function: Function, point: Settings) -> np.ndarray:
    """The least by which each value is seen to change, far and near; 0 if it seems constant."""
    first = generic_point(point.V.dim)
    ways = (np.roll(first, k * k) for k in range(min(len(first), _WAYS)))
    values = np.vstack([values_or_nan(function, point.V, points_along(point, w)) for w in ways])
    with np.errstate(invalid="ignore"):
        gaps = abs(values - values[0])
    return np.nan_to_num(np.where(gaps > 0, gaps, np.inf).min(axis=0), posinf=0.0)
