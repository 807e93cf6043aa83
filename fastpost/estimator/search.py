"""Tunes a run, and then lowers its h and lengthens it until bias and noise are small enough."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ..methods.names import name_or_method
from ..results.estimate import Estimate
from ..sampling.diagnostics.averages import variation
from ..sampling.diagnostics.jumps import LEAST_JUMP
from ..sampling.diagnostics.path import path_warnings
from ..sampling.engine.walk import Walk
from ..support import checks, clock
from ..support.blas import one_thread
from ..support.errors import Interrupted, warn
from . import rare
from .bias import CoupledRuns, Ladder, Measurement
from .choices import pace
from .keywords import Request
from .mixing import summary_of
from .pilots import GiveUp, OutOfTime, Pilots
from .quantities import Mean, Quantity
from .rivals import explicit_rival, may_temper, tempered_rival
from .step import STRETCH
from .tolerance import Tolerance
from .tuner import Tuner

R = TypeVar("R")
DEFAULT_SECONDS = 3600.0  # A call that is left alone should end within a working hour.
_PATIENCE = 2**23  # Gradients, in each trajectory, to wait for mixing if no time was given.
_HOPELESS = 4 * DEFAULT_SECONDS  # A forecast is rough, so only so long a one ends the work.
# Seconds. Before them, fixed costs and noise would mislead.
_FORECAST_AFTER, _ZERO_AFTER = 2.0, 20.0
_MAX_FAILURES = 8  # Each at least halves the time of a step. If so many fail, h is not the cause.
_FAINTEST_JUMP = 1e-4  # In kT. A smaller one is lost in the error of integrating the gradient.
_FIRST_TIMES = 64  # Correlation times, which pass the test of mixing.
_LEAST_TRAJECTORIES = 4  # Their scatter gives the error bar.
_TEMPERING_PATIENCE = 2**20  # As `_PATIENCE`. Tempering that needs more does not work.
_LEAST_STEPS = 256  # Fewer would take less time than starting a run does.
_FINEST_GOAL = 1e-6  # In sd. No greater effort goes into control variates for a finer one.
_MEASURING = 40.0  # Steps at the tuned h that an estimate is worth, over variance / tolerance².
_UNSEEN = 3.0  # An event that has not happened in n independent tries has a chance below 3/n.
# The work goes as 1 / (h (goal − bias)²), which is least at a bias of 1/5 to 1/3 of the goal.
_MOST_BIAS, _AIMED_BIAS = 0.4, 0.2
_SHRINK = 1.6, 4.0  # The least and most by which a step's time shrinks at once.
_GROWTH = 1.3, 6.0  # The same for the growth of the runs.
_OVERSHOOT = 1.1  # So that one more extension is usually the last.
# Heating is too brief to turn a molecule's bonds, so what was never seen need not be rare.
_UNREACHED = (
    "the observable has never changed, although it does elsewhere, and a molecule may have wells "
    "that no trajectory has reached; give an umbrella on a variable that leads there"
)


class Search:
    """`best` is the estimate so far. With any `doubts`, it cannot converge."""

    def __init__(
        self, request: Request, quantity: Quantity, tolerance: Tolerance, max_seconds: Any,
        name: str,
    ) -> None:  # fmt: skip
        if request.trajectories < _LEAST_TRAJECTORIES:
            remedy = f"give {_LEAST_TRAJECTORIES} or more, as their scatter gives the error bar"
            raise checks.refusal("trajectories", request.trajectories, remedy)
        self.patient, self.max_seconds = max_seconds is not None, max_seconds or DEFAULT_SECONDS
        if self.patient and max_seconds != math.inf:
            self.max_seconds = checks.real("max_seconds", max_seconds, above=0)
        self.request, self.quantity, self.tolerance = request, quantity, tolerance
        self.name, self._began = name, clock.now()
        self.tuner = Tuner(request, Pilots(request.base, f"fastpost {name}"), self.doubt)
        self.has_tempered = False  # Or has tried to.
        self.doubts: list[str] = []
        self.note = ""  # Why the tolerance is not met, if it were to end here.
        self.failures, self.examined = 0, False
        self.best: Estimate | None = None
        self.slowest = math.nan  # The longest correlation time, in the time of the dynamics.

    @property
    def seconds(self) -> float:
        """Compilation is not counted."""
        return clock.now() - self._began

    def stop_if_late(self) -> None:
        if self.seconds > self.max_seconds:
            raise OutOfTime(f"it ran out of time, at max_seconds={self.max_seconds:g}")

    def doubt(self, texts: list[str]) -> None:
        """Warn at once, as the rest may take an hour."""
        warn(*(text for text in texts if text not in self.doubts))
        self.doubts = list(dict.fromkeys(self.doubts + texts))

    def _estimate(self, numbers: dict[str, Any], **run: Any) -> Estimate:
        base, shape = self.request.base, self.quantity.shape
        arrays = {
            name: (v + np.zeros(math.prod(shape))).reshape(shape) for name, v in numbers.items()
        }
        run |= {name: array if shape else float(array) for name, array in arrays.items()}
        return Estimate(converged=False, reason="", kT=base.kT, seed=base.seed, **run)

    def _from_tuning(self) -> Estimate:
        """All that is known before the bias has been measured: the last window, if there is one."""
        window, values = self.tuner.window, self.tuner.values
        settings = window.settings if window else replace(self.request.base, h=math.nan, steps=0)
        numbers: dict[str, Any] = dict.fromkeys(("mean", "stderr", "sd"), math.nan)
        if window and values.size and isinstance(self.quantity, Mean):
            mean, sd = window.moments(values)
            numbers = {
                "mean": mean,
                "stderr": summary_of(window.residuals(values)).stderr,
                "sd": sd,
            }
        return self._estimate(
            numbers | {"bias": math.nan, "error": math.inf}, method=name_or_method(settings.method),
            h=settings.h, burn_in=0.0, steps=settings.steps, trajectories=settings.trajectories,
        )  # fmt: skip

    def _record(self, runs: CoupledRuns, found: Measurement) -> None:
        # A learned mobility is scaled to be 1 at the least, so that h also suits a run without it.
        mobility = runs.choices.problem.mobility if self.request.mobility_is_open else None
        least, greatest = mobility.extremes if mobility else (1.0, 1.0)
        choices = replace(runs.choices, method=runs.run.plan.method)
        tuning = self.tuner.tuning(choices, least * choices.h)
        numbers = {name: getattr(found, name) for name in ("mean", "stderr", "bias", "sd")}
        self.best = self._estimate(
            numbers | {"error": found.bias + found.noise}, tuning=tuning, steps=runs.steps,
            burn_in=runs.burn_steps * tuning["h"] * greatest / least,
            **{name: tuning[name] for name in ("method", "h", "trajectories")},
        )  # fmt: skip

    def _result(self, stopped: str = "") -> Estimate:
        reason = "; ".join(filter(None, (*self.doubts, stopped)))
        return replace(self.best or self._from_tuning(), converged=not reason, reason=reason)

    def run(self, result: Callable[[Estimate], R]) -> R:
        """Tune and measure. `result` makes what the user gets, however that ends."""
        try:
            with np.errstate(all="ignore"), one_thread(), clock.watched(self.stop_if_late):
                self._tune()
                self._measure()
            return result(self._result())
        except GiveUp as stop:
            reason = "; ".join(filter(None, (self.tuner.note, self.note, str(stop))))
            warn(f"the {self.name} has not converged: {reason}")
            return result(self._result(reason))
        except KeyboardInterrupt:
            partial = result(self._result("it was interrupted"))
            raise Interrupted("interrupted before the tolerance was met", partial) from None
        finally:
            self.tuner.pilots.bar.close()

    def _tempered(self) -> Tuner | None:
        before, self.note, self.has_tempered = self.note, "it had begun to temper", True
        rival = tempered_rival(self.tuner, _TEMPERING_PATIENCE / self.tuner.choices.gradients)
        self.note = before
        return rival

    def _mixes(self) -> bool:
        """By tempering, if trajectories are trapped and that helps."""
        tuner, tempers = self.tuner, may_temper(self.tuner)
        patience = math.inf if self.patient else _PATIENCE / tuner.choices.gradients
        if tuner.equilibrate(patience, until_trapped=tempers):
            return True
        if not (tempers and tuner.trapped):
            return False
        if rival := self._tempered():
            self.tuner = rival
            return True
        self.note = "tempering did not make them mix"
        return tuner.equilibrate(patience)

    def _tune(self) -> None:
        self.tuner.start()
        if not self._mixes():
            raise GiveUp("give max_seconds to wait longer")
        self.note = ""
        self._finish_tuning()

    def _finish_tuning(self) -> None:
        def demand(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
            goal = np.maximum(self.tolerance.goal(mean, sd), _FINEST_GOAL * sd)
            return np.where(goal > 0, _MEASURING / goal**2, 0.0)

        self.quantity.prepare(self.tuner)
        self.tuner.add_control(demand)
        self.tuner.fill()
        self.tuner.keep_given_step()

    def _measure(self) -> None:
        """Lower h while the bias is clearly too large, and else lengthen the runs."""
        tuner, given = self.tuner, self.request.method
        choices = tuner.choices
        fixed = self.request.h is not None and not self.request.mobility_is_open
        tau = tuner.tau * pace(choices.method, choices.h)
        self.slowest = tuner.slowest * pace(choices.method, choices.h)
        ladder = Ladder.of(choices.method)
        h = choices.h if fixed else STRETCH * choices.h / ladder.ratio**2
        while True:
            choices = choices.at(h)
            choices.method = given or choices.method
            steps = tau / pace(choices.method, h)
            runs = CoupledRuns(tuner.pilots, choices, self.quantity, fixed, steps)
            shrink = self._lengthen(runs, max(_LEAST_STEPS, _FIRST_TIMES * steps), fixed)
            if shrink is None:
                return
            choices, h = runs.choices, h / shrink ** (ladder.ratio / 2)
            if self.tuner is tuner and not fixed:
                self.tuner = explicit_rival(tuner, h) or tuner
            if self.tuner is not tuner:
                self.examined = self.examined and not self.tuner.choices.problem.umbrella
                self._finish_tuning()
                return self._measure()

    def _examine(self, runs: CoupledRuns, found: Measurement) -> None:
        """Check the path once. A jump of J kT moves a mean by up to J/2 of its deviation."""
        if not self.examined and not self.doubts:
            shares = np.nan_to_num(self.tolerance.goal(found.mean, found.sd) / found.sd, nan=1.0)
            jump = float(np.clip(shares.min(), _FAINTEST_JUMP, LEAST_JUMP))
            settings = replace(runs.run.points[0], steps=runs.steps)
            phi = runs.run.plan.sink.observable
            self.doubt(path_warnings(settings, phi, Walk(runs.run, runs.rows), jump=jump))
        self.examined = True

    def _with_unseen(self, runs: CoupledRuns, found: Measurement) -> Measurement:
        """Add what a region could contribute that is too rare to have been seen.

        Control variates may leave no noise at all where they were fitted, and know nothing of it.
        """
        unseen = _UNSEEN * found.sd / found.draws
        if (still := found.sd == 0).any():
            choices = runs.choices
            tries = len(choices.u) * runs.steps * pace(choices.method, choices.h) / self.slowest
            wide = replace(
                runs.run.points[0], h=choices.h * self.slowest / pace(choices.method, choices.h)
            )
            change = variation(choices.problem.mobile(self.quantity.phi), wide)
            if change[still].any() and choices.particles and not choices.in_box:
                self.doubt([_UNREACHED])
            unseen = np.where(still, _UNSEEN * change / tries, unseen)
        return replace(found, noise=np.hypot(found.noise, unseen))

    def _lengthen(self, runs: CoupledRuns, steps: float, fixed: bool) -> float | None:
        """Gives the factor by which a step's time must shrink, or None when it is done.

        It may also put a rival in the tuner's place, for which the measuring starts again.
        """
        began, tolerance = self.seconds, self.tolerance
        while found := runs.extend(steps):
            found = self._with_unseen(runs, found)
            error = found.bias + found.noise
            if not np.isfinite(error).all():
                raise GiveUp("the observable is too large for its variance to be computed")
            self._record(runs, found)
            self._examine(runs, found)
            if runs.choices.control and not found.controlled:
                runs.choices.control = None
                return 1.0
            goal = tolerance.goal(np.maximum(abs(found.mean) - error, 0), found.sd)
            if found.mixed and (error <= goal).all():
                return None
            still = (found.sd == 0) & (error > goal) & (tolerance.absolute == 0)
            self.note = "the observable has never changed, so give tol" * bool(still.any())
            self.note = "a few huge weights dominate" if found.few_weights else self.note
            if (found.trapped > goal).any():
                self.note = "the trajectories have not mixed, but stay in wells of different means"
            # A value that has never changed has no scale yet, so the runs grow until it does.
            goal = tolerance.goal(np.maximum(abs(found.mean), found.noise), found.sd)
            goal = np.where(goal > 0, goal, np.maximum(error, 1e-300) / _GROWTH[1])
            excess = (found.least_bias / goal).max()
            if fixed and excess > 1 and found.mixed:
                raise GiveUp(
                    f"the bias of h={runs.choices.h:g} is over the tolerance; give a smaller h, or "
                    "leave it out"
                )
            if excess > _MOST_BIAS and found.mixed and not fixed:
                return float(np.clip(math.sqrt(excess / _AIMED_BIAS), *_SHRINK))
            # A particle that a coarse step throws lands in the box again, so that run goes on.
            if runs.choices.in_box and not fixed and (found.bias > found.sd)[found.sd > 0].any():
                return _SHRINK[0]
            # The rest of the bias may be noise, and to plan for it would overshoot.
            room = goal - np.minimum(found.least_bias, goal / 2)
            growth = _OVERSHOOT * float(((found.noise / room) ** 2).max())
            if rival := self._rival_for_rare_event(runs, found, goal, growth):
                self.tuner = rival
                return 1.0
            self._stop_if_hopeless(self.seconds - began, growth, found.mean, error)
            left = runs.rebalance(growth) if found.mixed else max(growth, 2)
            steps = runs.steps * min(max(left, 1 if left < growth else _GROWTH[0]), _GROWTH[1])
        self.failures += 1
        if self.failures == _MAX_FAILURES or fixed:
            failure = self.tuner.pilots.last_failure()
            if fixed or getattr(failure, "reason", "") not in ("diverged", "newton"):
                raise failure
            raise GiveUp("long runs fail at every step size that was tried; V may have a funnel")
        runs.choices.u = self.tuner.choices.u  # One may have been thrown before it failed.
        return 2.0

    def _rival_for_rare_event(
        self, runs: CoupledRuns, found: Measurement, goal: np.ndarray, growth: float
    ) -> Tuner | None:
        k = int((found.noise / goal).argmax())
        if self.has_tempered or not rare.worth_a_try(self.tuner, runs, found, k, growth):
            return None
        rival = self._tempered()
        return rival if rival and rare.pays(rival, self.tuner, runs, found, k) else None

    def _stop_if_hopeless(self, spent: float, growth: float, mean: Any, error: Any) -> None:
        if self.patient or spent < _FORECAST_AFTER:
            return
        if spent * growth > _HOPELESS:
            raise GiveUp(
                f"it would take about {spent * growth / 3600:.2g} hours; give a larger tolerance, "
                "or max_seconds to go on regardless"
            )
        if spent > _ZERO_AFTER and self.note:
            raise GiveUp("or give max_seconds to wait longer")
        if spent > _ZERO_AFTER and (self.tolerance.only_relative & (abs(mean) < error)).any():
            raise GiveUp("the mean cannot be told from 0, where rtol is never met; give tol")
