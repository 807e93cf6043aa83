"""Reads PyTensor's graphs into steps. It also computes each step at one point of the model.

That gives every shape. And where PyTensor can compute an operation too, the two must agree.
"""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...compiler.arrays.array import is_sparse
from ...compiler.graph.nodes import ordered
from .program import OPERATIONS, Program, Step, on_numbers


class Unreadable(ValueError):
    """The graph has an operation that no step can stand for."""


@dataclass(eq=False)
class Result:
    """That of a step, with its `value` at the point. A constant has no `operands` and no inputs.

    One that `is_ragged` has another shape at other points, or in other steps of a scan.
    """

    operation: str
    operands: Sequence[Result]
    options: dict[str, Any]
    value: Any
    is_ragged: bool = False

    @property
    def args(self) -> Sequence[Result]:
        return self.operands

    @property
    def is_constant(self) -> bool:
        return self.operation == "constant"

    @property
    def shape(self) -> tuple[int, ...]:
        if self.is_ragged:
            raise Unreadable(
                "it needs the shape of an array whose length varies, as its mean does; divide a "
                "sum by the count, or use pt.where with the whole array"
            )
        return np.shape(self.value)


def constant(value: Any) -> Result:
    """A copy, since the user may change the model's data."""
    value = value.copy() if hasattr(value, "copy") else value
    return Result("constant", (), {"value": value}, value)


def given(name: Any, value: Any) -> Result:
    return Result("input", (), {"name": name}, value)


def step(operation: str, *operands: Result, **options: Any) -> Result:
    value = on_numbers(OPERATIONS[operation], *(operand.value for operand in operands), **options)
    if all(operand.is_constant for operand in operands):
        return constant(value)
    is_ragged = bool(np.ndim(value)) and any(operand.is_ragged for operand in operands)
    return Result(operation, operands, options, value, is_ragged)


def program_of(outputs: Sequence[Result]) -> Program:
    number = {result: k for k, result in enumerate(ordered(outputs))}
    steps = (
        Step(r.operation, tuple(map(number.__getitem__, r.operands)), r.options) for r in number
    )
    return Program(tuple(steps), tuple(map(number.__getitem__, outputs)))


def kinds_of(thing: Any) -> list[str]:
    """The names of its classes. PyTensor moves those between modules, but keeps the names."""
    return [kind.__name__ for kind in type(thing).__mro__]


def is_real_function(node: Any) -> bool:
    """Whether it acts entry by entry, and gives real numbers."""
    is_entrywise = {"Elemwise", "ScalarOp"}.intersection(kinds_of(node.op))
    return bool(is_entrywise) and "float" in node.outputs[0].type.dtype


def performed(node: Any, operands: Sequence[Result]) -> list[Any]:
    """By PyTensor, from doubles. Of a small integer, NumPy would take the log in half precision."""
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    values = [operand.value for operand in operands]
    for k, kind in enumerate(v.type for v in node.inputs):
        if "TensorType" in kinds_of(kind) and not is_sparse(values[k]):
            is_real = "float" in kind.dtype or is_real_function(node)
            values[k] = np.array(values[k], float if is_real else kind.dtype)
    with np.errstate(all="ignore"):
        node.op.perform(node, values, storage)
    return [cell[0] for cell in storage]


def _agree(ours: Any, theirs: Any) -> bool:
    ours, theirs = np.asarray(ours, dtype=float), np.asarray(theirs, dtype=float)
    if ours.shape != theirs.shape:
        return False
    size = np.max(abs(theirs), initial=0, where=np.isfinite(theirs))
    return bool((np.isclose(ours, theirs, 1e-6, 1e-6 * size) | ~np.isfinite(theirs)).all())


class Graph:
    """`known` has the result for each variable that has been read. `readers` are by class name."""

    def __init__(self, readers: Mapping[str, Any], known: Mapping[Any, Result] = {}) -> None:
        self.readers, self.known = readers, dict(known)

    def read(self, variable: Any) -> Result:
        pending = [variable]
        while pending:
            if (last := pending[-1]) in self.known:
                pending.pop()
            elif last.owner is None:
                self.known[last] = self._leaf(last)
            elif (shape := self._stated_shape(last.owner)) is not None:
                self.known[last] = constant(shape)
            elif missing := [v for v in self._needs(last.owner) if v not in self.known]:
                pending += missing
            else:
                self.known |= zip(last.owner.outputs, self._outputs(last.owner), strict=True)
        return self.known[variable]

    def inner(self, inputs: Sequence[Any], results: Sequence[Result]) -> Graph:
        return Graph(self.readers, dict(zip(inputs, results, strict=True)))

    def _leaf(self, variable: Any) -> Result:
        if hasattr(variable, "data"):
            return constant(variable.data)
        if hasattr(variable, "get_value"):
            return constant(variable.get_value())
        raise Unreadable(f"`{variable}` has no value; make it a variable of the model, or pm.Data")

    def _stated_shape(self, node: Any) -> np.ndarray | None:
        """Where types tell it, what has that shape need not be read. It may be a random draw."""
        if "Shape" not in kinds_of(node.op) or None in node.inputs[0].type.shape:
            return None
        return np.array(node.inputs[0].type.shape, dtype=np.int64)

    def _needs(self, node: Any) -> Sequence[Any]:
        if {"RandomVariable", "SymbolicRandomVariable"}.intersection(kinds_of(node.op)):
            raise Unreadable(
                f"it draws random numbers, by {node.op}; use all the data in place of a minibatch, "
                "and pass the variables that a scan uses as its non_sequences"
            )
        return node.inputs

    def _outputs(self, node: Any) -> Sequence[Result]:
        return self.apply(node, [self.known[v] for v in node.inputs])

    def apply(self, node: Any, operands: Sequence[Result]) -> Sequence[Result]:
        kinds = kinds_of(node.op)
        reader = next((self.readers[kind] for kind in kinds if kind in self.readers), None)
        # PyTensor would have to compile an inner graph, and raises where a check fails.
        is_plain = not hasattr(node.op, "inner_outputs") and "CheckAndRaise" not in kinds
        if is_plain and "AllocEmpty" not in kinds and all(a.is_constant for a in operands):
            if reader and is_real_function(node):  # PyMC 5 may round it to single precision.
                with contextlib.suppress(Unreadable):
                    return [reader(self, node, *operands)]
            return [*map(constant, performed(node, operands))]
        if reader is None:
            raise unreadable(node.op)
        try:
            found = reader(self, node, *operands)
        except Unreadable:
            raise
        except (TypeError, ValueError, IndexError) as error:
            raise unreadable(f"{node.op}, as it is used here ({error}),") from error
        found = [found] if isinstance(found, Result) else found
        # These have no values, or signs that are free. The core of a Blockwise is compared itself.
        is_compared = is_plain and not {"AllocEmpty", "Eigh", "Blockwise"}.intersection(kinds)
        if is_compared and found != [*operands[:1]]:
            if not all(map(_agree, (result.value for result in found), performed(node, operands))):
                raise Unreadable(f"fastpost would misread {node.op}; write it in another way")
        return found


def unreadable(op: Any) -> Unreadable:
    return Unreadable(
        f"the operation {op} cannot be read. Write that part with those that docs/pymc.md lists, "
        "or write the model in NumPy, for Potential.from_energy"
    )
