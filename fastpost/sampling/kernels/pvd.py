"""PVD-2 (Bronasco, Leimkuhler, Phillips and Vilmart, 2025), for a mobility M that varies.

With f = −M∇V + kT div M, g gᵀ = M, and the N of increment.py:

    X̄_n     = X_n + ½ g(X_n) Q
    X_{n+1} = X_n + h f(X̄_n) + N(X_n + ¼h f(X̄_{n−1}))

It costs one drift, since it keeps the last one. X̄_{−1} is X_0.
"""

from typing import Any

from ...compiler.simd.compiler import kernel
from ...compiler.simd.lanes import any_lane
from ...compiler.simd.scratch import empty_like
from ...methods.base import Method
from ...model.potential import Potential
from .increment import Form, StepSize, increment, plain_increment
from .recipe import Inputs, Recipe


def pvd(form: Form) -> Any:
    add_plain, add_noise = plain_increment(form), increment(form)

    @kernel
    def step(V: Any, m: Any, state: Any, inputs: Inputs, new: Any, bar: Any) -> None:
        (x, last, started), g = state, inputs.g
        y, lagged = empty_like(x), empty_like(x)
        first = started[0] == 0.0
        if any_lane(first):
            V.gradient(x, g)
            last[first] = g
        started[0] = 1.0
        y[:] = x
        add_plain(V, x, inputs, 0.5, y)
        V.gradient(y, g)
        lagged[:] = x - 0.25 * m.h * last
        new[:] = x - m.h * g
        add_noise(V, m, lagged, inputs, new)
        last[inputs.active] = g
        if inputs.observed:
            bar[:] = y

    return step


def recipe(method: Method, h: float, V: Potential) -> Recipe:
    form = Form.of(V)
    return Recipe(
        pvd, (form,), StepSize.of(h), ("g",), numbers=("started",), **form.recipe("gradient")
    )
