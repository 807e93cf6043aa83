"""From masks and words to the numbers of their set bits, without a branch."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .vector import BIT, INT32, INT64, Vector

_BYTE, _TABLE = ir.IntType(8), "fastpost.set_bits"


@intrinsic
def lowest_bit(context: Any, word: Any) -> Any:
    """The number of the lowest bit that is set, in a word that is not 0."""
    return types.int64(types.int64), lambda c, builder, s, values: builder.cttz(values[0], BIT(1))


def _set_bits(module: Any) -> Any:
    """For each byte, a word whose bytes are the numbers of its set bits."""
    if (table := module.globals.get(_TABLE)) is None:
        kind = ir.ArrayType(INT64, 256)
        rows = (bytes(k for k in range(8) if byte >> k & 1) for byte in range(256))
        table = ir.GlobalVariable(module, kind, _TABLE)
        table.initializer = kind([int.from_bytes(row, "little") for row in rows])
        table.linkage, table.global_constant = "linkonce_odr", True
    return table


@intrinsic
def append_lanes(context: Any, address: Any, first: Any, mask: Any) -> Any:
    """Write `first + lane` in 32 bits for each set lane of 8, and give how many those are.

    It may overwrite 8 entries in all.
    """

    def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        byte = builder.zext(builder.bitcast(values[2], _BYTE), INT64)
        word = builder.load(builder.gep(_set_bits(builder.module), [INT64(0), byte]))
        lanes = Vector(builder, builder.bitcast(word, ir.VectorType(_BYTE, 8))).cast("zext", INT32)
        numbers = (lanes + Vector.splat(builder, builder.trunc(values[1], INT32), 8)).value
        builder.store(numbers, builder.inttoptr(values[0], numbers.type.as_pointer()), align=4)
        return builder.ctpop(byte)

    return types.int64(types.intp, types.intp, mask), lower
