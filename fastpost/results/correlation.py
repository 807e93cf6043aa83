"""The result of `correlation`."""

from __future__ import annotations

import csv
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..support.files import cell, replacing
from . import export
from .average import Average
from .base import Result, with_error
from .plots import times as plots

_SHOWN = 20


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class TimeCorrelation(Result):
    """The covariance of an observable with its own value a time t later.

    Attributes:
        t: The lags, from 0 on.
        values: The covariance at each lag, followed by the axes of the observable. The first is
            the variance, so `values / values[0]` is the autocorrelation.
        stderr: The standard error of each, from noise. It leaves out the bias of the step size.
        integral: That of `values` over the lags, by the trapezoidal rule, with its error bar. For
            a velocity it is the coefficient of diffusion. Its `ess` and `rhat` are those of the
            observable itself.
        steps: N, the number of steps after the burn-in.
        h: The step size.
        method: The method's name, or the method itself if it has none.
        kT: The temperature, or NaN for an SDE.
        seed: As given, or as drawn. Passing it as `seed=` repeats the run.
        burn_in: The time that was discarded first.
        rejected: How many trajectories were dropped.
        final: The last position X_N, with a row for each trajectory.
    """

    t: np.ndarray
    values: np.ndarray
    stderr: np.ndarray
    integral: Average
    _labels: tuple[str, ...]

    def _columns(self) -> list[np.ndarray]:
        """`values` and `stderr`, with a row for each value of the observable."""
        return [array.reshape(len(self.t), -1).T for array in (self.values, self.stderr)]

    def _variables(self) -> dict[str, tuple[tuple[str, ...], Any]]:
        axes = export.value_axes(self.values.ndim - 1)
        return {
            "t": (("t",), self.t),
            "covariance": (("t", *axes), self.values),
            "stderr": (("t", *axes), self.stderr),
            "integral": (axes, self.integral.mean),
            "integral_stderr": (axes, self.integral.stderr),
            **({axes[0]: (axes, [*self._labels])} if len(axes) == 1 else {}),
            **super()._variables(),
        }

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a table, with a row for each value of the observable and each lag.

        Text that a spreadsheet could take for a formula gets a leading apostrophe.

        Args:
            path: The file to write.
        """
        with replacing(path) as new, new.open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(["observable", "t", "covariance", "stderr"])
            for label, *columns in zip(self._labels, *self._columns(), strict=True):
                rows = np.column_stack([self.t, *columns]).tolist()
                writer.writerows([cell(label), *row] for row in rows)

    def plot(self, ax: Any = None) -> Any:
        """Plot the covariance of up to ten values, within two standard errors, and return the axes.

        Args:
            ax: The axes to draw on. By default, those of a new figure.
        """
        return plots.covariances(ax, self.t, self._labels, *self._columns())

    def __str__(self) -> str:
        values, stderr = self._columns()
        areas = zip(np.ravel(self.integral.mean), np.ravel(self.integral.stderr), strict=True)
        lines = [
            f"{label}: variance {with_error(values[k, 0], stderr[k, 0])}, integral "
            f"{with_error(*area)}"
            for k, (label, area) in enumerate(zip(self._labels[:_SHOWN], areas, strict=False))
        ]
        lines += [f"... and {len(values) - _SHOWN} more"] * (len(values) > _SHOWN)
        return "\n".join([*lines, f"{len(self.t):,} lags up to {self.t[-1]:g}", self._run_line()])
