"""What runs give back."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import checks
from ..model.methods import Method
from . import export, sample_files
from .settings import Seed


def with_error(mean: float, error: float) -> str:
    """`mean ± error`, to the error's second digit."""
    if not 0 < error < math.inf or not math.isfinite(mean):
        return f"{mean:.{6 if error else 10}g} ± {error:g}"
    last = math.floor(math.log10(error)) - 1
    if -9 <= last <= 0 and abs(mean) < 1e12:
        return f"{mean:.{-last}f} ± {error:.{-last}f}"
    digits = math.floor(math.log10(abs(mean))) - last if mean else 0
    return f"{mean:.{min(max(digits, 0), 16)}e} ± {error:.1e}"


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result:
    """What every run records.

    Attributes:
        steps: N, after the burn-in.
        method: Its name, or the method itself if it has none.
        seed: As given, or as drawn. It repeats the run.
        rejected: How many trajectories were dropped. Their rows hold NaN.
        final: X_N, a row for each trajectory.
    """

    steps: int
    h: float
    method: str | Method
    kT: float
    seed: Seed
    burn_in: float
    rejected: int
    final: np.ndarray

    def _variables(self) -> dict[str, tuple[tuple[str, ...], Any]]:
        return {"final": (("trajectory", "coordinate"), self.final)}

    def to_xarray(self) -> Any:
        """An `xarray.Dataset`. Its attributes hold the method, h, kT, seed and version."""
        return export.dataset(self._variables(), export.metadata(self))

    def _run_line(self) -> str:
        count = len(self.final)
        trajectories = "1 trajectory" if count == 1 else f"{count:,} trajectories"
        rejected = f" ({self.rejected:,} rejected)" if self.rejected else ""
        seed = self.seed if isinstance(self.seed, int) else "from a SeedSequence"
        return (
            f"{self.method}, h={self.h:g}, kT={self.kT:g}, "
            f"{trajectories}{rejected} of {self.steps:,} steps, seed {seed}"
        )

    def __repr__(self) -> str:
        return str(self)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Average(Result):
    """An average. Its numbers are floats, or arrays for several observables.

    Attributes:
        stderr: The standard error from noise. It leaves out the bias of the step size.
        ess: The effective sample size: independent draws that would give the same `stderr`.
        rhat: Near 1 if the trajectories, and their halves, agree. NaN for an ensemble.
        per_trajectory: Each trajectory's own mean.
    """

    mean: Any
    stderr: Any
    ess: Any
    rhat: Any
    per_trajectory: np.ndarray
    _freedom: Any = field(default=math.inf)

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The two ends of Student's confidence interval."""
        from scipy.special import stdtrit

        if not 0 < checks.real("level", level) < 1:
            raise ValueError(f"level={level} will not do; give a number between 0 and 1, as 0.95")
        half = stdtrit(self._freedom, (1 + level) / 2) * self.stderr
        half = half if np.ndim(half) else float(half)
        return self.mean - half, self.mean + half

    def _variables(self) -> dict[str, tuple[tuple[str, ...], Any]]:
        axes = export.value_axes(np.ndim(self.mean))
        return {
            **{name: (axes, getattr(self, name)) for name in ("mean", "stderr", "ess", "rhat")},
            "per_trajectory": (("trajectory", *axes), self.per_trajectory),
            **super()._variables(),
        }

    def __float__(self) -> float:
        if np.size(self.mean) != 1:
            raise TypeError(f"this average has {np.size(self.mean)} values; take one from its mean")
        return float(np.ravel(self.mean)[0])

    def __str__(self) -> str:
        pairs = list(zip(np.ravel(self.mean), np.ravel(self.stderr), strict=True))
        lines = [with_error(*pair) for pair in pairs[:20]]
        lines += [f"... and {len(pairs) - 20} more"] * (len(pairs) > 20)
        rhat = f", rhat {np.max(self.rhat):.3f}" * bool(np.isfinite(self.rhat).all())
        return "\n".join([*lines, f"{self._run_line()}, ess {np.min(self.ess):,.0f}{rhat}"])


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Samples(Result):
    """Points `x` [trajectory, draw, i] at the times `t`, counted from the end of the burn-in."""

    x: np.ndarray
    t: np.ndarray

    def _variables(self) -> dict[str, tuple[tuple[str, ...], Any]]:
        x = (("trajectory", "draw", "coordinate"), self.x)
        return {"x": x, "t": (("draw",), self.t), **super()._variables()}

    def to_xarray(self) -> Any:
        return super().to_xarray().set_coords("t")

    def to_arviz(self) -> Any:
        """The draws as ArviZ's `posterior` "x", with a chain for each trajectory that was kept."""
        return export.posterior(self.x[~np.isnan(self.final[:, 0])], export.metadata(self))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a `.npz`, `.csv` or `.nc` file, with the method, h, kT, seed and version."""
        sample_files.save(self, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Samples:
        """Read what `save` wrote, in this release or an earlier one."""
        return cls(**sample_files.load(path))

    def plot(self, ax: Any = None) -> Any:
        """Traces against time, of up to 6 coordinates and 4 trajectories. Gives the axes."""
        from ..plots.runs import traces

        return traces(self, ax)

    def __str__(self) -> str:
        return f"{self.x.shape[1]:,} draws of dimension {self.x.shape[2]}\n{self._run_line()}"


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Histogram(Result):
    """The density of one coordinate, or of two as [first, second].

    Attributes:
        density: Normalised over all points, so it integrates to 1 − `outside`.
        edges: Those of the bins: an array, or a pair of arrays for two coordinates.
        outside: The share of points beyond the range.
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
        """The density, or the free energy. Gives the axes.

        Args:
            exact: A potential with an energy and dim ≤ 3, whose exact profile is drawn on top.
        """
        from ..plots.runs import histogram

        return histogram(self, ax, exact, free_energy)

    def __str__(self) -> str:
        bins = " × ".join(map(str, self.density.shape))
        names = " and ".join(f"x{i + 1}" for i in self.coordinates)
        return f"{bins} bins of {names}, {100 * self.outside:.2g}% outside\n{self._run_line()}"
