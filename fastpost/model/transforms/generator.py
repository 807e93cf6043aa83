"""The terms of control variates for an SDE: 𝓛m = f·∇m + ½ g gᵀ:∇²m, for monomials m.

That is the generator, so each has the stationary mean 0, unless a wall pushes trajectories back.
One text serves NumPy's arrays, with a last axis for the points, and is traced for kernels.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from ...compiler.tracing.fixed import Fixed
from ...compiler.tracing.function import Function
from ...compiler.tracing.own import Own
from ...support import clock
from ..potential import Potential
from ..sde.dynamics import diffusion_at, noise_of
from .polynomials import Axes, Monomials, count_of, monomials

_CACHED = 2**19  # Values that are computed at a time.


def _variables(
    forward: Any, centre: Any, scales: Any, u: Any, f: Any, g: Any, is_diagonal: bool
) -> tuple[Any, Any, Any]:
    """The variables w of `Axes`, with their drifts and noises by Itô's formula."""
    w, drift = forward @ u - centre[:, None], forward @ f
    noise = forward[:, :, None] * g[:, 0] if is_diagonal else np.einsum("vi,ian->van", forward, g)
    if not (angles := len(scales)):
        return w, drift, noise
    s, along, across = scales[:, None], drift[-angles:], noise[-angles:]
    cosine, sine = np.cos(s * w[-angles:]), np.sin(s * w[-angles:]) / s
    versine, half = 2 * (np.sin(s * w[-angles:] / 2) / s) ** 2, (across * across).sum(axis=1) / 2
    return (
        np.concatenate([w[:-angles], sine, versine]),
        np.concatenate(
            [drift[:-angles], cosine * along - s * s * sine * half, sine * along + cosine * half]
        ),
        np.concatenate([noise[:-angles], cosine[:, None] * across, sine[:, None] * across]),
    )


def _terms(basis: Monomials, w: Any, drift: Any, noise: Any) -> Any:
    """Each monomial is its parent times a variable, so Itô's product rule gives each degree."""
    m, generated, spread, found, last, degree = w, drift, noise, [drift], 1, 1
    while (start := count_of(len(w), degree)) < len(basis):
        own = slice(start, count_of(len(w), degree + 1))
        p, k = basis.parent[own] - last, basis.variable[own]
        generated = w[k] * generated[p] + m[p] * drift[k] + (spread[p] * noise[k]).sum(axis=1)
        spread, m = w[k][:, None] * spread[p] + m[p][:, None] * noise[k], m[p] * w[k]
        found, last, degree = [*found, generated], start, degree + 1
    return np.concatenate(found)


def block_means(
    V: Potential, axes: Axes, basis: Monomials, u: np.ndarray, f: np.ndarray, block: int
) -> np.ndarray:
    """𝓛m of each monomial but 1, as [monomial, block], for consecutive points and their drifts."""
    noise, means = noise_of(V), []
    each = block * max(1, _CACHED // (block * len(basis) * noise.columns))
    for start in range(0, len(u), each):
        clock.tick()
        x = u[start : start + each]
        own = x.T, f[start : start + each].T, diffusion_at(V, x).transpose(1, 2, 0)
        variables = _variables(
            axes.forward, axes.centre, np.array(axes.scales), *own, noise.is_diagonal
        )
        means.append(_terms(basis, *variables).reshape(len(basis) - 1, -1, block).mean(axis=2))
    return np.hstack([np.zeros((len(basis) - 1, 0)), *means])


def _corrected(
    dim: int, shape: tuple[int, ...], degree: int, v: Any, forward: Any, centre: Any, scales: Any,
    weights: Any,
) -> Any:  # fmt: skip
    """From u, −f, φ and g side by side, to φ + Σ θ_j 𝓛m_j and φ side by side."""
    u, minus_f, phi, g = np.split(v, np.cumsum([dim, dim, len(weights)]))
    g = (g * np.ones(dim))[:, None, None] if len(shape) < 2 else g.reshape(*shape, 1)
    variables = _variables(
        forward, centre, scales, u[:, None], -minus_f[:, None], g, len(shape) < 2
    )
    basis = monomials(len(variables[0]), degree, ())
    return np.concatenate([phi + weights @ _terms(basis, *variables)[:, 0], phi])


@functools.lru_cache(maxsize=16)
def _formula(dim: int, shape: tuple[int, ...], degree: int) -> Own:
    names = "forward", "centre", "scales", "weights"
    return Own(functools.partial(_corrected, dim, shape, degree), names)


def corrected(V: Potential, axes: Axes, degree: int, weights: np.ndarray, label: str) -> Function:
    """For kernels. The weights are data, so those of another fit compile nothing."""
    shape = noise_of(V).shape
    length = 2 * V.dim + len(weights) + int(np.prod(shape))
    data = axes.forward, axes.centre, np.array(axes.scales, float), weights[:, 1:].copy()
    return Fixed.of(_formula(V.dim, shape, degree), length, label, *data)
