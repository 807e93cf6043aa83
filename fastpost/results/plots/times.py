"""Plots of time correlations and of first passages."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...support.integers import arange
from .style import axes, plain

_CURVES = 10
_MAX_POINTS = 5000


def covariances(
    ax: Any, t: np.ndarray, labels: Sequence[str], values: np.ndarray, stderr: np.ndarray
) -> Any:
    """`values` and `stderr` have a row for each label."""
    ax = axes(ax)
    ax.axhline(0, color="black", lw=0.5)
    for label, value, error in zip(labels[:_CURVES], values, stderr, strict=False):
        (line,) = ax.plot(t, value, label=plain(label))
        ax.fill_between(
            t, value - 2 * error, value + 2 * error, color=line.get_color(), alpha=0.3, lw=0
        )
    ax.set(xlabel="lag $t$", ylabel="covariance", xlim=(0, t[-1]))
    ax.legend()
    return ax


def survival(ax: Any, times: np.ndarray, end: float, mean: float, label: str) -> Any:
    """Times of inf lie beyond the `end`, and those of NaN are left out."""
    ax, times = axes(ax), np.sort(times[~np.isnan(times)])
    passed = np.append(0.0, times[np.isfinite(times)])
    # The last ones are all kept, since the logarithmic scale spreads them out.
    left = np.unique(np.rint(np.geomspace(1, len(times), _MAX_POINTS)).astype(np.int64))[::-1]
    shown = np.intersect1d(len(times) - left, arange(len(passed)))
    t, shares = np.append(passed[shown], end), 1 - np.append(shown, shown[-1]) / len(times)
    ax.step(t, shares, where="post", label=f"{len(times):,} trajectories")
    if np.isfinite(mean):
        ax.axvline(mean, color="black", ls="--", lw=1, label=label)
    ax.set(xlabel="time $t$", ylabel="share that has not passed", yscale="log", xlim=(0, end))
    ax.legend()
    return ax
