"""The result of `histogram`."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..model.space import coordinate_name
from ..support import checks
from . import bins, export
from .base import Result
from .plots import runs as plots


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Histogram(Result):
    """The density of one coordinate or variable, or of two as [first, second].

    Attributes:
        coordinates: The indices of the coordinates that were counted. With `along` there are none.
        along: The name of each component of the variable that was counted, or None.
        density: Its value in each bin. It integrates to 1 − `outside`.
        edges: The edges of the bins: an array, or a pair of arrays for two coordinates.
        outside: The share of points beyond the range.
        steps: N, the number of steps after the burn-in.
        h: The step size.
        method: The method's name, or the method itself if it has none.
        kT: The temperature, or NaN for an SDE.
        seed: As given, or as drawn. Passing it as `seed=` repeats the run.
        burn_in: The time that was discarded first.
        rejected: How many trajectories were dropped. Their rows hold NaN.
        final: The last position X_N, with a row for each trajectory.
    """

    coordinates: tuple[int, ...]
    density: np.ndarray
    edges: Any
    outside: float
    along: tuple[str, ...] | None = None
    _labels: tuple[str, ...] = ()  # Those of the axes, if the potential has variables.

    def _axes(self) -> tuple[str, ...]:
        if named := self.along or self._labels:
            return bins.variable_axes(len(named))
        return tuple(coordinate_name(i) for i in self.coordinates)

    def _names(self) -> tuple[str, ...]:
        return self.along or self._labels or self._axes()

    def _arrays(self) -> dict[str, np.ndarray]:
        return {"density": self.density, "free_energy": self.free_energy()}

    def free_energy(self) -> np.ndarray:
        """−kT log(density) in each bin, less its least value. It is inf in an empty bin.

        For an SDE, which has no kT, it is −log(density).
        """
        filled = self.density > 0
        ratio = self.density.max(initial=1e-300) / np.where(filled, self.density, 1.0)
        return np.where(filled, np.nan_to_num(self.kT, nan=1.0) * np.log(ratio), np.inf)

    def _variables(self) -> dict[str, tuple[tuple[str, ...], Any]]:
        axes, edges = self._axes(), bins.edges_of(self.edges)
        values = bins.variables(axes, self._names(), edges, self._arrays())
        return {**values, "outside": ((), self.outside), **super()._variables()}

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a table of the density and the free energy, with a row for each bin.

        Args:
            path: The file to write.
        """
        attributes = {"along": "; ".join(self._names()), **export.metadata(self)}
        bins.write_table(path, self._axes(), bins.edges_of(self.edges), self._arrays(), attributes)

    def plot(self, ax: Any = None, *, exact: Any = None, free_energy: bool = False) -> Any:
        """Plot the density, and return the axes.

        Args:
            ax: The matplotlib axes to draw on. By default, those of a new figure.
            exact: A potential with an energy and dim ≤ 3, whose exact profile is drawn on top.
            free_energy: Plot the free energy in place of the density.
        """
        if exact is not None and self.along:
            raise ValueError("an exact profile is known only for coordinates; drop exact")
        free_energy = checks.flag("free_energy", free_energy)
        values = self.free_energy() if free_energy else self.density
        run, edges = (self.method, self.h, self.kT), bins.edges_of(self.edges)
        return plots.histogram(
            ax,
            self.coordinates,
            self.along or self._labels,
            edges,
            values,
            free_energy,
            exact,
            *run,
        )

    def __str__(self) -> str:
        shape, names = " × ".join(map(str, self.density.shape)), self._names()
        outside = format(100 * self.outside, ".3g" if self.outside > 0.99 else ".2g")
        return f"{shape} bins of {' and '.join(names)}, {outside}% outside\n{self._run_line()}"
