"""A function known as a tape of operations: a formula, a derivative, or NumPy-style code."""

import hashlib
import itertools
import math
import operator
from typing import Any

import numpy as np

from ..simd.compiler import kernel, outlined
from ..simd.tape import tape_kernel
from .formula import Formula
from .function import Function, Lanes, Routine, generic_point
from .parameters import Parameters
from .python import PythonFunction

_INLINE = 600  # A longer tape is compiled once, not at each place where a kernel uses it.
_STEPWISE = ("lt", "le", "sign", "floor", "ceil")
_PYTHON = {
    **{name: getattr(operator, name) for name in ("lt", "le", "eq", "ne")},
    "add": operator.add, "subtract": operator.sub, "multiply": operator.mul, "erf": math.erf,
    "gate": lambda condition, a: a if condition else 0.0,
}  # fmt: skip


def _shape_of_params(source: Any, params: Parameters) -> list[Any]:
    """What a tape depends on: the parameters' shapes, and the values of counts and indices."""
    baked = getattr(source, "integers", ())
    return [
        (np.shape(params[name]), params.form(name, True).tobytes() if name in baked else None)
        for name in source.names
    ]


class TracedFunction(Function):
    """The derivative of `source` of this `order`. Options are those of `derive.trace`."""

    def __init__(
        self, role: str, label: str, source: Formula | PythonFunction, dim: int, params: Parameters,
        order: int = 0, **options: Any,
    ) -> None:  # fmt: skip
        from .derive import trace  # CasADi loads only when it is needed.

        matrix = role == "hessian" and order > 0
        self.tape, self.outputs, band = trace(source, dim, params, order, matrix=matrix, **options)
        shape = getattr(source, "shape", ())
        super().__init__(role, label, dim, (*shape, *[dim] * order), band)
        if not order:
            self.band = getattr(source, "band", None)
        self.source, self.order, self._options = source, order, options
        self._shapes = _shape_of_params(source, params)
        self._digest = hashlib.sha256(repr((self.tape, self.outputs)).encode()).hexdigest()
        if not order and isinstance(source, Function):
            self._check(source, params)

    def with_params(self, params: Parameters) -> Function:
        source = self.source
        if isinstance(source, Function):
            source.with_params(params)
        if _shape_of_params(source, params) == self._shapes:
            return self
        if isinstance(source, Formula):
            source = Formula(source.text, params, self.dim)
        arguments = (self.role, self.label, source, self.dim, params, self.order)
        return TracedFunction(*arguments, **self._options)

    def _check(self, source: Function, params: Parameters) -> None:
        """Some Python code does one thing with numbers, and another with symbols."""
        x = generic_point(self.dim) * np.resize([1, -1], self.dim)
        try:
            expected = source.interpret(x, params)
        except ValueError:
            return
        scale = abs(expected[np.isfinite(expected)]).max(initial=0)
        wrong = abs(self.interpret(x, params) - expected) > 1e-6 * scale
        if scale > 1e-300 and wrong.any():
            raise ValueError("it gives one value when it is traced, and another on numbers")

    def jump(
        self, line: np.ndarray, params: Parameters, kT: float
    ) -> tuple[np.ndarray, float] | None:
        """The first place, along these points, where an energy jumps within reach of kT."""
        steps = [i for i, instruction in enumerate(self.tape) if instruction[0] in _STEPWISE]

        def read(x: np.ndarray) -> tuple[list[float], float]:
            values = self._values(x, params)
            return [values[i] for i in steps], values[self.outputs[0][1]]

        for a, b in itertools.pairwise(line if steps and self.outputs else ()):
            side, start = read(a)[0], read(line[0])[1]
            if read(b)[0] != side:
                for _ in range(48):
                    a, b = ((a + b) / 2, b) if read((a + b) / 2)[0] == side else (a, (a + b) / 2)
                low, high = sorted((read(a)[1], read(b)[1]))
                if high - low > 0.05 * kT + 1e-9 * abs(low) and low < start + 30 * kT:
                    return a, high - low
        return None

    def _values(self, x: np.ndarray, params: Parameters) -> list[float]:
        values: list[Any] = []
        with np.errstate(all="ignore"):
            for name, *operands in self.tape:
                if name == "parameter":
                    value = params.form(operands[0]).flat[operands[1] or 0]
                elif name in ("x", "constant"):
                    value = x[operands[0]] if name == "x" else operands[0]
                else:
                    operation: Any = _PYTHON.get(name) or getattr(np, name)
                    value = operation(*[values[i] for i in operands])
                values.append(float(value))
        return values

    def interpret(self, x: np.ndarray, params: Parameters) -> np.ndarray:
        values, result = self._values(x, params), np.zeros(self.size)
        for position, i in self.outputs:
            result[position] = values[i]
        return result

    def _words(self, params: Parameters) -> dict[str, int]:
        return {name: params.position[name, False] for name in self.source.names}

    def key(self, params: Parameters) -> str:
        return repr((self._digest, self.dim, self.out_shape, self._words(params)))

    def routine(self, params: Parameters, lanes: Lanes) -> Routine:
        run = tape_kernel(self.tape, self.outputs, self._words(params), dict(lanes.varying))
        jit = kernel if len(self.tape) < _INLINE else outlined
        return Routine(jit(lambda x, table, rows, out: run(x, table, rows, out)))
