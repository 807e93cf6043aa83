"""Very long straight code, as a table of instructions and a short loop that carries them out.

A Python loop of thousands of steps would take minutes to compile, and its machine code would be at
most about twice as fast. Operands are *slots*: vectors in the program's memory.
"""

from __future__ import annotations

import struct
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from ..vector import DOUBLE, INT32, INT64, Vector
from ..views import load, store
from .operations import OPERATIONS, PUT, number, operate
from .statements import Declare, Let, Put, Statement, read_by

_FIELDS = 5  # The operation, the slot of its result, and three operands.
_LEAVES = ("constant", "datum", "entry of data")


def given(value: Any) -> Callable[[], Any]:
    return lambda: value


def _bits_of(value: float) -> tuple[int, int]:
    """The two operands of a "constant"."""
    return struct.unpack("=ii", struct.pack("=d", value))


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
        # Processors predict a tree of comparisons far better than one jump through a table, which
        # can halve the time. llvmlite's own `add` refuses the attributes that it does not list.
        set.add(self.loop.attributes, '"no-jump-tables"="true"')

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
                if op in _LEAVES:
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


class Taping:
    """Puts the arithmetic of one block on the tape, and has the emitter compile the rest."""

    def __init__(self, emitter: Any, tape: Tape, scope: Any) -> None:
        self.emitter, self.tape, self.scope = emitter, tape, scope
        self.slots: dict[int, int] = {}  # Of values, and where buffers start.
        self.own: set[int] = set()  # The names whose slots can be used again.
        self.free: list[int] = []

    def run(self, body: Sequence[Statement]) -> None:
        emitter = self.emitter
        last = {name: k for k, statement in enumerate(body) for name in read_by(statement)}
        for k, statement in enumerate(body):
            if not self.taped(statement):
                if not isinstance(statement, Let) or statement.args:
                    self.tape.flush(emitter.builder, emitter.table, emitter.memory)
                emitter.statement(statement, [self.scope])
            for name in dict.fromkeys(read_by(statement)):
                if last[name] == k and name in self.own:
                    self.free.append(self.slots[name])
        self.tape.flush(emitter.builder, emitter.table, emitter.memory)

    def taped(self, statement: Statement) -> bool:
        emitter = self.emitter
        if isinstance(statement, Declare):
            self.slots[statement.name] = start = emitter.reserve(statement.size)
            self.scope[statement.name] = given(emitter.fill(emitter.in_memory(start), statement))
        elif isinstance(statement, Put) and (slot := self.entry(*statement[:2])) is not None:
            before = [] if statement.mode == "set" else [slot]
            self.tape.add(PUT[statement.mode], slot, *before, self.slot(statement.value))
        elif not isinstance(statement, Let):
            return False
        elif statement.op in OPERATIONS:
            self.result(statement.name, statement.op, *map(self.slot, statement.args))
        elif statement.op != "load":
            return False
        elif (slot := self.entry(*statement.args)) is not None:
            self.bind(statement.name, slot)
        elif (source := emitter.lets.get(statement.args[0])) and source.op == "data":
            if (position := self.position(statement.args[1])) is None:
                return False
            self.result(statement.name, "entry of data", source.detail[0], position)
        else:
            return False
        return True

    def position(self, index: int) -> int | None:
        _, op, args, detail = self.emitter.lets[index]
        return detail[0] if op == "combination" and not args else None

    def entry(self, buffer: int, index: int) -> int | None:
        position = self.position(index)
        return (
            None if position is None or buffer not in self.slots else self.slots[buffer] + position
        )

    def bind(self, name: int, slot: int) -> None:
        emitter, self.slots[name] = self.emitter, slot
        self.scope[name] = lambda: load(emitter.builder, emitter.memory, INT64(slot), emitter.width)

    def result(self, name: int, op: str, *operands: int) -> None:
        self.bind(name, self.free.pop() if self.free else self.emitter.reserve(1))
        self.own.add(name)
        self.tape.add(op, self.slots[name], *operands)

    def slot(self, name: int) -> int:
        if name not in self.slots:
            _, op, _, detail = self.emitter.lets[name]
            if op in ("constant", "datum"):
                self.result(name, op, *(_bits_of(detail) if op == "constant" else detail[:1]))
            else:
                self.slots[name] = self.emitter.reserve(1)
                store(self.emitter.memory, INT64(self.slots[name]), number(self.scope[name]()))
        return self.slots[name]
