"""The catalogue's SDEs in Diffrax, and how soon each of its solvers has a stationary average.

A solver is stepped by hand, on increments that are drawn in batches and in single precision. That
is several times as fast as `UnsafeBrownianPath`, which is itself far faster than `diffeqsolve`.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from fastpost.potentials import SDE_PROBLEMS
from scipy import optimize, stats

from .peers import CHAINS, Peer, start_jax
from .workloads import best_times

ADDITIVE = ("Euler", "Heun", "Midpoint", "Ralston", "SEA", "SRA1", "ShARK")
GENERAL = (
    "Euler", "ItoMilstein", "EulerHeun", "Heun", "Midpoint", "Ralston", "GeneralShARK", "SlowRK",
)  # fmt: skip
_GENERATORS = ("threefry2x32", "rbg")
_BATCH = 32
_BURN = 100.0  # In time. The slowest of these problems relaxes in about 15.
_RESOLVED = 4.0  # A bias of so many standard errors.


def _equation(name: str) -> tuple[Any, Any, Any]:
    """Itô's drift, the diagonal of the diffusion, and the observable."""
    jnp = start_jax().numpy

    def constant(x: Any) -> Any:
        return jnp.full(x.shape, math.sqrt(2))

    return {
        "shear-flow": (
            lambda x: jnp.stack([2 * x[1] - x[0], -x[1]]), constant, lambda x: x[0] ** 2
        ),
        "active-particle": (
            lambda x: jnp.stack([3 * jnp.cos(x[2]) - x[0], 3 * jnp.sin(x[2]) - x[1], 0.0]),
            constant, lambda x: x[0] ** 2 + x[1] ** 2,
        ),
        "logistic-growth": (lambda x: x * (1 - x), lambda x: x / 2, lambda x: x[0]),
        "cox-ingersoll-ross": (
            lambda x: 2 * (1 - x), lambda x: jnp.sqrt(x) / 2, lambda x: (x[0] - 1) ** 2
        ),
        "wall-particle": (
            lambda x: 1 / (1 + x) ** 2 - x / (1 + x) * (0.5 - 4 * jnp.exp(-x)),
            lambda x: jnp.sqrt(2 * x / (1 + x)), lambda x: x[0],
        ),
    }[name]  # fmt: skip


def _stepper(name: str, solver: Any) -> Any:
    """A function `step(x, noise, h)`. Points that cross a wall are reflected, as ours are."""
    import diffrax
    import lineax

    jax, (f, g, _) = start_jax(), _equation(name)
    walled = bool(SDE_PROBLEMS[name].potential.bounds)
    inside = abs if walled else lambda x: x
    converts = walled and not isinstance(solver, diffrax.AbstractItoSolver)

    def drift(t: Any, x: Any, _: Any) -> Any:
        x = inside(x)
        return f(x) - jax.jvp(lambda y: g(y) ** 2 / 4, (x,), (0 * x + 1,))[1] if converts else f(x)

    class Drawn(diffrax.AbstractBrownianPath):
        noise: Any
        levy_area = diffrax.SpaceTimeLevyArea
        t0, t1 = -math.inf, math.inf

        def evaluate(self, t0: Any, t1: Any = None, left: Any = True, use_levy: Any = False) -> Any:
            W, H = self.noise[0], self.noise[-1] / math.sqrt(12)
            return diffrax.SpaceTimeLevyArea(dt=t1 - t0, W=W, H=H) if use_levy else W

    def diffusion(t: Any, x: Any, _: Any) -> Any:
        if isinstance(solver, diffrax.ItoMilstein):  # It takes only a matrix.
            return jax.numpy.diag(g(inside(x)))
        return lineax.DiagonalLinearOperator(g(inside(x)))

    def step(x: Any, noise: Any, h: Any) -> Any:
        path = Drawn(h**0.5 * noise.astype(float))  # type: ignore[call-arg]
        random = diffrax.ControlTerm(diffusion, path)
        terms: Any = diffrax.MultiTerm(diffrax.ODETerm(drift), random)
        state = solver.init(terms, 0.0, h, x, None)
        return inside(solver.step(terms, 0.0, h, x, None, state, False)[0])

    return step


