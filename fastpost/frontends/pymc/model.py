"""Reads a model of PyMC's: its variables with their transforms, its density, and its names."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...compiler.tracing.function import generic_point
from ...compiler.tracing.parameters import Parameters
from ...model.declarations import Declaration, Entries, space_from
from ...model.domain import Domain
from ...model.potential import Potential, traced_potential
from ...model.reports import Report, Reports
from ...support import checks
from ...support.names import Names, Shape
from .graph import Graph, Result, Unreadable, constant, given, kinds_of, program_of, step
from .program import Source, Transform
from .readers import READERS

_ENDS = {"LogTransform": (0.0, math.inf), "LogOddsTransform": (0.0, 1.0)}


@contextlib.contextmanager
def _reading(what: str) -> Iterator[None]:
    try:
        yield
    except Unreadable as error:
        raise Unreadable(f"cannot read {what}: {error}") from None


def _sum(results: list[Result]) -> Result:
    return step(
        "ufunc", constant(0.0), constant(0.0), *(step("sum", r) for r in results), name="add"
    )


class _Reader:
    """`values` has a stand-in for each of the model's random variables, with no transform."""

    def __init__(self, model: Any) -> None:
        self.model, self.graph = model, Graph(READERS)
        self.values = {rv: rv.type(name=rv.name) for rv in model.free_RVs}
        self.values |= {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        self.point: list[np.ndarray] = []  # Each variable's entries, where all is computed.

    def read(self, *expressions: Any, graph: Graph | None = None) -> list[Result]:
        from pymc.logprob.utils import replace_rvs_by_values

        replaced = replace_rvs_by_values(expressions, rvs_to_values=self.values)
        return [*map((graph or self.graph).read, replaced)]

    def _own_ends(self, rv: Any, transform: Any) -> tuple[Any, Any] | None:
        """If its transform acts on each entry as our bounds do."""
        if transform is None or type(transform).__name__ in _ENDS:
            return _ENDS.get(type(transform).__name__, (-math.inf, math.inf))
        if "IntervalTransform" not in kinds_of(transform):
            return None
        from pytensor.tensor import as_tensor

        ends = zip(transform.args_fn(*rv.owner.inputs), (-math.inf, math.inf), strict=True)
        low, high = self.read(*(as_tensor(none if end is None else end) for end, none in ends))
        return (1.0 * low.value, 1.0 * high.value) if low.is_constant and high.is_constant else None

    def _transform(
        self, rv: Any, transform: Any, shapes: Mapping[str, Shape]
    ) -> tuple[Transform, Any]:
        free, own, inputs = self.model.rvs_to_values[rv], self.values[rv], rv.owner.inputs
        shape = tuple(map(int, shapes[free.name]))
        u = (generic_point(math.prod(shape)) - 0.55).reshape(shape)
        graph = Graph(READERS, {**self.graph.known, free: given(None, u)})
        x, volume = self.read(
            transform.backward(free, *inputs), transform.log_jac_det(free, *inputs), graph=graph
        )
        graph.known[own] = given(None, x.value)
        forward = program_of(self.read(transform.forward(own, *inputs), graph=graph))
        backward = program_of([x, step("sum", volume)])
        return Transform(type(transform).__name__, x.shape, shape, backward, forward), x.value

    def declare(self, rv: Any, shapes: Mapping[str, Shape]) -> Declaration:
        """Variables must be declared in order, since a transform may depend on earlier ones."""
        if np.dtype(rv.dtype).kind != "f":
            raise Unreadable(
                "it is discrete, and has no gradient. Sum it out, as pm.Mixture does for a label, "
                "or with pymc_extras.marginalize. For missing counts, leave those rows out"
            )
        transform, shape = self.model.rvs_to_transforms[rv], tuple(map(int, shapes[rv.name]))
        if not math.prod(shape):
            raise Unreadable(f"it has the shape {shape}, with no entries; leave it out")
        is_angle = type(transform).__name__ == "CircularTransform"
        declared: Declaration
        if ends := (-math.pi, math.pi) if is_angle else self._own_ends(rv, transform):
            declared = Entries(shape, ends[0], ends[1], joined=is_angle)
            domain = Domain(*(np.broadcast_to(v, shape).ravel() for v in (*ends, is_angle)))
            x = domain.near_middle(generic_point(math.prod(shape)) - 0.55).reshape(shape)
        else:
            declared, x = self._transform(rv, transform, shapes)
        result = given(rv.name, x)
        if is_angle:  # PyMC's density is 0 beyond one period.
            sides = (step("ufunc", result, name=name) for name in ("sin", "cos"))
            result = step("ufunc", *sides, name="arctan2")
        self.graph.known[self.values[rv]] = result
        self.point.append(np.ravel(x))
        return declared

    def log_densities(self) -> dict[str, Result]:
        from pymc.logprob.basic import conditional_logp

        terms, found = conditional_logp(self.values), {}
        for rv, value in self.values.items():
            with _reading(f"the density of `{rv.name}`"):
                found[rv.name] = self.graph.read(terms[value])
        for potential in self.model.potentials:
            with _reading(f"the potential `{potential.name}`"):
                (found[potential.name],) = self.read(potential)
        return found

    def deterministics(self) -> dict[str, Result]:
        """The posterior does not need those that cannot be read."""
        found = {}
        for variable in self.model.deterministics:
            try:
                (result,) = self.read(variable)
                found[variable.name] = step("reshape", result, shape=result.shape)
            except Unreadable as error:
                warnings.warn(f"`{variable.name}` is left out of the draws: {error}", stacklevel=4)
        return found

    def data(self, variables: Mapping[str, Any]) -> dict[str, np.ndarray]:
        return {name: np.asarray(self.graph.read(v).value) for name, v in variables.items()}


def _labels(model: Any) -> dict[str, Any]:
    dims = {
        name: [f"{name}_dim_{k}" if axis is None else axis for k, axis in enumerate(axes)]
        for name, axes in model.named_vars_to_dims.items()
        if len(axes) == model[name].ndim
    }
    coords = {
        axis: [v.item() if isinstance(v, np.number | np.str_) else v for v in labels]
        for axis, labels in model.coords.items()
        if labels is not None
    }
    return {"dims": dims, "coords": coords}


def _report(results: Mapping[str, Result], variables: Names) -> Report:
    names = replace(variables, shapes={name: result.shape for name, result in results.items()})
    return Report(Source(program_of([*results.values()]), variables), names)


def read_model(model: Any, name: str | None, kind: type[Potential]) -> Potential:
    if not isinstance(model, checks.optional("pymc", "pymc").Model):
        raise checks.refusal("model", model, "give a pymc.Model", TypeError)
    if not model.free_RVs:
        raise ValueError("the model has no free variables; give it some that are not observed")
    reader, shapes, declared = _Reader(model), model.eval_rv_shapes(), {}
    for rv in model.free_RVs:
        with _reading(f"the variable `{rv.name}`"):
            declared[rv.name] = reader.declare(rv, shapes)
    space, terms = space_from(declared, **_labels(model)), reader.log_densities()
    observed = {rv.name: reader.values[rv] for rv in model.observed_RVs}
    others = {v.name: v for v in model.data_vars if v not in observed.values()}
    reports = Reports(
        _report(reader.deterministics(), space.names),
        _report({name: terms[name] for name in observed}, space.names),
        reader.data(observed), reader.data(others),
    )  # fmt: skip
    energy = step("ufunc", _sum([*terms.values()]), name="negative")
    source = Source(program_of([energy]), space.names, is_scalar=True)
    space, name = replace(space, reports=reports), model.name or None if name is None else name
    V = traced_potential(source, space, Parameters({}), name, kind)
    found = V.energy(np.concatenate(reader.point))
    if np.isfinite(energy.value) and not math.isclose(
        found, energy.value, rel_tol=1e-6, abs_tol=1e-6
    ):
        raise ValueError(
            f"the model's log density is {-energy.value:.9g} in NumPy, and {-found:.9g} when it is "
            "compiled. It may have a matrix that is nearly singular; add a little to its diagonal"
        )
    return V
