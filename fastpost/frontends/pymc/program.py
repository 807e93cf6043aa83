"""A PyTensor graph once it has been read: a list of steps in NumPy, on plain or traced arrays.

Pickles of potentials hold programs, so the names and options of the steps must stay as they are.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special

from ...compiler.arrays import stand_ins  # noqa: F401  (It registers the rules.)
from ...compiler.arrays.array import array, call, each, plain, wrapped
from ...compiler.arrays.distributions import log1mexp
from ...compiler.arrays.loops.by_turn import is_data
from ...compiler.arrays.loops.rolling import turns
from ...compiler.graph.nodes import ordered
from ...compiler.graph.values import LOGIC, RELATIONS, ZERO, Value, apply
from ...model.constraints import Constraint, Earlier
from ...support.errors import quietly
from ...support.names import Names, Shape


class Step(NamedTuple):
    """An operation of `OPERATIONS` on the results of earlier steps, or "input" or "constant"."""

    operation: str
    operands: tuple[int, ...]
    options: dict[str, Any]


class Operand(NamedTuple):
    """In an index, it stands for the operand of this number, among those that the index has."""

    number: int


@dataclass(frozen=True, eq=False)
class Program:
    steps: tuple[Step, ...]
    outputs: tuple[int, ...]

    def __call__(self, inputs: Mapping[Any, Any]) -> list[Any]:
        values: list[Any] = []
        for operation, operands, options in self.steps:
            if operation in ("input", "constant"):
                given = inputs[options["name"]] if operation == "input" else options["value"]
                values.append(wrapped(given))
            else:
                values.append(OPERATIONS[operation](*(values[k] for k in operands), **options))
        return [values[k] for k in self.outputs]


def on_numbers(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    with quietly():
        return plain(function(*wrapped(arguments), **keywords), "a value")


def _ufunc(*operands: Any, name: str) -> Any:
    function = getattr(np, name, None) if name != "i0" else None
    function = function or getattr(special, name)
    if len(operands) > function.nin:
        return functools.reduce(functools.partial(call, function), operands)
    return call(function, *operands)


def _wall(condition: Value) -> Value:
    """Where the condition fails it is −inf, and its slope by what was compared is NaN."""
    tests = ordered([condition], lambda node: node.op in (*LOGIC, *RELATIONS))
    compared = (arg for test in tests if test.op in RELATIONS for arg in test.args)
    return apply("wall", condition, sum(compared, ZERO), -math.inf)


def _checked(value: Any, condition: Any) -> Any:
    """PyMC tests all entries at once. Each is tested by itself here, within the loop of its row."""
    if not _fits(np.shape(condition), np.shape(value)):
        condition = call(np.all, condition)
    if is_data(condition):
        return value + call(np.where, condition, 0.0, -math.inf)
    return value + each(_wall, condition)


def _fits(part: Shape, whole: Shape) -> bool:
    return len(part) <= len(whole) and all(
        n in (1, m) for n, m in zip(part[::-1], whole[::-1], strict=False)
    )


def _index(template: Any, operands: Sequence[Any]) -> Any:
    def filled(item: Any) -> Any:
        if isinstance(item, slice):
            return slice(*map(filled, (item.start, item.stop, item.step)))
        return operands[item.number] if isinstance(item, Operand) else item

    return tuple(map(filled, template))


def _updated(a: Any, value: Any, *operands: Any, index: Any, mode: str) -> Any:
    result, index = array(call(np.array, array(a), float)), _index(index, operands)
    if mode == "add each":
        call(np.add.at, result, index, value)
    else:
        result[index] = value if mode == "set" else result[index] + value
    return result


def _shuffled(a: Any, order: Sequence[int | None]) -> Any:
    kept = [k for k in order if k is not None]
    dropped = [k for k in range(np.ndim(a)) if k not in kept]
    moved = call(np.transpose, array(a), [*kept, *dropped])
    return array(moved)[(*(None if k is None else slice(None) for k in order), *[0] * len(dropped))]


def _cholesky(a: Any, lower: bool) -> Any:
    try:
        return call(np.linalg.cholesky, a) if lower else call(np.linalg.cholesky, a.T).T
    except np.linalg.LinAlgError:
        return a * math.nan


_SOLVES: dict[str, Callable[..., Any]] = {
    "solve": lambda a, b: call(np.linalg.solve, a, b),
    "solve_triangular": lambda a, b, **how: call(
        linalg.solve_triangular, a, b, check_finite=False, **how
    ),
    "cho_solve": lambda a, b, lower: call(linalg.cho_solve, (a, lower), b, check_finite=False),
}


def _batched(*operands: Any, name: str, axes: Sequence[int], **options: Any) -> Any:
    """For each entry of the leading axes. Each operand has so many `axes` of its own."""
    operands, function = tuple(map(array, operands)), OPERATIONS[name]
    leads = [a.shape[: a.ndim - n] for a, n in zip(operands, axes, strict=True)]
    lead = np.broadcast_shapes(*leads)
    own = [a.shape[len(s) :] for a, s in zip(operands, leads, strict=True)]
    single = [
        a.reshape(shape) if math.prod(s) == 1 else None
        for a, shape, s in zip(operands, own, leads, strict=True)
    ]
    if all(a is not None for a in single):
        found = array(function(*single, **options))
    elif name in _SOLVES and single[0] is not None and axes[1] == 1:
        columns = operands[1].reshape(-1, *own[1]).T  # One solve serves them all.
        return function(single[0], columns, **options).T.reshape(*lead, -1)
    else:
        rows = [
            np.broadcast_to(a, lead + s).reshape(-1, *s) for a, s in zip(operands, own, strict=True)
        ]
        results = []
        for k in turns(math.prod(lead)):
            results.append(function(*(a[k] for a in rows), **options))
        return array(results).reshape(*lead, *np.shape(results[0]))
    return found.reshape(*lead, *found.shape)


def _scan(*operands: Any, body: Program, count: int, sequences: int, taps: Sequence[Shape]) -> Any:
    """Its operands are the sequences, each output's first values, and then what never changes.

    An output has the `taps` of the earlier values that a step reads, such as (−2, −1), or none.
    """
    inputs = tuple(map(array, operands[:sequences]))
    fed = [k for k, own in enumerate(taps) if own]
    starts = [array(a)[: -min(taps[k])] for a, k in zip(operands[sequences:], fed, strict=False)]
    recent, fixed = tuple(tuple(start) for start in starts), operands[sequences + len(fed) :]
    outputs: list[list[Any]] = [[] for _ in taps]
    for t in turns(count):
        earlier = (last[tap] for last, k in zip(recent, fed, strict=True) for tap in taps[k])
        new = body(dict(enumerate([*(a[t] for a in inputs), *earlier, *fixed])))
        recent = tuple((*last[1:], new[k]) for last, k in zip(recent, fed, strict=True))
        for k, value in enumerate(new):
            outputs[k].append(value)
        del earlier, new
    whole = [*map(array, outputs)]
    for k, start in zip(fed, starts, strict=True):
        whole[k] = call(np.concatenate, [start, whole[k]])
    return tuple(whole)


def _numpy(function: Callable[..., Any]) -> Callable[..., Any]:
    return functools.partial(call, function)


_AS_IN_NUMPY = (
    "sum", "prod", "max", "min", "all", "any", "cumsum", "cumprod", "where", "clip", "diagonal",
    "sort", "round",
)  # fmt: skip
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: _numpy(getattr(np, name)) for name in _AS_IN_NUMPY},
    **{name: _numpy(getattr(np.linalg, name)) for name in ("inv", "det", "slogdet", "eigh")},
    **_SOLVES,
    "ufunc": _ufunc,
    "matmul": lambda a, b: array(a) @ b,  # Unlike np.matmul, this takes sparse matrices.
    "cast": lambda a, dtype: array(a).astype(dtype),
    "softplus": lambda a: call(np.logaddexp, 0.0, a),
    "log1mexp": log1mexp,
    "polygamma": _numpy(special.polygamma),
    "logsumexp": _numpy(special.logsumexp),
    "log_softmax": _numpy(special.log_softmax),
    "softmax": lambda a, axis: call(np.exp, call(special.log_softmax, a, axis=axis)),
    "checked": _checked,
    "shuffled": _shuffled,
    "reshape": lambda a, shape: call(np.reshape, a, shape),
    "broadcast": lambda a, shape: call(np.broadcast_to, a, shape),
    "repeat": lambda a, repeats, axis: call(np.repeat, a, repeats, axis),
    "stack": lambda *items: call(np.stack, items),
    "concatenate": lambda *items, axis: call(np.concatenate, items, axis),
    "indexed": lambda a, *operands, index: array(a)[_index(index, operands)],
    "updated": _updated,
    "item": lambda results, number: results[number],
    "cholesky": _cholesky,
    "expm": _numpy(linalg.expm),
    "convolve": lambda a, b, mode: call(np.convolve, a, b, mode),
    "batched": _batched,
    "scan": _scan,
}


@dataclass(frozen=True, eq=False)
class Source:
    """A program of the variables, to trace. It gives its outputs' entries one after another."""

    program: Program
    variables: Names
    is_scalar: bool = False
    names = ()

    def given(self, params: Any) -> dict[str, Any]:
        return {}

    def traced(self, x: Any, values: dict[str, Any]) -> Any:
        spans, shapes = self.variables.spans, self.variables.shapes
        outputs = self.program({name: x[spans[name]].reshape(shapes[name]) for name in shapes})
        if self.is_scalar:
            return outputs[0]
        return call(np.concatenate, [array(value).astype(float).reshape(-1) for value in outputs])


def _with_own(earlier: Mapping[Any, Any], own: Any) -> dict[Any, Any]:
    return {**earlier, None: own}


@dataclass(frozen=True, eq=False)
class Transform(Constraint):
    """One of PyMC's. Its programs take earlier variables by name, and its own values as None."""

    name: str
    own_shape: Shape
    free_shape: Shape
    backward: Program
    forward: Program

    shape = property(lambda self: self.own_shape)
    size = property(lambda self: math.prod(self.free_shape))
    demand = property(lambda self: f"a value that its transform, {self.name}, can give")

    def entries(self, u: Any, earlier: Earlier) -> tuple[Any, Any]:
        inputs = _with_own(earlier, u.reshape(self.free_shape))
        is_plain = isinstance(u, np.ndarray)
        x, volume = on_numbers(self.backward, inputs) if is_plain else self.backward(inputs)
        return np.asarray(x) if is_plain else array(x), volume

    def free(self, x: np.ndarray, earlier: Earlier) -> np.ndarray:
        return np.ravel(on_numbers(self.forward, _with_own(earlier, x))[0])
