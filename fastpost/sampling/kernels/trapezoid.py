"""The trapezoidal rule for an SDE with a constant g: X' = X + ½h [f(X) + f(X')] + gQ, and X̄ = X.

The Jacobian of f need not be symmetric, and there is no energy to descend on. So this step has
its own Newton's method, which goes half way back whenever a correction is longer than the last.
"""

import math
from typing import Any

from ...compiler.simd.compiler import kernel
from ...compiler.simd.fill import clear
from ...compiler.simd.lanes import any_lane, where
from ...compiler.simd.norms import norm1
from ...compiler.simd.scratch import empty_like, sized
from ...methods.base import Method
from ...model.potential import Potential, function_of
from .increment import Form, StepSize, plain_increment, reflector
from .pivoted_lu import solve
from .recipe import Inputs, Recipe

_ITERATIONS = 100
_LAST = 1e-8  # After a relative correction this small, the error is about its square.


def trapezoid(form: Form, band: int) -> Any:
    add_noise, keep_inside, dim = plain_increment(form), reflector(form), form.noise.dim
    new_matrix, lower = sized(dim, band), band if band == dim - 1 else band // 2

    @kernel
    def correction(V: Any, t: float, r: Any, z: Any, delta: Any) -> None:
        """Newton's, for the equation z − t f(z) = r."""
        A = new_matrix(z)
        V.gradient(z, delta)
        delta[:] = r - z - t * delta
        V.jacobian(z, A)
        A[:] = -t * A
        for i in range(dim):
            A[i, i] += 1.0
        solve(A, lower, delta)

    @kernel
    def step(V: Any, m: Any, state: Any, inputs: Inputs, new: Any, bar: Any) -> None:
        x, t, pending = state[0], 0.5 * m.h, inputs.active
        r, delta, taken = empty_like(x), empty_like(x), empty_like(x)
        V.gradient(x, r)
        r[:] = x - t * r
        add_noise(V, x, inputs, 1.0, r)
        new[:] = x
        clear(taken)
        last = inputs.length * math.inf
        for _ in range(_ITERATIONS):
            correction(V, t, r, new, delta)
            size = norm1(delta)
            done = size <= _LAST * (norm1(new) + inputs.length)
            onward = done | (size < last)
            taken[:] = 0.5 * taken
            new[pending & ~onward] = new - taken
            new[pending & onward] = new + delta
            taken[onward] = delta
            last, pending = where(onward, size, last), pending & ~done
            if not any_lane(pending):
                break
        new[pending] = math.nan * x
        keep_inside(V, new, inputs)
        if inputs.observed:
            bar[:] = x

    return step


def recipe(method: Method, h: float, V: Potential) -> Recipe:
    form, band = Form.of(V), function_of(V, "jacobian").out_shape[1]
    members = form.recipe("gradient", "jacobian")
    return Recipe(trapezoid, (form, band), StepSize.of(h), solves=True, **members)
