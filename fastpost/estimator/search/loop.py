"""Tunes a run, and then lowers its h and lengthens it until its error is within the tolerance."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ...results.estimate import Estimate
from ...sampling.diagnostics.jumps import LEAST_JUMP
from ...sampling.diagnostics.path import path_warnings
from ...sampling.engine.walk import Walk
from ...support import checks, clock
from ...support.blas import one_thread
from ...support.errors import Interrupted, TrajectoryError, warn
from ..adapters.mixing import has_mixed, obstacle, should_temper
from ..pilots import Pilots
from ..request import GiveUp, Request
from ..schedule import run_schedule
from ..stages import FINISH, WARM_UP
from ..start import first_state
from ..state import State
from ..tolerance import Tolerance
from .challengers import CHALLENGERS, Standing, from_points_of, race, tempered
from .checkpoint import Progress, SearchCheckpoint
from .coupled import CoupledRuns, for_search
from .deadline import Deadline, OutOfTime
from .measurement import Done, Longer, Measurement, Restart, Shrink, Verdict, verdict_on
from .quantities import Quantity
from .result import Reading, describe_round, estimate_of

R = TypeVar("R")
_PATIENCE = 2**23  # Unless a time was given, a window may cost this many gradients a trajectory.
_LEAST_TRAJECTORIES = 4  # Their scatter gives the error bar.
_MAX_FAILURES = 8  # Each failure halves the time step. If this many fail, h is not the cause.
_FAINTEST_JUMP = 1e-4  # A jump of fewer kT than this is lost in integrating the gradient.
# Heating is too brief to turn a molecule's bonds, so what was never seen need not be rare.
_UNREACHED = (
    "the observable has never changed, although it does elsewhere, and a molecule may have wells "
    "that no trajectory has reached; give an umbrella on a variable that leads there"
)


class Search:
    """One call of `estimate`, or of another function that takes a tolerance.

    Attributes:
        progress: What a checkpoint holds of it, beside the runs.
        reading: The last measurement, from which the result is made.
        obstacle: Why the tolerance is not met, if the search were to end here.
    """

    def __init__(
        self, request: Request, quantity: Quantity, tolerance: Tolerance, max_seconds: Any,
        name: str,
    ) -> None:  # fmt: skip
        if request.trajectories < _LEAST_TRAJECTORIES:
            remedy = f"give {_LEAST_TRAJECTORIES} or more, as their scatter gives the error bar"
            raise checks.refusal("trajectories", request.trajectories, remedy)
        self.deadline = Deadline(max_seconds)
        patience = math.inf if self.deadline.was_given else _PATIENCE
        self.request = replace(request, tolerance=tolerance, patience=patience)
        self.quantity, self.tolerance, self.name = quantity, tolerance, name
        self.pilots = Pilots(request, name, lambda texts: warn(*texts))
        self.journal = self.pilots.journal
        self.checkpoint = SearchCheckpoint(request.base.checkpoint, name, quantity, self.pilots)
        self.progress, self.obstacle, self._examined = Progress(), "", False
        self.reading: Reading | None = None

    def run(self, result: Callable[[Estimate], R]) -> R:
        """Tune and measure. `result` makes what the user gets, however that ends."""
        try:
            with np.errstate(all="ignore"), one_thread(), self.checkpoint:
                self.request = self.checkpoint.begin(self.request)
                runs, self.progress = self.checkpoint.resume(self.request)
                with clock.watched(self.deadline.check):
                    self._search(runs or self._runs_from(self._tuned()))
            return result(self._estimate())
        except GiveUp as stop:
            tuning = obstacle(self.journal.state) if self.journal.state else ""
            reason = "; ".join(filter(None, (tuning, self.obstacle, str(stop))))
            warn(f"the {self.name} has not converged: {reason}")
            return result(self._estimate(reason))
        except KeyboardInterrupt:
            partial = result(self._estimate("it was interrupted"))
            saved = "; the same call resumes from the checkpoint" * bool(
                self.request.base.checkpoint
            )
            raise Interrupted(f"interrupted before the tolerance was met{saved}", partial) from None
        finally:
            self.pilots.bar.close()

    def _search(self, runs: CoupledRuns) -> None:
        while True:
            match self._round(runs):
                case Done():
                    return
                case Longer(growth):
                    assert self.reading is not None
                    runs.lengthen(growth, self.reading.found.mixed)
                case Shrink(factor, reason):
                    h = runs.state.h / factor ** (runs.ladder.ratio / 2)
                    self.journal.note(f"Started again at a smaller h, since {reason}.")
                    runs = self._runs_from(runs.now.limited("bias", h))
                case Restart(state):
                    runs = self._runs_from(state)

    def _round(self, runs: CoupledRuns) -> Verdict:
        self.journal.enter("measuring")
        self.checkpoint.track(runs, self.progress)
        if (found := runs.measure(self.checkpoint.save_if_due)) is None:
            return self._after_failure(runs)
        if not np.isfinite(found.error).all():
            raise GiveUp("the observable is too large for its variance to be computed")
        self.reading = Reading(runs.now, found, runs.steps, runs.burn_steps)
        self.journal.note(describe_round(self.reading, self.tolerance), str(runs.lengths.shared))
        self._examine(runs, found)
        if runs.state.control and not found.controlled:
            self.journal.note("Dropped the control variates, which added noise or moved the mean.")
            return Restart(replace(runs.now, control=None))
        fixed_h = runs.state.h if self.request.step_is_fixed else None
        verdict = verdict_on(found, self.tolerance, fixed_h)
        self.obstacle = verdict.obstacle if isinstance(verdict, Longer) else ""
        if not isinstance(verdict, Longer):
            return verdict
        if state := self._winning_challenger(Standing(runs, found, verdict, self.tolerance)):
            return Restart(state)
        self.deadline.give_up_if_hopeless(verdict, found, self.tolerance)
        return verdict

    def _runs_from(self, state: State) -> CoupledRuns:
        self.journal.reach(state)
        self.deadline.start_forecast()
        return CoupledRuns(self.pilots, for_search(state), self.quantity)

    def _after_failure(self, runs: CoupledRuns) -> Shrink:
        self.progress = replace(self.progress, failures=self.progress.failures + 1)
        fixed, failure = self.request.step_is_fixed, self.pilots.last_failure
        if fixed or self.progress.failures == _MAX_FAILURES:
            if fixed or getattr(failure(), "reason", "") not in ("diverged", "newton"):
                raise failure()
            raise GiveUp("long runs fail at every step size that was tried; V may have a funnel")
        return Shrink(2.0, "a trajectory diverged")

    def _examine(self, runs: CoupledRuns, found: Measurement) -> None:
        """Check the path once. A jump of J kT moves a mean by up to J/2 of its sd."""
        if not self._examined and not self.journal.doubts:
            shares = np.nan_to_num(self.tolerance.goal(found.mean, found.sd) / found.sd, nan=1.0)
            jump = float(np.clip(shares.min(), _FAINTEST_JUMP, LEAST_JUMP))
            settings, phi = (
                replace(runs.run.points[0], steps=runs.steps),
                runs.run.plan.sink.observable,
            )
            self.journal.doubt(path_warnings(settings, phi, Walk(runs.run, runs.rows), jump=jump))
        self._examined = True
        if found.unreached and runs.state.symmetry.hides_wells:
            self.journal.doubt([_UNREACHED])

    def _tuned(self) -> State:
        """If trajectories stay in different wells, it tempers, unless that does not help."""
        state = run_schedule(WARM_UP, first_state(self.request), self.pilots)
        if not has_mixed(state) and should_temper(state):
            self.journal.note("The trajectories stay in different wells, so tempering is tried.")
            again = replace(state.redoing("equilibrium"), steps=0)
            hot = self._rival("tempering", replace(again, request=tempered(state.request)))
            self.obstacle = "" if hot else "tempering did not make them mix"
            cold = replace(
                state.redoing("equilibrium"), request=replace(state.request, may_temper=False)
            )
            state = hot or run_schedule(WARM_UP, cold, self.pilots)
        if not has_mixed(state):
            raise GiveUp("give max_seconds to wait longer")
        self.obstacle = ""
        self.progress = replace(self.progress, quantity=self.quantity.choices(state))
        self.quantity.adopt(self.progress.quantity)
        return run_schedule(FINISH, state, self.pilots)

    def _rival(self, name: str, state: State) -> State | None:
        """The state in equilibrium, or None if it does not get there."""
        before, self.journal.prefix = (self.journal.state, self.obstacle), f"{name}: "
        self.obstacle = "; ".join(filter(None, (self.obstacle, f"it had begun {name}")))
        try:
            state = run_schedule(WARM_UP, state, self.pilots)
            good = has_mixed(state) and not getattr(state.learner, "lost_a_well", False)
        except OutOfTime:
            raise
        except (GiveUp, TrajectoryError):  # For one, V may have no density when it is hot.
            good = False
        finally:
            self.journal.prefix, self.journal.state = "", before[0]
        self.obstacle = before[1]
        self.journal.note("" if good else f"Gave up {name}, as the trajectories did not mix.")
        return state if good else None

    def _winning_challenger(self, standing: Standing) -> State | None:
        for name, challenger in CHALLENGERS.items():
            if (
                name in self.progress.tried
                or self.journal.doubts
                or not (request := challenger(standing))
            ):
                continue
            self.progress = replace(self.progress, tried=(*self.progress.tried, name))
            request = replace(from_points_of(request, standing.runs.now), tolerance=self.tolerance)
            if state := self._rival(name, first_state(request)):
                state = run_schedule(FINISH, state, self.pilots)
                wins, note = race(name, state, standing)
                self.journal.enter("rivals")
                self.journal.note(note)
                if wins:
                    self._examined = False
                    return state
            self.journal.reach(standing.runs.state)
        return None

    def _estimate(self, stopped: str = "") -> Estimate:
        reason = "; ".join(filter(None, (*self.journal.doubts, stopped)))
        if stopped:
            self.journal.note(f"Stopped: {stopped}.")
        return estimate_of(self.reading, self.request, self.quantity, self.journal, reason)
