"""An umbrella (Torrie and Valleau, 1977): the energy V + B(s(x)), for a variable s.

Trajectories that run on it see the density exp(−V/kT) once each point has the weight exp(B/kT).
That holds for any B. But under one that was learned for another kT, or for other parameters, a few
weights may dominate, which runs warn of.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...compiler.simd.layouts import Banded, Layout
from ...compiler.tracing.function import Function
from ...compiler.tracing.own import Own
from ...compiler.tracing.parameters import Parameters
from ...compiler.tracing.pipeline import Pipeline, composed
from ...support import checks
from ..potential import Potential, function_of, hessian_layout
from ..variable import Variable
from .digest import digest_of
from .spline import Spline


def _gradient(count: int, blocks: tuple[int, ...], x: Any) -> Any:
    """x holds B′, and then `count` gradients: V's, and in its block that of each component."""
    slopes, gradients = x[: len(blocks)], x[len(blocks) :].reshape(count, -1)
    return gradients[0] + sum(slopes[a] * gradients[b] for a, b in enumerate(blocks))


def _hessian(dim: int, layouts: tuple[Layout, ...], blocks: tuple[int, ...], x: Any) -> Any:
    """x holds B′, B″, the components' gradients, and in each block a Hessian in its layout."""
    k = len(blocks)
    cuts = np.cumsum([k, k * k, k * dim, *(layout.size for layout in layouts[:-1])])
    slopes, bends, gradients, *hessians = np.split(x, cuts)
    g, bends = gradients.reshape(k, dim), bends.reshape(k, k)
    outer: Any = sum(bends[a, b] * np.outer(g[a], g[b]) for a in range(k) for b in range(k))
    H = outer.ravel().copy()
    for block, (stored, layout) in enumerate(zip(hessians, layouts, strict=True)):
        i, j, position = layout.entries
        factor = (block == 0) + sum(slopes[a] for a in range(k) if blocks[a] == block)
        H[i * dim + j] += factor * stored[position]
    return H


@functools.lru_cache(maxsize=64)
def _last_step(formula: Any, *shapes: Any) -> Own:
    """One source for all umbrellas of a form, which then share its recording."""
    return Own(functools.partial(formula, *shapes))


@dataclass(frozen=True, eq=False, repr=False)
class Umbrella:
    """An umbrella that `tune` has learned. Pickles hold these members.

    Attributes:
        variable: s.
        spline: B, in the units of V. It is 0 at the most, so that no weight is above 1.
        hottest: For tempering, the kT of the top rung.
    """

    variable: Variable
    spline: Spline
    hottest: float | None = None

    @functools.cached_property
    def digest(self) -> str:
        """A checkpoint knows the variable by the gradients that it gives."""
        return digest_of(self.spline.coefficients, *(axis.numbers for axis in self.spline.axes))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Umbrella) and other.digest == self.digest and str(other) == str(self)
        )

    def __hash__(self) -> int:
        return hash(self.digest)

    def __str__(self) -> str:
        if self.hottest:
            return f"tempering, up to kT={self.hottest:.3g}"
        periodic = sum(axis.periodic for axis in self.spline.axes)
        angles = ("", ", which is periodic", ", which are periodic")[periodic]
        angles = (
            ", one of them periodic" if periodic and periodic < len(self.spline.axes) else angles
        )
        return f"on {self.variable}{angles}, with a height of {-self.spline.coefficients.min():.3g}"

    def __repr__(self) -> str:
        return f"<Umbrella: {self}>"

    def energy(self, V: Potential) -> Function:
        """B, as a function of x."""
        return composed(self.spline.derivatives(0), self.variable.function(V))

    def transformed(self, V: Potential, role: str, params: Parameters) -> Function:
        """The function of V + B with this role. Its Hessian is dense."""
        dim, parts, own = V.dim, self.variable.components(V), function_of(V, role)
        distinct = [V, *(part for part in parts if part is not V)]
        blocks, k = tuple(map(distinct.index, parts)), len(parts)
        terms = [function_of(part, role) for part in distinct]
        if role == "energy":
            orders, terms, source = (0,), [own], _last_step(np.sum)
        elif role == "gradient":
            orders, source = (1,), _last_step(_gradient, len(terms), blocks)
        else:
            layouts = tuple(map(hessian_layout, distinct))
            terms = [*(function_of(part, "gradient") for part in parts), *terms]
            orders, source = (1, 2), _last_step(_hessian, dim, layouts, blocks)  # type: ignore[assignment]
        B = self.spline.derivatives(*orders)
        last = source.of(B.size + sum(term.size for term in terms), params, "the umbrella")
        steps = [(self.variable.function(V), 0), (B, dim), *((term, 0) for term in terms)]
        found = Pipeline(own, dim, [*steps, (last, dim + k)])
        found.layout = Banded.dense(dim) if role == "hessian" else None
        return found


def is_to_learn(given: Any) -> bool:
    """Whether what the user gave as `umbrella` names a variable."""
    return not (given is None or given is False or isinstance(given, Umbrella))


def check_umbrella(given: Any, V: Potential) -> Umbrella | None:
    """What the user gave a run as `umbrella`."""
    if given is None or given is False:
        return None
    if not isinstance(given, Umbrella):
        remedy = "a run takes one that was learned, so pass it **fp.tune(V, x0=..., umbrella=...)"
        raise checks.refusal("umbrella", given, remedy, TypeError)
    if given.variable.dim != V.dim:
        raise ValueError(
            f"the umbrella was learned for dim={given.variable.dim}, not {V.dim}; tune again for "
            "this potential, or give umbrella=None"
        )
    given.variable.components(V)
    return given
