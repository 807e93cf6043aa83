"""Chooses the layout in which an implicit method factors its matrix: a band, or a sparse factor."""

from ...compiler.simd.layouts import Banded, Layout, Sparse
from ...compiler.sparse.factored import Factored, factored
from ...compiler.tracing.moved import in_layout
from ...methods.base import Method, traits
from ...model.potential import Potential, function_of, hessian_layout, remember, with_function

MAX_ENTRIES = 2**25
_LOOKUP = 2.0  # A product in a sparse factor costs as much as so many in a band.
_OVERHEAD = 8.0  # Each of its entries costs so many more, to be cleared, moved and scaled.


def factor_work(layout: Layout) -> float:
    """The operations of a factorisation, in products within a band."""
    if isinstance(layout, Factored):
        return _LOOKUP * layout.work + _OVERHEAD * layout.size
    return layout.band**2 * (layout.dim / 2 - layout.band / 3)


def _sparse_factor(own: Layout) -> Factored | None:
    if own.size > MAX_ENTRIES:
        return None
    return factored(own if isinstance(own, Sparse) else Sparse(own.pattern()), MAX_ENTRIES)


def _layout_for(V: Potential, method: Method) -> Layout:
    own, most = hessian_layout(V), traits(method).max_dim
    band = Banded(V.dim, own.band)
    rivals: list[Layout | None]
    if V.dim > most:
        if own.size > V.dim**2 / 4:
            raise ValueError(
                f"{method} takes dim solves a step where the Hessian is dense, and dim={V.dim} is "
                f"over its limit of {most}; use 'psk-rock'"
            )
        rivals = [_sparse_factor(own)]
    elif isinstance(own, Sparse) and most == float("inf"):
        rivals = [band, _sparse_factor(own)]
    else:  # The noise of `post-thermal` depends on the order, so it keeps that of the coordinates.
        rivals = [band]
    if fitting := [layout for layout in rivals if layout and layout.size <= MAX_ENTRIES]:
        return min(fitting, key=factor_work)
    remedy = "give the potential its bandwidth or its sparsity, or " * own.is_dense
    raise ValueError(
        f"dim={V.dim} gives {method} a matrix of over {MAX_ENTRIES:,} entries once it is factored; "
        f"{remedy}use an explicit method such as 'psk-rock'"
    )


def laid_out(V: Potential, method: Method) -> Potential:
    """V with its Hessian in the layout of an implicit method's factors. Raises if none fits."""

    def moved() -> Potential | None:
        if (layout := _layout_for(V, method)) == hessian_layout(V):
            return None
        return with_function(V, "hessian", in_layout(function_of(V, "hessian"), layout))

    return remember(V, "stepped", traits(method).max_dim, moved) or V
