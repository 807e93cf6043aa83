"""The seven posteriors of tests/posteriors.py, written again for JAX; and gradients to time."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from fastpost.compiler.simd.blocks import aligned, to_blocks
from fastpost.compiler.simd.compiler import register_width
from fastpost.compiler.tracing.function import Lanes
from fastpost.model.potential import Potential, function_of


def jax_energy(name: str, data: dict[str, np.ndarray]) -> Callable[[Any], Any]:
    """The data are constants, and whatever depends on them alone is computed ahead."""
    import jax.numpy as jnp
    from jax.scipy import stats

    y, X, normal = data["y"], data.get("X"), stats.norm.logpdf
    if name == "diamonds":
        X = data["X"] - data["X"].mean(axis=0)
    if name == "ark":
        y, X = y[5:], np.stack([y[5 - k : -k] for k in range(1, 6)], axis=1)

    def fit(mean: Any, sigma: Any) -> Any:
        """Faster than the sum of `norm.logpdf`."""
        return len(y) * jnp.log(sigma) + jnp.sum((y - mean) ** 2) / (2 * sigma**2)

    def mixture(x: Any) -> Any:
        parts = [normal(y, x[k], x[2 + k]) + jnp.log(w) for k, w in enumerate([x[4], 1 - x[4]])]
        prior = normal(x[:4], 0, 2).sum() + 4 * jnp.log(x[4] * (1 - x[4]))
        return -prior - jnp.logaddexp(*parts).sum()

    def schools(x: Any) -> Any:
        prior = -x[:8] @ x[:8] / 2 + normal(x[8], 0, 5) + stats.cauchy.logpdf(x[9], 0, 5)
        return -prior - normal(y, x[8] + x[9] * x[:8], data["s"]).sum()

    def diamonds(x: Any) -> Any:
        prior = stats.t.logpdf(x[-2], 3, 8, 10) + stats.t.logpdf(x[-1], 3, 0, 10)
        return x[:-2] @ x[:-2] / 2 - prior + fit(x[-2] + X @ x[:-2], x[-1])

    energies: dict[str, Callable[[Any], Any]] = {
        "kidiq": lambda x: fit(x[0] + x[1] * data["iq"], x[2]) - stats.cauchy.logpdf(x[2], 0, 2.5),
        "sblri": lambda x: fit(X @ x[:-1], x[-1]) - normal(x, 0, 10).sum(),
        "mesquite": lambda x: fit(X @ x[:-1], x[-1]),
        "ark": lambda x: (
            fit(x[0] + X @ x[1:6], x[6])
            - normal(x[:6], 0, 10).sum()
            - stats.cauchy.logpdf(x[6], 0, 2.5)
        ),
        "mixture": mixture, "diamonds": diamonds, "schools": schools,
    }  # fmt: skip
    return energies[name]


def jax_gradients(energy: Callable[[Any], Any], points: np.ndarray, calls: int) -> list[Any]:
    """`jit(vmap(grad))` on points that are ready, with trajectories along either axis."""
    import jax

    def repeat(gradient: Any, x: Any) -> Any:
        for _ in range(calls):
            result = gradient(x).block_until_ready()
        return result

    return [
        functools.partial(
            repeat, jax.jit(jax.vmap(jax.grad(energy), axis, axis)), jax.device_put(x)
        )
        for axis, x in enumerate([points, points.T.copy()])
    ]


def our_gradient(V: Potential, points: np.ndarray, calls: int) -> Callable[[], None]:
    """The compiled gradient, on blocks of points that are ready, as they are in a run."""
    gradient: Any = function_of(V, "gradient")
    words = gradient.recording(V.params).words(V.params)
    width = 2 * register_width()
    x = to_blocks(points, width)
    out, run = aligned(*x.shape), gradient.compiled(V.params).on_blocks("", words, Lanes(width))

    def repeat() -> None:
        for _ in range(calls):
            run(x.ctypes.data, out.ctypes.data, len(x))

    return repeat
