"""Straight-line code, as differentiation leaves it, to a kernel function in lanes."""

from collections.abc import Mapping, Sequence
from typing import Any

from numba import types
from numba.extending import intrinsic

from . import vmath
from .vector import BIT, DOUBLE, INT64, Vector
from .views import data, each, load, store

# An instruction is an operation's name and the numbers of earlier instructions, or one of
# ("x", i), ("constant", value) and ("parameter", name, index), whose index is None for a number.
Instruction = tuple[Any, ...]


def _number(v: Vector) -> Vector:
    return v.select(1.0, 0.0) if v.element == BIT else v


def _mask(v: Vector) -> Vector:
    return v if v.element == BIT else v.compare("!=", 0.0)


_LOGIC = {
    "logical_and": lambda a, b: _mask(a) & _mask(b),
    "logical_or": lambda a, b: _mask(a) | _mask(b),
    "logical_not": lambda a: ~_mask(a),
    "gate": lambda condition, a: _mask(condition).select(_number(a), 0.0),
}
_ARITHMETIC = {**vmath.UNARY, **vmath.BINARY, **vmath.RELATIONS}


def _operate(name: str, *operands: Vector) -> Vector:
    if name in _LOGIC:
        return _LOGIC[name](*operands)  # type: ignore[operator]
    return _ARITHMETIC[name](*map(_number, operands))


def tape_kernel(
    tape: Sequence[Instruction],
    outputs: Sequence[tuple[int, int]],
    words: Mapping[str, int],
    rows: Mapping[str, int],
) -> Any:
    """A kernel function `(x, table, rows, out)` that stores instruction i at each (position, i).

    A parameter is read from its row if it has one, and else from its word of the table.
    """

    def lower(context: Any, builder: Any, signature: Any, arguments: list[Any]) -> Any:
        width, size = signature.args[3].width, signature.args[3].size
        x, out = data(builder, arguments[0]), data(builder, arguments[3])

        def at(address: Any, kind: Any, index: int) -> Any:
            start = builder.inttoptr(address, kind.as_pointer())
            return builder.load(builder.gep(start, [INT64(index)]))

        def parameter(name: str, index: int | None) -> Vector:
            if name in rows:
                block = builder.inttoptr(arguments[2], DOUBLE.as_pointer())
                return load(builder, block, INT64(rows[name]), width)
            if index is None:
                return Vector.splat(builder, at(arguments[1], DOUBLE, words[name]), width)
            array = at(arguments[1], INT64, words[name])
            return Vector.splat(builder, at(array, DOUBLE, index), width)

        leaves = {
            "x": lambda i: load(builder, x, INT64(i), width),
            "constant": lambda value: Vector.constant(builder, value, width),
            "parameter": parameter,
        }
        if len(outputs) < size:
            each(builder, size, lambda i: store(out, i, Vector.constant(builder, 0.0, width)))
        positions: dict[int, list[int]] = {}
        for position, i in outputs:
            positions.setdefault(i, []).append(position)
        values: list[Vector] = []
        for i, (name, *operands) in enumerate(tape):
            leaf: Any = leaves.get(name)
            values.append(
                leaf(*operands) if leaf else _operate(name, *(values[k] for k in operands))
            )
            for position in positions.get(i, ()):
                store(out, INT64(position), _number(values[i]))
        return context.get_dummy_value()

    def typer(context: Any, x: Any, table: Any, rows: Any, out: Any) -> Any:
        return types.none(x, types.intp, types.intp, out), lower

    return intrinsic(typer)
