"""Very long straight code, as a table of instructions and a short compiled loop that carries them out.

A Python loop of thousands of steps would take minutes to compile, and its machine code would run
no faster, since it fits in no cache. Operands are *slots*: vectors in the program's memory.
"""

from __future__ import annotations

import struct
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from .operations import number, operate
from .vector import DOUBLE, INT32, INT64, Vector
from .views import load, store

_FIELDS = 5  # The operation, the slot of its result, and three operands.
LEAVES = ("constant", "datum", "entry of data")


def bits_of(value: float) -> tuple[int, int]:
    """The two operands of a "constant"."""
    return struct.unpack("=ii", struct.pack("=d", value))  # type: ignore[return-value]


class Tape:
    """The instructions of one module. `flush` calls the loop on those added since it last did.

    The operands of a "datum" are its word of the table, and those of an "entry of data" are the
    word with the data's address, and a position.
    """

    def __init__(self, module: Any, width: int) -> None:
        self.module, self.width = module, width
        self.kinds: dict[tuple[str, int], int] = {}
        self.instructions: list[tuple[int, ...]] = []
        self.done = 0
        kind = ir.FunctionType(ir.VoidType(), [INT64, INT64, INT64, DOUBLE.as_pointer()])
        self.loop = ir.Function(module, kind, "fastpost.tape")
        self.loop.attributes.add("noinline")

    def add(self, op: str, result: int, *operands: int) -> None:
        kind = self.kinds.setdefault((op, len(operands)), len(self.kinds))
        self.instructions.append((kind, result, *operands, 0, 0, 0)[:_FIELDS])

    def flush(self, builder: Any, table: Any, memory: Any) -> None:
        if self.done < len(self.instructions):
            start, self.done = self.done, len(self.instructions)
            builder.call(self.loop, [INT64(start), INT64(self.done), table, memory])

    def finish(self) -> None:
        content = bytearray(np.array(self.instructions, dtype=np.int32).tobytes())
        code = ir.Constant(ir.ArrayType(ir.IntType(8), len(content)), content)
        code = cgutils.global_constant(self.module, "fastpost.instructions", code)
        code.align = 4
        builder = ir.IRBuilder(self.loop.append_basic_block())
        start, stop, table, memory = self.loop.args
        first = builder.bitcast(code, INT32.as_pointer())
        with cgutils.for_range(builder, stop, start, INT64) as loop:
            row = builder.gep(first, [builder.mul(loop.index, INT64(_FIELDS))])
            after = builder.append_basic_block()
            switch = builder.switch(builder.load(row), after)
            for (op, count), kind in self.kinds.items():
                switch.add_case(INT32(kind), case := builder.append_basic_block())
                builder.position_at_end(case)
                fields = [cgutils.gep(builder, row, k) for k in range(1, count + 2)]
                result, *operands = (builder.sext(builder.load(f), INT64) for f in fields)
                if op in LEAVES:
                    value = self._leaf(builder, op, table, fields[1], operands)
                else:
                    vectors = [load(builder, memory, slot, self.width) for slot in operands]
                    value = number(operate(op, vectors, inline=True))
                store(memory, result, value)
                builder.branch(after)
            builder.position_at_end(after)
        builder.ret_void()

    def _leaf(self, builder: Any, op: str, table: Any, field: Any, operands: list[Any]) -> Vector:
        def at(address: Any, kind: Any, position: Any) -> Any:
            return builder.gep(builder.inttoptr(address, kind.as_pointer()), [position])

        if op == "constant":
            pointer = builder.bitcast(field, DOUBLE.as_pointer())
        elif op == "datum":
            pointer = at(table, DOUBLE, operands[0])
        else:
            pointer = at(builder.load(at(table, INT64, operands[0])), DOUBLE, operands[1])
        return Vector.splat(builder, builder.load(pointer, align=4), self.width)
