"""Plots of a free energy."""

from typing import Any

import numpy as np

from .style import FREE_ENERGY, axes, plain

_LEVELS = 14  # At the most. None is finer than kT/2.


def profile(
    ax: Any, names: tuple[str, ...], edges: tuple[np.ndarray, ...], centres: list[np.ndarray],
    values: np.ndarray, error: np.ndarray, kT: float, converged: bool,
) -> Any:  # fmt: skip
    """A curve in its band of error, or contours. Bins that are not finite stay blank."""
    ax = axes(ax)
    F, known = np.ma.masked_invalid(values), error[np.isfinite(error)]
    ax.set_xlabel(plain(names[0]))
    notes = ["not converged"] * (not converged)
    notes += [f"error at most {known.max():.2g}, at 95%"] if known.size else []
    if len(edges) == 1:
        band = np.ma.masked_invalid(error)
        (line,) = ax.plot(centres[0], F, ".-", lw=1.2, ms=3, label=f"kT = {kT:.4g}")
        ax.fill_between(
            centres[0], F - band, F + band, color=line.get_color(), alpha=0.3, lw=0,
            label="95% bound on the error",
        )  # fmt: skip
        ax.set_ylabel(FREE_ENERGY)
        ax.legend()
    else:
        ax.set_ylabel(plain(names[1]))
        if F.count():
            _contours(ax, edges, centres, F, kT)
    ax.set_title("; ".join(notes))
    return ax


def _contours(ax: Any, edges: Any, centres: list[np.ndarray], F: Any, kT: float) -> None:
    from matplotlib.ticker import MaxNLocator

    top = max(float(F.max()), kT)
    levels = MaxNLocator(min(_LEVELS, int(2 * top / kT))).tick_values(0, top)
    if min(F.shape) < 2:  # There is nothing to draw a contour through.
        colours = ax.pcolormesh(*edges, F.T, cmap="viridis")
    else:
        colours = ax.contourf(*centres, F.T, levels, cmap="viridis")
        ax.contour(*centres, F.T, levels, colors="white", linewidths=0.4, alpha=0.6)
    ax.set(xlim=edges[0][[0, -1]], ylim=edges[1][[0, -1]])
    ax.figure.colorbar(colours, ax=ax, label=FREE_ENERGY)
