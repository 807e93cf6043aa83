"""Sums and multiples of potentials.

Each term keeps its own functions and parameters, and a last step adds up their values. So a term
that has been compiled, such as a molecule, is not compiled again when a restraint is added to it.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..compiler.arrays.array import wrapped
from ..compiler.simd.layouts import Banded, Layout, Sparse
from ..compiler.tracing.fixed import Fixed
from ..compiler.tracing.function import Function
from ..compiler.tracing.moved import in_layout
from ..compiler.tracing.own import Own
from ..compiler.tracing.parameters import Parameters
from ..compiler.tracing.pipeline import Pipeline
from ..support import checks
from .domain import Domain
from .nested import traced_energy
from .periods import check_periods
from .potential import Potential, function_of, hessian_layout, known_functions, space_of, terms_of
from .space import Space

Term = tuple[float, Potential]
_MOST_TERMS = 64


def _total(count: int, size: int, values: Any, factors: Any) -> Any:
    """`values` has those of each term in turn. The last of the `factors` is a constant to add."""
    terms = (factors[k] * values[k * size : (k + 1) * size] for k in range(count))
    return sum(terms, factors[count] + np.zeros(size))


@functools.lru_cache(maxsize=64)
def _last_step(count: int, size: int) -> Own:
    return Own(functools.partial(_total, count, size), ["the factors of a sum"])


@dataclass(frozen=True, eq=False)
class _Source:
    """The whole energy as one expression, for a chart or for another function to trace.

    All parameters are numbers in it, so none may differ between lanes. `integers` says that.
    """

    terms: Sequence[Term]
    offset: float
    integers: frozenset[str]
    names = ()

    def given(self, params: Parameters) -> dict[str, Any]:
        return {}

    def traced(self, x: Any, values: dict[str, Any]) -> Any:
        total = wrapped(self.offset, fixed=False)
        for factor, V in self.terms:
            point = x if V.variables else x[:]
            energy = traced_energy(function_of(V, "energy"), V.params, point)
            total = total + wrapped(factor, fixed=False) * energy
        return total


class _Total(Pipeline):
    source: _Source


def _shared_params(terms: Iterable[Term]) -> Parameters:
    """A name that has different values in two terms is left out, and each keeps its own."""
    params, clashing = Parameters({}), set()
    for _, V in terms:
        for name in V.params.keys() & params.keys():
            own, other = V.params[name], params[name]
            if own is not other and not np.array_equal(own, other, equal_nan=True):
                clashing.add(name)
        params = params.replaced(V.params)
    return params.only(name for name in params if name not in clashing)


def refuse_clash(V: Potential, name: str) -> None:
    """For a name that is not among V's parameters, though its terms have it."""
    if any(name in term.params for _, term in terms_of(V)):
        raise ValueError(
            f"{name!r} has different values in the terms of this sum, so the sum has no such "
            "parameter; give the terms different names for it, or the same value"
        )


def _union(layouts: Sequence[Layout], dim: int) -> Layout:
    if any(one.is_dense for one in layouts) or all(isinstance(one, Banded) for one in layouts):
        return Banded(dim, max((one.band for one in layouts), default=0))
    return Sparse(sum(one.pattern() for one in layouts))


def _name(terms: Sequence[Term], offset: float) -> str | None:
    if not all(V.name for _, V in terms):
        return None
    texts = [f"{factor:g}*({V.name})" if factor != 1 else str(V.name) for factor, V in terms]
    return " + ".join(texts + [f"{offset:g}"] * bool(offset))


