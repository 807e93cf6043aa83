"""A potential's functions, as stages call them."""

from collections.abc import Callable
from typing import Any

from ...compiler.tracing.function import Caller, Lanes
from ...model.potential import Potential, function_of

DERIVATIVES = "gradient", "hessian"  # In the order of their tables, in a job.


def calling(
    V: Potential, lanes: Lanes, roles: tuple[str, ...], description: str, build: Callable[[], Any]
) -> Caller:
    """A stage whose kernel gets V from `binder(*roles)(job.tables, block)`."""
    functions = {role: function_of(V, role) for role in roles}
    return Caller(description, build, functions, V.params, lanes)
