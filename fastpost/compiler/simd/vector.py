"""LLVM vectors with Python's operators, so that code generators read like formulas.

No instruction carries a fast-math flag, and fused multiply-adds are written out. A lane's
result therefore does not depend on the width.
"""

from __future__ import annotations

import platform
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from .compiler import register_width

DOUBLE, INT64, INT32, BIT = ir.DoubleType(), ir.IntType(64), ir.IntType(32), ir.IntType(1)
SINGLE = ir.FloatType()


def _instruction(real: str, integer: str = "", *, swap: bool = False) -> Callable[..., Vector]:
    def emit(self: Vector, other: Vector | float) -> Vector:
        operands = [self.value, self.like(other).value]
        name = real if self.element in (DOUBLE, SINGLE) else integer
        return self.wrap(getattr(self.builder, name)(*operands[:: -1 if swap else 1]))

    return emit


class _Splat(ir.Constant):
    """A constant in every lane. It saves two instructions, which would be half of a program."""

    def __init__(self, kind: ir.VectorType, scalar: ir.Constant) -> None:
        self.type, self.constant = kind, f"splat ({scalar})"

    def _get_reference(self) -> str:
        return self.constant


class Vector:
    """A vector of floats, of unsigned integers or of bits, in a function being built."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.value = builder, value
        self.width: int = value.type.count
        self.element = value.type.element

    @classmethod
    def splat(cls, builder: ir.IRBuilder, scalar: ir.Value, width: int) -> Vector:
        kind = ir.VectorType(scalar.type, width)
        if isinstance(scalar, ir.Constant):
            return cls(builder, _Splat(kind, scalar))
        blank = ir.Constant(kind, ir.Undefined)
        first = builder.insert_element(blank, scalar, INT32(0))
        zeros = ir.Constant(ir.VectorType(INT32, width), None)
        return cls(builder, builder.shuffle_vector(first, blank, zeros))

    @classmethod
    def constant(cls, builder: ir.IRBuilder, value: float, width: int) -> Vector:
        return cls.splat(builder, DOUBLE(value), width)

    def gather(self, read: Callable[[ir.Value], ir.Value]) -> Vector:
        """In each lane, the double that `read` loads for the whole number that the lane holds."""
        result = self.value
        for lane in map(INT32, range(self.width)):
            position = self.builder.fptosi(self.builder.extract_element(self.value, lane), INT64)
            result = self.builder.insert_element(result, read(position), lane)
        return self.wrap(result)

    def wrap(self, value: ir.Value) -> Vector:
        return Vector(self.builder, value)

    def like(self, other: Vector | float) -> Vector:
        if isinstance(other, Vector):
            return other
        return Vector.splat(self.builder, self.element(other), self.width)

    __add__ = __radd__ = _instruction("fadd", "add")
    __sub__, __rsub__ = _instruction("fsub", "sub"), _instruction("fsub", "sub", swap=True)
    __mul__ = __rmul__ = _instruction("fmul", "mul")
    __truediv__, __rtruediv__ = _instruction("fdiv"), _instruction("fdiv", swap=True)
    __and__, __or__, __xor__ = (_instruction("", name) for name in ("and_", "or_", "xor"))
    __lshift__, __rshift__ = _instruction("", "shl"), _instruction("", "lshr")

    def __neg__(self) -> Vector:
        return self.wrap(self.builder.fneg(self.value))

    def __invert__(self) -> Vector:
        return self ^ 1 if self.element == BIT else self ^ -1

    def __abs__(self) -> Vector:
        return self.intrinsic("fabs")

    def compare(self, relation: str, other: Vector | float) -> Vector:
        """As in Python, only `!=` holds for a NaN."""
        if self.element != DOUBLE:
            emit = self.builder.icmp_unsigned
        else:
            emit = self.builder.fcmp_unordered if relation == "!=" else self.builder.fcmp_ordered
        return self.wrap(emit(relation, self.value, self.like(other).value))

    def __lt__(self, other: Vector | float) -> Vector:
        return self.compare("<", other)

    def __gt__(self, other: Vector | float) -> Vector:
        return self.compare(">", other)

    def select(self, a: Vector | float, b: Vector | float) -> Vector:
        """`a` in the lanes where this mask is set, else `b`. Numbers are doubles."""
        yes, no = (
            v if isinstance(v, Vector) else Vector.constant(self.builder, v, self.width)
            for v in (a, b)
        )
        return self.wrap(self.builder.select(self.value, yes.value, no.value))

    def any(self) -> ir.Value:
        packed = self.builder.bitcast(self.value, ir.IntType(self.width))
        return self.builder.icmp_unsigned("!=", packed, packed.type(0))

    def cast(self, instruction: str, element: ir.Type) -> Vector:
        kind = ir.VectorType(element, self.width)
        return self.wrap(getattr(self.builder, instruction)(self.value, kind))

    def bits(self) -> Vector:
        return self.cast("bitcast", INT32 if self.element == SINGLE else INT64)

    def doubles(self) -> Vector:
        return self.cast("bitcast", DOUBLE)

    def pick(self, lanes: Iterable[int], more: Vector | None = None) -> Vector:
        """These lanes, where those of `more` are numbered on from its own."""
        chosen = list(lanes)
        mask = ir.Constant(ir.VectorType(INT32, len(chosen)), chosen)
        return self.wrap(self.builder.shuffle_vector(self.value, (more or self).value, mask))

    def intrinsic(self, name: str, *others: Vector | float) -> Vector:
        operands = [self.value, *(self.like(other).value for other in others)]
        kind = ir.FunctionType(self.value.type, [v.type for v in operands])
        symbol = f"llvm.{name}.v{self.width}{self.element.intrinsic_name}"
        function = cgutils.get_or_insert_function(self.builder.module, kind, symbol)
        return self.wrap(self.builder.call(function, operands))

    def fma(self, factor: Vector | float, addend: Vector | float) -> Vector:
        return self.intrinsic("fma", factor, addend)

    def polynomial(self, coefficients: Sequence[float]) -> Vector:
        """By Horner's rule. Estrin's has a shorter chain, but its extra values spill to memory."""
        result = self.like(coefficients[-1])
        for coefficient in reversed(coefficients[:-1]):
            result = result.fma(self, coefficient)
        return result

    def libm(self, name: str, *others: Vector) -> Vector:
        """Call the C library's `name` for one lane after another."""

        def loop(*operands: Vector) -> Vector:
            builder = operands[0].builder
            kind = ir.FunctionType(DOUBLE, [DOUBLE] * len(operands))
            function = cgutils.get_or_insert_function(builder.module, kind, name)
            result = operands[0].value
            for lane in map(INT32, range(self.width)):
                scalars = [builder.extract_element(v.value, lane) for v in operands]
                result = builder.insert_element(result, builder.call(function, scalars), lane)
            return Vector(builder, result)

        # If the callee saves AVX's 16 registers, code that may call it need not spill them. With a
        # narrower result, LLVM could clear their upper halves as it returns.
        saves = platform.machine() == "x86_64" and register_width() == 4 <= self.width
        convention = "preserve_allcc" if saves else ""
        return subroutine(f"libm.{name}", loop, [self, *others], "noinline", convention)

    def unless(self, rare: Vector, mend: Callable[[], Vector]) -> Vector:
        """This value, but `mend()` in the `rare` lanes. The common path only tests the mask."""
        builder, before = self.builder, self.builder.block
        with builder.if_then(rare.any(), likely=False):
            mended, inside = rare.select(mend(), self), builder.block
        result = builder.phi(self.value.type)
        result.add_incoming(self.value, before)
        result.add_incoming(mended.value, inside)
        return self.wrap(result)


