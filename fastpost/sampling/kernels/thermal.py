"""`post-thermal`: the step of `post-implicit`, with the thermal motion of stiff modes put back.

With H⁺ the Hessian, shifted until I + 4hH⁺ is positive definite, and Y the last implicit point:

    M = I + hH⁺(Y),   C = kT h [(I + hH⁺(Y)/2)⁻¹ − M⁻¹]      the covariance that Y lacks
    G_k = ½ Σ_ij C_ij ∂_k H_ij(Y),   F = (2M⁻¹ − M⁻²) G       the slow part of its force

    X' = X + h[f(X' + aQ) − F] + Q
    Z  = X + bh[f(Z) − F] + cQ
    X̄  = Z + [I − (I + bhH⁺(Z))⁻¹] ½σ√h L⁻ᵀη,   LLᵀ = I + hH⁺(Z)/2

It has order two, and is exact for quadratic V. On top of `post-implicit` it costs two Hessians, and
G. That is one reverse pass through H where H can be traced, and else dim finite differences.
A random probe in place of the sum over j, or G in place of F, breaks down as the stiffness grows,
and H in place of H⁺ gives rare huge outliers.
"""

import math
from dataclasses import replace
from typing import Any

from ...compiler.simd.compiler import chosen, kernel
from ...compiler.simd.fill import clear
from ...compiler.simd.lanes import any_lane, where
from ...compiler.simd.norms import norm1
from ...compiler.simd.scratch import empty_like, empty_pair, keep
from ...methods.thermal import PostThermal
from ...methods.theta import POST_IMPLICIT
from .binding import DERIVATIVES
from .lu import factor, substitute, whiten
from .recipe import MEMORY, Inputs, Phases, Recipe
from .sparse_lu import invert
from .theta import Coefficients, pose_next, pose_postprocessor


@kernel
def _factor_two(H: Any, h: float, share: float, half: Any, other: Any, inputs: Inputs) -> None:
    """Factor I + hH⁺/2 into `half`, and I + share hH⁺ into `other`."""
    s, solver, q = 0.0 * inputs.length, inputs.solver, inputs.q
    while True:
        half[:] = H
        indefinite = inputs.active & (factor(solver, half, 1.0 + s, 4.0 * h, q)[0] <= 0.0)
        if not any_lane(indefinite):
            break
        s = where(indefinite, 2.0 * s + 0.5, s)
    half[:] = H
    factor(solver, half, 1.0 + s / 8.0, h / 2.0, q)
    other[:] = H
    factor(solver, other, 1.0 + share * s / 4.0, share * h, q)


@kernel
def _column(half: Any, M: Any, j: int, inputs: Inputs, column: Any) -> None:
    """Column j of C."""
    z = empty_like(column)
    clear(z)
    z[j] = 0.5 * inputs.noise_scale * inputs.noise_scale
    column[:] = z
    substitute(inputs.solver, half, column)
    substitute(inputs.solver, M, z)
    column[:] = column - z


@kernel
def _in_columns(half: Any, M: Any, inputs: Inputs, C: Any) -> None:
    """C/2 within a band, by two solves for each column."""
    column = empty_like(inputs.q)
    clear(C)
    for j in range(len(C)):
        _column(half, M, j, inputs, column)
        for k in range(max(0, j - C.bandwidth), min(len(C), j + C.bandwidth + 1)):
            C[k, j] = 0.5 * column[k]


@kernel
def _in_place_of_factors(half: Any, M: Any, inputs: Inputs, C: Any) -> None:
    """C/2 in a sparse layout, where an entry off the diagonal also stands for its mirror image."""
    variance = 0.5 * inputs.noise_scale * inputs.noise_scale
    C[:] = M
    invert(inputs.solver, C, inputs.q)
    invert(inputs.solver, half, inputs.q)
    C[:] = variance * half - variance * C
    for i in range(len(inputs.q)):
        C[i] *= 0.5


_covariance = chosen(lambda half, *_: _in_place_of_factors if half.band is None else _in_columns)


@kernel
def _by_derivatives(V: Any, y: Any, H: Any, half: Any, M: Any, inputs: Inputs, G: Any) -> None:
    both, (point, C) = empty_pair(y, H)
    point[:] = y
    _covariance(half, M, inputs, C)
    V.third(both, G)
    keep(both)
    # At a cusp of H, such as a start at the centre of |x|³, there is no such force.
    for k in range(len(G)):
        G[k] = where(abs(G[k]) < math.inf, G[k], 0.0)


@kernel
def _by_differences(V: Any, y: Any, H: Any, half: Any, M: Any, inputs: Inputs, G: Any) -> None:
    moved, column, z = empty_like(H), empty_like(y), empty_like(y)
    distance = 1e-6 * inputs.length + 1e-9 * norm1(y)
    clear(G)
    for j in range(len(H)):
        _column(half, M, j, inputs, column)
        weight = norm1(column) / distance
        z[:] = y + where(weight > 0.0, 1.0 / weight, 0.0) * column
        V.hessian(z, moved)
        for k in range(max(0, j - H.bandwidth), min(len(H), j + H.bandwidth + 1)):
            G[k] += 0.5 * weight * (moved[k, j] - H[k, j])


def thermal(exact: bool) -> Phases:
    contract = _by_derivatives if exact else _by_differences

    @kernel
    def entropic_force(V: Any, y: Any, h: float, J: Any, inputs: Inputs, F: Any) -> None:
        H, half, M, z = empty_like(J), empty_like(J), empty_like(J), empty_like(y)
        V.hessian(y, H)
        _factor_two(H, h, 1.0, half, M, inputs)
        contract(V, y, H, half, M, inputs, F)
        substitute(inputs.solver, M, F)
        z[:] = F
        substitute(inputs.solver, M, z)
        F[:] = 2.0 * F - z

    @kernel
    def pose_step(V: Any, m: Any, state: Any, inputs: Inputs, bar: Any) -> None:
        h, a, b, c = m.h, m.a, m.b, m.c
        (x, e, _), q = state, inputs.q
        F, r = empty_like(x), empty_like(x)
        entropic_force(V, e.y, h, e.J, inputs, F)
        r[:] = x + (1.0 + a) * q - h * F
        pose_next(e, h, r, inputs)
        if inputs.observed:
            bar[:] = x + c * q - b * h * F

    @kernel
    def step(V: Any, m: Any, state: Any, inputs: Inputs, new: Any, bar: Any) -> None:
        new[:] = state[1].y - m.a * inputs.q
        if inputs.observed:
            z, J = state[2].y, state[2].J
            H, half, K = empty_like(J), empty_like(J), empty_like(J)
            noise, slow = empty_like(z), empty_like(z)
            V.hessian(z, H)
            _factor_two(H, m.h, m.b, half, K, inputs)
            noise[:] = 0.5 * inputs.eta
            whiten(inputs.solver, half, noise)
            slow[:] = noise
            substitute(inputs.solver, K, slow)
            bar[:] = z + noise - slow

    return Phases(pose_step, pose_postprocessor, step)


def recipe(method: PostThermal, h: float) -> Recipe:
    m = POST_IMPLICIT
    coefficients = Coefficients(h, m.theta, m.a, m.b, m.c)
    plain = Recipe(thermal, (False,), coefficients, MEMORY, 2, DERIVATIVES, equations=2)
    return replace(
        plain, structure=(True,), roles=(*DERIVATIVES, "third"), inverts=True, without_third=plain
    )
