"""Our own formulas in NumPy, traced as a user's are, so that one text serves Python and kernels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from .function import Function
from .parameters import Parameters
from .traced import TracedFunction


@dataclass(frozen=True, eq=False)
class Own:
    """A function of x and of the parameters with these `names`. Keep it, to keep its recording."""

    function: Callable[..., Any]
    names: Sequence[str] = ()

    def given(self, params: Parameters) -> dict[str, Any]:
        return {name: params.form(name) for name in self.names}

    def traced(self, x: Any, values: dict[str, Any]) -> Any:
        return self.function(x, *values.values())

    def of(self, dim: int, params: Parameters, label: str) -> Function:
        return TracedFunction("observable", label, self, dim, params)
