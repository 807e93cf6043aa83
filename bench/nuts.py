"""BlackJAX's NUTS on the seven posteriors, with the fastest settings that we found.

The dense mass matrix is applied as a change of coordinates, which spares a factorisation in
each draw. One chain adapts it, and all share it.
"""

from __future__ import annotations

import functools
import json
import os
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from tests import posteriors

from .models import jax_energy
from .peers import start_jax
from .workloads import in_new_process

# With this XLA compiles a whole loop as one function, and a lone chain is seven times as fast.
WHOLE_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000000"
WINDOW, BURN = 20, 8  # Draws between new mass matrices, and for many chains to part.
USUAL_WARM_UP, USUAL_DRAWS = 1000, 2**14


class Setting(NamedTuple):
    chains: int
    step: float
    doublings: int = 2

    @property
    def generator(self) -> str:
        return "philox2x32" if self.chains == 1 else "threefry2x32"

    def __str__(self) -> str:
        chains = f"{self.chains} chain{'s' * (self.chains > 1)}"
        return f"{chains}, step {self.step}, {self.doublings} doublings, {self.generator}"


# The lengths of the warm-up, the draws to time, and the settings that can win. These steps beat
# those that dual averaging gives, and the search for them is not counted.
CANDIDATES = {
    "kidiq": ((60, 200), 2**17, [Setting(1, 1.1)]),
    "sblri": ((60, 100, 200), 2**17, [Setting(1, 1.1)]),
    "mesquite": ((60, 200, 600), 2**17, [Setting(1, 0.95), Setting(256, 0.95)]),
    "ark": ((60, 200), 2**17, [Setting(1, 1.1)]),
    "mixture": ((40, 60, 200), 2**15, [Setting(1, 1.2)]),
    "diamonds": ((140, 200, 400), 2**15, [Setting(16, 1.05), Setting(64, 1.05)]),
    "schools": ((60, 200, 600), 2**17, [Setting(1, 0.55, 3), Setting(256, 0.55, 3)]),
}


class Target:
    """A posterior in unconstrained coordinates."""

    def __init__(self, name: str) -> None:
        self.name, self.model = name, posteriors.load(name)
        self.energy = jax_energy(name, self.model.params)
        bounds = [self.model.bounds.get(i) for i in range(len(self.model.x0))]
        self.positive = np.array([b == posteriors.POSITIVE for b in bounds])
        self.share = np.array([b == posteriors.SHARE for b in bounds])
        self.start = np.array(self.model.x0, float)
        self.start[self.positive] = np.log(self.start[self.positive])
        self.start[self.share] = special.logit(self.start[self.share])

    def bounded(self, u: Any) -> tuple[Any, Any]:
        """The user's coordinates, and the logarithm of their Jacobian."""
        jax, x, jacobian = start_jax(), u, 0.0
        for i in np.flatnonzero(self.positive):
            x, jacobian = x.at[i].set(jax.numpy.exp(u[i])), jacobian + u[i]
        for i in np.flatnonzero(self.share):
            x = x.at[i].set(jax.nn.sigmoid(u[i]))
            jacobian += jax.numpy.log(x[i] * (1 - x[i]))
        return x, jacobian

    def observable(self, u: Any) -> Any:
        x = self.bounded(u)[0]
        return x.at[:8].set(x[8] + x[9] * x[:8]) if self.name == "schools" else x

    def nuts(self, centre: Any, root: Any, step: Any, doublings: int) -> Any:
        """For z, where u = centre + root @ z."""
        import blackjax

        def density(z: Any) -> Any:
            x, jacobian = self.bounded(centre + root @ z)
            return jacobian - self.energy(x)

        return blackjax.nuts(density, step, np.ones(len(centre)), max_num_doublings=doublings)


