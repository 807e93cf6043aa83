"""A function of the means of an observable, as a quantity that a search can measure.

The runs average the observable. Their noise and bias pass through the function's tangent, and what
the tangent misses is a further part of the error. That part is what tells a ratio whose denominator
may be 0, or a quantile in a gap, from one that is known.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ...results.estimate import NONLINEARITY
from ...support.integers import arange
from ..request import Request
from ..search.measurement import Measurement
from ..search.quantities import Mean
from ..search.tallied import Tallied
from ..state import State
from ..tangent import Tangent

_PROBES = 64  # The errors of up to this many trajectories give the directions that are probed.
_REACH = 3.0  # Along any direction, the furthest probe then lies nearly this many stderr out.
_UNFELT = 1e-4  # A well is left only if it moves no mean by over this share of the tolerance in sd.
_LOOSEST = 0.01  # For that purpose, no tolerance counts as looser than this.


def probes_of(means: Measurement) -> np.ndarray:
    """Rows of moves by which the means may be wrong: by noise, by bias, and by what was not seen.

    Each trajectory's own error is a move that has the correlations of the noise.
    """
    count = len(means.deviations)
    noise = means.deviations[:_PROBES] / math.sqrt(count - 1)
    noise *= _REACH / math.sqrt(2 * math.log(len(noise)))
    # Control variates may leave less scatter than the error bar allows for.
    scatter = means.deviations.std(axis=0, ddof=1) / math.sqrt(count)
    unseen = _REACH * np.maximum(means.stderr - 2 * scatter, 0) + means.missed.size
    moves = np.vstack([noise, means.shift, unseen, unseen * (-1.0) ** arange(len(unseen))])
    return np.vstack([moves, -moves])


class Derived(Mean):
    """Its `shape` and `names` are those of the function's values.

    Attributes:
        why_bent: Why the tolerance is not met, if the function is far from its tangent.
        sensitivity: How much more a light well may move its values than it moves a mean.
    """

    why_bent = ""
    sensitivity = 1.0

    @abstractmethod
    def values(self, means: np.ndarray) -> np.ndarray:
        """A row for each row of means. It is NaN where the function has no value."""

    @abstractmethod
    def tangent(self, means: np.ndarray, sd: np.ndarray) -> Tangent:
        """At these means, of values that have this sd."""

    def parts(self, means: Measurement, tangent: Tangent) -> dict[str, np.ndarray]:
        """Those of the error which the tangent does not carry."""
        points = means.mean + probes_of(means)
        misses = abs(self.values(points) - tangent(points))
        return {NONLINEARITY: np.where(np.isnan(misses), np.inf, misses).max(axis=0)}

    def judged(self, tallied: Tallied, judge: Callable[[Tallied], Measurement]) -> Measurement:
        means = judge(tallied)
        if not np.isfinite(means.error).all():
            return means
        tangent = self.tangent(means.mean, means.sd)
        found = judge(tallied.through(tangent))
        return replace(
            found, mean=tangent(means.mean), parts=found.parts | self.parts(means, tangent),
            means=means, tangent=tangent, why_bent=self.why_bent,
        )  # fmt: skip

    def first(self, request: Request) -> Request:
        """Wells are weighed before the function's slopes are known, so only very light ones go."""
        assert request.tolerance is not None
        lightest = _UNFELT * min(request.tolerance.least, _LOOSEST) / self.sensitivity
        return replace(request, lightest=lightest, keeps_window=True)

    def posed(self, request: Request) -> Request:
        return replace(request, phi=self.phi, tangent_at=self.tangent)

    def glimpse(self, state: State) -> dict[str, Any]:
        return {}

    def reported_sd(self, found: Measurement) -> Any:
        return math.nan

    def reported_state(self, state: State) -> State | None:
        """Its control variates are of an observable that users do not have."""
        return replace(state, control=None)