def diffrax_solver(name: str, solver_name: str, generator: str) -> Peer:
    """Its steps include the burn-in."""
    import diffrax

    jax, solver, phi = start_jax(), getattr(diffrax, solver_name)(), _equation(name)[2]
    x0 = np.tile(np.array(SDE_PROBLEMS[name].x0)[:, None], CHAINS)
    step = jax.vmap(_stepper(name, solver), (-1, -1, None), -1)
    shape = (_BATCH, 1 + isinstance(solver, diffrax.AbstractSRK), *x0.shape)

    @jax.jit
    def batch(x: Any, key: Any, h: Any) -> Any:
        def advance(carry: Any, noise: Any) -> Any:
            x = step(carry[0], noise, h)
            return (x, carry[1] + phi(x)), None

        key, used = jax.random.split(key)
        noise = jax.random.normal(used, shape, "float32")
        return *jax.lax.scan(advance, (x, 0 * x[0]), noise)[0], key

    def peer(h: float, steps: int) -> np.ndarray:
        x, key, sums = x0, jax.random.key(round(1e4 * h), impl=generator), []
        for _ in range(steps // _BATCH):
            x, total, key = batch(x, key, h)
            sums.append(total)
        return np.mean(sums[min(_burnt(h), steps // 2) // _BATCH :], axis=0) / _BATCH

    return peer


def _burnt(h: float) -> int:
    return _BATCH * math.ceil(_BURN / h / _BATCH)


class Measured(NamedTuple):
    """A solver's seconds a step, and at some step sizes its bias and its variance in unit time."""

    cost: float
    h: np.ndarray
    bias: np.ndarray
    variance: np.ndarray

    def soonest(self, tolerance: float) -> tuple[float, float]:
        """The seconds until it is within the tolerance with 95% confidence, and its best h.

        Below the step sizes at which the bias showed, that goes on as the power of h that it had.
        It pays for no burn-in, and for no search for h.
        """
        power = max(1.0, np.log(self.bias[1] / self.bias[0]) / np.log(self.h[1] / self.h[0]))
        grid = np.geomspace(self.h[0] / 1e4, self.h[-1], 600)
        biases = np.exp(np.interp(np.log(grid), np.log(self.h), np.log(self.bias)))
        biases *= np.minimum(1, grid / self.h[0]) ** power
        return min(
            (self.cost / h * np.interp(h, self.h, self.variance) / _noise(bias, tolerance) ** 2, h)
            for h, bias in zip(grid, biases, strict=True)
            if bias < 0.99 * tolerance
        )


def _noise(bias: float, tolerance: float) -> float:
    """The standard deviation at which 95% of the errors are within the tolerance."""

    def excess(sd: float) -> float:
        return np.diff(stats.norm.cdf([-tolerance, tolerance], bias, sd))[0] - 0.95

    return optimize.brentq(excess, 1e-4 * tolerance, tolerance)


def measure(name: str, solver: str, steps: int = 8192) -> Measured:
    """At step sizes that fall by √2, down to where the bias has twice been lost in the noise."""
    variants = [diffrax_solver(name, solver, generator) for generator in _GENERATORS]
    times = best_times(*(functools.partial(peer, 0.05, 1024) for peer in variants), rounds=3)
    peer, exact, rows, lost = variants[np.argmin(times)], SDE_PROBLEMS[name].exact(), [], 0
    for h in 4 * 0.5 ** (np.arange(19) / 2):
        if not np.all(abs(peer(h, 256)) < 100 * exact):  # It is unstable.
            continue
        means = peer(h, steps + _burnt(h))
        error, stderr = abs(means.mean() - exact), means.std() / math.sqrt(CHAINS)
        if error > _RESOLVED * stderr:
            rows.append((h, error - stderr, means.var() * steps * h))
        if (lost := 0 if error > _RESOLVED * stderr else lost + bool(rows)) == 2:
            break
    return Measured(min(times) / (1024 * CHAINS), *np.transpose(rows[::-1]))
