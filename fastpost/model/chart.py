"""A chart: coordinates for variables of which some have constraints, such as a simplex.

A user's point x has every entry of every variable. A point y of the chart has the free numbers of
each variable that has a constraint, and the entries of the others as they are. The density of y is
that of the energy V(x) − kT log|dx/dy|, which is traced as one function.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ..compiler.arrays.array import array
from ..compiler.tracing.function import Function
from ..compiler.tracing.own import Own
from ..compiler.tracing.parameters import NO_PARAMETERS, Parameters
from ..compiler.tracing.traced import TracedFunction
from ..support import checks
from ..support.errors import quietly
from ..support.integers import arange
from ..support.names import Names
from .constraints import Constraint
from .domain import KT, Domain

_ORDERS = {"energy": 0, "gradient": 1, "hessian": 2}
_NEAR = 1e-2  # A start may miss a constraint by this share of its largest entry, as typed ones do.


@dataclass(frozen=True, eq=False)
class Chart:
    """Pickles of potentials hold these members.

    Attributes:
        names: Those of the variables.
        constraints: By name, for the variables that have one.
        bounds: The bounds and periods of the user's coordinates, if any have them.
    """

    names: Names
    constraints: Mapping[str, Constraint]
    bounds: Domain | None

    @functools.cached_property
    def own_names(self) -> Names:
        """Those of its own coordinates."""
        shapes = {
            f"free {name}" if constraint else name: (constraint.size,) if constraint else shape
            for name, shape in self.names.shapes.items()
            for constraint in [self.constraints.get(name)]
        }
        return Names(shapes, self.names.dims, self.names.coords)

    @functools.cached_property
    def spans(self) -> dict[str, slice]:
        """Where each variable's coordinates lie in y."""
        return dict(zip(self.names.shapes, self.own_names.spans.values(), strict=True))

    @property
    def dim(self) -> int:
        return self.own_names.size

    @functools.cached_property
    def domain(self) -> Domain | None:
        """The bounds and periods of its own coordinates."""
        if self.bounds is None:
            return None
        sources = np.concatenate([
            arange(span.start, span.stop)[: self.spans[name].stop - self.spans[name].start]
            for name, span in self.names.spans.items()
        ])  # fmt: skip
        return Domain(*(getattr(self.bounds, f.name)[sources] for f in fields(Domain)))

    def variables(self, y: Any) -> tuple[dict[str, Any], Any]:
        """Their values at one point, and log|dx/dy|."""
        values: dict[str, Any] = {}
        volume = 0.0
        for name, shape in self.names.shapes.items():
            if constraint := self.constraints.get(name):
                values[name], own = constraint.entries(y[self.spans[name]], values)
                volume = volume + own
            else:
                values[name] = y[self.spans[name]].reshape(shape)
        return values, volume

    def point(self, y: Any) -> Any:
        """x, for one y."""
        values = self.variables(y)[0]
        for name, constraint in self.constraints.items():
            if constraint.least > -np.inf:
                values[name] = np.maximum(values[name], constraint.least)
        return np.concatenate([np.ravel(value) for value in values.values()])

    @functools.cached_property
    def function(self) -> Function:
        """`point`, for kernels."""
        return Own(self.point).of(self.dim, NO_PARAMETERS, "the variables")

    def to_user(self, y: np.ndarray) -> np.ndarray:
        x = self.function.values(NO_PARAMETERS, y.reshape(-1, self.dim))
        return x.reshape(*y.shape[:-1], self.names.size)

    def _free(self, name: str, values: dict[str, Any]) -> np.ndarray:
        if name not in self.constraints:
            return values[name].ravel()
        try:
            return self.constraints[name].free(values[name], values)
        except np.linalg.LinAlgError:
            return np.full(self.constraints[name].size, np.nan)

    def to_free(self, x: np.ndarray) -> np.ndarray:
        """It is NaN or infinite for some of the variables that do not meet their constraints."""
        with quietly():
            rows = [
                np.concatenate([self._free(name, values) for name in values])
                for values in map(self.names.split, x.reshape(-1, self.names.size))
            ]
        return np.reshape(rows, (*x.shape[:-1], self.dim))

    def check_inside(self, label: str, points: np.ndarray) -> None:
        for row, values in enumerate(map(self.names.split, points)):
            for name, constraint in self.constraints.items():
                with quietly():
                    u, given = self._free(name, values), values[name]
                    miss = abs(constraint.entries(u, values)[0] - given).max()
                if not (np.isfinite(u).all() and miss <= _NEAR * abs(given).max()):
                    which = f" in row {row}" if len(points) > 1 else ""
                    raise ValueError(
                        f"{label} has {name}={checks.shown(given)}{which}; give "
                        f"{constraint.demand}, or leave {name} out of a dict"
                    )

    def transformed(self, energy: Any, role: str, params: Parameters) -> Function:
        """The function with this role in y, from the traced energy in x."""
        source = Charted(energy.source, self, has_volume=True)
        return TracedFunction(role, f"the {role}", source, self.dim, params, _ORDERS[role])

    def __getstate__(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(self)}


class _Pieces:
    """Stands for x, and hands out each variable's own expression.

    Joined into one array, they would be stored, and log(exp(u)) would no longer cancel.
    """

    def __init__(self, names: Names, values: Mapping[str, Any]) -> None:
        self._names, self._values = names, values

    def __getitem__(self, index: int | slice) -> Any:
        """An entry, the whole span of one variable, or all of x."""
        if index == slice(None):
            return np.concatenate([np.ravel(array(value)) for value in self._values.values()])
        name, position = self._names.locate(index if isinstance(index, int) else index.start)
        flat = array(self._values[name]).reshape(-1)
        return flat[position] if isinstance(index, int) else flat


@dataclass(frozen=True)
class Charted:
    """A source to trace, as a function of y. If it `has_volume`, −kT log|dx/dy| is added."""

    inner: Any
    chart: Chart
    has_volume: bool = False

    @property
    def names(self) -> list[str]:
        return [*self.inner.names, *[KT] * self.has_volume]

    def given(self, params: Parameters) -> dict[str, Any]:
        return self.inner.given(params) | ({KT: params.form(KT)} if self.has_volume else {})

    def traced(self, y: Any, values: dict[str, Any]) -> Any:
        variables, volume = self.chart.variables(y)
        value = self.inner.traced(_Pieces(self.chart.names, variables), values)
        return value - values[KT] * volume if self.has_volume else value
