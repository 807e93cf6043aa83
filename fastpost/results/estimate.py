"""The result of `estimate`, `quantiles`, `response` and `log_partition`."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..methods.base import Method
from ..support.names import Names
from ..support.seeds import Seed, seed_label
from .base import at_temperature, with_error
from .named import NamedValues
from .tables import Table, shown_entries, to_third_digit
from .tuning import NO_EXPLANATION, Tuning

_LEGEND = "error bounds the bias and noise of each {}, at 95%"
NONLINEARITY = "nonlinearity"  # The part of the error that a function's tangent misses.
_USUAL = "noise", "stderr", "bias", "unseen"  # These are printed even where they are 0.


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Estimate(NamedValues):
    """An average or a function of averages, with a bound on its whole error.

    `float(estimate)` gives `mean`. The first four members and `sd` are floats, or arrays if there
    are several values. Where those have names, `estimate["theta"]` is the estimate of one array or
    entry, in its shape.

    Attributes:
        mean: The average of the observable, or whatever else was asked for.
        stderr: The standard error of `mean`, from noise.
        bias: The estimated size of the error from the step size. With `HMC` it is 0, unless steps
            have diverged.
        error: A 95% bound on the whole error, which is the sum of `parts`. It is inf if nothing is
            known of the bias.
        converged: Whether `error` is within the tolerance, with no warning of any doubt.
        reason: Why it has not converged, or "" if it has.
        method: The method of the run that gave `mean`.
        h: That run's step size. Unless you gave h or a mobility, it suits a run without one too.
        kT: The temperature, or NaN for an SDE.
        burn_in: The time that the run discarded first. Where a mobility was learned, it is the
            longer time that a run without that would need.
        steps: The number of steps in each of its trajectories.
        trajectories: Their number.
        seed: As given, or as drawn.
        sd: The standard deviation of the observable, without any control variates. It is a rough
            scale with no error bar: use `combine` for a variance. It is NaN for `combine`,
            `response` and `log_partition`.
        tuning: The keywords of that run, with its last points as `x0`. It is None if tuning had
            not ended, and for `log_partition`.
        parts: The terms that add up to `error`, by name. "noise" bounds the noise of `mean` and of
            `bias`, "bias" is `bias`, and "unseen" allows for events too rare to have been seen.
            "wells" allows for wells that were left as too light, and for trajectories that stay in
            wells with different means. A function of averages also has "nonlinearity", for what
            its tangent misses. Quantiles have "interpolation", and a response "differences".
    """

    mean: Any
    stderr: Any
    bias: Any
    error: Any
    converged: bool
    reason: str
    method: str | Method
    h: float
    kT: float
    burn_in: float
    steps: int
    trajectories: int
    seed: Seed
    sd: Any = math.nan
    tuning: Tuning | None = None
    parts: dict[str, Any] = field(default_factory=dict)
    _explanation: str = ""
    _names: Names | None = None
    _batches: np.ndarray | None = None  # Means of stretches of the run, along a first axis.
    _by_value = "mean", "stderr", "bias", "error", "sd", "parts", "_batches"

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Releases before 0.3.0 knew the error only as the bias and all the rest."""
        vars(self).update(state)
        if "parts" not in state:
            bias = np.nan_to_num(self.bias)[()]
            vars(self)["parts"] = {"noise": self.error - bias, "bias": bias}

    @property
    def covariance(self) -> Any:
        """That of the noise of `mean`, with the shape of `mean` twice. It leaves out the bias.

        Its diagonal is `stderr` squared. The correlations come from up to 8 stretches of each
        trajectory, so they are good to about 0.06, and its rank is below the number of those. They
        are NaN if no run was measured, and in a result from before release 0.3.0.
        """
        stderr, shape = np.ravel(self.stderr), np.shape(self.mean)
        correlations = np.full((len(stderr), len(stderr)), np.nan)
        if self._batches is not None:
            rows = (self._batches - self._batches[0]).reshape(len(self._batches), -1)
            rows = rows - rows.mean(axis=0)
            rows /= np.where(lengths := np.linalg.norm(rows, axis=0), lengths, 1.0)
            correlations = rows.T @ rows
        np.fill_diagonal(correlations, 1.0)
        found = (correlations * np.outer(stderr, stderr)).reshape(shape * 2)
        return found if shape else float(found)

    def explain(self) -> str:
        """Each decision in order, with its measured reason, and the time that each phase took."""
        return self._explanation or NO_EXPLANATION

    def __float__(self) -> float:
        return float(np.asarray(self.mean).item())

    def _table(self) -> Table:
        mean, error, sd = map(np.ravel, np.broadcast_arrays(self.mean, self.error, self.sd))
        names = self._names or Names({"observable": np.shape(self.mean)})
        shown, more = shown_entries(names)
        rows = [
            [
                names.label(k),
                *with_error(mean[k], error[k]).split(" ± "),
                *to_third_digit([sd[k]], sd[k]),
            ]
            for k in shown
        ]
        header = ["", "mean", "error", "sd"]
        if NONLINEARITY in self.parts:
            header, rows = ["", "value", "error"], [row[:3] for row in rows]
        return Table([header, *rows], [*more, _LEGEND.format(header[1]), *closing_lines(self)])

    def _repr_html_(self) -> str:
        return self._table().html()

    def __str__(self) -> str:
        if self._names:
            return str(self._table())
        # A result from before 0.3.0 prints as it did then.
        terms = self.parts if self._explanation else {"stderr": self.stderr, "bias": self.bias}
        columns = {name: np.ravel(values) for name, values in terms.items()}
        lines = []
        for k, (mean, error) in enumerate(
            zip(*map(np.ravel, (self.mean, self.error)), strict=True)
        ):
            shown = (f"{name} {v[k]:.2g}" for name, v in columns.items() if v[k] or name in _USUAL)
            lines.append(f"{with_error(mean, error)} at 95% ({', '.join(shown)})")
        return "\n".join(lines + closing_lines(self))

    __repr__ = __str__


def closing_lines(result: Any) -> list[str]:
    """How a result that was computed to a tolerance came about."""
    tuning = result.tuning or {}
    mobile = bool(np.any(tuning.get("mobility", 1) != 1))
    lines = [
        f"{result.method}, h={result.h:.3g}{' with a mobility' * mobile}"
        f"{at_temperature(result.kT)}, "
        f"{result.trajectories} trajectories of {result.steps:,} steps, "
        f"seed {seed_label(result.seed)}"
    ]
    if umbrella := tuning.get("umbrella"):
        how = "tempered run:" if umbrella.hottest else "run under an umbrella"
        lines.append(f"reweighted from a {how} {umbrella}")
    return lines + [f"not converged: {result.reason}"] * (not result.converged)
