"""Plots of samples and histograms."""

from typing import Any

import numpy as np

from ...support.names import Names
from ...theory.gibbs import Marginal
from .style import FREE_ENERGY, axes, coordinate, method_style, plain

_MAX_POINTS = 20_000


def traces(
    ax: Any, t: np.ndarray, x: np.ndarray, title: str, kept: np.ndarray, names: Names | None
) -> Any:
    """`x` is [trajectory, draw, i], and `kept` is the mask of the trajectories to choose from."""
    ax, every = axes(ax), -(-len(t) // _MAX_POINTS)
    for k, m in enumerate(np.flatnonzero(kept)[:4]):
        for i, trace in enumerate(x[m, ::every, :6].T):
            label = None if k else plain(names.label(i)) if names else coordinate(i)
            colour = f"C{k if x.shape[2] == 1 else i}"
            ax.plot(t[::every], trace, color=colour, lw=0.6, alpha=0.5 if k else 0.9, label=label)
    what = "position" if not names else "value" if x.shape[2] > 1 else plain(names.label(0))
    ax.set(xlabel="time $t$", ylabel=what, title=plain(title))
    if x.shape[2] > 1:
        ax.legend(loc="upper right", ncols=3)
    return ax


def histogram(
    ax: Any, coordinates: tuple[int, ...], along: tuple[str, ...] | None,
    edges: tuple[np.ndarray, ...], values: np.ndarray, free_energy: bool, exact: Any, method: Any,
    h: float, kT: float,
) -> Any:  # fmt: skip
    """`values` is the density or the free energy in each bin, and `exact` a potential or None."""
    labels = [*map(plain, along)] if along else [*map(coordinate, coordinates)]
    name = FREE_ENERGY if free_energy else "density"
    ax, values = axes(ax), np.ma.masked_invalid(values)
    fine = [np.linspace(e[0], e[-1], 400 // len(edges) ** 2) for e in edges]
    if exact is not None:
        points = np.stack(np.meshgrid(*fine, indexing="ij"), axis=-1)
        F = Marginal(exact, kT, coordinates).free_energy(points)
        truth = kT * (F - F.min()) if free_energy else np.exp(-F)
    ax.set_xlabel(labels[0])
    if len(edges) == 2:
        mesh = ax.pcolormesh(*edges, values.T, cmap="viridis" if free_energy else "Blues")
        ax.figure.colorbar(mesh, ax=ax, label=name)
        ax.set_ylabel(labels[1])
        if exact is not None:
            levels = values.max() * np.array([0.1, 0.3, 0.5, 0.7])
            ax.contour(*fine, truth.T, levels, colors="black", linewidths=0.7)
            ax.set_title("sampled, with level curves of the exact profile")
        return ax
    label, colour = plain(f"{method}, h = {h:g}"), method_style(method)["color"]
    ax.stairs(values.filled(np.nan), edges[0], baseline=None, color=colour, lw=1.5, label=label)
    if exact is not None:
        limits = ax.get_ylim()
        ax.plot(fine[0], truth, "k--", lw=1, label="exact")
        if free_energy:  # It rises without bound where nothing was sampled.
            ax.set_ylim(limits)
    ax.set_ylabel(name)
    ax.legend()
    return ax
