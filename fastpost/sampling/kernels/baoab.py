"""BAOAB (Leimkuhler and Matthews, 2013), as a step with a postprocessor. With f = −∇V:

    w  = cu + ½√(1 − c²) Q
    X̄  = X + w
    u' = w + h f(X̄)
    X' = X̄ + u'

It costs one gradient. u is the distance that the velocity covers in half a step.
"""

import math
from dataclasses import dataclass
from typing import Any

from ...compiler.simd.compiler import kernel
from ...compiler.simd.scratch import empty_like
from ...methods.baoab import BAOAB
from .recipe import Inputs, Recipe


@dataclass
class Coefficients:
    h: float
    c: float
    fresh: float  # ½√(1 − c²)


def baoab() -> Any:
    @kernel
    def step(V: Any, m: Any, state: Any, inputs: Inputs, new: Any, bar: Any) -> None:
        (x, u), q, g = state, inputs.q, inputs.g
        w, y = empty_like(x), empty_like(x)
        w[:] = m.c * u + m.fresh * q
        y[:] = x + w
        V.gradient(y, g)
        new[:] = x + 2.0 * w - m.h * g
        u[inputs.active] = w - m.h * g
        if inputs.observed:
            bar[:] = y

    return step


def recipe(method: BAOAB, h: float) -> Recipe:
    c = method.persistence
    return Recipe(baoab, (), Coefficients(h, c, math.sqrt((1 - c) * (1 + c)) / 2), ("u",))
