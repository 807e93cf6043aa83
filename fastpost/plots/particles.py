"""Plots of averages over particles."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..compiler.arrays.near import checked_edges
from ..results.average import Average
from ..results.estimate import Estimate
from ..results.plots.style import axes, plain
from ..support import checks


def radial_distribution(
    result: Average | Estimate | ArrayLike,
    edges: ArrayLike,
    ax: Any = None,
    label: str | None = None,
) -> Any:
    """Plot g(r) with its 95% error bars, and return the axes.

    Args:
        result: The average of `particles.radial_distribution`. The error bars of an `Estimate`
            include its bias. An array of values is averaged over any leading axes, and gets none.
        edges: The ends of the bins, as the observable had them.
        ax: The matplotlib axes to draw on. By default, those of a new figure.
        label: The curve's name in a legend.
    """
    edges, error = checked_edges(edges), None
    if isinstance(result, Average | Estimate):
        g = np.ravel(result.mean)
        error = np.ravel(result.error if isinstance(result, Estimate) else result.interval()[1] - g)
    else:
        g = np.atleast_1d(checks.real_array("result", result))
        g = g.mean(axis=tuple(range(g.ndim - 1)))
    if len(g) != len(edges) - 1:
        raise ValueError(
            f"result has {len(g)} values, and edges make {len(edges) - 1} bins; give the edges of "
            "the observable, and if it had a name, result[name]"
        )
    ax, name = axes(ax), None if label is None else plain(label)
    ax.axhline(1, color="black", lw=0.5)
    ax.errorbar((edges[1:] + edges[:-1]) / 2, g, error, fmt=".-", ms=3, lw=1, label=name)
    ax.set(xlabel="distance $r$", ylabel="$g(r)$", xlim=(edges[0], edges[-1]))
    if name:
        ax.legend()
    return ax
