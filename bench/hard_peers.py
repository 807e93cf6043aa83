"""BlackJAX on the hard posteriors: NUTS as it is usually run, NUTS at its best, and MCLMC.

Each time is that until 1.96 standard errors are the tolerance on every mean, with the warm-up. It
is extrapolated from a shorter run.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from . import nuts
from .hard_models import Form, Library, worst
from .nuts import Setting, timed
from .peers import start_jax

# For each: the draws of the usual NUTS to time, and whether to try a dense mass matrix too.
USUAL = {
    "funnel": (2**15, True), "centred": (2**14, True), "volatility": (2**12, True),
    "irt": (2**10, False), "hmm": (2**13, True), "gp_poisson": (2**12, True),
    "lotka": (2**11, True),
}  # fmt: skip
# As in nuts.py: the lengths of the warm-up, the draws to time, and the settings that can win.
TUNED: dict[str, tuple[tuple[int, ...], int, list[Any]]] = {
    "funnel": ((60,), 2**16, [(1, 0.95), (256, 0.95)]),
    "centred": ((60, 200), 2**16, [(1, 0.55, 3), (256, 0.55, 3)]),
    "volatility": ((400, 1000), 2**13, [(1, 0.1, 6), (1, 0.15, 5)]),
    "irt": ((600, 1200), 2**10, [(1, 0.3, 3), (1, 0.2, 4)]),
    "hmm": ((60, 200), 2**15, [(1, 1.0), (64, 1.0)]),
    "gp_poisson": ((1000, 4000), 2**14, [(1, 0.08, 6), (1, 0.12, 6), (1, 0.12, 5), (32, 0.1, 5)]),
    "lotka": ((600, 800), 2**13, [(1, 0.45, 3), (32, 0.45, 3), (32, 0.6, 3)]),
}
CLOSE_FORMS = ("volatility",)  # Either form may be the better, so it tries both.
# The steps of MCLMC's warm-up and those to time. It tries each variance of the energy's error.
MCLMC_STEPS, MCLMC_VARIANCES = {"irt": (2000, 2**14)}, (5e-4, 1e-5)
_MCLMC_USUAL = 10_000, 2**18
_THINNED = 2**14  # So many of its draws are kept.


class Target(nuts.Target):
    def __init__(self, name: str, non_centred: bool) -> None:
        jax, self.form = start_jax(), Form(name, non_centred)

        def scan(step: Any, start: Any, rows: Any) -> Any:
            return jax.lax.scan(lambda last, row: (step(last, row),) * 2, start, rows)[1]

        library = Library(jax.numpy, scan, jax.numpy.linalg.cholesky, jax.nn.softplus)
        self.name, self.start = name, self.form.start
        self.energy = functools.partial(self.form.energy, library)

    def bounded(self, u: Any) -> tuple[Any, Any]:
        return u, 0.0

    def density(self, u: Any) -> Any:
        return -self.energy(u)


def _row(form: Form, u: Any, warming: float, taken: float, tolerance: float) -> dict[str, Any]:
    """The bias is left out of the time, and given beside it."""
    u = np.asarray(u)
    if not np.isfinite(u).all():
        return {"seconds": np.inf, "bias": np.inf}
    found = worst(form, u)
    needed = found["variance"] * (1.96 / tolerance) ** 2
    return {"seconds": warming + taken * needed / u[..., 0].size, "bias": found["bias"]}


def _best(rows: list[dict[str, Any]]) -> dict[str, Any]:
    """The soonest that is not biased, or else the least biased."""
    return {**min(rows, key=lambda row: (row["bias"], row["seconds"])), "all": rows}


def usual(name: str, tolerance: float) -> dict[str, Any]:
    """One chain of the model as it is written, after `window_adaptation`."""
    target, (draws, dense), rows = Target(name, False), USUAL[name], []
    for diagonal in (True, False)[: 1 + dense]:
        u, divergent, warming, taken = nuts.usual_run(target, draws, diagonal)
        row = _row(target.form, u[None], warming, taken, tolerance)
        rows.append(row | {"diverged": float(np.mean(divergent))})
    return {**min(rows, key=lambda row: row["seconds"]), "all": rows}


def tuned(name: str, tolerance: float) -> dict[str, Any]:
    """With the warm-up of nuts.py, and steps whose search is not counted."""
    forms = (True, False) if name in CLOSE_FORMS else (True,)
    return _best([row for form in forms for row in _tuned(Target(name, form), tolerance)])


def _tuned(target: Target, tolerance: float) -> list[dict[str, Any]]:
    (lengths, draws, settings), rows = TUNED[target.name], []
    window, form = nuts.window_of(target), ", non-centred" * target.form.non_centred
    warm = {n: timed(functools.partial(nuts.warm_up, window, target.start, n)) for n in lengths}
    for setting in (Setting(*row) for row in settings):
        sampler = nuts.sampler_of(target, setting, draws // setting.chains)
        for n, (start, warming) in warm.items():
            u, taken = timed(functools.partial(sampler, *start))
            row = _row(target.form, u[:, nuts.BURN :], warming, taken, tolerance)
            rows.append(row | {"setting": f"warm-up {n}, {setting}{form}"})
    return rows


def mclmc(name: str, tolerance: float) -> dict[str, Any]:
    """With BlackJAX's own adaptation of its step, its L and a diagonal preconditioner."""
    jax, target, rows = start_jax(), Target(name, True), []
    from blackjax import mclmc_find_L_and_step_size
    from blackjax.mcmc import mclmc

    (tuning, steps), kernel = MCLMC_STEPS.get(name, _MCLMC_USUAL), mclmc.build_kernel()
    keys = jax.random.split(jax.random.key(0, impl="philox2x32"), 3)

    def warm_up(variance: float) -> Any:
        state = mclmc.init(jax.numpy.asarray(target.start), target.density, keys[0])
        return mclmc_find_L_and_step_size(
            kernel, tuning, state, keys[1], target.density, 0.4, 0.4, 0.2, variance
        )[:2]

    def sample(state: Any, found: Any) -> Any:
        def step(state: Any, key: Any) -> Any:
            arguments = target.density, found.inverse_mass_matrix, found.L, found.step_size
            return kernel(key, state, *arguments)[0], None

        def advance(state: Any, key: Any) -> Any:
            state = jax.lax.scan(step, state, jax.random.split(key, steps // _THINNED))[0]
            return state, state.position

        return jax.lax.scan(advance, state, jax.random.split(keys[2], _THINNED))[1]

    for variance in MCLMC_VARIANCES:
        adapt = functools.partial(warm_up, variance)
        adapted, warming = timed(jax.jit(adapt).lower().compile())
        u, taken = timed(functools.partial(jax.jit(sample).lower(*adapted).compile(), *adapted))
        rows.append(_row(target.form, u[None], warming, taken, tolerance))
    return _best(rows)


def measured(way: str, name: str, tolerance: float) -> dict[str, Any]:
    """The usual way has none of XLA's flags."""
    return nuts.result_of("hard_peers", f"{way}({name!r}, {tolerance})", way != "usual")
