"""The result of `sample` and of `draw`."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..support import checks
from ..support.integers import arange
from . import export, sample_files
from .base import Result
from .plots import runs as plots


def resampled(weights: np.ndarray, count: int = 0) -> np.ndarray:
    """So many indices, or as many as weights. Each comes as often as its weight says, in order."""
    totals, count = np.cumsum(weights), count or len(weights)
    if not totals[-1] > 0:
        raise ValueError("these draws have no weight, so they cannot be resampled; run for longer")
    return np.searchsorted(totals, (arange(count) + 0.5) / count * totals[-1])


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Samples(Result):
    """The points that `sample` or `draw` kept.

    Attributes:
        x: The points, indexed [trajectory, draw, coordinate].
        t: The time of each draw, counted from the end of the burn-in.
        weights: Under an umbrella, the weight of each draw, indexed [trajectory, draw] and with a
            sum of 1. The points have the true density only with these. Otherwise it is None.
        box: The three sides of the periodic box that the particles are in, or None.
        acceptance: For each trajectory, the share of its N steps that `HMC` accepted. It is None
            for other methods.
        divergences: For each trajectory, how many of its N steps were unstable. `HMC` rejects
            those. It is None for samples that were saved before release 0.3.0.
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
    weights: np.ndarray | None = None
    box: np.ndarray | None = None
    acceptance: np.ndarray | None = None
    divergences: np.ndarray | None = None

    def _variables(self) -> dict[str, tuple[tuple[str, ...], Any]]:
        x = (("trajectory", "draw", "coordinate"), self.x)
        weights = {} if self.weights is None else {"weights": (x[0][:2], self.weights)}
        box = {} if self.box is None else {"box": (("axis",), self.box)}
        return {"x": x, "t": (("draw",), self.t), **weights, **box, **super()._variables()}

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` of `x` and any `weights`, over `t`. It needs the extra `xarray`."""
        return super().to_xarray().set_coords("t")

    def to_arviz(self) -> Any:
        """The draws as the variable "x" of ArviZ's `posterior`. It needs the extra `arviz`.

        Each trajectory that was not rejected is one chain. ArviZ knows no weights, so with those
        the draws are resampled: each is repeated, in its order, as often as its weight says.
        A trajectory with more than its share of the weight then runs on into the next chain.
        """
        x, attributes = self.x[self._kept()], export.metadata(self)
        if self.weights is not None:
            chosen = resampled(self.weights[self._kept()].ravel())
            x = x.reshape(-1, x.shape[2])[chosen].reshape(x.shape)
            attributes["resampled"] = "by the weights of an umbrella"
        return export.posterior(x, attributes)

    def to_mdtraj(self, topology: Any, trajectory: int = 0, *, resample: bool = True) -> Any:
        """One trajectory as an `mdtraj.Trajectory`. It needs the extra `mdtraj`.

        The coordinates are taken to be in nm. Its `time` is `t`, which is not physical time.
        Any `box` becomes its unit cell.

        Args:
            topology: OpenMM's or MDTraj's, with an atom for each three coordinates.
            trajectory: Which one, counted from 0.
            resample: MDTraj knows no weights, so with those each frame is repeated as often as its
                weight says, or dropped. With False you get the path as it ran under the umbrella.
        """
        index = checks.whole("trajectory", trajectory, -len(self.x), len(self.x) - 1)
        if not (kept := self._kept())[index]:
            remedy = f"it was rejected, so give one of {checks.shown(np.flatnonzero(kept))}"
            raise checks.refusal("trajectory", trajectory, remedy)
        chosen: Any = slice(None)
        if checks.flag("resample", resample) and self.weights is not None:
            chosen = resampled(self.weights[index])
        return export.frames(self.x[index, chosen], self.t[chosen], topology, self.box)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the samples to a file, with any weights, and the method, h, kT, seed and version.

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
        title = f"{self.method}, h = {self.h:g}" + ", under an umbrella" * (
            self.weights is not None
        )
        return plots.traces(ax, self.t, self.x, title, self._kept())

    def _kept(self) -> np.ndarray:
        return ~np.isnan(self.final[:, 0])

    def __str__(self) -> str:
        draws = f"{self.x.shape[1]:,} draws of dimension {self.x.shape[2]}"
        lines = [draws + ", which need their weights" * (self.weights is not None)]
        if self.acceptance is not None and self.divergences is not None:
            accepted, diverged = np.nanmean(self.acceptance), self.divergences.sum()
            lines.append(f"{accepted:.0%} of the steps were accepted, and {diverged:,} diverged")
        return "\n".join([*lines, self._run_line()])