def picked(v: Vector, lanes: Iterable[int]) -> Vector:
    """These lanes. A product stays one, since a sum fuses it (vmath.py)."""
    lanes = list(lanes)
    if getattr(v.value, "opname", "") == "fmul":
        left, right = (v.wrap(operand).pick(lanes) for operand in v.value.operands)
        return left * right
    return v.pick(lanes)


def joined(parts: Sequence[Vector]) -> Vector:
    """One vector of them all. Their number is a power of two."""
    if len(parts) == 1:
        return parts[0]
    low, high = joined(parts[: len(parts) // 2]), joined(parts[len(parts) // 2 :])
    return low.pick(range(2 * low.width), high)


def subroutine(
    name: str, body: Callable[..., Vector], operands: Sequence[Vector], inlining: str,
    convention: str = "",
) -> Vector:  # fmt: skip
    """Call `body` as a pure LLVM function, which is generated once for each module."""
    first = operands[0]
    symbol = f"fastpost.{name}.{first.width}"
    function: Any = first.builder.module.globals.get(symbol)
    if function is None:
        kind = ir.FunctionType(first.value.type, [v.value.type for v in operands])
        function = ir.Function(first.builder.module, kind, symbol)
        function.linkage, function.calling_convention = "linkonce_odr", convention
        for attribute in (inlining, "readnone", "nounwind"):
            function.attributes.add(attribute)
        builder = ir.IRBuilder(function.append_basic_block())
        builder.ret(body(*(Vector(builder, arg) for arg in function.args)).value)
    return first.wrap(first.builder.call(function, [v.value for v in operands]))
