"""log(Z_A / Z_B), as a function of the mean shares of a bridge's two end rungs."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ...model.potential import Potential, function_of, values_or_nan
from ...model.transforms.bridge import Rungs
from ...sampling.engine import identity
from ..adapters.mixing import has_mixed
from ..derived.base import Derived
from ..pilots import Pilots
from ..request import Request
from ..search.measurement import Measurement
from ..search.tallied import Tallied
from ..state import Funnel, State
from ..tangent import Tangent
from ..tolerance import Tolerance
from .crossing import Crossing, end_shares_on
from .ends import to_other, to_reference
from .frames import Frame, Free, Shared
from .rungs import link
from .sampled import ADVANTAGE, LEAST_OVERLAP, ExactDraws

_ROUNDING = 1e-13
_APART = "the two densities may barely overlap, so that trajectories seldom pass between them"
_FAR = (
    "V is so far from a normal density that trajectories seldom pass between the two. Give x0 a "
    "row in each well, or split the integral with bounds="
)
_BY_STEPS = "Go by way of potentials that lie between the two, and add up the results"


class LogPartition(Derived):
    """It tunes its two ends, places rungs between them, and then tunes the run on the bridge."""

    sensitivity = 0.01  # A light well changes log Z by no more than its share.
    _frame: Frame
    _rungs: Rungs
    _exact: ExactDraws | None = None  # With these, the runs stay on the potential itself.

    def __init__(self, request: Request, other: Potential | None, asked: Tolerance) -> None:
        super().__init__(function_of(request.base.V, "energy"))
        self._start, self._other, self._asked = request.base.given_x0[0], other, asked
        self._shared = other and Shared(request, other)
        self.why_bent = f"{_APART}. {_BY_STEPS}" if other else _FAR

    def identity(self) -> dict[str, Any]:
        if (W := self._other) is None:
            return {}
        energy = values_or_nan(function_of(W, "energy"), W, self._start).item()
        params = {
            f"parameter {k} of relative_to": identity.value_of(v) for k, v in W.params.items()
        }
        return {**params, "energy of relative_to at x0": f"{energy:.9g}"}

    def _request(self, request: Request) -> Request:
        bridge = self._frame.bridge
        U = bridge.first_end() if self._exact else bridge.potential(self._rungs)
        return end_shares_on(U, self._frame, self._rungs, request)

    def _sample_reference(self, request: Request) -> None:
        assert isinstance(self._frame, Free)
        shares = self._frame.bridge.end_shares(self._rungs)
        self._exact = ExactDraws(self._frame.reference, shares, request.base.seed)

    def _on_first_end(self, state: State, request: Request, points: np.ndarray) -> State:
        """The potential's own state, in the frame's coordinates. Its dynamics stay as they are."""
        request = self._request(request)
        problem = request.base.problem
        problem = problem.moving(state.problem.mobility) if problem.domain else problem
        state = replace(
            state, request=request, problem=problem, u=points, funnel=Funnel(), left_out=0.0
        )
        assert state.window is not None and isinstance(self._frame, Free)
        z = self._frame.reference.problem.from_unbounded(state.window.u)
        window = replace(state.window, problem=request.base.problem, z=z, thinned_from=None)
        return replace(state, observed=window.observe(state.phi), window=None)

    def warm_up(self, request: Request, pilots: Pilots) -> State:
        journal, other, shared, self._exact = pilots.journal, self._other, self._shared, None
        self._frame, ends, states = (
            to_other(request, other, shared, pilots)
            if other and shared
            else to_reference(request, pilots)
        )
        journal.enter("bridge")
        ratio, overlap = link(*ends)
        have_mixed = all(map(has_mixed, states))
        if other or overlap < LEAST_OVERLAP or not have_mixed or states[0].problem.umbrella:
            has_heavy_tails = any(state.heavy_tails for state in states)
            crossing = Crossing(self._frame, request, pilots, has_heavy_tails, self.why_bent)
            state, self._rungs = crossing.warmed_up(ends, have_mixed)
            return state
        journal.note(
            f"V overlaps a normal density by {math.exp(overlap):.0%}, so that is sampled exactly."
        )
        self._rungs = Rungs(np.array([0.0, 1.0]), np.array([ADVANTAGE, -ratio]))
        self._sample_reference(request)
        return self._on_first_end(states[0], request, ends[1].points)

    def choices(self, state: State) -> dict[str, Any]:
        return {
            "shares": self._rungs.shares,
            "g": self._rungs.g,
            "is_sampled": bool(self._exact),
            **self._frame.arrays,
        }

    def restored(self, request: Request, choices: dict[str, Any]) -> Request:
        self._rungs = Rungs(choices["shares"], choices["g"].reshape(choices["shares"].shape))
        V, kT, is_free = request.base.problem.given, request.base.kT, "own centre" in choices
        self._frame = (
            Free.restored(choices, V, self._other, kT)
            if is_free or not self._shared
            else self._shared
        )
        if choices["is_sampled"]:
            self._sample_reference(request)
        return self.posed(self._request(request))

    def posed(self, request: Request) -> Request:
        assert request.phi is not None
        self.phi = request.phi
        return super().posed(request)

    def judged(self, tallied: Tallied, judge: Callable[[Tallied], Measurement]) -> Measurement:
        found = super().judged(tallied, judge)
        if not (self._exact and found.means):
            return found
        self._exact.extend(
            found, float(self._asked.goal(found.mean, 0 * found.mean)[0]), tallied.steps
        )
        return self._exact.with_noise(replace(found, mean=self.values(found.means.mean)))

    def values(self, means: np.ndarray) -> np.ndarray:
        of_first = self._exact.mean if self._exact else means[..., :1]
        weights = self._rungs.g[-1] - self._rungs.g[0]
        return np.log(of_first / means[..., 1:]) - weights + self._frame.log_mass

    def tangent(self, means: np.ndarray, sd: np.ndarray) -> Tangent:
        signs = np.array([[0 if self._exact else 1, -1]])
        return Tangent.through(means, self.values(means), signs / means)

    def parts(self, means: Measurement, tangent: Tangent) -> dict[str, np.ndarray]:
        """For a normal density there is no noise, and only rounding is left."""
        rounding = _ROUNDING * (1 + abs(self._rungs.g).max() + abs(self._frame.log_mass))
        return {name: part + rounding for name, part in super().parts(means, tangent).items()}

    def reported_state(self, state: State) -> None:
        """The tuning of the bridge would suit no potential that users have."""
