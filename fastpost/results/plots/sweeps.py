"""Plots of sweeps."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...support.integers import arange
from .style import axes, method_style, plain

_LINES = ("-", "--", "-.", ":")


def _text(value: Any) -> str:
    return f"{value:g}" if isinstance(value, int | float | np.number) else str(value)


def _slope_guides(ax: Any, h: np.ndarray, errors: np.ndarray) -> None:
    """Slopes 1 and 2, above and below the data."""
    limits = ax.get_ylim()
    ends = np.array([h.min(), h.max()])
    for slope, share, factor in ((1, 0.8, 2.5), (2, 0.4, 0.2)):
        heights = factor * np.nanquantile(errors / h**slope, share) * ends**slope
        line = _LINES[2 * slope - 1]
        ax.plot(ends, heights, color="0.6", lw=0.8, ls=line, label=f"slope {slope}", zorder=0)
        limits = limits[0], max(limits[1], 1.3 * heights[1])
    ax.set_ylim(limits)


def sweep_curves(
    ax: Any, over: Mapping[str, Sequence[Any]], mean: np.ndarray, stderr: np.ndarray,
    exact: np.ndarray, labels: Sequence[str], fixed_method: Any,
) -> Any:  # fmt: skip
    """The arrays have the axes of `over`, and then a value for each of `labels`."""
    ax, grid, error = axes(ax), dict(over), abs(mean - exact)
    errors = "h" in grid and bool((error > 0).any())
    numeric = [
        name for name in grid if all(isinstance(v, int | float | np.number) for v in grid[name])
    ]
    along = "h" if errors else max(numeric or grid, key=lambda name: len(grid[name]))
    position, values = list(grid).index(along), grid.pop(along)
    x = np.array(values, dtype=float) if along in numeric else arange(len(values))
    order = np.argsort(x)
    y, bars, exact = (
        np.moveaxis(array.reshape(*map(len, over.values()), -1), position, -1)[..., order]
        for array in (error if errors else mean, stderr, exact)
    )
    x, several = x[order], len(labels) > 1
    others = [name for name in grid if name != "method"]
    for index in np.ndindex(y.shape[:-1]):
        at = {name: grid[name][i] for name, i in zip(grid, index, strict=False)}
        rest = [i for name, i in zip([*grid, None], index, strict=True) if name != "method"]
        variant = np.ravel_multi_index(rest, [*(len(grid[n]) for n in others), len(labels)])
        method = at.pop("method", fixed_method if along != "method" else None)
        style = {**method_style(method), "ls": _LINES[variant % 4] if along in numeric else ""}
        if "method" not in grid and y[..., 0].size > 1:
            style |= {"color": f"C{variant % 10}", "ls": "-" * (along in numeric)}
        words = [str(method)] * ("method" in grid or not (at or several or method is None)) + [
            f"{n} = {_text(v)}" for n, v in at.items()
        ]
        words += [labels[index[-1]]] * several
        label = plain(", ".join(words))
        ax.errorbar(x, y[index], bars[index], ms=5, lw=1.2, elinewidth=0.7, label=label, **style)
        if not errors and np.isfinite(exact[index]).any():
            ax.plot(x, exact[index], "k:", lw=1, label=None if any(index) else "exact")
    what = "the averages" if several else labels[0]
    ax.set_xlabel("step size $h$" if along == "h" else plain(along))
    ax.set_ylabel(
        plain(f"|error| in {what}" if errors else what if several else f"average of {what}")
    )
    if along not in numeric:
        ax.set_xticks(x, [plain(_text(value)) for value in values], rotation=30, ha="right")
    elif errors or (x.min() > 0 and x.max() > 50 * x.min()):
        ax.set_xscale("log")
        if x.max() < 200 * x.min():
            _plain_ticks(ax)
    if errors:
        ax.set_yscale("log")
        ax.set_ylim(np.nanmin(np.maximum(y, bars / 3)[y > 0]) / 2, np.nanmax(y) * 2)
        _slope_guides(ax, x, y)
    if y[..., 0].size <= 16 and ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", framealpha=0.6)
    return ax


def _plain_ticks(ax: Any) -> None:
    from matplotlib import ticker

    ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())
