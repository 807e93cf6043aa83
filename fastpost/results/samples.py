"""The result of `sample`."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import checks
from ..plots import runs as plots
from . import export, sample_files
from .base import Result


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Samples(Result):
    """The points that `sample` kept.

    Attributes:
        x: The points, indexed [trajectory, draw, coordinate].
        t: The time of each draw, counted from the end of the burn-in.
        steps: N, the number of steps after the burn-in.
        h: The step size.
        method: The method's name, or the method itself if it has none.
        kT: The temperature.
        seed: As given, or as drawn. Passing it as `seed=` repeats the run.
        burn_in: The time that was discarded first.
        rejected: How many trajectories were dropped. Their rows hold NaN.
        final: The last position X_N, with a row for each trajectory.
    """

    x: np.ndarray
    t: np.ndarray

    def _variables(self) -> dict[str, tuple[tuple[str, ...], Any]]:
        x = (("trajectory", "draw", "coordinate"), self.x)
        return {"x": x, "t": (("draw",), self.t), **super()._variables()}

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` of `x` against `t`. It needs the extra `xarray`."""
        return super().to_xarray().set_coords("t")

    def to_arviz(self) -> Any:
        """The draws as the variable "x" of ArviZ's `posterior`. It needs the extra `arviz`.

        Each trajectory that was not rejected is one chain.
        """
        return export.posterior(self.x[self._kept()], export.metadata(self))

    def to_mdtraj(self, topology: Any, trajectory: int = 0) -> Any:
        """One trajectory as an `mdtraj.Trajectory`. It needs the extra `mdtraj`.

        The coordinates are taken to be in nm. Its `time` is `t`, which is not physical time.

        Args:
            topology: OpenMM's or MDTraj's, with an atom for each three coordinates.
            trajectory: Which one, counted from 0.
        """
        index = checks.whole("trajectory", trajectory, -len(self.x), len(self.x) - 1)
        if not (kept := self._kept())[index]:
            remedy = f"it was rejected, so give one of {checks.shown(np.flatnonzero(kept))}"
            raise checks.refusal("trajectory", trajectory, remedy)
        return export.frames(self.x[index], self.t, topology)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the samples to a file, with the method, h, kT, seed and version.

        Args:
            path: Its suffix chooses the format: `.npz`, `.csv`, or `.nc` with the extra `netcdf`.
        """
        sample_files.save(self, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Samples:
        """Read what `save` wrote, in this release or an earlier one.

        Args:
            path: A `.npz`, `.csv` or `.nc` file.
        """
        return cls(**sample_files.load(path))

    def plot(self, ax: Any = None) -> Any:
        """Plot up to 6 coordinates of up to 4 trajectories against time, and return the axes.

        Args:
            ax: The matplotlib axes to draw on. By default, those of a new figure.
        """
        return plots.traces(ax, self.t, self.x, f"{self.method}, h = {self.h:g}", self._kept())

    def _kept(self) -> np.ndarray:
        return ~np.isnan(self.final[:, 0])

    def __str__(self) -> str:
        return f"{self.x.shape[1]:,} draws of dimension {self.x.shape[2]}\n{self._run_line()}"
