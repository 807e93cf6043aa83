"""An average to a tolerance, with the method, the step size and the length chosen by itself."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..errors import Interrupted, warn
from ..model.function import Function
from ..model.methods import Method, recorded, resolve
from ..model.observable import Joined
from ..model.observable import observable as check_observable
from ..model.potential import Potential
from ..runs import statistics
from ..runs.identity import variation
from ..runs.preflight import check_matrix, preflight
from ..runs.results import with_error
from ..runs.settings import Seed, check, check_potential
from ..runs.sinks import Sums
from .ladder import Ladder
from .probe import Probe, probe
from .trials import GiveUp, Trials, positions

TRAJECTORIES = 32
DEFAULT_SECONDS = 3600.0
_WATCHED = 8  # Coordinates that must mix, besides the observable.
_PATIENCE = 2**23  # Gradients, in each trajectory, to wait for mixing if no time was given.
_MAX_FAILURES = 8


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Estimate:
    """An average with a bound on its whole error. Numbers are floats, or arrays for several.

    Attributes:
        bias: The estimated size of the error from the step size.
        error: A 95% bound on bias and noise together. It is inf if nothing is known of the bias.
        converged: Whether `error` is within the tolerance. If not, `reason` says why.
        method, h, burn_in, steps, trajectories: Those of the run that gave `mean`.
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

    def __float__(self) -> float:
        return float(np.asarray(self.mean).item())

    def __str__(self) -> str:
        numbers = zip(*map(np.ravel, (self.mean, self.error, self.stderr, self.bias)), strict=True)
        lines = [
            f"{with_error(mean, error)} at 95% (stderr {stderr:.2g}, bias {bias:.2g})"
            for mean, error, stderr, bias in numbers
        ]
        seed = self.seed if isinstance(self.seed, int) else "from a SeedSequence"
        lines.append(
            f"{self.method}, h={self.h:.3g}, kT={self.kT:g}, "
            f"{self.trajectories} trajectories of {self.steps:,} steps, seed {seed}"
        )
        return "\n".join(lines + [f"not converged: {self.reason}"] * (not self.converged))

    __repr__ = __str__


