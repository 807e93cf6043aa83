"""Observables: one function or a list of them, as one flat vector of values."""

import contextlib
from typing import Any

import numpy as np

from .. import checks
from ..simd.bound import binder
from ..simd.compiler import kernel
from ..simd.views import splitter
from ..tracing.evaluate import evaluate
from ..tracing.formula import Formula
from ..tracing.function import Function, Lanes, OnlyInPython, Routine, generic_point
from ..tracing.parameters import Parameters
from ..tracing.source import generated
from ..tracing.traced import TracedFunction
from ..tracing.user import UserFunction
from .potential import Potential

MAX_VALUES = 2**20
MAX_FUNCTIONS = 256


def _single(given: Any, V: Potential, x: np.ndarray) -> Function:
    if isinstance(given, str):
        formula = Formula(given, V.params, V.dim)
        return TracedFunction(
            "observable", f"the observable {checks.shown(given)}", formula, V.dim, V.params
        )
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


class Joined(Function):
    def __init__(self, parts: list[Function]) -> None:
        super().__init__(
            "observable", "the observables", parts[0].dim, (sum(f.size for f in parts),)
        )
        self.parts = parts

    def with_params(self, params: Parameters) -> Function:
        return Joined([part.with_params(params) for part in self.parts])

    def interpret(self, x: np.ndarray, params: Parameters) -> np.ndarray:
        return np.concatenate([evaluate(part, params, x[None])[0] for part in self.parts])

    def key(self, params: Parameters) -> str:
        return repr([part.key(params) for part in self.parts])

    def routine(self, params: Parameters, lanes: Lanes) -> Routine:
        binds = {
            f"bind{i}": binder(value=part.routine(params, lanes).kernel)
            for i, part in enumerate(self.parts)
        }
        calls = "".join(
            f"\n {name}(table, rows).value(x, outs[{i}])" for i, name in enumerate(binds)
        )
        split = splitter(lanes.width, [part.out_shape for part in self.parts])
        source = f"def f(x, table, rows, out):\n outs = split(out){calls}"
        return Routine(kernel(generated(source, split=split, **binds)))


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


def parts(function: Function) -> list[Function]:
    return function.parts if isinstance(function, Joined) else [function]
