"""Signs that an average's error bar cannot be trusted."""

import functools

import numpy as np

from ...compiler.tracing.function import Function
from ...model.observable import name_of_value
from ...model.potential import values_or_nan
from ..engine.cells import Cells
from ..engine.settings import Settings
from .effort import affordable
from .error_bars import Summary
from .mixing import mixing_warnings, weight_warnings

_PROBES = 32, 2**13  # An observable that has not changed is tried at between so many points.
_SCALES = -1, 7  # They lie between these powers of 3 from x0, in lengths of a step.
DISAGREE = 6.0  # Control variates may move a mean by this many standard errors, beyond its bias.
_BIAS = 0.1  # A run does not know its bias, and takes it to be below this many sd.
NEVER_CHANGED = (
    "the observable never changed in this run, although it does elsewhere, so an error bar of 0 "
    "means nothing. The event may be rare; give a far larger T"
)


def empty_bins(summary: Summary, phi: Function) -> np.ndarray:
    """The mask of the bins of a g(r) that no pair has entered, as none does within a hard core."""
    return (summary.sd == 0) & (summary.mean == 0) & (phi.bins is not None and phi.bins)


def average_warnings(
    cells: Cells, summary: Summary, phi: Function, settings: Settings, every: int
) -> list[str]:
    found = weight_warnings(summary)
    if cells.last == 1 and not np.isfinite(summary.stderr).all():
        remedy = "a smaller every" if every > 1 else "more trajectories than one"
        found.append(f"there is no error bar; give {remedy}")
    if cells.last > 1 and settings.sigma:
        names = functools.partial(name_of_value, phi)
        if np.isfinite(summary.stderr).all():
            found += mixing_warnings(cells, summary, names, settings, every)
        elif not found:
            found.append("the observable is too large for its variance to be computed; rescale it")
    still = (summary.stderr == 0) & ~empty_bins(summary, phi)
    if settings.sigma and still.any() and variation(phi, settings)[still].any():
        found.append(NEVER_CHANGED)
    return found


def control_warnings(best: Summary, plain: Summary) -> list[str]:
    """A polynomial can cancel all noise near its pilot's draws, and owe its mean to rare ones."""
    shifts = abs(best.mean - plain.mean)
    if not (moved := shifts > DISAGREE * (best.stderr + plain.stderr) + _BIAS * plain.sd).any():
        return []
    k = int(moved.argmax())
    return [
        f"the control variates move a mean from {plain.mean[k]:.3g} to {best.mean[k]:.3g}, so "
        "either they fail where the run has not been, or h is too large. Give control=None, and "
        "compare with a smaller h"
    ]


def variation(function: Function, point: Settings) -> np.ndarray:
    """The least by which each value is seen to change, far and near; 0 if it seems constant.

    The points lie in all directions from x0, at distances that fill a logarithmic scale.
    """
    V, rng = point.V, np.random.default_rng(0)
    count = int(np.clip(affordable(point, values=function.size), *_PROBES))
    distances = point.length * 3.0 ** np.linspace(*_SCALES, count)[:, None]
    moves = distances * rng.standard_normal((count, V.dim))
    moves[1::8], moves[2::8] = abs(moves[1::8]), -abs(moves[2::8])  # Many events need one sign.
    values = values_or_nan(function, V, point.x0[0] + moves)
    with np.errstate(invalid="ignore"):
        gaps = abs(values - values[0])
    return np.nan_to_num(np.where(gaps > 0, gaps, np.inf).min(axis=0), posinf=0.0)
