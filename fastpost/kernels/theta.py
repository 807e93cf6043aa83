"""The θ family. With f = −∇V:

    X' = X + h(1−θ) f(X + aQ) + hθ f(X' + aQ) + Q
    X̄  = X + bh[(1−θ) f(X) + θ f(X̄)] + cQ

An explicit step costs one gradient. An implicit one costs a Newton solve for Y = X' + aQ, and
a second one for X̄ if b is not 0.
"""

from dataclasses import dataclass
from typing import Any

from ..methods.theta import Theta
from ..simd.compiler import kernel
from ..simd.lanes import any_lane
from ..simd.views import empty_like
from .lu import factor, substitute
from .newton import newton
from .scheme import MEMORY, Inputs, Scheme


@dataclass
class Coefficients:
    h: float
    theta: float
    a: float
    b: float
    c: float


def explicit(drift: bool, fresh_noise: bool) -> Any:
    @kernel
    def step(V: Any, m: Any, state: Any, inputs: Inputs, new: Any, bar: Any) -> Any:
        h, a, b, c = m.h, m.a, m.b, m.c
        x, q, g = state[0], inputs.q, inputs.g
        y = empty_like(x)
        y[:] = x + a * q
        V.gradient(y, g)
        new[:] = x + q - h * g
        if inputs.observed:
            bar[:] = x + c * (inputs.eta if fresh_noise else q)
            if drift:
                V.gradient(x, g)
                bar[:] = bar - b * h * g
        return inputs.active & False, 1.0

    return step


def implicit_solver(small: bool, strict: bool) -> Any:
    """A kernel that moves the state's Y on, to the solution of Y + t∇V(Y) = r."""
    solve = newton(small, strict)

    @kernel
    def solve_step(V: Any, state: Any, t: float, r: Any, length: Any, active: Any) -> Any:
        _, y, last_r, J = state
        last_y, change = empty_like(y), empty_like(y)
        last_y[:] = y
        # The last solve's matrix turns the change in r into a first correction, at no cost.
        change[:] = r - last_r
        substitute(J, change)
        y[active] = y + change
        last_r[:] = r
        return solve(V, y, t, r, J, last_y, length, active)

    return solve_step


def postprocessing_solver(small: bool) -> Any:
    """A kernel that overwrites r with the solution of Z + bt∇V(Z) = r, starting from the new Y."""
    solve = newton(small, False)

    @kernel
    def postprocess(
        V: Any, state: Any, t: float, b: float, r: Any, length: Any, active: Any
    ) -> Any:
        _, y, last_r, J = state
        z, w, K = empty_like(y), empty_like(y), empty_like(J)
        # t∇V(Y) = last_r − Y is known, so Z's first correction needs no evaluation either.
        z[:] = r - b * last_r - (1.0 - b) * y
        substitute(J, z)
        # (I + btH)⁻¹ is J⁻¹/b + (1 − 1/b) J⁻² for soft and stiff modes, and nearly so between.
        w[:] = z
        substitute(J, w)
        ratio = 1.0 / min(max(b, 0.5), 2.0)
        z[:] = y + ratio * z + (1.0 - ratio) * w
        failed, _ = solve(V, z, b * t, r, K, y, length, active)
        r[:] = z
        return failed

    return postprocess


@kernel
def _factor_first(V: Any, y: Any, t: float, J: Any) -> None:
    """No solve precedes the first step, so J is still zero there."""
    first = J[0, 0] == 0.0
    if any_lane(first):
        K = empty_like(J)
        V.hessian(y, K)
        factor(K, 1.0, t)
        J[first] = K


def implicit(small: bool, partly: bool, drift: bool, jacobian: bool, fresh_noise: bool) -> Any:
    solve_step, postprocess = implicit_solver(small, jacobian), postprocessing_solver(small)

    @kernel
    def step(V: Any, m: Any, state: Any, inputs: Inputs, new: Any, bar: Any) -> Any:
        h, theta, a, b, c = m.h, m.theta, m.a, m.b, m.c
        (x, y, _, J), q = state, inputs.q
        r, g = empty_like(x), empty_like(x)
        if jacobian:
            _factor_first(V, y, h * theta, J)
        if inputs.observed:
            g[:] = inputs.eta if fresh_noise else q
            if jacobian:
                substitute(J, g)
            bar[:] = x + c * g

        r[:] = x + a * q
        if partly:
            V.gradient(r, g)
            r[:] = r - h * (1.0 - theta) * g
        r[:] = r + q
        failed, least = solve_step(V, state, h * theta, r, inputs.length, inputs.active)
        new[:] = y - a * q

        if drift:
            if inputs.observed:
                if partly:
                    V.gradient(x, g)
                    bar[:] = bar - b * h * (1.0 - theta) * g
                failed |= postprocess(
                    V, state, h * theta, b, bar, inputs.length, inputs.active & ~failed
                )
        return failed, least

    return step


def scheme(method: Theta, h: float, dim: int) -> Scheme:
    coefficients = Coefficients(h, method.theta, method.a, method.b, method.c)
    drift, fresh = method.b != 0, method.fresh_noise
    if not method.implicit:
        return Scheme(explicit, (drift, fresh), coefficients, streams=1 + fresh)
    structure = (dim <= 4, method.theta < 1, drift, method.jacobian, fresh)
    return Scheme(implicit, structure, coefficients, MEMORY, streams=1 + fresh)
