"""A user's `Scheme`. Its step is a function with the role "step", from X, Q and h to X' and X̄."""

from typing import Any

from ...compiler.simd.compiler import kernel
from ...compiler.simd.fill import clear
from ...compiler.simd.scratch import empty_like, sized
from ...methods.base import Method
from ...model.potential import Potential
from .increment import Form, StepSize, plain_increment, reflector
from .recipe import Inputs, Recipe


def own(form: Form) -> Any:
    add_noise, keep_inside, dim = plain_increment(form), reflector(form), form.noise.dim
    new_arguments, new_points = sized(2 * dim + 1), sized(2 * dim)

    @kernel
    def step(V: Any, m: Any, state: Any, inputs: Inputs, new: Any, bar: Any) -> None:
        x = state[0]
        arguments, points, y = new_arguments(x), new_points(x), empty_like(x)
        clear(y)
        add_noise(V, x, inputs, 1.0, y)
        for i in range(dim):
            arguments[i], arguments[dim + i] = x[i], y[i]
        arguments[2 * dim] = m.h
        V.step(arguments, points)
        for i in range(dim):
            new[i], y[i] = points[i], points[dim + i]
        keep_inside(V, new, inputs)
        keep_inside(V, y, inputs)
        if inputs.observed:
            bar[:] = y

    return step


def recipe(method: Method, h: float, V: Potential) -> Recipe:
    form = Form.of(V)
    return Recipe(own, (form,), StepSize.of(h), **form.recipe("step"))
