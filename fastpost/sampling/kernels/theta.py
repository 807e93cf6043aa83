"""The θ family. With f = −∇V:

    X' = X + h(1−θ) f(X + aQ) + hθ f(X' + aQ) + Q
    X̄  = X + bh[(1−θ) f(X) + θ f(X̄)] + cQ

An explicit step costs one gradient. An implicit one costs a Newton solve for Y = X' + aQ, and
a second one for X̄ if b is not 0.
"""

from dataclasses import dataclass
from typing import Any

from ...compiler.simd.compiler import kernel
from ...compiler.simd.lanes import any_lane
from ...compiler.simd.scratch import empty_like
from ...methods.theta import Theta
from .binding import DERIVATIVES
from .equation import SOLVED, Equation, pose
from .lu import corner, factor, substitute
from .recipe import MEMORY, Inputs, Phases, Recipe


@dataclass
class Coefficients:
    h: float
    theta: float
    a: float
    b: float
    c: float


def explicit(drift: bool, fresh_noise: bool) -> Any:
    @kernel
    def step(V: Any, m: Any, state: Any, inputs: Inputs, new: Any, bar: Any) -> None:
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

    return step


@kernel
def pose_next(e: Equation, t: float, r: Any, inputs: Inputs) -> None:
    """Y + t∇V(Y) = r, in place of the last step's equation."""
    e.fallback[:] = e.y
    # The last solve's matrix turns the change in r into a first correction, at no cost.
    change = empty_like(r)
    change[:] = r - e.r
    substitute(inputs.solver, e.J, change)
    e.y[inputs.active] = e.y + change
    e.r[:] = r
    pose(e, t, inputs.length, inputs.active)


@kernel
def pose_postprocessor(m: Any, state: Any, inputs: Inputs, bar: Any) -> None:
    """Z + bt∇V(Z) = bar, starting from the new Y."""
    (_, last, e), b = state, m.b
    y, z, w = last.y, empty_like(bar), empty_like(bar)
    # t∇V(Y) = r − Y is known, so Z's first correction needs no evaluation either.
    z[:] = bar - b * last.r - (1.0 - b) * y
    substitute(inputs.solver, last.J, z)
    # (I + btH)⁻¹ is J⁻¹/b + (1 − 1/b) J⁻² for soft and stiff modes, and nearly so between.
    w[:] = z
    substitute(inputs.solver, last.J, w)
    ratio = 1.0 / min(max(b, 0.5), 2.0)
    e.y[:] = y + ratio * z + (1.0 - ratio) * w
    e.r[:] = bar
    e.fallback[:] = y
    pose(e, b * (m.h * m.theta), inputs.length, inputs.active & (last.status[0] == SOLVED))


@kernel
def _factor_first(V: Any, y: Any, t: float, J: Any, solver: int) -> None:
    """No solve precedes the first step, so J is still zero there."""
    first = corner(J) == 0.0
    if any_lane(first):
        K = empty_like(J)
        V.hessian(y, K)
        factor(solver, K, 1.0, t, y)
        J[first] = K


def implicit(partly: bool, drift: bool, jacobian: bool, fresh_noise: bool) -> Phases:
    @kernel
    def pose_step(V: Any, m: Any, state: Any, inputs: Inputs, bar: Any) -> None:
        h, theta, a, b, c = m.h, m.theta, m.a, m.b, m.c
        (x, e, _), q = state, inputs.q
        r, g = empty_like(x), empty_like(x)
        if jacobian:
            _factor_first(V, e.y, h * theta, e.J, inputs.solver)
        if inputs.observed:
            g[:] = inputs.eta if fresh_noise else q
            if jacobian:
                substitute(inputs.solver, e.J, g)
            bar[:] = x + c * g
            if drift:
                if partly:
                    V.gradient(x, g)
                    bar[:] = bar - b * h * (1.0 - theta) * g
        r[:] = x + a * q
        if partly:
            V.gradient(r, g)
            r[:] = r - h * (1.0 - theta) * g
        r[:] = r + q
        pose_next(e, h * theta, r, inputs)

    @kernel
    def step(V: Any, m: Any, state: Any, inputs: Inputs, new: Any, bar: Any) -> None:
        new[:] = state[1].y - m.a * inputs.q
        if drift:
            if inputs.observed:
                bar[:] = state[2].y

    return Phases(pose_step, pose_postprocessor, step)


def recipe(method: Theta, h: float) -> Recipe:
    coefficients = Coefficients(h, method.theta, method.a, method.b, method.c)
    drift, fresh = method.b != 0, method.fresh_noise
    if not method.implicit:
        return Recipe(explicit, (drift, fresh), coefficients, streams=1 + fresh)
    partly, jacobian = method.theta < 1, method.jacobian
    roles = DERIVATIVES if jacobian else ("gradient",) if partly else ()
    return Recipe(
        implicit, (partly, drift, jacobian, fresh), coefficients, MEMORY, streams=1 + fresh,
        roles=roles, equations=1 + drift, strict=jacobian,
    )  # fmt: skip
