"""BlackJAX's NUTS and MCLMC on a line and on a square, with the fastest settings that we found.

Each core runs one chain in a process of its own, which is faster than any batch of chains in XLA.
"""

from __future__ import annotations

import json
import os
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from .nuts import WHOLE_LOOPS
from .peers import start_jax
from .workloads import in_new_process

POINTS, SIDE = 999, 128


class Setting(NamedTuple):
    """Lengths are in draws of NUTS, or in steps of MCLMC.

    Attributes:
        tuning: The length of the warm-up, which adapts the step size from x = 0.
        timed: The length of the run that measures the cost and the variance.
        goal: The acceptance rate of NUTS, or the variance of the energy error of MCLMC.
        reach: The most doublings of NUTS, or the distance L over which MCLMC keeps its momentum.
    """

    sampler: str
    tuning: int
    timed: int
    goal: float
    reach: float

    def __str__(self) -> str:
        if self.sampler == "NUTS":
            return f"warm-up {self.tuning}, acceptance {self.goal}, {self.reach} doublings"
        return f"warm-up {self.tuning:,}, energy variance {self.goal:g}, L = {self.reach:g}"


def _density(field: str) -> tuple[Any, int]:
    jnp = start_jax().numpy

    def line(x: Any) -> Any:
        dx = 10 / (POINTS + 1)
        slopes = x[0] ** 2 + x[-1] ** 2 + jnp.sum(jnp.diff(x) ** 2)
        return -slopes / (2 * dx) - dx * jnp.sum((x**2 - 1) ** 2) / 4

    def square(x: Any) -> Any:
        f = x.reshape(SIDE, SIDE)
        links = sum(jnp.sum((jnp.roll(f, 1, axis) - f) ** 2) for axis in range(2))
        return -links / 2 - 0.005 * jnp.sum(x**2)

    return (line, POINTS) if field == "line" else (square, SIDE**2)


def _nuts(density: Any, dim: int, setting: Setting) -> tuple[Any, Any]:
    """All sites are alike, so a diagonal mass gains nothing, and only the step is adapted."""
    import blackjax
    from blackjax.adaptation.step_size import dual_averaging_adaptation

    jax, (begin, update, end) = start_jax(), dual_averaging_adaptation(setting.goal)

    def nuts(step: Any) -> Any:
        return blackjax.nuts(density, step, np.ones(dim), max_num_doublings=int(setting.reach))

    def warm_up(key: Any) -> Any:
        def advance(carry: Any, key: Any) -> Any:
            state, info = nuts(jax.numpy.exp(carry[1].log_step_size)).step(key, carry[0])
            return (state, update(carry[1], info.acceptance_rate)), None

        start = nuts(0.01).init(jax.numpy.zeros(dim)), begin(0.01)
        (state, adapted), _ = jax.lax.scan(advance, start, jax.random.split(key, setting.tuning))
        return state, end(adapted)

    return warm_up, lambda key, state, step: nuts(step).step(key, state)[0]


def _mclmc(density: Any, dim: int, setting: Setting) -> tuple[Any, Any]:
    """BlackJAX adapts the step. L is given, since its own search for that takes far longer."""
    from blackjax import mclmc_find_L_and_step_size
    from blackjax.adaptation.mclmc_adaptation import MCLMCAdaptationState
    from blackjax.mcmc import mclmc

    jax, kernel = start_jax(), mclmc.build_kernel()

    def warm_up(key: Any) -> Any:
        first, second = jax.random.split(key)
        state = mclmc.init(jax.numpy.zeros(dim), density, first)
        state, found, _ = mclmc_find_L_and_step_size(
            kernel, setting.tuning, state, second, density, 1.0, 0.0, 0.0, setting.goal,
            diagonal_preconditioning=False,
            params=MCLMCAdaptationState(float(setting.reach), 0.1, jax.numpy.ones(dim)),
        )  # fmt: skip
        return state, found.step_size

    def advance(key: Any, state: Any, step: Any) -> Any:
        return kernel(key, state, density, 1.0, float(setting.reach), step)[0]

    return warm_up, advance


def chain(field: str, setting: Setting, seed: int, generator: str = "philox2x32") -> dict[str, Any]:
    """The seconds of the warm-up and of each later draw, and the mean of x² at those draws."""
    jax = start_jax()
    warm_up, step = (_nuts if setting.sampler == "NUTS" else _mclmc)(*_density(field), setting)

    def sample(key: Any, state: Any, size: Any) -> Any:
        def advance(state: Any, key: Any) -> Any:
            state = step(key, state, size)
            return state, jax.numpy.mean(state.position**2)

        return jax.lax.scan(advance, state, jax.random.split(key, setting.timed))[1]

    def timed(function: Any, *arguments: Any) -> tuple[Any, float]:
        compiled = jax.jit(function).lower(*arguments).compile()
        start = time.perf_counter()
        return jax.block_until_ready(compiled(*arguments)), time.perf_counter() - start

    first, second = jax.random.split(jax.random.key(seed, impl=generator))
    adapted, warming = timed(warm_up, first)
    values, taken = timed(sample, second, *adapted)
    return {
        "warm-up": warming,
        "each": taken / setting.timed,
        "values": np.asarray(values).tolist(),
    }


def seconds(field: str, setting: Setting, exact: float, rtol: float, **more: Any) -> dict[str, Any]:
    """The time until the bias and 1.96 standard errors are within the tolerance, on two cores.

    Only as much of a bias counts as two standard errors cannot explain.
    """
    import arviz

    def on_core(core: int) -> dict[str, Any]:
        source = f"""
            import json, os, sys
            os.sched_setaffinity(0, [{core}])
            sys.path.insert(0, {os.path.dirname(os.path.dirname(__file__))!r})
            from bench.field_peers import Setting, chain
            print(json.dumps(chain({field!r}, {setting!r}, {core}, **{more})))
        """
        return json.loads(in_new_process(source, {**os.environ, "XLA_FLAGS": WHOLE_LOOPS})[0])

    with ThreadPoolExecutor(2) as pool:
        chains = [*pool.map(on_core, sorted(os.sched_getaffinity(0))[:2])]
    values = np.array([one["values"] for one in chains])
    stderr = values.std() / np.sqrt(arviz.ess(values, method="mean"))
    bias = max(0.0, abs(values.mean() - exact) - 2 * stderr)
    room, warming = rtol * exact - bias, np.mean([one["warm-up"] for one in chains])
    draws = setting.timed * (1.96 * stderr / room) ** 2 if room > 0 else np.inf
    each = np.mean([one["each"] for one in chains])
    return {
        "seconds": float(warming + draws * each), "warm-up": float(warming), "draws": float(draws),
        "error": float(values.mean() / exact - 1), "stderr": float(stderr / exact),
    }  # fmt: skip
