"""The same averages by other means, each with the fastest settings that we found.

A peer is a function of (h, steps) that gives each of its trajectories' means.
"""

from __future__ import annotations

import functools
import math
import os
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from fastpost.potentials import paper

import fastpost as fp

from .workloads import Workload

Peer = Callable[[float, int], np.ndarray]
TRAJECTORIES = 256
CHAINS = 2048  # Diffrax and BlackJAX are twice as fast with this many as with 256.
BURN, _BATCH = 512, 32


def plain_numba(load: Workload) -> Peer:
    """One scalar loop with `fastmath`, and plain Newton on an unpivoted LU."""
    name = {"curved-well": "well", "stiff-valley": "valley", "spring": "spring"}[load.problem]
    jit = numba.njit(fastmath=True, error_model="numpy", inline="always")
    g, H = (jit(getattr(paper, f"_{name}_{role}").py_func) for role in ("gradient", "hessian"))
    m: Any = fp.METHODS[load.method]
    a, b, c, implicit, dim, spring = m.a, m.b, m.c, m.implicit, len(load.x0), name == "spring"
    gradient, hessian = g, H
    if name == "valley":
        gradient, hessian = (
            jit(lambda x, out: g(x, 100.0, out)),
            jit(lambda x, out: H(x, 100.0, out)),
        )

    @numba.njit(fastmath=True, error_model="numpy")
    def solve(y: Any, r: Any, t: float, d: Any, J: Any) -> bool:
        for _ in range(200):
            gradient(y, d)
            hessian(y, J)
            for i in range(dim):
                d[i] = r[i] - y[i] - t * d[i]
                for j in range(dim):
                    J[i, j] = t * J[i, j] + (i == j)
            for k in range(dim):
                J[k, k] = 1 / J[k, k]
                for i in range(k + 1, dim):
                    factor = J[i, k] * J[k, k]
                    d[i] -= factor * d[k]
                    for j in range(k + 1, dim):
                        J[i, j] -= factor * J[k, j]
            size = 0.0
            for i in range(dim - 1, -1, -1):
                for j in range(i + 1, dim):
                    d[i] -= J[i, j] * d[j]
                d[i] *= J[i, i]
                y[i] += d[i]
                size += d[i] ** 2
            if size < 1e-26:
                return True
        return False

    @numba.njit(fastmath=True, error_model="numpy")
    def run(x0: Any, h: float, steps: int, rng: Any) -> float:
        x, y, z, q, r, d = x0.copy(), x0.copy(), x0.copy(), x0.copy(), x0.copy(), x0.copy()
        J, total = np.zeros((dim, dim)), 0.0
        for _ in range(steps):
            for i in range(dim):
                q[i] = math.sqrt(2 * h) * rng.standard_normal()
                r[i] = x[i] + c * q[i]
                z[i] = y[i] if implicit else r[i]
            if implicit:
                if not solve(z, r, b * h, d, J):
                    continue
                for i in range(dim):
                    r[i] = x[i] + (1 + a) * q[i]
                if not solve(y, r, h, d, J):
                    y[:] = z
                    continue
                for i in range(dim):
                    x[i] = y[i] - a * q[i]
            else:
                gradient(z, d)
                for i in range(dim):
                    x[i] += q[i] - h * d[i]
            total += (paper.radius(z) - 1) ** 2 if spring else (z[1] + z[0] ** 2) ** 2
        return total / steps

    def peer(h: float, steps: int) -> np.ndarray:
        rng = np.random.Generator(np.random.SFC64(0))
        return np.array(
            [run(np.array(load.x0), h, steps * 16, rng) for _ in range(TRAJECTORIES // 16)]
        )

    return peer


@functools.cache
def start_jax() -> Any:
    """On one core. XLA's flags do not hold it there, but its threads inherit this affinity."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        import jax

        jax.config.update("jax_enable_x64", True)
        jax.config.update("jax_threefry_partitionable", False)  # Much faster on a processor.
        jax.random.normal(jax.random.key(0), (4096,)).block_until_ready()
    finally:
        os.sched_setaffinity(0, allowed)
    return jax


def _in_jax(problem: str) -> tuple[Any, Any, Any]:
    """jax, and the problem's energy and observable."""
    jax = start_jax()
    jnp = jax.numpy

    def energy(x: Any) -> Any:
        if problem == "spring":
            return 25 * (1 - jnp.linalg.norm(x)) ** 4
        soft, u = (
            (1 - x[0] ** 2) ** 2 + x[1] ** 4 - x[0] + x[-1 if len(x) == 3 else 0] * jnp.cos(x[1]),
            x[1] + x[0] ** 2,
        )
        return soft + (u**2 if len(x) == 2 else 100 * u**2 + 5e5 * (x[0] - x[2]) ** 2)

    def phi(x: Any) -> Any:
        return (jnp.linalg.norm(x) - 1) ** 2 if problem == "spring" else (x[1] + x[0] ** 2) ** 2

    return jax, energy, phi


def _scanned(
    load: Workload,
    start: Callable[..., Any],
    step: Callable[..., Any],
    generator: str,
    chains: int,
    draw: Any = None,
) -> Peer:
    """`step(states, h, drawn)` gives the next states and the points to observe.

    `draw(key, shape)` makes a batch of steps' noise, or by default their keys, at one go.
    """
    jax, _, phi = _in_jax(load.problem)

    @functools.partial(jax.jit, static_argnums=1)
    def run(h: float, steps: int) -> Any:
        def advance(carry: Any, given: Any) -> Any:
            state, x = step(carry[0], h, given)
            return (state, carry[1] + jax.vmap(phi)(x)), None

        def batch(state: Any, key: Any) -> Any:
            carry = (state, jax.numpy.zeros(chains))
            return jax.lax.scan(advance, carry, draw(key, (_BATCH, chains)))[0]

        keys = jax.random.split(jax.random.key(0, impl=generator), steps // _BATCH)
        x0 = jax.numpy.tile(jax.numpy.array(load.x0), (chains, 1))
        sums = jax.lax.scan(batch, jax.vmap(start)(x0), keys)[1]
        return sums[min(BURN, steps // 4) // _BATCH :].mean(axis=0) / _BATCH

    draw = draw or jax.random.split
    return lambda h, steps: np.asarray(run(h, steps))


def jax_scan(load: Workload, generator: str) -> Peer:
    jax, energy, _ = _in_jax(load.problem)
    jnp, m, dim = jax.numpy, fp.METHODS[load.method], len(load.x0)
    assert isinstance(m, fp.Theta)
    g, H = jax.grad(energy), jax.hessian(energy)

    def divide(J: Any, d: Any) -> Any:
        """Written out, which is several times as fast as batched LAPACK at these sizes."""
        rows = [jnp.append(J[i], d[i]) for i in range(dim)]
        for k in range(dim):
            rows[k] = rows[k] / rows[k][k]
            rows = [row if i == k else row - row[k] * rows[k] for i, row in enumerate(rows)]
        return jnp.stack([row[-1] for row in rows])

    def solve(start: Any, r: Any, t: float) -> Any:
        def newton(carry: Any) -> Any:
            y = carry[0]
            d = divide(jnp.eye(dim) + t * H(y), r - y - t * g(y))
            return y + d, d @ d, carry[2] + 1

        y, size, _ = jax.lax.while_loop(
            lambda c: (c[1] > 1e-26) & (c[2] < 50), newton, (start, 1.0, 0)
        )
        return jnp.where(size <= 1e-26, y, start)

    def one(state: Any, q: Any, h: float) -> Any:
        x, y = state
        if not m.implicit:
            return (x + q - h * g(x + q / 2), y), x + q / 2
        new = solve(y, x + (1 + m.a) * q, h)
        return (new - m.a * q, new), solve(new, x + m.c * q, m.b * h)

    def step(state: Any, h: float, xi: Any) -> Any:
        return jax.vmap(one, (0, 0, None))(state, jnp.sqrt(2 * h) * xi, h)

    def draw(key: Any, shape: tuple[int, int]) -> Any:
        return jax.random.normal(key, (*shape, dim))

    return _scanned(load, lambda x: (x, x), step, generator, TRAJECTORIES, draw)


def diffrax_solver(load: Workload, name: str, generator: str) -> Peer:
    """Stepped by hand on an unsafe Brownian path, which is far faster than `diffeqsolve`."""
    import diffrax

    jax, energy, _ = _in_jax(load.problem)
    solver, shape = getattr(diffrax, name)(), (len(load.x0),)
    area = diffrax.SpaceTimeLevyArea if name == "ShARK" else diffrax.BrownianIncrement

    def one(x: Any, key: Any, h: float) -> Any:
        import lineax

        noise = lineax.DiagonalLinearOperator(jax.numpy.full(shape, math.sqrt(2)))
        terms: Any = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, y, _: -jax.grad(energy)(y)),
            diffrax.ControlTerm(
                lambda t, y, _: noise, diffrax.UnsafeBrownianPath(shape, key, area)
            ),
        )
        state = solver.init(terms, 0.0, h, x, None)
        new = solver.step(terms, 0.0, h, x, None, state, False)[0]
        return new, new

    return _scanned(
        load,
        lambda x: x,
        lambda x, h, keys: jax.vmap(one, (0, 0, None))(x, keys, h),
        generator,
        CHAINS,
    )


def blackjax_mala(load: Workload, generator: str) -> Peer:
    import blackjax

    jax, energy, _ = _in_jax(load.problem)

    def sampler(h: float) -> Any:
        return blackjax.mala(lambda x: -energy(x), h)

    def step(state: Any, h: float, keys: Any) -> Any:
        state = jax.vmap(sampler(h).step)(keys, state)[0]
        return state, state.position

    return _scanned(load, sampler(0.1).init, step, generator, CHAINS)
