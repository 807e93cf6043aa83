"""A potential's functions, as stages call them."""

from typing import Any

from ...compiler.simd.bound import binder
from ...compiler.tracing.function import Lanes
from ...model.potential import Potential, function_of

DERIVATIVES = "gradient", "hessian"  # In the order of their tables, in a job.


def bound(V: Potential, lanes: Lanes, roles: tuple[str, ...]) -> Any:
    """A kernel function `bind(job.tables, block)`, which gives V with these functions."""
    return binder(**{role: function_of(V, role).routine(V.params, lanes).kernel for role in roles})


def key_of(V: Potential, lanes: Lanes, roles: tuple[str, ...]) -> str:
    """All of V that a stage with these functions depends on."""
    return f"{lanes} {[function_of(V, role).key(V.params, lanes) for role in roles]}" * bool(roles)
