"""A function that a user wrote: its arguments, and calls from Python with every check on."""

import contextlib
import copy
import dis
import inspect
import math
import re
import types
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...support import checks, clock
from ...support.errors import quietly
from ..arrays.array import array, is_sparse, plain, wrapped
from ..arrays.limits import MAX_OPERATIONS, budget
from ..arrays.loops.rolling import LONG, Loops, present_loops, with_loops
from ..arrays.stand_ins import stand_in
from ..simd.layouts import Layout
from .callables import as_function
from .function import Function, OnlyInPython, OutsideLayout, generic_point
from .output import MatrixOutput
from .parameters import Parameters
from .snapshot import Snapshot, python_function
from .source import line_of

_DOMAIN = re.compile("math domain error|expected a ")  # Before Python 3.14, and since.
_OF_ANY_SHAPE = "observable", "diffusion", "mobility"  # These roles have no output to fill in.
Names = frozenset[str]


def _agrees(found: Any, truth: Any) -> bool:
    """A truth of NaN says nothing."""
    if np.isnan(truth).all():
        return True
    return np.size(found) == np.size(truth) and np.allclose(
        np.ravel(found), np.ravel(truth), 1e-10, 0
    )


class PythonFunction(Function):
    """The Python side of a user's function. `UserFunction` adds the compiling.

    `arguments` lists those after x that are passed: parameters, and `output` if it has one.
    """

    is_slow = False  # In Python, as far as a comparison has seen.
    # The points at which the last comparison saw it return NaN or inf, and its values there.
    undefined: Sequence[tuple[np.ndarray, np.ndarray]] = ()
    integers: Names = frozenset()
    labelled: Names = frozenset()
    _frames: Mapping[str, Any] = types.MappingProxyType({})  # Those that it was tried with.
    _points: np.ndarray | None = None
    rolls_loops = True  # It is False once that has given other values than Python does.
    _is_rehearsal = _cuts_loops = False

    def __init__(
        self, role: str, function: Any, dim: int, params: Parameters, layout: Layout | None = None,
        points: np.ndarray | None = None,
    ) -> None:  # fmt: skip
        self._points = points
        given, function = function, as_function(python_function(function))
        if not isinstance(function, types.FunctionType):
            raise TypeError(
                f"{role}={checks.shown(function)} is not a Python or @njit function; "
                "write it as a def or a lambda, with its constants in params"
            )
        shape = {"gradient": (dim,), "drift": (dim,), "hessian": (dim, dim)}.get(role, ())
        name = function.__name__
        label = f"the {role}" + ("" if name == "<lambda>" else f" `{name}`")
        super().__init__(role, label, dim, shape, layout)
        self.snapshot = Snapshot(given if python_function(given) is function else function)
        self._read_signature(params)
        self._find_forms(params)

    @property
    def points(self) -> np.ndarray:
        """A few at which to try it: those that were given, since not all may be in its space."""
        if self._points is not None:
            return self._points
        signs = np.resize([1, -1], self.dim)
        return generic_point(self.dim) * [signs**2, signs, -4 * signs]

    def _read_signature(self, params: Parameters) -> None:
        function = self.snapshot.function
        code, defaults = function.__code__, len(function.__defaults__ or ())
        if not code.co_argcount or code.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS):
            raise TypeError(f"{self.label} must take x first, and name each further argument")
        listed = code.co_varnames[1 : code.co_argcount + code.co_kwonlyargcount]
        optional = {*code.co_varnames[code.co_argcount - defaults : code.co_argcount]}
        optional.update(function.__kwdefaults__ or ())
        self.arguments = [name for name in listed if name in params or name not in optional]
        self.by_position = set(code.co_varnames[: code.co_posonlyargcount])
        unknown = [name for name in self.arguments if name not in params]
        fills = self.role not in _OF_ANY_SHAPE and unknown and unknown[-1] == self.arguments[-1]
        self.output = unknown.pop() if fills else None
        self.names = [name for name in self.arguments if name != self.output]
        if unknown:
            raise ValueError(self.not_a_parameter(unknown[0], params))

    def not_a_parameter(self, name: str, params: Parameters) -> str:
        return (
            f"{self.label} takes `{name}`, which is not in params; give params={{{name!r}: ...}}. "
            "Coordinates are x[0], x[1] ... of the first argument. " + checks.nearest(name, params)
        )

    def _trial(self, params: Parameters, integers: Names, labelled: Names) -> Any:
        """Its value with the parameters in these forms, or None if it cannot take them so."""
        values, out = self._in_forms(params, integers, labelled), self.blank()
        try:
            with quietly():
                result = self.call(self.snapshot.run, self.points[0].copy(), values, out)
        except Exception as error:
            return None if isinstance(error, TypeError | LookupError | AttributeError) else np.nan
        with contextlib.suppress(TypeError, ValueError):
            return np.array(getattr(out, "stored", out) if self.output else result, dtype=float)
        return np.nan

    def _needed_labels(self, params: Parameters, integers: Names) -> Names:
        """The originals without whose labels or masks it would fail, or give another value."""
        labelled = frozenset(self.names).intersection(params.originals)
        truth = self._trial(params, integers, labelled) if labelled else None
        for name in sorted(labelled):
            found = None if truth is None else self._trial(params, integers, labelled - {name})
            if truth is None or (found is not None and _agrees(found, truth)):
                labelled -= {name}
        return labelled

    def _find_forms(self, params: Parameters) -> None:
        """Find the parameters that will not do as floats: counts, indices, masks and tables."""
        integers = frozenset(n for n in self.names if np.asarray(params[n]).dtype.kind in "biu")
        self.integers, self._frames = integers, params.originals
        self.labelled = frozenset(self.names).intersection(params.originals)
        if (integers or self.labelled) and self._is_too_long_to_try(params):
            return
        self.labelled = self._needed_labels(params, integers)
        if integers and self._trial(params, frozenset(), self.labelled) is not None:
            integers = frozenset()
        for name in sorted(integers):
            if self._trial(params, integers - {name}, self.labelled) is not None:
                integers -= {name}
        self.integers = integers

    def _is_too_long_to_try(self, params: Parameters) -> bool:
        """An energy with a long loop over its data gets them as they were given."""
        if self.role != "energy" or not self.snapshot.has_loops or params.count(self.names) <= LONG:
            return False
        loops = [Loops()]
        with contextlib.suppress(ValueError):
            self.rehearsal(cuts=True)._rehearse(self.points[0], params, loops)
        return loops[-1].longest > LONG

    def rehearsal(self, cuts: bool) -> "PythonFunction":
        """A version that Python can check quickly, and to enough digits.

        A loop of 100,000 turns may take Python a minute, and SciPy solves an ODE only to its
        tolerance. So here long loops end early if it `cuts`, and ODEs are solved precisely. That
        holds when it is traced, and when it is interpreted, where NumPy and SciPy do all the work.
        """
        other = copy.copy(self)
        other._is_rehearsal, other._cuts_loops = True, cuts
        return other

    def _rehearse(self, x: np.ndarray, params: Parameters, loops: list[Loops]) -> np.ndarray:
        """On plain numbers. What its `loops` were is appended to that list, even if it raises."""

        def call() -> Any:
            loops.append(present_loops())
            values = {name: wrapped(value, False) for name, value in self.given(params).items()}
            with budget(MAX_OPERATIONS), quietly():
                return plain(array(self.traced(wrapped(x.copy(), False), values)), "its value")

        try:
            return np.ravel(with_loops(call)[0]).astype(float)
        except Exception as error:
            raise ValueError(self._fault(error, x)) from error

    def _in_forms(self, params: Parameters, integers: Names, labelled: Names) -> dict[str, Any]:
        return {
            n: params.originals[n].copy() if n in labelled else params.form(n, n in integers)
            for n in self.names
        }

    def given(self, params: Parameters) -> dict[str, Any]:
        return self._in_forms(params, self.integers, self.labelled)

    def converted(self, params: Parameters) -> list[str]:
        """Its parameters that were not given as plain floats."""
        return [
            name
            for name in self.names
            if name in params.originals or np.asarray(params[name]).dtype != float
        ]

    def _as_given(self, params: Parameters) -> dict[str, Any]:
        return self.given(params) | {
            name: params.originals[name].copy() if name in params.originals else params[name]
            for name in self.converted(params)
        }

    def with_params(self, params: Parameters) -> Function:
        for name in self.integers - params.whole:
            raise checks.refusal(name, params[name], f"{self.label} needs whole numbers")
        for name in self.labelled - params.originals.keys():
            raise checks.refusal(name, params[name], f"{self.label} needs its labels or its mask")
        if any(frame is not self._frames.get(name) for name, frame in params.originals.items()):
            for name in self._needed_labels(params, self.integers) - self.labelled:
                raise ValueError(
                    f"{self.label} depends on the labels or the mask of this {name}, and did not "
                    "on those of the first; make a new potential with it"
                )
        return self

    def traced(self, x: Any, values: dict[str, Any]) -> Any:
        loops = present_loops()
        loops.allowed, loops.cuts = self.rolls_loops, self._cuts_loops
        loops.is_precise = self._is_rehearsal
        out = wrapped(self.blank(object if self._compact else float))
        result = self.call(self.snapshot.rebuild(replace=stand_in), x, values, out)
        result = out if self.output else result
        if isinstance(result, MatrixOutput):
            return result.stored
        value = array(self._returned(result))
        self._check_shape(value.shape)
        if not self._compact:
            return value
        i, j, position = self._compact.entries
        stored = wrapped(np.zeros(self.size))
        stored[position] = value[i, j]
        return stored

    @property
    def _compact(self) -> Layout | None:
        """Its layout, if it is a matrix that is not stored whole."""
        return None if self.layout is None or self.layout.is_dense else self.layout

    def blank(self, dtype: type = float) -> Any:
        if self._compact:
            return MatrixOutput(self._compact, dtype)
        return np.zeros(self.shape or 1, dtype)

    def call(self, function: Any, x: Any, values: dict[str, Any], out: Any) -> Any:
        given = {name: values.get(name, out) for name in self.arguments}
        positional = [given.pop(name) for name in self.arguments if name in self.by_position]
        return function(x, *positional, **given)

    def value_at(self, x: np.ndarray, params: Parameters, as_given: bool = False) -> Any:
        """What the function gives at x, in whatever shape."""
        clock.tick()
        values = self._as_given(params) if as_given else self.given(params)
        point, out = x.copy(), self.blank()
        point.flags.writeable = False
        try:
            with quietly():
                result = self.call(self.snapshot.run, point, values, out)
        except Exception as error:
            lenient = isinstance(error, ZeroDivisionError | OverflowError) or _DOMAIN.match(
                str(error)
            )
            raise (OnlyInPython if lenient else ValueError)(self._fault(error, x)) from error
        if self.output is None:
            return result
        if result is not None and result is not out:
            raise ValueError(
                self.not_a_parameter(self.output, params)
                + " If it is the output, fill it and return nothing."
            )
        if self._rebinds_output() and not np.any(getattr(out, "stored", out)):
            if np.array_equal(x, generic_point(self.dim)):
                name = self.output
                raise ValueError(f"{self.label} assigns to `{name}`; fill it, as {name}[:] = ...")
            self.value_at(generic_point(self.dim), params)
        return out

    def _rebinds_output(self) -> bool:
        code = self.snapshot.function.__code__
        if not hasattr(self, "_rebinds"):
            stores = (i for i in dis.get_instructions(code) if i.opname.startswith("STORE_FAST"))
            self._rebinds = any(i.argval == self.output for i in stores)
        return self._rebinds

    def _fault(self, error: Exception, x: np.ndarray) -> str:
        if "read-only" in str(error):
            return f"{self.label} changes x or a constant ({line_of(error)}); work on a copy"
        advice = f"; check its indices against dim={self.dim}" * isinstance(error, IndexError)
        return (
            f"{self.label} raised {type(error).__name__} at x={checks.shown(x)} "
            f"({line_of(error)}): {error}{advice}"
        )

    def _returned(self, result: Any) -> Any:
        if result is None:
            raise ValueError(f"{self.label} returns nothing; return its value")
        if is_sparse(result):
            raise ValueError(
                f"{self.label} returns a sparse matrix, which cannot be compiled. Give its pattern "
                "as sparsity=, and fill a last argument as out[i, j] = ..., or leave it out"
            )
        return result

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if shape != self.shape and not math.prod(shape) == math.prod(self.shape) == 1:
            raise ValueError(
                f"{self.label} gives a value of shape {shape}; "
                f"with dim={self.dim} it must have shape {self.shape}"
                + ". Is a sum() missing?"
                * (self.shape == ())
            )

    def flattened(self, result: Any) -> np.ndarray:
        """A result in stored order, once its shape has been checked."""
        if isinstance(result, MatrixOutput):
            return result.stored
        value = checks.real_array(f"the value of {self.label}", self._returned(result))
        self._check_shape(value.shape)
        if not self._compact:
            return value.ravel()
        i, j, position = self._compact.entries
        stored = np.zeros(self.size)
        stored[position] = value[i, j]
        if np.count_nonzero(value) > np.count_nonzero(stored):
            raise OutsideLayout(f"{self.label} is not zero outside {self._compact}; widen it")
        return stored

    def interpret(self, x: np.ndarray, params: Parameters, as_given: bool = False) -> np.ndarray:
        if self._is_rehearsal:
            return self._rehearse(x, params, [])
        return self.flattened(self.value_at(x, params, as_given))
