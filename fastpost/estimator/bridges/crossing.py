"""The warm-up of a run that crosses a bridge: it places the rungs and corrects their weights."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...model.potential import Potential
from ...model.transforms.bridge import Rungs
from ...model.transforms.problem import Problem
from ..adapters.mixing import has_mixed
from ..pilots import Pilots
from ..request import GiveUp, Request
from ..schedule import run_schedule
from ..search.contest import to_equilibrium
from ..stages import WARM_UP
from ..start import first_state
from ..state import Funnel, State
from .frames import Frame
from .rungs import Rung, evened, placed

_RUNG_PATIENCE = 2**9  # A rung's pilot need only show roughly where its density lies.
_MOST_CORRECTIONS = 12


def end_shares_on(U: Potential, frame: Frame, rungs: Rungs, request: Request) -> Request:
    """A request for the mean shares of the two end rungs, in a run on U."""
    request = frame.request_on(U, request)
    return replace(request, phi=request.base.problem.of_user(frame.bridge.end_shares(rungs)))


@dataclass(frozen=True)
class Crossing:
    frame: Frame
    request: Request
    pilots: Pilots
    has_heavy_tails: bool
    obstacle: str  # What users are told if trajectories do not cross.

    def _request(self, rungs: Rungs) -> Request:
        return end_shares_on(self.frame.bridge.potential(rungs), self.frame, rungs, self.request)

    def _started(self, request: Request, points: np.ndarray) -> State:
        """The wells are known from the ends, so no more are looked for."""
        u = request.base.problem.to_free(points)
        state = first_state(replace(request, base=replace(request.base, x0=u, trajectories=len(u))))
        return replace(state, finished=frozenset({"other wells"}), heavy_tails=self.has_heavy_tails)

    def _rung(self, share: float, points: np.ndarray) -> Rung:
        """From a pilot on that rung alone."""
        request = self._request(Rungs(np.array([share]), np.zeros(1)))
        problem = Problem.of(request.base.problem.given, request.base.kT)
        request = replace(
            request, base=replace(request.base, problem=problem), phi=None, variable=None,
            patience=_RUNG_PATIENCE, may_temper=False,
        )  # fmt: skip
        with self.pilots.journal.aside():
            state = run_schedule(WARM_UP, self._started(request, points), self.pilots)
        assert state.window is not None
        x = state.problem.moving(None).to_user
        return self.frame.rung(share, x(state.window.u), x(state.u))

    def _evened(self, state: State, rungs: Rungs) -> Rungs | None:
        assert state.window is not None
        energies = state.window.of_user(self.frame.bridge.energies) / state.kT
        return evened(rungs, energies, state.window.log_weights)

    def _moved(self, state: State, rungs: Rungs) -> State:
        """Onto the bridge with these rungs, with all that has been learned."""
        own, old = self._request(rungs), state.problem
        base = replace(state.request.base, problem=own.base.problem)
        problem = Problem.of(own.base.problem.given, state.kT, None, old.umbrella, old.rescaling)
        return replace(
            state.redoing("equilibrium"), request=replace(state.request, base=base, phi=own.phi),
            problem=problem.moving(old.mobility), funnel=Funnel(),
        )  # fmt: skip

    def warmed_up(self, ends: tuple[Rung, Rung], have_mixed: bool) -> tuple[State, Rungs]:
        """Half of the trajectories start at each end, so they disagree unless they cross."""
        journal = self.pilots.journal
        journal.obstacle = self.obstacle
        rungs, overlap = placed(ends, self._rung)
        journal.note(
            f"Joined the two densities by {len(rungs.g)} rungs. Neighbours overlap by "
            f"{overlap:.0%} or more."
        )
        # Where an end has not mixed, each of its trajectories may stand for a well.
        stride = 2 if have_mixed else 1
        points = np.stack([end.points[::stride] for end in ends], axis=1)
        state = self._started(self._request(rungs), points.reshape(-1, points.shape[2]))
        for _ in range(_MOST_CORRECTIONS):
            journal.obstacle = self.obstacle
            if not has_mixed(state := to_equilibrium(state, self.pilots)):
                journal.obstacle = self.obstacle
                return state, rungs
            if (better := self._evened(state, rungs)) is None:
                return state, rungs
            journal.note("Corrected the weights of the rungs, as some were seldom visited.")
            state, rungs = self._moved(state, better), better
        raise GiveUp(self.obstacle)
