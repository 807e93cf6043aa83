"""Observables: one function or a list of them, as one flat vector of values."""

import contextlib
from typing import Any

import numpy as np

from ..compiler.tracing.formula import Formula
from ..compiler.tracing.function import Function, OnlyInPython, generic_point
from ..compiler.tracing.pipeline import Joined, Pipeline
from ..compiler.tracing.traced import TracedFunction
from ..compiler.tracing.user import UserFunction
from ..support import checks
from .potential import Potential, function_of, remember

MAX_VALUES = 2**20
MAX_FUNCTIONS = 256


def _of_formula(text: str, V: Potential) -> Function:
    formula = Formula(text, V.params, V.dim, may_use_energy=True)
    label, dim = f"the observable {checks.shown(text)}", V.dim + formula.has_energy
    traced = TracedFunction("observable", label, formula, dim, V.params)
    if not formula.has_energy:
        return traced
    return Pipeline(traced, V.dim, [(function_of(V, "energy"), 0), (traced, 0)])


def _single(given: Any, V: Potential, x: np.ndarray) -> Function:
    if isinstance(given, str):
        return remember(V, "formula", given, lambda: _of_formula(given, V))
    function = UserFunction("observable", given, V.dim, V.params)
    for point in (x, generic_point(V.dim), 10 * generic_point(V.dim), -generic_point(V.dim)):
        with contextlib.suppress(OnlyInPython):
            value = function.value_at(point, V.params)
            break
    else:
        value = function.value_at(x, V.params)
    if value is not None:
        function.shape = checks.real_array(f"the value of {function.label}", value).shape
    function.flattened(value)
    return function


def labels_of(given: Any, size: int, noun: str) -> tuple[str, ...]:
    """A name for each of the `size` values of what the user gave. A formula is its own."""
    listed = given if isinstance(given, list | tuple) else [given]
    if len(listed) == size and all(isinstance(item, str) for item in listed):
        return tuple(listed)
    return (f"the {noun}",) if size == 1 else tuple(f"{noun} {k}" for k in range(size))


def check_observable(given: Any, V: Potential, x: np.ndarray) -> Function:
    """What the user gave as `observable`. Its shape is that of its value at x."""
    if not isinstance(given, list | tuple):
        function = _single(given, V, x)
    elif 0 < len(given) <= MAX_FUNCTIONS:
        function = Joined([_single(item, V, x) for item in given])
    else:
        raise ValueError(
            f"observable is a list of {len(given)}; give 1 to {MAX_FUNCTIONS}, "
            "or one function that returns an array"
        )
    if not 0 < function.size <= MAX_VALUES:
        raise ValueError(f"{function.label} gives {function.size} values; give 1 to {MAX_VALUES:,}")
    return function
