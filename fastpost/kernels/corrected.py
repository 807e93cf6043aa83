"""A θ method's step, with the postprocessor X̄ = X + Σ c_k (−hH)^(k−1) h f(X) for quadratic V.

Horner's rule needs only products Hw, which for such V are differences of gradients.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ..model.methods import LinearCorrected, Theta
from ..simd.compiler import kernel
from ..simd.views import clear, empty_like
from . import theta
from .scheme import Now, Scheme


def corrected(implicit: bool, structure: tuple[Any, ...]) -> Any:
    inner = (theta.implicit if implicit else theta.explicit)(*structure)

    @kernel
    def step(V: Any, m: Any, state: Any, now: Now, new: Any, bar: Any) -> Any:
        h, order, x = m[0], int(m[5]), state[0]
        if now.wanted:
            g, moved, w = empty_like(x), empty_like(x), empty_like(x)
            V.gradient(x, g)
            clear(w)
            moved[:] = g
            for k in range(order - 1, 0, -1):
                w[:] = h * g - h * moved - m[6 + k] * h * g
                bar[:] = x + w
                V.gradient(bar, moved)
            bar[:] = x + w
        unobserved = Now(now.q, now.eta, now.spread, now.length, now.active, False)
        return inner(V, m, state, unobserved, new, bar)

    return step


def scheme(method: LinearCorrected, h: float, dim: int) -> Scheme:
    inner = theta.scheme(Theta(method.method.theta, method.method.a), h, dim)
    coefficients = (*inner.coefficients, method.order, *method._polynomial)
    structure = (method.implicit, inner.structure)
    return replace(inner, build=corrected, structure=structure, coefficients=coefficients)
