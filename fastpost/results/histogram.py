"""The result of `histogram`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..plots import runs as plots
from .base import Result


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Histogram(Result):
    """The density of one coordinate, or of two as [first, second].

    Attributes:
        coordinates: The indices of the coordinates that were counted.
        density: Its value in each bin. It integrates to 1 − `outside`.
        edges: The edges of the bins: an array, or a pair of arrays for two coordinates.
        outside: The share of points beyond the range.
        steps: N, the number of steps after the burn-in.
        h: The step size.
        method: The method's name, or the method itself if it has none.
        kT: The temperature.
        seed: As given, or as drawn. Passing it as `seed=` repeats the run.
        burn_in: The time that was discarded first.
        rejected: How many trajectories were dropped. Their rows hold NaN.
        final: The last position X_N, with a row for each trajectory.
    """

    coordinates: tuple[int, ...]
    density: np.ndarray
    edges: Any
    outside: float

    def _edges(self) -> tuple[np.ndarray, ...]:
        return (self.edges,) if self.density.ndim == 1 else self.edges

    def free_energy(self) -> np.ndarray:
        """−kT log(density) in each bin, less its least value. It is inf in an empty bin."""
        filled = self.density > 0
        ratio = self.density.max(initial=1e-300) / np.where(filled, self.density, 1.0)
        return np.where(filled, self.kT * np.log(ratio), np.inf)

    def _variables(self) -> dict[str, tuple[tuple[str, ...], Any]]:
        axes = tuple(f"x{i + 1}" for i in self.coordinates)
        centres = {
            a: ((a,), (e[1:] + e[:-1]) / 2) for a, e in zip(axes, self._edges(), strict=True)
        }
        values = {"density": (axes, self.density), "free_energy": (axes, self.free_energy())}
        return {**centres, **values, "outside": ((), self.outside), **super()._variables()}

    def plot(self, ax: Any = None, *, exact: Any = None, free_energy: bool = False) -> Any:
        """Plot the density, and return the axes.

        Args:
            ax: The matplotlib axes to draw on. By default, those of a new figure.
            exact: A potential with an energy and dim ≤ 3, whose exact profile is drawn on top.
            free_energy: Plot the free energy in place of the density.
        """
        values = self.free_energy() if free_energy else self.density
        run = self.method, self.h, self.kT
        return plots.histogram(
            ax, self.coordinates, self._edges(), values, free_energy, exact, *run
        )

    def __str__(self) -> str:
        bins = " × ".join(map(str, self.density.shape))
        names = " and ".join(f"x{i + 1}" for i in self.coordinates)
        return f"{bins} bins of {names}, {100 * self.outside:.2g}% outside\n{self._run_line()}"