class Sum(Potential):
    """Σ factor × potential + `offset`, on this space. Pickles hold the arguments."""

    def __init__(self, terms: Sequence[Term], offset: float, space: Space) -> None:
        self._terms, self.offset, self._dim = tuple(terms), offset, space.dim
        self._felt = [(factor, V) for factor, V in terms if factor]
        params = _shared_params(terms)
        functions: Any = {"gradient": self._summed("gradient", (space.dim,))}
        if all("energy" in known_functions(V) for _, V in self._felt):
            functions["energy"] = energy = self._summed("energy", ())
            energy.source = _Source(self._felt, offset, frozenset(params))
        super().__init__(**functions, dim=space.dim, params=params, name=_name(terms, offset))
        self._space = space
        if len(self._felt) > 1:  # One term may have a period that another lacks.
            check_periods(space, known_functions(self), params)

    def _summed(self, role: str, shape: tuple[int, ...], layout: Layout | None = None) -> _Total:
        own = [function_of(V, role) for _, V in self._felt]
        own = [f.apart() if f in own[:k] else f for k, f in enumerate(own)]
        parts: list[Function] = [*map(Fixed, own, (V.params for _, V in self._felt))]
        parts = [in_layout(part, layout) for part in parts] if layout else parts
        size = layout.size if layout else int(np.prod(shape))
        factors = np.array([*(c for c, _ in self._felt), self.offset * (role == "energy")])
        width = len(parts) * size or self.dim  # With no term, it is given the point.
        last = Fixed.of(_last_step(len(parts), size), width, "the sum", factors)
        steps = [*((part, 0) for part in parts), (last, self.dim * bool(parts))]
        total = _Total(last, self.dim, steps)
        total.role, total.label, total.shape, total.layout = role, f"the {role}", shape, layout
        return total

    def _derive_hessian(self) -> Function:
        layout = _union([hessian_layout(V) for _, V in self._felt], self.dim)
        return self._summed("hessian", (self.dim, self.dim), layout)

    def with_params(self, /, **values: Any) -> Potential:
        for name in (name for name in values if name not in self.params):
            refuse_clash(self, name)
            raise ValueError(f"{name!r} is not in params. {checks.nearest(name, self.params)}")
        terms = [
            (factor, V.with_params(**own) if own else V)
            for factor, V in terms_of(self)
            for own in [{name: value for name, value in values.items() if name in V.params}]
        ]
        return Sum(terms, self.offset, self._space)

    def __reduce__(self) -> tuple[Any, ...]:
        return Sum, (self._terms, self.offset, self._space)


def _joint_domain(first: Space, second: Space) -> Domain | None:
    """Bounds are intersected. A period holds for the sum if the other term has it too."""
    a, b = first.domain, second.domain
    if a is None or b is None or a.same_as(b):
        return a or b
    low, high = np.maximum(a.low, b.low), np.minimum(a.high, b.high)
    differ = (a.low != b.low) | (a.high != b.high) | (a.joined != b.joined)
    clash = (a.joined & (b.joined | b.bounded) | b.joined & a.bounded) & differ
    for i in np.flatnonzero(clash | (low >= high))[:1]:
        raise ValueError(
            f"{first.names.label(i)} lies in ({a.low[i]:g}, {a.high[i]:g}) for one potential, and "
            f"in ({b.low[i]:g}, {b.high[i]:g}) for the other; give both the same bounds or period"
        )
    return Domain(low, high, a.joined | b.joined)


def joint_space(first: Space, second: Space) -> Space:
    """That on which two potentials are both defined, with all that either has declared."""
    if first.dim != second.dim:
        raise ValueError(
            f"one potential has {first.dim} coordinates, and the other {second.dim}; make both "
            "with the same dim="
        )
    if first.variables and second.variables and not first.has_variables_of(second):
        raise ValueError(
            "the potentials have different variables; make both with the same variables=. A "
            "function need not take all of them"
        )
    named = second if second.variables and not first.variables else first
    domain = _joint_domain(first, second)
    if named.chart and domain and not domain.same_as(named.domain):
        raise ValueError("one potential has bounds that the other's variables lack; drop those")
    return replace(
        named, domain=domain, axes=first.axes or second.axes,
        has_units=first.has_units or second.has_units,
        most_heat=min(first.most_heat, second.most_heat),
    )  # fmt: skip


def weighted_sum(terms: Sequence[Term], offset: float = 0.0) -> Sum:
    """Sums within it are opened, and the factors of one potential are added up."""
    factors: dict[Potential, float] = {}
    for outer, V in terms:
        offset += outer * V.offset if isinstance(V, Sum) else 0.0
        for inner, term in terms_of(V):
            factors[term] = factors.get(term, 0.0) + outer * inner
    if len(factors) > _MOST_TERMS:
        raise ValueError(
            f"a sum may have up to {_MOST_TERMS} different potentials; write one energy for many"
        )
    for number in (offset, *factors.values()):
        checks.real("a factor or a constant in the sum", number)
    space = functools.reduce(joint_space, (space_of(V) for _, V in terms))
    return Sum([(factor, V) for V, factor in factors.items()], offset, space)
