"""Euler's method for an SDE (Maruyama, 1955): X' = X + h f(X) + g(X) Q, and X̄ = X."""

from typing import Any

from ...compiler.simd.compiler import kernel
from ...methods.base import Method
from ...model.potential import Potential
from .increment import Form, StepSize, plain_increment, reflector
from .recipe import Inputs, Recipe


def euler(form: Form) -> Any:
    add_noise, keep_inside = plain_increment(form), reflector(form)

    @kernel
    def step(V: Any, m: Any, state: Any, inputs: Inputs, new: Any, bar: Any) -> None:
        x, g = state[0], inputs.g
        V.gradient(x, g)
        new[:] = x - m.h * g
        add_noise(V, x, inputs, 1.0, new)
        keep_inside(V, new, inputs)
        if inputs.observed:
            bar[:] = x

    return step


def recipe(method: Method, h: float, V: Potential) -> Recipe:
    form = Form.of(V)
    return Recipe(euler, (form,), StepSize.of(h), **form.recipe("gradient", signs=False))
