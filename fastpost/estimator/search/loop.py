"""Tunes a run, and then lowers its h and lengthens it until its error is within the tolerance."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ...results.estimate import Estimate
from ...sampling.diagnostics.examination import Examination
from ...sampling.diagnostics.jumps import LEAST_JUMP
from ...sampling.diagnostics.path import path_warnings
from ...sampling.engine.walk import Walk
from ...support import checks, clock
from ...support.blas import one_thread
from ...support.errors import Interrupted, warn
from ..adapters import mixing
from ..adapters.mixing import has_mixed, obstacle
from ..pilots import Pilots
from ..request import LEAST_TRAJECTORIES, GiveUp, Impossible, Request
from ..schedule import run_schedule
from ..stages import CONTROL, FINISH
from ..start import fitted_to_drift
from ..state import State
from ..tolerance import Tolerance
from ..window import MOST_NUMBERS
from .challengers import CHALLENGERS, Standing
from .checkpoint import Progress, SearchCheckpoint
from .contest import challenge, warm_up
from .coupled import for_search
from .deadline import Deadline
from .exact import runs_from
from .measurement import Done, Longer, Measurement, Restart, Shrink, Verdict, verdict_on
from .quantities import Quantity
from .result import Reading, describe_round, estimate_of
from .runs import Runs

R = TypeVar("R")
_PATIENCE = 2**23  # Unless a time was given, a window may cost this many gradients a trajectory.
_MAX_FAILURES = 8  # Each failure halves the time step. If this many fail, h is not the cause.
# A discontinuity of V below this many kT cannot be told from the quadrature error of ∫∇V·dx.
_FAINTEST_JUMP = 1e-4
_LEAST_DRAWS = 8  # Of each trajectory, at which an observable of very many values is observed.
_LEFT_SHARE = 0.25  # The wells that were left may move a mean by this share of its goal.
_BOUNDS_SHARE = 0.25  # Mass that is cut off at a bound may move a mean by this share of its goal.
# Heating is too brief to turn a molecule's bonds, so what was never seen need not be rare.
_UNREACHED = (
    "the observable has never changed, although it does elsewhere, and a molecule may have wells "
    "that no trajectory has reached; give an umbrella on a variable that leads there"
)


class Search:
    """One call of `estimate`, or of another function that takes a tolerance.

    Args:
        own_warm_up: Takes the trajectories to equilibrium, if the usual warm-up will not do.

    Attributes:
        progress: What a checkpoint holds of it, beside the runs.
        reading: The last measurement, from which the result is made.
    """

    def __init__(
        self, request: Request, quantity: Quantity, tolerance: Tolerance, max_seconds: Any,
        name: str, own_warm_up: Callable[[Request, Pilots], State] | None = None,
    ) -> None:  # fmt: skip
        if request.trajectories < LEAST_TRAJECTORIES:
            remedy = f"give {LEAST_TRAJECTORIES} or more, as their scatter gives the error bar"
            raise checks.refusal("trajectories", request.trajectories, remedy)
        self.deadline = Deadline(max_seconds)
        patience = math.inf if self.deadline.was_given else _PATIENCE
        self.request = quantity.first(replace(request, tolerance=tolerance, patience=patience))
        self.quantity, self.name, self._asked = quantity, name, tolerance
        self._warm_up = own_warm_up or warm_up
        self.pilots = Pilots(request, name, lambda texts: warn(*texts))
        self.journal = self.pilots.journal
        self.checkpoint = SearchCheckpoint(request.base.checkpoint, name, quantity, self.pilots)
        self.progress, self._examined = Progress(), False
        self.reading: Reading | None = None

    @property
    def tolerance(self) -> Tolerance:
        return self.quantity.tolerance(self._asked)

    def run(self, result: Callable[[Estimate], R]) -> R:
        """Tune and measure. `result` makes what the user gets, however that ends."""
        try:
            with np.errstate(all="ignore"), one_thread(), self.checkpoint:
                self.request = self.checkpoint.begin(fitted_to_drift(self.request))
                runs, self.progress = self.checkpoint.resume(self.request)
                self.journal.divergences = self.progress.failures
                with clock.watched(self.deadline.check):
                    self._search(runs or self._runs_from(self._tuned()))
            return result(self._estimate())
        except GiveUp as stop:
            tuning = obstacle(self.journal.state) if self.journal.state else ""
            reason = self.journal.reason(tuning, self.journal.obstacle, str(stop))
            reason = str(stop) if isinstance(stop, Impossible) else reason
            warn(f"the {self.name} has not converged: {reason}")
            return result(self._estimate(reason))
        except KeyboardInterrupt:
            partial = result(self._estimate("it was interrupted"))
            saved = "; the same call resumes it" if self.request.base.checkpoint else ""
            raise Interrupted(f"interrupted before the tolerance was met{saved}", partial) from None
        finally:
            self.pilots.bar.close()

    def _search(self, runs: Runs) -> None:
        while True:
            match self._round(runs):
                case Done():
                    return
                case Longer(growth):
                    assert self.reading is not None
                    runs.lengthen(growth, self.reading.found.mixed)
                case Shrink(factor, reason):
                    self.journal.note(f"Started again at a smaller h, since {reason}.")
                    runs = self._runs_from(runs.shrunk(factor))
                case Restart(state):
                    runs = self._runs_from(state)

    def _round(self, runs: Runs) -> Verdict:
        self.journal.enter("measuring")
        self.checkpoint.track(runs, self.progress)
        with self.deadline.measuring():
            found = runs.measure(self.checkpoint.save_if_due)
        if found is None:
            return self._after_failure(runs, overflowed=not runs.divergence)
        if not np.isfinite((found.means or found).error).all():
            raise GiveUp("the observable is too large for its variance to be computed")
        self.reading = Reading(runs.now, found, runs.steps, runs.burn_steps)
        note = describe_round(self.reading, self.tolerance, self.quantity.names)
        self.journal.note(note, str(runs.lengths.shared))
        self._examine(runs, found)
        if runs.state.control and not found.controlled:
            self.journal.note("Dropped the control variates, which added noise or moved the mean.")
            return Restart(replace(runs.now, control=None))
        if self._left_too_much(runs.state, found):
            self.journal.note("Tuned again, since wells were left for a looser tolerance.")
            return Restart(self._tuned())
        fixed_h = runs.state.h if self.request.step_is_fixed else None
        verdict = verdict_on(found, self.tolerance, fixed_h)
        if isinstance(verdict, Longer) and (new := self.quantity.revised(found, self.tolerance)):
            return Restart(self._revised(runs.now, new))
        if found.diverged and not fixed_h and not isinstance(verdict, Done):
            # Longer runs would only meet more such outliers.
            return self._after_failure(runs, overflowed=False)
        self.journal.obstacle = verdict.obstacle if isinstance(verdict, Longer) else ""
        if not isinstance(verdict, Longer):
            return verdict
        if state := self._winning_challenger(Standing(runs, found, verdict, self.tolerance)):
            return Restart(state)
        self.deadline.give_up_if_hopeless(verdict, found, self.tolerance)
        return verdict

    def _left_too_much(self, state: State, found: Measurement) -> bool:
        """So it is after a checkpoint is resumed with a tighter tolerance. It holds only once."""
        goal, tried = self.tolerance.goal(found.mean, found.sd), self.progress.tried
        if "all wells" in tried or not np.any(
            found.tangent.bound(state.left_out) > _LEFT_SHARE * goal
        ):
            return False
        self.progress = replace(self.progress, tried=(*tried, "all wells"))
        return True

    def _runs_from(self, state: State) -> Runs:
        self.journal.reach(state)
        self.deadline.spent = 0.0
        return runs_from(self.pilots, for_search(state), self.quantity)

    def _after_failure(self, runs: Runs, overflowed: bool) -> Shrink:
        self.progress = replace(self.progress, failures=self.progress.failures + 1)
        fixed, failure = self.request.step_is_fixed, self.pilots.last_failure
        if fixed:
            raise failure() if overflowed else GiveUp(runs.divergence)
        self.journal.divergences += 1
        if self.progress.failures == _MAX_FAILURES:
            if overflowed and getattr(failure(), "reason", "") not in ("diverged", "newton"):
                raise failure()
            raise GiveUp("long runs fail at every step size that was tried")
        return Shrink(2.0, "a trajectory diverged")

    def _examine(self, runs: Runs, found: Measurement) -> None:
        """Check the path and a pilot's draws once. A jump of J kT moves a mean by J/2 of its sd."""
        if found.missed.too_heavy and not self.journal.doubts:
            self.journal.doubt([found.missed.too_heavy])
        if not self._examined and not self.journal.doubts:
            goal = self.tolerance.goal(found.mean, found.sd)
            shares = np.nan_to_num(goal / found.sd, nan=1.0)
            jump = float(np.clip(shares.min(), _FAINTEST_JUMP, LEAST_JUMP))
            settings = replace(runs.run.points[0], steps=runs.steps)
            phi, walk = runs.run.plan.sink.observable, Walk(runs.run, runs.rows)
            pilot, allowed = Examination(settings, phi, walk), _BOUNDS_SHARE * goal
            self.journal.doubt(
                path_warnings(settings, phi, walk, jump=jump)
                or pilot.of_dynamics()
                or (
                    pilot.of_bounds(found.sd, allowed, found.tangent.bound) if found.is_mean else []
                )
            )
        self._examined = True

    def _tuned(self) -> State:
        if not has_mixed(state := self._warm_up(self.request, self.pilots)):
            raise GiveUp("" if self.journal.doubts else "give max_seconds to wait longer")
        return run_schedule(FINISH, self._posed(state, self.quantity.choices(state)), self.pilots)

    def _posed(self, state: State, choices: dict[str, Any]) -> State:
        """With the quantity's own observable, and its values in any window that was kept."""
        self.progress = replace(self.progress, quantity=choices)
        self.quantity.adopt(choices)
        request = replace(self.quantity.posed(state.request), tolerance=self.tolerance)
        window, is_new = state.window, request.phi is not state.request.phi
        state = replace(state, request=replace(request, keeps_window=False), window=None)
        if window and state.phi and is_new:
            draws = max(_LEAST_DRAWS, MOST_NUMBERS // (len(state.u) * state.phi.size))
            observed = replace(window, z=window.z[:, -draws:]).observe(state.phi)
            state = replace(state, observed=observed, left_out=0.0)
        return state

    def _revised(self, state: State, choices: dict[str, Any]) -> State:
        """Control variates are fitted again, to the new observable."""
        self.journal.note(f"Started again, since {self.quantity.why_revised}.")
        assert state.mixing is not None
        state = replace(state, steps=state.mixing.steps, finished=frozenset(), control=None)
        state = mixing.window(self._posed(state, choices), self.pilots)[0]
        return run_schedule(CONTROL, state, self.pilots)

    def _winning_challenger(self, standing: Standing) -> State | None:
        """With any doubt the estimate cannot converge, so none is worth tuning."""
        for name, challenger in CHALLENGERS.items():
            if name not in self.progress.tried and not self.journal.doubts:
                if request := challenger(standing):
                    self.progress = replace(self.progress, tried=(*self.progress.tried, name))
                    if state := challenge(name, request, standing, self.pilots):
                        self._examined = False
                        return state
        return None

    def _estimate(self, stopped: str = "") -> Estimate:
        last = self.reading
        if last and last.found.missed.unreached and last.state.symmetry.hides_wells:
            self.journal.doubt([_UNREACHED])
        reason = "; ".join(filter(None, (*self.journal.doubts, stopped)))
        if stopped:
            self.journal.note(f"Stopped: {stopped}.")
        return estimate_of(self.reading, self.request, self.quantity, self.journal, reason)
