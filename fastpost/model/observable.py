"""Observables: one function or a list of them, as one flat vector of values."""

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..compiler.tracing.formula import Formula
from ..compiler.tracing.function import Function, OnlyInPython
from ..compiler.tracing.pipeline import Joined, Pipeline
from ..compiler.tracing.traced import TracedFunction
from ..compiler.tracing.user import UserFunction
from ..support import checks
from ..support.names import Names, Shape, value_name
from .arguments import flattened, names_in
from .derivatives import user_function
from .potential import Potential, function_of, remember, space_of

MAX_VALUES = 2**20
MAX_FUNCTIONS = 256


def coordinates(x: np.ndarray) -> np.ndarray:
    """The observable where none is given. It alone gets x whole, even if V has variables."""
    return x


def formula_of(text: str, V: Potential) -> Formula:
    return Formula(text, V.params, V.dim, may_use_energy=True, variables=space_of(V).variables)


def _of_formula(text: str, V: Potential) -> Function:
    formula = formula_of(text, V)
    label, dim = f"the observable {checks.shown(text)}", V.dim + formula.has_energy
    traced = TracedFunction("observable", label, formula, dim, V.params)
    if names := formula.variables:
        traced.value_names = Names({text.strip(): traced.shape}, names.dims, names.coords)
    if not formula.has_energy:
        return traced
    return Pipeline(traced, V.dim, [(function_of(V, "energy"), 0), (traced, 0)])


def _first_value(function: UserFunction, V: Potential, x: np.ndarray) -> Any:
    first, *others = function.points
    for point in (x, first, *(others if V.variables else (10 * first, -first))):
        with contextlib.suppress(OnlyInPython):
            return function.value_at(point, V.params)
    return function.value_at(x, V.params)


def _single(given: Any, V: Potential, x: np.ndarray) -> Function:
    if isinstance(given, str):
        return remember(V, "formula", given, lambda: _of_formula(given, V))
    if given is coordinates:
        function = UserFunction("observable", given, V.dim, V.params)
        function.value_names = space_of(V).names if V.dim > 1 else space_of(V).variables
    else:
        function = user_function("observable", given, space_of(V), V.params)
    if isinstance(value := _first_value(function, V, x), Mapping):
        names = names_in(function.label, value)
        flat = flattened(function.snapshot.function, function.names, names)
        function = UserFunction("observable", flat, V.dim, V.params, points=function.points)
        function.value_names, value = names, _first_value(function, V, x)
    if value is not None:
        function.shape = checks.real_array(f"the value of {function.label}", value).shape
    function.flattened(value)
    function.find_bins(V.params)
    return function


def _joined(given: list[Any] | tuple[Any, ...], V: Potential, x: np.ndarray) -> Function:
    """Its values have names, unless two would be the same. A formula is its own name."""
    parts = [_single(item, V, x) for item in given]
    shapes: list[tuple[str, Shape]] = []
    for k, (item, part) in enumerate(zip(given, parts, strict=True)):
        own = item.strip() if isinstance(item, str) else f"observable {k}"
        shapes += part.value_names.shapes.items() if part.value_names else [(own, part.shape)]
    function, labels = Joined(parts), space_of(V).names
    is_named = any(part.value_names for part in parts) or any(isinstance(i, str) for i in given)
    if is_named and len(dict(shapes)) == len(shapes):
        dims = {
            k: v for part in parts if part.value_names for k, v in part.value_names.dims.items()
        }
        function.value_names = Names(dict(shapes), dims, labels.coords)
    return function


def name_of_value(phi: Function, k: int) -> str:
    return value_name(phi.value_names, k, phi.size)


def labels_of(given: Any, phi: Function) -> tuple[str, ...]:
    """A name for each value of the observable that the user gave."""
    listed = given if isinstance(given, list | tuple) else [given]
    if len(listed) == phi.size and all(isinstance(item, str) for item in listed):
        return tuple(listed)
    return tuple(name_of_value(phi, k) for k in range(phi.size))


def check_observable(given: Any, V: Potential, x: np.ndarray) -> Function:
    """What the user gave as `observable`. Its shape is that of its value at x."""
    if not isinstance(given, list | tuple):
        function = _single(given, V, x)
    elif 0 < len(given) <= MAX_FUNCTIONS:
        function = _joined(given, V, x)
    else:
        raise ValueError(
            f"observable is a list of {len(given)}; give 1 to {MAX_FUNCTIONS}, "
            "or one function that returns an array"
        )
    if not 0 < function.size <= MAX_VALUES:
        raise ValueError(f"{function.label} gives {function.size} values; give 1 to {MAX_VALUES:,}")
    return function
