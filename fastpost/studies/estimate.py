"""An average to a tolerance, with the method, the step size and the length chosen by itself."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import checks, clock
from ..diagnostics.averages import variation
from ..diagnostics.confinement import escape_warnings
from ..diagnostics.error_bars import Summary, summarise
from ..diagnostics.jumps import LEAST_JUMP
from ..diagnostics.mixing import MAX_RHAT
from ..diagnostics.path import path_warnings
from ..diagnostics.start import check_functions, check_matrix, check_start
from ..engine.sinks import SumSink
from ..engine.walk import Walk
from ..errors import Interrupted, warn
from ..integers import arange
from ..methods.base import Method
from ..methods.names import name_or_method, resolve
from ..model.potential import Potential, check_potential
from ..results.estimate import Estimate
from ..runs.keywords import check_keywords
from ..seeds import Seed
from ..tracing.function import Function
from ..tracing.pipeline import Joined
from .bias import CoupledRuns
from .probe import Probe, probe
from .trials import GiveUp, Trials

TRAJECTORIES = 32
DEFAULT_SECONDS = 3600.0
_WATCHED = 8  # Coordinates that must mix, besides the observable.
_PATIENCE = 2**23  # Gradients, in each trajectory, to wait for mixing if no time was given.
_MAX_FAILURES = 8
_FAINTEST_JUMP = 1e-4  # In kT.


class _Search:
    """`best` is the estimate so far. With any `doubts`, it cannot converge."""

    def __init__(
        self, trials: Trials, phi: Function, tol: float, rtol: float, patient: bool
    ) -> None:
        self.trials, self.phi, self.tol, self.rtol, self.patient = trials, phi, tol, rtol, patient
        self.failures, self.note, self.slowest = 0, "", math.inf
        self.doubts: list[str] = []
        nothing = np.full(phi.size, math.nan)
        self.record(trials.base.method, math.nan, 0.0, 0, nothing, nothing)

    def record(
        self, method: Method, h: float, burn_in: float, steps: int, mean: np.ndarray,
        stderr: np.ndarray, bias: Any = math.nan, error: Any = math.inf,
    ) -> None:  # fmt: skip
        base, shape = self.trials.base, self.phi.shape
        numbers = {"mean": mean, "stderr": stderr, "bias": bias, "error": error}
        arrays = {name: (v + np.zeros_like(mean)).reshape(shape) for name, v in numbers.items()}
        self.best = Estimate(
            **{name: array if shape else float(array) for name, array in arrays.items()},
            converged=False, reason="", method=name_or_method(method), h=h, kT=base.kT,
            burn_in=burn_in, steps=steps, trajectories=base.trajectories, seed=base.seed,
        )  # fmt: skip

    def doubt(self, texts: list[str]) -> None:
        """Warn at once, as the rest may take an hour."""
        warn(*(text for text in texts if text not in self.doubts))
        self.doubts = list(dict.fromkeys(self.doubts + texts))

    def result(self, stopped: str = "") -> Estimate:
        reason = "; ".join(filter(None, (*self.doubts, stopped)))
        return replace(self.best, converged=not reason, reason=reason)

    def failed(self) -> None:
        self.failures += 1
        if self.failures == _MAX_FAILURES:
            raise self.trials.last_failure()

    def least_jump(self, summary: Summary) -> float:
        """A jump of J kT moves a mean by up to J/2 of its standard deviation."""
        goal = np.maximum(self.tol, self.rtol * abs(summary.mean))
        shares = (goal / (summary.stderr * np.sqrt(summary.ess)))[: self.phi.size]
        return float(np.clip(np.nan_to_num(shares, nan=1.0).min(), _FAINTEST_JUMP, LEAST_JUMP))

    def equilibrate(self, found: Probe) -> float:
        """Run until the trajectories have forgotten their starts. Gives the correlation time."""
        base, size, steps = self.trials.base, self.phi.size, 1024
        self.note = found.note
        watched = np.unique(np.linspace(0, base.V.dim - 1, _WATCHED).astype(np.int64))
        both = Joined([self.phi, base.problem.observable(_coordinates(watched), base.x0[0])])
        while True:
            h, sink = found.h / 2, SumSink(both, len(found.x))
            done = self.trials.pilot(sink, method=found.method, h=h, x0=found.x, steps=steps)
            if done is None:
                self.failed()
                found.h /= 2
                continue
            run, end = done
            found.x, summary = run.plan.positions(end.rows), summarise(end.tally)
            self.record(found.method, h, 0.0, steps, summary.mean[:size], summary.stderr[:size])
            times = np.where(summary.stderr > 0, summary.ess / len(found.x), math.inf)
            if times.min() >= 16 and summary.rhat.max() <= MAX_RHAT:
                if not self.doubts:
                    walk, jump = Walk(run, end.rows), self.least_jump(summary)
                    self.doubt(path_warnings(run.points[0], self.phi, walk, jump=jump))
                self.note = found.note
                self.slowest = float(steps * h / min(times.min(), steps))
                return float(steps * h / min(times[:size].min(), steps))
            k = int(summary.rhat.argmax())
            which = "the observable" if k < size else f"x{watched[(k - size) % len(watched)] + 1}"
            self.note = (
                f"the trajectories have not mixed: after a time of {steps * h:.3g}, rhat is "
                f"{summary.rhat[k]:.3g} for {which}. V may have deep wells, or a free "
                "direction, such as an angle that needs periodic="
            ) + f", or {found.note}" * bool(found.note)
            cost = 8 if found.method.implicit else getattr(run.plan.method, "stages", 1)
            if not self.patient and steps * cost >= _PATIENCE:
                raise GiveUp("give max_seconds to wait longer")
            steps *= 4 if times.min() < 4 and steps < 2**18 else 2

    def refine(self, found: Probe, tau: float) -> None:
        """Lower h while the bias is clearly too large, and else lengthen the runs."""
        h, x, time = found.h / 4, found.x, 64 * tau
        while True:
            runs = CoupledRuns(self.trials, self.phi, found.method, h, x, 8 * tau)
            shrink = self.lengthen(runs, max(1024, time / h))
            if shrink is None:
                return
            h, x = h / shrink, runs.x

    def lengthen(self, runs: CoupledRuns, steps: float) -> float | None:
        """Lengthen the runs. Gives the factor by which h must shrink, or None when it is done."""
        began = self.trials.seconds
        while found := runs.extend(steps):
            if (still := found.stderr == 0).any():
                # An event that has not happened in n independent tries has a chance below 3/n.
                tries = len(runs.x) * runs.steps * runs.h / self.slowest
                change = variation(self.phi, replace(self.trials.base, h=self.slowest))
                found = replace(found, noise=np.where(still, 3 * change / tries, found.noise))
            error = found.bias + found.noise
            if not np.isfinite(error).all():
                raise GiveUp("the observable is too large for its variance to be computed")
            numbers = found.mean, found.stderr, found.bias, error
            self.record(runs.method, runs.h, runs.burn_in, runs.steps, *numbers)
            goal = np.maximum(self.tol, self.rtol * np.maximum(abs(found.mean) - error, 0))
            if found.mixed and (error <= goal).all():
                return None
            goal = np.maximum(goal, self.rtol * np.maximum(abs(found.mean), found.noise))
            goal = np.maximum(goal, 1e-300)
            # The work goes as 1 / (h (goal − bias)²), which is least at a bias of 1/5 to 1/3.
            excess = (found.least_bias / (0.4 * goal)).max()
            if excess > 1 and found.mixed:
                return float(np.clip(1.4 * math.sqrt(excess), 1.6, 4))
            room = goal - np.minimum(found.bias, 0.5 * goal)
            growth = 1.1 * float(((found.noise / room) ** 2).max())
            self.stop_if_hopeless(self.trials.seconds - began, growth, found.mean, error)
            if found.mixed and growth > 2 and runs.rebalance():
                growth = 1.0
            steps = runs.steps * min(max(growth, 1.3 if found.mixed else 2), 6)
        self.failed()
        return 2.0

    def stop_if_hopeless(self, spent: float, growth: float, mean: Any, error: Any) -> None:
        if self.patient or spent < 2:
            return
        if spent * growth > 4 * DEFAULT_SECONDS:
            raise GiveUp(
                f"it would take about {spent * growth / 3600:.2g} hours; give a larger tolerance, "
                "or max_seconds to go on regardless"
            )
        if not self.tol and spent > 20 and (abs(mean) < error).any():
            raise GiveUp("the mean cannot be told from 0, where rtol is never met; give tol")


def _coordinates(indices: np.ndarray) -> Any:
    i = tuple(int(indices[k % len(indices)]) for k in range(_WATCHED))
    return lambda x: (x[i[0]], x[i[1]], x[i[2]], x[i[3]], x[i[4]], x[i[5]], x[i[6]], x[i[7]])


def estimate(
    V: Potential,
    observable: Any,
    *,
    x0: ArrayLike,
    tol: float | None = None,
    rtol: float | None = None,
    method: str | Method | None = None,
    max_seconds: float | None = None,
    kT: float | None = None,
    sigma: float | None = None,
    seed: Seed | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    executor: Any = None,
) -> Estimate:
    """Compute the Gibbs average of an observable, to a tolerance.

    It chooses the method, the step size and the length of the run by itself. It stops when bias
    and noise together are within max(tol, rtol × |mean|), with 95% confidence. If it cannot get
    there, or meets any reason for doubt, it warns, and the result says why.

    Args:
        V: The potential.
        observable: The function φ to average. Give a formula such as "x^2"; or a function of x,
            and of parameters by name, that returns a number, a tuple or an array; or a list of
            these.
        x0: The start: one point, or several as rows. Give one in each well that you know of.
        tol: The absolute tolerance. Give this, `rtol`, or both.
        rtol: The tolerance relative to the mean.
        method: A name from `METHODS`, or a method. By default it takes "leimkuhler-matthews",
            or for a stiff V, "post-thermal" or "psk-rock".
        max_seconds: The time to stop after, not counting compilation. By default it takes up to
            an hour, and gives up sooner where that is plainly not enough.
        kT: The temperature, above 0. The default is 1.
        sigma: The strength of the noise, in place of `kT`: σ² = 2 kT.
        seed: Fixes the noise. By default one is drawn, and the result records it.
        threads: By default, as many as the cores that this process may use.
        progress: Whether to show a bar. By default one appears after two seconds, in a terminal
            or a notebook.
        executor: A `dask.distributed.Client` or a `concurrent.futures.Executor` to run on.

    Returns:
        The estimate, with its `mean`, its `error`, and whether it has `converged`.

    Raises:
        TrajectoryError: Trajectories fail at every step size that it tries.
        Interrupted: On Ctrl-C. Its `partial` is the estimate so far.
    """
    if tol is None and rtol is None:
        raise ValueError("give a tolerance: tol, rtol or both")
    absolute, relative = (
        0.0 if v is None else checks.real(n, v, above=0) for n, v in (("tol", tol), ("rtol", rtol))
    )
    seconds = DEFAULT_SECONDS if max_seconds is None else max_seconds
    seconds = seconds if seconds == math.inf else checks.real("max_seconds", seconds, above=0)
    rows = checks.real_array("x0", x0)
    several = rows.ndim == 2 or (rows.ndim == 1 and check_potential(V).dim == 1)
    count = max(1, len(rows)) if several else 1
    options = {
        "steps": 1, "kT": kT, "sigma": sigma, "seed": seed, "threads": threads,
        "progress": progress, "executor": executor, "method": method,
    }  # fmt: skip
    base = check_keywords(V, rows, 1.0, count, options)
    if base.kT == 0:
        raise ValueError("kT=0 has no density; give a kT above 0")
    if base.method.implicit:
        check_matrix(base)
    total = TRAJECTORIES * -(-2 * count // TRAJECTORIES)
    base = replace(base, trajectories=total, x0=base.x0[arange(total) % count])
    phi = base.problem.observable(observable, base.x0[0])
    trials = Trials(base, seconds)
    search = _Search(trials, phi, absolute, relative, patient=max_seconds is not None)
    try:
        with np.errstate(all="ignore"), clock.watched(trials.stop_if_late):
            search.doubt(check_functions(base, phi))
            found = probe(trials, None if method is None else resolve(method))
            chosen = replace(base, method=found.method, h=found.h, x0=found.x)
            search.doubt(check_start(chosen, phi))
            search.doubt(escape_warnings(chosen, phi, *found.exits))
            search.refine(found, search.equilibrate(found))
        return search.result()
    except GiveUp as stop:
        reason = "; ".join(filter(None, (search.note, str(stop))))
        warn(f"the estimate has not converged: {reason}")
        return search.result(reason)
    except KeyboardInterrupt:
        partial = search.result("it was interrupted")
        raise Interrupted("interrupted before the tolerance was met", partial) from None
    finally:
        trials.bar.close()
