"""`post-midpoint`, of order two for the invariant measure of any SDE. increment.py defines N.

    Y  = X + N(X)
    X̄  = Y + ½h f(Y)
    X' = Y + h f(X̄)

It costs two drifts. As in every kernel, `V.gradient` gives −f.
"""

from typing import Any

from ...compiler.simd.compiler import kernel
from ...compiler.simd.scratch import empty_like
from ...methods.base import Method
from ...model.potential import Potential
from .increment import Form, StepSize, increment, reflector
from .recipe import Inputs, Recipe


def post_midpoint(form: Form) -> Any:
    add_noise, keep_inside = increment(form), reflector(form)

    @kernel
    def step(V: Any, m: Any, state: Any, inputs: Inputs, new: Any, bar: Any) -> None:
        x, g = state[0], inputs.g
        y, middle = empty_like(x), empty_like(x)
        y[:] = x
        add_noise(V, m, x, inputs, y)
        keep_inside(V, y, inputs)
        V.gradient(y, g)
        middle[:] = y - 0.5 * m.h * g
        keep_inside(V, middle, inputs)
        V.gradient(middle, g)
        new[:] = y - m.h * g
        keep_inside(V, new, inputs)
        if inputs.observed:
            bar[:] = middle

    return step


def recipe(method: Method, h: float, V: Potential) -> Recipe:
    form = Form.of(V)
    return Recipe(post_midpoint, (form,), StepSize.of(h), **form.recipe("gradient"))
