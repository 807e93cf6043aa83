"""The result of `free_energy`."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._version import __version__
from ..methods.base import Method
from ..support.seeds import Seed, stored_seed
from . import bins, export
from .estimate import closing_lines
from .plots.free_energy import profile
from .tuning import NO_EXPLANATION, Tuning


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class FreeEnergy:
    """The free energy in bins of a variable, or of two components as [first, second].

    Attributes:
        along: The name of each component.
        edges: The edges of the bins: an array, or a pair of arrays for two components.
        values: −kT log of the mean density in each bin, in the units of V, less its least value.
            It is inf in a bin that was left out, as it lies far above the passes or out of reach.
            If `max_seconds` ends the first phase, it is NaN, and so is a default range.
        error: A 95% bound on the bias and noise of each value together, in the same units. It is
            inf in such a bin, and wherever nothing is known of the bias.
        converged: Whether each `error` is within the tolerance, with no warning of any doubt. Only
            the default range may leave bins out.
        reason: Why it has not converged, or "" if it has.
        method: The method of the run that gave `values`.
        h: That run's step size.
        kT: The temperature.
        steps: The number of steps in each of its trajectories.
        trajectories: Their number.
        seed: As given, or as drawn.
        tuning: The keywords of that run, with its umbrella. It is None if tuning had not ended.
    """

    along: tuple[str, ...]
    edges: Any
    values: np.ndarray
    error: np.ndarray
    converged: bool
    reason: str
    method: str | Method
    h: float
    kT: float
    steps: int
    trajectories: int
    seed: Seed
    tuning: Tuning | None
    _explanation: str = ""

    def explain(self) -> str:
        """Each decision in order, with its measured reason, and the time that each phase took."""
        return self._explanation or NO_EXPLANATION

    def _attributes(self) -> dict[str, Any]:
        return {
            "along": "; ".join(self.along), "converged": int(self.converged), "reason": self.reason,
            "method": str(self.method), "h": self.h, "kT": self.kT, "seed": stored_seed(self.seed),
            "version": __version__,
        }  # fmt: skip

    def _arrays(self) -> dict[str, np.ndarray]:
        return {"free_energy": self.values, "error": self.error}

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` of `free_energy` and `error` over `s`, or `s1` and `s2`.

        It needs the extra `xarray`.
        """
        axes, edges = bins.variable_axes(len(self.along)), bins.edges_of(self.edges)
        variables = bins.variables(axes, self.along, edges, self._arrays())
        return export.dataset(variables, self._attributes())

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a table, with a row for each bin.

        Args:
            path: The file to write.
        """
        axes, edges = bins.variable_axes(len(self.along)), bins.edges_of(self.edges)
        bins.write_table(path, axes, edges, self._arrays(), self._attributes())

    def plot(self, ax: Any = None) -> Any:
        """Plot a curve with its error as a band, or contours for two components. Return the axes.

        Args:
            ax: The matplotlib axes to draw on. By default, those of a new figure.
        """
        edges = bins.edges_of(self.edges)
        centres = [*map(bins.centres_of, edges)]
        return profile(
            ax, self.along, edges, centres, self.values, self.error, self.kT, self.converged
        )

    def __str__(self) -> str:
        edges, known = bins.edges_of(self.edges), np.isfinite(self.values)
        spans = " by ".join(
            f"{len(e) - 1} bins of {name} from {e[0]:.4g} to {e[-1]:.4g}"
            for name, e in zip(self.along, edges, strict=True)
        )
        lines = [
            spans + f", of which {np.count_nonzero(~known):,} are left out" * (not known.all())
        ]
        if known.any():
            highest, worst = self.values[known].max(), self.error[known].max()
            lines.append(f"F rises to {highest:.4g}, and its error to {worst:.2g} at 95%")
        return "\n".join(lines + closing_lines(self))

    __repr__ = __str__
