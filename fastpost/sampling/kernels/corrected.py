"""A θ method's step, with the postprocessor X̄ = X + Σ c_k (−hH)^(k−1) h f(X) for quadratic V.

Horner's rule needs only products Hw, which for such V are differences of gradients.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...compiler.simd.compiler import kernel
from ...compiler.simd.fill import clear
from ...compiler.simd.memory import doubles_at
from ...compiler.simd.scratch import empty_like
from ...methods.corrected import LinearCorrected, polynomial
from ...methods.theta import Theta
from . import theta
from .recipe import Inputs, Recipe


@dataclass
class Coefficients(theta.Coefficients):
    order: int
    polynomial: np.ndarray  # The c_k, from k = 0.


def corrected(implicit: bool, structure: tuple[Any, ...]) -> Any:
    phases = theta.implicit(*structure) if implicit else None
    inner = phases.step if phases else theta.explicit(*structure)

    @kernel
    def step(V: Any, m: Any, state: Any, inputs: Inputs, new: Any, bar: Any) -> None:
        h, c, x = m.h, doubles_at(m.polynomial), state[0]
        if inputs.observed:
            g, moved, w = empty_like(x), empty_like(x), empty_like(x)
            V.gradient(x, g)
            clear(w)
            moved[:] = g
            for k in range(m.order - 1, 0, -1):
                w[:] = h * g - h * moved - c[k] * h * g
                bar[:] = x + w
                V.gradient(bar, moved)
            bar[:] = x + w
        q, eta, scale, length, active, _, room, solver, n, counted, rows, pushed = inputs
        blind = Inputs(q, eta, scale, length, active, False, room, solver, n, counted, rows, pushed)
        inner(V, m, state, blind, new, bar)

    return phases._replace(step=step) if phases else step


def recipe(method: LinearCorrected, h: float) -> Recipe:
    inner = theta.recipe(Theta(method.method.theta, method.method.a), h)
    terms = np.array(polynomial(method))
    m = Coefficients(**vars(inner.coefficients), order=method.order, polynomial=terms)
    structure = (method.implicit, inner.structure)
    return replace(inner, build=corrected, structure=structure, coefficients=m, roles=("gradient",))