class _Search:
    """`best` is the estimate so far."""

    def __init__(
        self, trials: Trials, phi: Function, tol: float, rtol: float, patient: bool
    ) -> None:
        self.trials, self.phi, self.tol, self.rtol, self.patient = trials, phi, tol, rtol, patient
        self.failures, self.note, self.slowest = 0, "", math.inf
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
            converged=False, reason="", method=recorded(method), h=h, kT=base.kT,
            burn_in=burn_in, steps=steps, trajectories=base.trajectories, seed=base.seed,
        )  # fmt: skip

    def failed(self) -> None:
        self.failures += 1
        if self.failures == _MAX_FAILURES:
            raise self.trials.last_failure()

    def equilibrate(self, found: Probe) -> float:
        """Run until the trajectories have forgotten their starts. Gives the correlation time."""
        V, size, steps = self.trials.base.V, self.phi.size, 1024
        self.note = found.note
        watched = np.unique(np.linspace(0, V.dim - 1, _WATCHED).astype(int))
        both = Joined([self.phi, check_observable(_coordinates(watched), V, found.x[0])])
        while True:
            h, sink = found.h / 2, Sums(both, len(found.x))
            done = self.trials.once(sink, method=found.method, h=h, x0=found.x, steps=steps)
            if done is None:
                self.failed()
                found.h /= 2
                continue
            found.x, summary = positions(*done), statistics.summarise(done[1].tally)
            self.record(found.method, h, 0.0, steps, summary.mean[:size], summary.stderr[:size])
            times = np.where(summary.stderr > 0, summary.ess / len(found.x), math.inf)
            if times.min() >= 16 and summary.rhat.max() <= statistics.MAX_RHAT:
                self.note = found.note
                self.slowest = float(steps * h / min(times.min(), steps))
                return float(steps * h / min(times[:size].min(), steps))
            k = int(summary.rhat.argmax())
            which = "the observable" if k < size else f"x{watched[(k - size) % len(watched)] + 1}"
            self.note = (
                f"the trajectories have not mixed: after a time of {steps * h:.3g}, rhat is "
                f"{summary.rhat[k]:.3g} for {which}. V may have deep wells or a free direction"
            ) + f", or {found.note}" * bool(found.note)
            cost = 8 if found.method.implicit else getattr(done[0].plan.method, "stages", 1)
            if not self.patient and steps * cost >= _PATIENCE:
                raise GiveUp("give max_seconds to wait longer")
            steps *= 4 if times.min() < 4 and steps < 2**18 else 2

    def refine(self, found: Probe, tau: float) -> None:
        """Lower h while the bias is clearly too large, and else lengthen the runs."""
        h, x, time = found.h / 4, found.x, 64 * tau
        while True:
            ladder = Ladder(self.trials, self.phi, found.method, h, x, 8 * tau)
            shrink = self.climb(ladder, max(1024, time / h))
            if shrink is None:
                return
            h, x = h / shrink, ladder.x

    def climb(self, ladder: Ladder, steps: float) -> float | None:
        """Gives the factor by which h must shrink, or None once the tolerance is met."""
        began = self.trials.seconds
        while reading := ladder.extend(steps):
            if (still := reading.stderr == 0).any():
                # An event that has not happened in n independent tries has a chance below 3/n.
                tries = len(ladder.x) * ladder.steps * ladder.h / self.slowest
                change = variation(self.phi, replace(self.trials.base, h=self.slowest))
                reading = replace(reading, noise=np.where(still, 3 * change / tries, reading.noise))
            error = reading.bias + reading.noise
            if not np.isfinite(error).all():
                raise GiveUp("the observable is too large for its variance to be computed")
            numbers = reading.mean, reading.stderr, reading.bias, error
            self.record(ladder.method, ladder.h, ladder.burn_in, ladder.steps, *numbers)
            goal = np.maximum(self.tol, self.rtol * np.maximum(abs(reading.mean) - error, 0))
            if reading.mixed and (error <= goal).all():
                return None
            goal = np.maximum(goal, self.rtol * np.maximum(abs(reading.mean), reading.noise))
            goal = np.maximum(goal, 1e-300)
            # The work goes as 1 / (h (goal − bias)²), which is least at a bias of 1/5 to 1/3.
            excess = (reading.least_bias / (0.4 * goal)).max()
            if excess > 1 and reading.mixed:
                return float(np.clip(1.4 * math.sqrt(excess), 1.6, 4))
            room = goal - np.minimum(reading.bias, 0.5 * goal)
            growth = 1.1 * float(((reading.noise / room) ** 2).max())
            self.check_hope(self.trials.seconds - began, growth, reading.mean, error)
            if reading.mixed and growth > 2 and ladder.rebalance():
                growth = 1.0
            steps = ladder.steps * min(max(growth, 1.3 if reading.mixed else 2), 6)
        self.failed()
        return 2.0

    def check_hope(self, spent: float, growth: float, mean: Any, error: Any) -> None:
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
    """The Gibbs average, to within max(tol, rtol |mean|) at 95%, bias and noise together.

    It probes the stiffness, chooses a method and a burn-in, and then compares runs at h, 2h and
    4h that share their noise. If it cannot reach the tolerance, it warns and says why.

    Args:
        x0: One point, or rows of them: one in each well that you know of.
        method: By default "leimkuhler-matthews", or for a stiff V, "post-thermal" or "psk-rock".
        max_seconds: Compilation aside. By default it takes up to an hour, and gives up sooner
            where that is plainly not enough.
    """
    if tol is None and rtol is None:
        raise ValueError("give a tolerance: tol, rtol or both")
    absolute, relative = (
        0.0 if v is None else checks.real(n, v, above=0) for n, v in (("tol", tol), ("rtol", rtol))
    )
    seconds = DEFAULT_SECONDS if max_seconds is None else max_seconds
    seconds = seconds if seconds == math.inf else checks.real("max_seconds", seconds, above=0)
    rows = checks.real_array("x0", x0)
    count = (
        max(1, len(rows))
        if rows.ndim == 2 or (rows.ndim == 1 and check_potential(V).dim == 1)
        else 1
    )
    options = {
        "steps": 1, "kT": kT, "sigma": sigma, "seed": seed, "threads": threads,
        "progress": progress, "executor": executor, "method": method,
    }  # fmt: skip
    base = check(check_potential(V), rows, 1.0, count, options)
    if base.kT == 0:
        raise ValueError("kT=0 has no density; give a kT above 0")
    if base.method.implicit:
        check_matrix(base)
    total = TRAJECTORIES * -(-2 * count // TRAJECTORIES)
    base = replace(base, trajectories=total, x0=base.x0[np.arange(total) % count])
    phi = check_observable(observable, V, base.x0[0])
    trials = Trials(base, seconds)
    search = _Search(trials, phi, absolute, relative, patient=max_seconds is not None)
    try:
        if not np.isfinite(V.gradient(base.x0[0])).all():
            preflight(base)  # Raises, and names the function.
        found = probe(trials, None if method is None else resolve(method))
        for caution in preflight(replace(base, method=found.method, h=found.h, x0=found.x)):
            warn(caution)
        search.refine(found, search.equilibrate(found))
        return replace(search.best, converged=True)
    except GiveUp as stop:
        reason = "; ".join(filter(None, (search.note, str(stop))))
        warn(f"the estimate has not converged: {reason}")
        return replace(search.best, reason=reason)
    except KeyboardInterrupt:
        partial = replace(search.best, reason="it was interrupted")
        raise Interrupted("interrupted before the tolerance was met", partial) from None
    finally:
        trials.bar.close()
