"""What samples keep of their potential, and plain Python functions of their draws."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..compiler.arrays.array import is_table
from ..compiler.tracing.parameters import Parameters
from ..compiler.tracing.snapshot import python_function
from ..model.arguments import wanted_by
from ..model.potential import Potential, function_of, known_functions, space_of
from ..model.reports import Reports
from ..support import checks
from ..support.names import Names

_NO_PARAMETERS = " Samples from a file have no parameters, so give data as in `lambda mu, y=y: ...`"


@dataclass(frozen=True, eq=False)
class Model:
    """A file holds only the names of the `variables`, and a pickle holds all but `V`.

    A potential's functions would tie the pickle to one version of Python.
    """

    variables: Names | None = None
    params: Parameters | None = None
    reports: Reports | None = None
    V: Potential | None = None

    @classmethod
    def of(cls, V: Potential) -> Model:
        return cls(space_of(V).variables, V.params, space_of(V).reports, V)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "V": None}

    def deterministics(self, x: np.ndarray) -> dict[str, np.ndarray]:
        return self.reports.deterministics.at(x) if self.reports else {}

    def energies(self, x: np.ndarray) -> np.ndarray | None:
        if self.V is None or "energy" not in known_functions(self.V):
            return None
        values = function_of(self.V, "energy").values(self.V.params, x.reshape(-1, x.shape[-1]))
        return values.reshape(x.shape[:-1])

    def _as_given(self) -> dict[str, Any]:
        params = self.params
        tables = {name: table.copy() for name, table in params.originals.items()} if params else {}
        read = {**self.reports.constants, **self.reports.observed} if self.reports else {}
        return {**(params or {}), **tables, **read}

    def data(self) -> dict[str, Any]:
        """The parameters, any columns of those that are tables, and a model's observations."""
        given = self._as_given()
        frames = (value for value in given.values() if is_table(value) and value.ndim == 2)
        columns = {name: frame[name] for frame in frames for name in frame.columns}
        return {**columns, **given}

    def evaluate(self, label: str, f: Any, x: np.ndarray, rng: np.random.Generator) -> Any:
        """f at each point of x [trajectory, draw, i], as an array or a dict of arrays."""
        call = self._caller(label, f, x, rng)
        values = [call(index) for index in np.ndindex(x.shape[:2])]
        if not isinstance(first := values[0], Mapping):
            return _stacked(label, values, x.shape[:2])
        if any(not isinstance(v, Mapping) or v.keys() != first.keys() for v in values):
            raise ValueError(f"{label} returns other keys for other draws; return the same for all")
        return {
            key: _stacked(f"{key!r} of {label}", [v[key] for v in values], x.shape[:2])
            for key in first
        }

    def _caller(
        self, label: str, f: Any, x: np.ndarray, rng: np.random.Generator
    ) -> Callable[[tuple[int, ...]], Any]:
        if not callable(f):
            raise checks.refusal(label, f, "give a function of a draw", TypeError)
        x, reports, fixed = x.view(), self.reports, {"rng": rng, **self._as_given()}
        x.flags.writeable = False
        if self.variables:
            varying = self.variables.split(x)
        else:
            varying = dict.fromkeys([*inspect.signature(python_function(f)).parameters][:1], x)
        derived = reports.deterministics.names.shapes if reports else {}
        try:
            wanted = wanted_by(label, f, [*varying, *derived], fixed)
        except ValueError as error:
            raise ValueError(f"{error}{_NO_PARAMETERS * (self.params is None)}") from None
        varying |= self.deterministics(x) if wanted.keys() & derived.keys() else {}
        by_position = [name for name, p in wanted.items() if p.kind is p.POSITIONAL_ONLY]

        def call(index: tuple[int, ...]) -> Any:
            given = {n: varying[n][index] if n in varying else fixed[n] for n in wanted}
            value = f(*map(given.pop, by_position), **given)
            # It may fill the same array again for the next draw.
            return (
                {k: np.array(v) for k, v in value.items()}
                if isinstance(value, Mapping)
                else np.array(value)
            )

        return call


def _stacked(label: str, values: list[Any], lead: tuple[int, ...]) -> np.ndarray:
    if any(isinstance(v, Mapping) or v.dtype.kind not in "biufc" for v in values):
        raise TypeError(f"{label} must be a number or an array of them, for every draw")
    if len(shapes := {v.shape for v in values}) > 1:
        raise ValueError(f"{label} has the shapes {sorted(shapes)[:3]}; give one for all draws")
    return np.reshape(values, (*lead, *shapes.pop()))
