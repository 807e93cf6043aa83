"""From a program's statements to LLVM code. loops.py does the same for its loops.

The order of its arithmetic follows from the program alone, so a lane's result is the same at
every width.
"""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from .. import parallel
from ..fill import each, elementwise
from ..vector import DOUBLE, INT64, Vector
from ..views import View, load, store
from . import iterations, near, pairs, phases
from .operations import LONG, OPERATIONS, PUT, number, operate
from .statements import PAIR, Declare, For, Let, Program, Put, Statement, read_by, statements
from .tape import Tape, Taping, given

_TAPED = 6000  # Operations in a row, from which on they go on a tape.
_INLINE_FUNCTIONS = 48  # With more exponentials and the like, they are called.
_LOOPS_TOGETHER = 24  # In one function. LLVM's time grows faster than their number.
_STACK_BYTES = 64 * 1024
POINTER = DOUBLE.as_pointer()

# For each name, a function that gives its value where the builder is.
Scope = ChainMap[Any, Callable[[], Any]]


class StatementEmitter(ABC):
    """`inputs` are x, the table, the block's rows, `out`, and the memory for large buffers."""

    def __init__(
        self, builder: Any, inputs: Sequence[Any], program: Program, width: int,
        rows: Mapping[str, int],
    ) -> None:  # fmt: skip
        self.builder, self.program, self.width, self.varying = builder, program, width, rows
        self.x, self.table, self.rows, self.out, self.memory = inputs
        every = list(statements(program.body))
        self.lets = {s.name: s for s in every if isinstance(s, Let)}
        self.sizes = {s.name: s.size for s in every if isinstance(s, Declare)}
        self.inline = sum(s.op in LONG for s in self.lets.values()) <= _INLINE_FUNCTIONS
        self.length = len(every)
        self.many_loops = sum(isinstance(s, For) for s in program.body) > _LOOPS_TOGETHER
        self.stack = self.heap = 0  # In values for each lane.
        self.depth = 0  # Of loops.
        self.in_task = False  # Threads run that code at once, so its buffers are on the stack.
        self.tape: Tape | None = None

    def run(self) -> None:
        scope: Scope = ChainMap({self.program.out.name: given(self.out)})
        self.fill(self.out, self.program.out)

        def turn(k: Any) -> None:
            self.block(self.program.body, [scope.new_child({"turn": given(k)})])

        if self.program.turns == 1:
            turn(INT64(0))
        else:
            self.repeat(0, INT64(self.program.turns), turn)
        if self.tape:
            self.tape.finish()

    def reserve(self, size: int) -> int:
        self.heap += size
        return self.heap - size

    def in_memory(self, slot: int) -> Any:
        return self.builder.gep(self.memory, [INT64(slot * self.width)])

    def allocate(self, size: int) -> Any:
        if 8 * self.width * (self.stack + size) > _STACK_BYTES and not self.in_task:
            return self.in_memory(self.reserve(size))
        self.stack += size
        with self.builder.goto_entry_block():
            self.builder.position_at_start(self.builder.block)
            space = self.builder.alloca(ir.ArrayType(DOUBLE, size * self.width))
            space.align = 64
        return self.builder.bitcast(space, POINTER)

    def fill(self, pointer: Any, buffer: Declare) -> Any:
        if (fill := buffer.fill) is not None and self.width == 1 and buffer.size >= parallel.LONG:
            view = View(1, buffer.size)
            elementwise(
                self.builder, view, pointer, (), lambda b, i, n: Vector.constant(b, fill, n)
            )
        elif fill is not None:
            value = Vector.constant(self.builder, fill, self.width)
            each(self.builder, buffer.size, lambda i: store(pointer, i, value))
        return pointer

    def block(self, body: Sequence[Statement], scopes: list[Scope]) -> None:
        """Each scope is one of the rows that go through the body side by side."""
        if sum(isinstance(s, Let) and s.op in OPERATIONS for s in body) >= _TAPED:
            self.tape = self.tape or Tape(self.builder.module, self.width)
            for scope in scopes:
                Taping(self, self.tape, scope).run(body)
        else:
            for statement in body:
                self.statement(statement, scopes)

    def statement(self, statement: Statement, scopes: list[Scope]) -> None:
        if isinstance(statement, For) and statement.parts:
            return phases.in_phases(self, statement, statement.parts, *scopes)
        if isinstance(statement, For):
            apart = self.many_loops and not self.depth
            return self.apart(statement, *scopes) if apart else self.loop(statement, scopes)
        for scope in scopes:
            if isinstance(statement, Let):
                self.let(statement, scope)
            elif isinstance(statement, Put):
                pointer, position, value = (scope[name]() for name in statement[:3])
                self.put(pointer, position, value, statement.mode)
            else:
                scope[statement.name] = given(self.fill(self.allocate(statement.size), statement))

    def put(self, pointer: Any, position: Any, value: Vector, mode: str) -> None:
        before = [] if mode == "set" else [load(self.builder, pointer, position, value.width)]
        store(pointer, position, number(operate(PUT[mode], [*before, value], True)))

    def let(self, statement: Let, scope: Scope) -> None:
        name, op, args, detail = statement
        if op in ("counter", "turn"):
            scope[name] = scope[detail if op == "counter" else op]
        elif op in PAIR and (op, args, detail) in scope:  # A loop over pairs counts them.
            scope[name] = scope[op, args, detail]
        elif not args and op != "iterate":  # It costs nothing to have again, where it is needed.
            scope[name] = lambda: self.leaf(op, detail)
        else:
            operands = [scope[arg]() for arg in args]
            if op == "load" and self.depth and self.is_at_hand(*operands):
                uses, (address, position) = itertools.count(), operands
                scope[name] = lambda: self.compute(
                    op, [self.anew(address, next(uses)), position], detail
                )
            else:
                scope[name] = given(self.compute(op, operands, detail))

    def is_at_hand(self, buffer: Any, position: Any) -> bool:
        """Whether it costs less to load this for each use than to keep it in between."""
        return getattr(buffer, "type", None) == INT64

    def anew(self, address: Any, use: int) -> Any:
        """The same address, in a form in which LLVM cannot know it from that of another use."""
        stage = self.read(self.table, INT64, INT64(0))  # An address, whose highest bit is 0.
        zero = self.builder.lshr(stage, INT64(63))
        return self.builder.add(address, self.builder.mul(zero, INT64(8 * use)))

    def read(self, address: Any, kind: Any, position: Any) -> Any:
        """From the table or from data, which never change."""
        pointer = self.builder.inttoptr(address, kind.as_pointer())
        return self.constant(
            self.builder.load(self.builder.gep(pointer, [position], inbounds=True))
        )

    def constant(self, loaded: Any) -> Any:
        """Tell LLVM that it may load this again, rather than keep it."""
        loaded.set_metadata("invariant.load", self.builder.module.add_metadata([]))
        return loaded

    def leaf(self, op: str, detail: Any) -> Any:
        builder, x, table, rows = self.builder, self.x, self.table, self.rows
        if op in ("x", "combination"):
            return x if op == "x" else INT64(detail[0])
        if op == "constant":
            return Vector.constant(builder, detail, self.width)
        word, name = detail
        if op == "data":
            return self.read(table, INT64, INT64(word))
        if name in self.varying:
            block = builder.inttoptr(rows, POINTER)
            return load(builder, block, INT64(self.varying[name]), self.width)
        return Vector.splat(builder, self.read(table, DOUBLE, INT64(word)), self.width)

    def compute(self, op: str, args: list[Any], detail: Any) -> Any:
        builder = self.builder
        match op:
            case "combination":
                result = INT64(detail[0])
                for factor, index in zip(detail[1], args, strict=True):
                    result = builder.add(result, builder.mul(index, INT64(factor)))
                return result
            case "modulo":
                return builder.urem(args[0], INT64(detail))
            case "first" | "second":
                return pairs.member(builder, op, args[0], detail)
            case "entry":
                return self.read(args[0], INT64, args[1])
            case "real":
                return Vector.splat(builder, builder.sitofp(args[0], DOUBLE), self.width)
            case "load" if args[0].type == INT64:  # Data: one load serves all lanes.
                return Vector.splat(builder, self.read(args[0], DOUBLE, args[1]), self.width)
            case "load":
                return load(builder, args[0], args[1], self.width)
            case "iterate":
                return iterations.call(self, detail, args)
            case "near":
                return near.call(self, detail, args)
            case "result":
                return Vector(builder, builder.extract_value(args[0], detail))
            case "lookup":
                inside = number(args[1]).intrinsic("maxnum", 0.0).intrinsic("minnum", detail - 1.0)
                return inside.gather(lambda position: self.read(args[0], DOUBLE, position))
        return operate(op, args, self.inline)

    def repeat(self, start: Any, stop: Any, body: Callable[[Any], None]) -> None:
        first = INT64(start) if isinstance(start, int) else start
        with cgutils.for_range(self.builder, stop, first, INT64) as loop:
            body(loop.index)

    def as_function(
        self, loop: For, scope: Scope, body: Callable[[Scope], None], *more: Any
    ) -> tuple[Any, list[Any]]:
        """A function that `body` writes, and its operands: what the loop uses, and `more` names."""
        names = [name for name in dict.fromkeys([*read_by(loop), "turn", *more]) if name in scope]
        outer = self.builder, self.x, self.table, self.rows, self.memory
        passed = [*outer[1:], *(scope[name]() for name in names)]
        operands = [value.value if isinstance(value, Vector) else value for value in passed]
        module, kind = (
            self.builder.module,
            ir.FunctionType(ir.VoidType(), [v.type for v in operands]),
        )
        function = ir.Function(module, kind, module.get_unique_name("fastpost.loop"))
        function.attributes.add("noinline")
        self.builder = ir.IRBuilder(function.append_basic_block())
        self.x, self.table, self.rows, self.memory, *values = (
            Vector(self.builder, arg) if isinstance(value, Vector) else arg
            for arg, value in zip(function.args, passed, strict=True)
        )
        body(ChainMap(dict(zip(names, map(given, values), strict=True))))
        self.builder.ret_void()
        self.builder, self.x, self.table, self.rows, self.memory = outer
        return function, operands

    def apart(self, loop: For, scope: Scope) -> None:
        """The loop as a function of its own."""
        function, operands = self.as_function(loop, scope, lambda inner: self.loop(loop, [inner]))
        self.builder.call(function, operands)

    @abstractmethod
    def loop(self, loop: For, scopes: list[Scope]) -> None: ...
