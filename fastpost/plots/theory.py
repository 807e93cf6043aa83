"""Plots of what is known without a run."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..methods.base import Method
from ..methods.names import METHODS, resolve
from ..model.potential import Potential, check_potential, name_of, space_of
from ..model.space import check_coordinates
from ..results.plots.style import axes, coordinate, method_style, plain
from ..support import checks
from ..theory import linear_analysis
from ..theory.gibbs import Marginal

_DISTINCT = tuple(name for name in METHODS if name not in ("baoab", "post-midpoint"))


def variance_ratio(
    methods: str | Method | Iterable[str | Method] = _DISTINCT,
    z: ArrayLike | None = None,
    ax: Any = None,
) -> Any:
    """Plot how well each method samples a harmonic mode, and return the axes.

    It shows `theory.variance_ratio` against hλ, for a curvature λ. A curve ends where its method
    becomes unstable.

    Args:
        methods: A method or its name, or a list of them. By default, all of `METHODS` but "baoab",
            whose curve is that of "leimkuhler-matthews", and "post-midpoint".
        z: The values of z = −hλ, which are negative. By default, from −0.01 to −1000.
        ax: The matplotlib axes to draw on. By default, those of a new figure.
    """
    ax = axes(ax)
    points = -np.geomspace(1e-2, 1e3, 400) if z is None else checks.real_array("z", z).ravel()
    listed = [methods] if isinstance(methods, str | Method) else methods
    for k, method in enumerate(map(resolve, listed)):
        ratio = np.ma.masked_invalid(linear_analysis.variance_ratio(method, points))
        marks = (k * len(points) // 80 % len(points), max(1, len(points) // 8))
        style = {**method_style(method), "label": plain(method)}
        ax.loglog(-points, ratio, markevery=marks, lw=1.2, zorder=3 - k / 100, **style)
    ax.set(xlabel=r"$-z = h\lambda$", ylabel="sampled variance / exact variance", ylim=(1e-3, 1e3))
    ax.legend(fontsize="small", ncols=2)
    return ax


def _critical_points(marginal: Marginal, grid: np.ndarray, F: np.ndarray) -> np.ndarray:
    """The density's peaks, dips and saddles, by Newton's method from the grid's likelier points."""
    spacing = grid[1, 1] - grid[0, 0]
    x = grid[F.min() + 8 > F]
    x = x[:: -(-len(x) // 120)]
    stencil = 0.02 * spacing * np.moveaxis(np.mgrid[-1:2, -1:2], 0, -1)
    for _ in range(40):
        f = np.nan_to_num(marginal.free_energy(x[:, None, None] + stencil), posinf=1e100)
        g = np.stack([f[:, 2, 1] - f[:, 0, 1], f[:, 1, 2] - f[:, 1, 0]], axis=1) / 2
        mixed = (f[:, 2, 2] - f[:, 2, 0] - f[:, 0, 2] + f[:, 0, 0]) / 4
        bends = f[:, 2, 1] + f[:, 0, 1] - 2 * f[:, 1, 1], f[:, 1, 2] + f[:, 1, 0] - 2 * f[:, 1, 1]
        H = np.stack([bends[0], mixed, mixed, bends[1]], axis=1).reshape(-1, 2, 2)
        move = 0.02 * (np.linalg.pinv(H) @ g[..., None])[..., 0]
        size = np.linalg.norm(move, axis=1)
        x = x - spacing * move * (10 / np.maximum(size, 10))[:, None]
    found: list[np.ndarray] = []
    for point in x[(size < 1e-2) & (f[:, 1, 1] < F.min() + 8)]:
        if all(np.linalg.norm((point - other) / spacing) > 1 for other in found):
            found.append(point)
    return np.reshape(found if len(found) <= 24 else [], (-1, 2))  # More are a ring, not points.


def gibbs_density(
    V: Potential,
    *,
    kT: float | None = None,
    sigma: float | None = None,
    coordinates: Sequence[int] | None = None,
    range: ArrayLike | None = None,
    trajectory: Any = None,
    ax: Any = None,
) -> Any:
    """Plot the exact density of one or two coordinates, and return the axes.

    Any other coordinate is integrated out. For two coordinates the plot has four level curves,
    and crosses on the extrema and saddles.

    Args:
        V: A potential with an energy and at most 3 coordinates.
        kT: The temperature. By default that of `trajectory`, or else 1.
        sigma: The strength of the noise, in place of `kT`: σ² = 2 kT.
        coordinates: The indices or names of one or two coordinates. By default, the first two.
        range: (low, high) for each coordinate. By default, where the density is visible.
        trajectory: `Samples`, or points indexed [draw, coordinate]. They are drawn on top as a
            path, or for one coordinate as a histogram.
        ax: The matplotlib axes to draw on. By default, those of a new figure.
    """
    default = (0, 1)[: check_potential(V).dim]
    chosen = check_coordinates(default if coordinates is None else coordinates, space_of(V))
    kT = getattr(trajectory, "kT", None) if kT is None and sigma is None else kT
    kT = checks.temperature(kT, sigma)[0]
    if trajectory is not None:
        points = trajectory.x[0] if hasattr(trajectory, "x") else trajectory
        path = checks.real_array("trajectory", points).reshape(-1, V.dim)[:, chosen]
    labels = [plain(name_of(V, i)) if V.variables else coordinate(i) for i in chosen]
    marginal, ax = Marginal(V, kT, chosen), axes(ax)
    ends: Any = marginal.bounds if range is None else checks.ranges("range", range, len(chosen))
    for count in (61, 201)[range is not None :]:
        lines = [np.linspace(low, high, count) for low, high in ends]
        grid = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
        F = marginal.free_energy(grid)
        visible = grid[F.min() + 7 > F]
        margin = 0.1 * np.ptp(visible, axis=0) + np.array([line[1] - line[0] for line in lines])
        wider = [visible.min(axis=0) - margin, visible.max(axis=0) + margin]
        ends = np.clip(wider, *marginal.limits.T).T
    density = np.exp(-F)
    ax.set(xlabel=labels[0], title=plain(f"{V.name or 'V'}, kT = {kT:g}"))
    if len(chosen) == 1:
        ax.plot(lines[0], density, "k")
        if trajectory is not None:
            ax.hist(path[np.isfinite(path)], bins=60, density=True, color="#EE7733", alpha=0.45)
        ax.set_ylabel("density")
        return ax
    mesh = ax.pcolormesh(*lines, density.T, cmap="Blues", vmin=0, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="density")
    ax.set(ylabel=labels[1], xlim=lines[0][[0, -1]], ylim=lines[1][[0, -1]])
    if trajectory is not None:
        thickness = 0.25 if len(path) > 5000 else 0.7
        ax.plot(*path.T, color="#EE7733", lw=thickness, alpha=0.5, rasterized=True)
    levels = density.max() * np.array([0.02, 0.15, 0.4, 0.75])
    ax.contour(*lines, density.T, levels, colors="black", linewidths=0.7, zorder=3)
    critical = _critical_points(marginal, grid, F)
    ax.plot(*critical.T, "x", color="#CC3311", ms=8, mew=2, zorder=4, label="extrema and saddles")
    if len(critical):
        low = critical[:, 1].min() < lines[1][len(lines[1]) // 8]
        ax.legend(loc="upper center" if low else "lower center", fontsize="small")
    return ax
