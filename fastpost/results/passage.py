"""The result of `first_passage`."""

from __future__ import annotations

import csv
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..support.files import replacing
from .base import Result, with_error
from .plots import times as plots


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Passage(Result):
    """The times of first passage. `float(passage)` gives their mean.

    Attributes:
        times: One for each trajectory: inf if it had not passed by T, and NaN if it was rejected.
        mean: Their mean, which is inf if any is.
        stderr: The standard error of `mean`, from noise. It leaves out the bias of the step size.
        steps: The number that the longest trajectory took.
        h: The step size.
        method: The method's name, or the method itself if it has none.
        kT: The temperature, or NaN for an SDE.
        seed: As given, or as drawn. Passing it as `seed=` repeats the run.
        burn_in: It is 0.
        rejected: How many trajectories were dropped.
        final: Where each trajectory was at the end of the step in which it passed, or else at T.
    """

    times: np.ndarray
    mean: float
    stderr: float

    def _variables(self) -> dict[str, tuple[tuple[str, ...], Any]]:
        own = {"times": (("trajectory",), self.times), "mean": ((), self.mean)}
        return {**own, "stderr": ((), self.stderr), **super()._variables()}

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a table, with a row for each trajectory and its time.

        Args:
            path: The file to write.
        """
        with replacing(path) as new, new.open("w", encoding="utf-8", newline="") as file:
            csv.writer(file).writerows([("trajectory", "time"), *enumerate(self.times.tolist())])

    def plot(self, ax: Any = None) -> Any:
        """Plot the share of trajectories that have not passed by each time, and return the axes.

        On its logarithmic scale, a constant rate of passage is a straight line.

        Args:
            ax: The axes to draw on. By default, those of a new figure.
        """
        mean = f"mean {with_error(self.mean, self.stderr)}"
        return plots.survival(ax, self.times, self.steps * self.h, self.mean, mean)

    def __float__(self) -> float:
        return self.mean

    def __str__(self) -> str:
        late = np.count_nonzero(np.isinf(self.times))
        rest = f"; {late:,} have not passed" * bool(late)
        mean = f"mean time {with_error(self.mean, self.stderr)}{rest}"
        return f"{mean}\n{self._run_line().replace(' of ', ' of up to ')}"