def window_of(target: Target) -> Callable[..., Any]:
    """A window of the warm-up, which adapts the step: its draws, their gradients and the step."""
    from blackjax.adaptation.step_size import dual_averaging_adaptation

    jax = start_jax()
    begin, update, end = dual_averaging_adaptation(0.7)

    def window(seed: int, centre: Any, root: Any, step: float) -> Any:
        def advance(carry: Any, key: Any) -> Any:
            nuts = target.nuts(centre, root, jax.numpy.exp(carry[1].log_step_size), 5)
            state, info = nuts.step(key, carry[0])
            drawn = state.position, state.logdensity_grad
            return (state, update(carry[1], info.acceptance_rate)), drawn

        state = target.nuts(centre, root, step, 5).init(0 * centre)
        keys = jax.random.split(jax.random.key(seed, impl="philox4x32"), WINDOW)
        (_, adapted), drawn = jax.lax.scan(advance, (state, begin(step)), keys)
        return *drawn, end(adapted)

    return jax.jit(window).lower(0, target.start, np.diag(target.start), 1.0).compile()


def _power(matrix: np.ndarray, power: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-15 * values[-1]) ** power @ vectors.T


def warm_up(window: Callable[..., Any], u: np.ndarray, draws: int) -> tuple[np.ndarray, np.ndarray]:
    """A point, and a root of the inverse mass matrix, fitted to draws and gradients as in nutpie.

    `window_adaptation` needs more draws, and its pull towards 0.001 I spoils the matrices of
    `sblri` and `diamonds`.
    """
    root, step, points, gradients = np.eye(len(u)), 0.01, [], []
    for k in range(draws // WINDOW):
        drawn = window(k, u, root, step)
        z, g, step = np.asarray(drawn[0]), np.asarray(drawn[1]), float(drawn[2])
        points.append(u + z @ root.T)
        gradients.append(np.linalg.solve(root.T, g.T).T)
        u, recent = points[-1][-1], -(k * WINDOW // 2 + WINDOW // 2)
        A, B = (np.cov(np.concatenate(rows)[recent:].T) for rows in (points, gradients))
        scale = (np.diag(A) / np.diag(B)) ** 0.25
        both, ridge = np.outer(scale, scale), 1e-5 * np.eye(len(u))
        A, half = A / both + ridge, _power(B * both + ridge, 0.5)
        root = scale[:, None] * np.linalg.solve(half, _power(half @ A @ half, 0.25))
    return u, root


def sampler_of(target: Target, setting: Setting, draws: int) -> Callable[..., Any]:
    """The observable at each draw of each chain."""
    jax = start_jax()

    def sample(centre: Any, root: Any) -> Any:
        nuts = target.nuts(centre, root, setting.step, setting.doublings)

        def advance(state: Any, key: Any) -> Any:
            state = nuts.step(key, state)[0]
            return state, target.observable(centre + root @ state.position)

        def chain(key: Any) -> Any:
            return jax.lax.scan(advance, nuts.init(0 * centre), jax.random.split(key, draws))[1]

        keys = jax.random.split(jax.random.key(0, impl=setting.generator), setting.chains)
        return jax.vmap(chain)(keys) if setting.chains > 1 else chain(keys[0])[None]

    return jax.jit(sample).lower(target.start, np.diag(target.start)).compile()


def timed(call: Callable[[], Any], rounds: int = 1) -> tuple[Any, float]:
    """A call's result, and its least time."""
    times = []
    for _ in range(rounds):
        start = time.perf_counter()
        result = start_jax().block_until_ready(call())
        times.append(time.perf_counter() - start)
    return result, min(times)


def _variance(x: np.ndarray, model: posteriors.Posterior) -> float:
    """The worst variance of a mean, in units of sd², times the number of draws."""
    import arviz

    effective = [arviz.ess(column, method="mean") for column in np.moveaxis(x, 2, 0)]
    error = x.std(axis=(0, 1)) / np.sqrt(effective) / model.sd
    off = (x.mean(axis=(0, 1)) - model.mean) / model.sd
    assert np.all(abs(off) <= 4 * np.hypot(error, 0.01)), off
    return float(error.max() ** 2 * x[..., 0].size)


def measure(name: str, tolerances: Sequence[float]) -> dict[str, Any]:
    """As `seconds`, in this process and with its flags."""
    start_jax()
    import blackjax  # noqa: F401  (Its import is not compilation.)

    target, (lengths, draws, settings), rows = Target(name), CANDIDATES[name], []
    window, compiling = timed(lambda: window_of(target))
    warm = {n: timed(functools.partial(warm_up, window, target.start, n), 3) for n in lengths}
    for setting in settings:
        each = draws // setting.chains
        sampler, more = timed(functools.partial(sampler_of, target, setting, each))
        for n in lengths:
            x, taken = timed(functools.partial(sampler, *warm[n][0]), 2)
            variance = _variance(np.asarray(x)[:, BURN:], target.model)
            needed = BURN + np.ceil(variance * (1.96 / np.array(tolerances)) ** 2 / setting.chains)
            total = warm[n][1] + taken * needed / each
            rows.append((total, f"warm-up {n}, {setting}", compiling + more))
    best = np.argmin([row[0] for row in rows], axis=0)
    return {
        "seconds": [rows[k][0][i] for i, k in enumerate(best)],
        "setting": [rows[k][1] for k in best],
        "compile": rows[best[0]][2],
    }


def result_of(module: str, call: str, whole_loops: bool = True) -> dict[str, Any]:
    """Of a call in a module of bench/. XLA reads its flags only once, so it takes a new process."""
    source = f"""
        import json, sys
        sys.path.insert(0, {os.path.dirname(os.path.dirname(__file__))!r})
        from bench import {module}
        print(json.dumps({module}.{call}))
    """
    flags = {"XLA_FLAGS": WHOLE_LOOPS} if whole_loops else {}
    return json.loads(in_new_process(source, {**os.environ, **flags})[0])


def seconds(name: str, tolerances: Sequence[float]) -> dict[str, Any]:
    """For each tolerance, the time until 1.96 standard errors are that many sd on every mean.

    The warm-up is counted, and compilation is given apart.
    """
    return result_of("nuts", f"measure({name!r}, {[float(t) for t in tolerances]})")


def usual_run(target: Target, draws: int, diagonal: bool) -> tuple[Any, Any, float, float]:
    """One chain after `window_adaptation`, with no other tuning.

    It gives the observable at each draw, whether that diverged, and the seconds of the warm-up and
    of the draws.
    """
    jax = start_jax()
    import blackjax

    key = jax.random.key(0)

    def density(u: Any) -> Any:
        x, jacobian = target.bounded(u)
        return jacobian - target.energy(x)

    def adapt() -> Any:
        adaptation = blackjax.window_adaptation(blackjax.nuts, density, diagonal)
        return adaptation.run(key, target.start, USUAL_WARM_UP)[0]

    def sample(state: Any, parameters: Any) -> Any:
        def advance(state: Any, key: Any) -> Any:
            state, info = blackjax.nuts(density, **parameters).step(key, state)
            return state, (target.observable(state.position), info.is_divergent)

        return jax.lax.scan(advance, state, jax.random.split(key, draws))[1]

    adapted, warming = timed(jax.jit(adapt).lower().compile())
    run = jax.jit(sample).lower(*adapted).compile()
    (x, divergent), taken = timed(functools.partial(run, *adapted))
    return x, divergent, warming, taken


def usual_seconds(name: str, tolerance: float) -> float:
    """As `seconds`, for the usual run with a dense mass matrix."""
    target = Target(name)
    x, _, warming, taken = usual_run(target, USUAL_DRAWS, diagonal=False)
    needed = _variance(np.asarray(x)[None], target.model) * (1.96 / tolerance) ** 2
    return warming + taken * needed / USUAL_DRAWS
