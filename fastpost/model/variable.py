"""A variable s(x) of one or two components, with the derivatives that an umbrella on it needs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..compiler.tracing.function import Function
from ..compiler.tracing.parameters import Parameters
from ..compiler.tracing.pipeline import Joined
from ..compiler.tracing.traced import TracedFunction
from ..support import checks
from ..support.names import Names
from .chart import Chart, Charted
from .derivatives import reason_for
from .observable import check_observable, formula_of
from .potential import Potential, function_of, known_functions, remember

ENERGY = "V"


def check_form(name: str, given: Any, V: Potential, x: np.ndarray) -> Function:
    """What the user gave as a variable, as an observable. Its shape is that at x."""
    listed = given if isinstance(given, list | tuple) else [given]
    if not listed or not all(isinstance(item, str) or callable(item) for item in listed):
        remedy = 'give a formula such as "x" or a function of x, or a list of two'
        raise checks.refusal(name, given, remedy, TypeError)
    if (function := check_observable(given, V, x)).size > 2:
        raise ValueError(f"{name} has {function.size} components; give one or two")
    return function


def names_of(given: Any, size: int, value_names: Names | None) -> tuple[str, ...]:
    """Of the components of what the user gave: a formula's text, or a function's name."""
    listed = given if isinstance(given, list | tuple) else [given]
    if value_names and listed is not given:
        return value_names.labels
    names = [item if isinstance(item, str) else getattr(item, "__name__", "") for item in listed]
    if not all(names) or "<lambda>" in names:
        return ("the variable",) if size == 1 else ("variable 0", "variable 1")
    return tuple(names) if len(names) == size else tuple(f"{names[0]}[{k}]" for k in range(size))


@dataclass(frozen=True, eq=False)
class _Component:
    """One value of a formula or of a user's function, as a source to trace."""

    source: Any
    index: int = 0

    @property
    def names(self) -> list[str]:
        return self.source.names

    @property
    def integers(self) -> frozenset[str]:
        return getattr(self.source, "integers", frozenset())

    @property
    def label(self) -> str:
        return "the umbrella's variable"

    def given(self, params: Parameters) -> dict[str, Any]:
        return self.source.given(params)

    def traced(self, x: Any, values: dict[str, Any]) -> Any:
        return np.ravel(self.source.traced(x, values))[self.index]

    def potential(self, V: Potential) -> Potential:
        """A potential is how a function comes with its derivatives."""
        for name in set(self.names).difference(V.params):
            raise ValueError(f"{self.label} needs the parameter {name!r}, which V has not")
        try:
            value: Any = TracedFunction("energy", self.label, self, V.dim, V.params)
            slopes: Any = TracedFunction("gradient", self.label, self, V.dim, V.params, 1)
        except Exception as error:
            raise ValueError(
                f"an umbrella needs the gradient of its variable, and none can be derived from "
                f"{reason_for(self, error)}. Write it with NumPy and `where`"
            ) from error
        return Potential(slopes, energy=value, dim=V.dim, params=V.params)


@dataclass(frozen=True, eq=False)
class Variable:
    """It is tied to no potential, but reads one's parameters. Pickles hold these members.

    Attributes:
        parts: For each component, its source, or None for the energy.
        labels: Their names.
        dim: The number of coordinates.
    """

    parts: tuple[_Component | None, ...]
    labels: tuple[str, ...]
    dim: int

    @classmethod
    def of(cls, name: str, given: Any, V: Potential, x: np.ndarray) -> Variable:
        """What the user gave under this name. x is a point at which it is defined."""
        parts: list[_Component | None] = []
        source: Function | None = None
        for item in given if isinstance(given, list | tuple) and given else [given]:
            if isinstance(item, str):
                formula = formula_of(item, V)
                if formula.has_energy and len(formula.steps) > 1:
                    raise checks.refusal(name, item, f"give {ENERGY} alone, or a formula in x")
                if formula.has_energy:
                    parts.append(None)
                else:
                    source = check_form(name, item, V, x)
                    parts += [_Component(formula, index) for index in range(source.size)]
            else:
                source = check_form(name, item, V, x)
                parts += [_Component(source, index) for index in range(source.size)]
        if len(parts) > 2:
            raise ValueError(f"{name} has {len(parts)} components; give one or two")
        labels = names_of(given, len(parts), source.value_names if source else None)
        variable = cls(tuple(parts), labels, V.dim)
        variable.components(V)
        return variable

    @classmethod
    def energy(cls, V: Potential) -> Variable:
        return cls((None,), (ENERGY,), V.dim)

    def in_chart(self, chart: Chart, V: Potential) -> Variable:
        """The same variable, as a function of the chart's coordinates."""
        energy: Any = function_of(V, "energy")
        parts = (part or _Component(energy.source) for part in self.parts)
        charted = tuple(_Component(Charted(part.source, chart), part.index) for part in parts)
        return Variable(charted, self.labels, chart.dim)

    @property
    def is_energy(self) -> bool:
        return self.parts == (None,)

    def components(self, V: Potential) -> list[Potential]:
        """Each as the energy of a potential."""
        if None in self.parts and "energy" not in known_functions(V):
            raise ValueError(
                "tempering, or any umbrella on V, needs the energy, and this potential has only a "
                "gradient; give Potential(..., energy=...), or another variable"
            )
        return remember(
            V, "variable", self, lambda: [part.potential(V) if part else V for part in self.parts]
        )

    def function(self, V: Potential) -> Function:
        return Joined([function_of(part, "energy") for part in self.components(V)])

    def __str__(self) -> str:
        return " and ".join(self.labels)
