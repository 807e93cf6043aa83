"""The result of `time_average` and `ensemble_average`."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..support import checks
from ..support.names import Names
from . import export
from .base import Result, with_error
from .named import NamedValues
from .tables import Table, shown_entries


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Average(Result, NamedValues):
    """An average, with its error bar. `float(average)` gives the mean.

    The first four members are floats, or arrays if the observable has several values.
    Where those have names, `average["theta"]` is the average of one array or entry, in its shape.

    Attributes:
        mean: The average of the observable.
        stderr: The standard error of `mean`, from noise. It leaves out the bias of the step size.
        ess: The effective sample size: how many independent draws would give this `stderr`.
        rhat: Near 1 if the trajectories, and their halves, agree. NaN for an ensemble.
        per_trajectory: Each trajectory's own mean.
        steps: N, the number of steps after the burn-in.
        h: The step size.
        method: The method's name, or the method itself if it has none.
        kT: The temperature, or NaN for an SDE.
        seed: As given, or as drawn. Passing it as `seed=` repeats the run.
        burn_in: The time that was discarded first.
        rejected: How many trajectories were dropped. Their rows hold NaN.
        final: The last position X_N, with a row for each trajectory.
    """

    mean: Any
    stderr: Any
    ess: Any
    rhat: Any
    per_trajectory: np.ndarray
    _freedom: Any = field(default=math.inf)
    _names: Names | None = None
    _by_value = "mean", "stderr", "ess", "rhat", "per_trajectory", "_freedom"

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The two ends of a confidence interval for the mean, by Student's distribution.

        Args:
            level: The confidence, between 0 and 1.
        """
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
            **({axes[0]: (axes, [*self.names])} if self._names and len(axes) == 1 else {}),
            **super()._variables(),
        }

    def __float__(self) -> float:
        if np.size(self.mean) != 1:
            raise TypeError(f"this average has {np.size(self.mean)} values; take one from its mean")
        return float(np.ravel(self.mean)[0])

    def __str__(self) -> str:
        pairs = list(zip(np.ravel(self.mean), np.ravel(self.stderr), strict=True))
        if names := self._names:
            shown, more = shown_entries(names)
            rows = ([names.label(k), *with_error(*pairs[k]).split(" ± ")] for k in shown)
            lines = [str(Table([["", "mean", "stderr"], *rows], more))]
        else:
            lines = [with_error(*pair) for pair in pairs[:20]]
            lines += [f"... and {len(pairs) - 20} more"] * (len(pairs) > 20)
        rhat = f", rhat {np.max(self.rhat):.3f}" * bool(np.isfinite(self.rhat).all())
        ess = format(np.min(self.ess), ".2g" if np.min(self.ess) > 1e12 else ",.0f")
        return "\n".join([*lines, f"{self._run_line()}, ess {ess}{rhat}"])


def make_average(shape: tuple[int, ...], flat: dict[str, np.ndarray], **members: Any) -> Average:
    """`flat` has `mean`, `stderr`, `ess`, `rhat` and the degrees of `freedom` of `stderr`."""
    shaped: Any = {name: v.reshape(shape) if shape else float(v[0]) for name, v in flat.items()}
    return Average(_freedom=shaped.pop("freedom"), **shaped, **members)
