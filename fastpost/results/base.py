"""What the results of all runs share."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..methods.base import Method
from ..support.seeds import Seed, seed_label
from . import export


def with_error(mean: float, error: float) -> str:
    """`mean ± error`, to the error's second digit."""
    if not 0 < error < math.inf or not math.isfinite(mean):
        return f"{mean:.{6 if error else 10}g} ± {error:g}"
    last = math.floor(math.log10(error)) - 1
    if -9 <= last <= 0 and abs(mean) < 1e12:
        return f"{mean:.{-last}f} ± {error:.{-last}f}"
    digits = math.floor(math.log10(abs(mean))) - last if mean else 0
    return f"{mean:.{min(max(digits, 0), 16)}e} ± {error:.1e}"


def at_temperature(kT: float | None) -> str:
    """The words for a result's kT, which an SDE has not."""
    return "" if kT is None or math.isnan(kT) else f", kT={kT:g}"


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result:
    """What every run records. Each kind of result documents these members with its own."""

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
        """An `xarray.Dataset`, with the settings as attributes. It needs the extra `xarray`."""
        return export.dataset(self._variables(), export.metadata(self))

    def _run_line(self) -> str:
        count = len(self.final)
        trajectories = "1 trajectory" if count == 1 else f"{count:,} trajectories"
        rejected = f" ({self.rejected:,} rejected)" if self.rejected else ""
        return (
            f"{self.method}, h={self.h:g}{at_temperature(self.kT)}, "
            f"{trajectories}{rejected} of {self.steps:,} steps, seed {seed_label(self.seed)}"
        )

    def __repr__(self) -> str:
        return str(self)
