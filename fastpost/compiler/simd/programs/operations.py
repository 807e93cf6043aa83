"""The operations of a program on lanes, by name. A comparison gives a mask."""

import math
from collections.abc import Callable

from .. import special, vmath
from ..vector import BIT, Vector, subroutine


def number(v: Vector) -> Vector:
    return v.select(1.0, 0.0) if v.element == BIT else v


def _mask(v: Vector) -> Vector:
    return v if v.element == BIT else v.compare("!=", 0.0)


_LOGIC: dict[str, Callable[..., Vector]] = {
    "logical_and": lambda a, b: _mask(a) & _mask(b),
    "logical_or": lambda a, b: _mask(a) | _mask(b),
    "logical_not": lambda a: ~_mask(a),
    "where": lambda condition, a, b: _mask(condition).select(number(a), number(b)),
    "guard": lambda condition, a: _mask(condition).select(number(a), math.nan),
    "wall": lambda condition, a, outside: _mask(condition).select(0.0, outside),
    "fixed": lambda a: a,
    "marked": lambda a: a,
}
_ARITHMETIC: dict[str, Callable[..., Vector]] = {
    **vmath.UNARY, **vmath.BINARY, **vmath.RELATIONS, **special.FUNCTIONS,
    "times": lambda a, b: (a.compare("==", 0.0) | b.compare("==", 0.0)).select(0.0, a * b),
    "pseudoinverse": lambda a: a.compare("==", 0.0).select(0.0, 1.0 / a),
    "log_of_sum": vmath.log, "modulus": vmath.modulus, "quotient": vmath.quotient,
}  # fmt: skip
_SHORT = """add subtract multiply divide times negative square sqrt absolute sign floor ceil trunc
    rint copysign maximum minimum fmax fmin pseudoinverse quotient"""
# What a `Put` does to the value that is there, in each mode.
PUT = {"set": "fixed", "add": "add", "max": "maximum"}
OPERATIONS = frozenset((*_LOGIC, *_ARITHMETIC))
# Each of these takes dozens of instructions.
LONG = frozenset(_ARITHMETIC.keys() - {*_SHORT.split(), *vmath.RELATIONS})


def operate(op: str, operands: list[Vector], inline: bool) -> Vector:
    """Without `inline`, a long operation is a call, which takes far less time to compile."""
    if op in _LOGIC:
        return _LOGIC[op](*operands)
    operands = [number(v) for v in operands]
    if op in LONG and not inline:
        return subroutine(f"called.{op}", _ARITHMETIC[op], operands, "noinline")
    return _ARITHMETIC[op](*operands)
