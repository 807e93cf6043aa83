"""What runs give back."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import checks
from ..model.methods import Method
from .settings import Seed


def with_error(mean: float, error: float) -> str:
    """`mean ± error`, to the error's second digit."""
    if not 0 < error < math.inf or not math.isfinite(mean):
        return f"{mean:.10g} ± {error:g}"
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
    """Points `x` [trajectory, draw, i] at the times `t`, which count from the end of the burn-in."""

    x: np.ndarray
    t: np.ndarray

    def __str__(self) -> str:
        return f"{self.x.shape[1]:,} draws of dimension {self.x.shape[2]}\n{self._run_line()}"
