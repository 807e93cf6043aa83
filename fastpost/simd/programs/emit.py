"""From a program to LLVM code: within a kernel if it is short, and else as a stage of its own.

The order of its arithmetic follows from the program alone, so a lane's result is the same at
every width.
"""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..compiler import ENTRY
from ..vector import DOUBLE, INT32, INT64, Vector
from ..views import data, each, load, store
from . import pairs
from .operations import LONG, OPERATIONS, PUT, number, operate
from .statements import (
    PAIR,
    Declare,
    For,
    Let,
    Program,
    Put,
    Statement,
    length,
    read_by,
    statements,
)
from .tape import Tape, Taping, given

# A long sum is the sum of its strands, and strand s has rows s, s + STRANDS and so on. That is the
# order in which a vector of rows would add. The strands of very many sums would spill.
_LONG_SUM, _STRANDS, _MAX_SUMS = 256, 8, 64
_TOGETHER = 4  # Rows that go through a loop's body side by side, and share its loads and stores.
_SHORT_BODY, _SHORT_PROGRAM = 400, 2000  # Statements, up to which that is worth the longer code.
_TAPED = 6000  # Operations in a row, from which on they go on a tape.
_INLINE_FUNCTIONS = 48  # With more exponentials and the like, they are called.
_LOOPS_TOGETHER = 24  # In one function. LLVM's time grows faster than their number.
_STACK_BYTES = 64 * 1024
_POINTER = DOUBLE.as_pointer()

# For each name, a function that gives its value where the builder is.
Scope = ChainMap[Any, Callable[[], Any]]


class _Emitter:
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
        self.short = len(every) <= _SHORT_PROGRAM
        self.many_loops = sum(isinstance(s, For) for s in program.body) > _LOOPS_TOGETHER
        self.stack = self.heap = 0  # In values for each lane.
        self.depth = 0  # Of loops.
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
        if 8 * self.width * (self.stack + size) > _STACK_BYTES:
            return self.in_memory(self.reserve(size))
        self.stack += size
        with self.builder.goto_entry_block():
            self.builder.position_at_start(self.builder.block)
            space = self.builder.alloca(ir.ArrayType(DOUBLE, size * self.width))
            space.align = 64
        return self.builder.bitcast(space, _POINTER)

    def fill(self, pointer: Any, buffer: Declare) -> Any:
        if buffer.fill is not None:
            value = Vector.constant(self.builder, buffer.fill, self.width)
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
        before = [] if mode == "set" else [load(self.builder, pointer, position, self.width)]
        store(pointer, position, number(operate(PUT[mode], [*before, value], True)))

    def let(self, statement: Let, scope: Scope) -> None:
        name, op, args, detail = statement
        if op in ("counter", "turn"):
            scope[name] = scope[detail if op == "counter" else op]
        elif op in PAIR and (op, args, detail) in scope:  # A loop over pairs counts them.
            scope[name] = scope[op, args, detail]
        elif not args:  # It costs nothing to have again, where it is needed.
            scope[name] = lambda: self.leaf(op, detail)
        else:
            scope[name] = given(self.compute(op, [scope[arg]() for arg in args], detail))

    def read(self, address: Any, kind: Any, position: Any) -> Any:
        """From the table or from data, which never change."""
        pointer = self.builder.inttoptr(address, kind.as_pointer())
        value = self.builder.load(self.builder.gep(pointer, [position], inbounds=True))
        value.set_metadata("invariant.load", self.builder.module.add_metadata([]))
        return value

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
            block = builder.inttoptr(rows, _POINTER)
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
            case "lookup":
                inside = number(args[1]).intrinsic("maxnum", 0.0).intrinsic("minnum", detail - 1.0)
                return inside.gather(lambda position: self.read(args[0], DOUBLE, position))
        return operate(op, args, self.inline)

    def repeat(self, start: int, stop: Any, body: Callable[[Any], None]) -> None:
        with cgutils.for_range(self.builder, stop, INT64(start), INT64) as loop:
            body(loop.index)

    def apart(self, loop: For, scope: Scope) -> None:
        """The loop as a function of its own, which is passed all that it uses."""
        names = [name for name in dict.fromkeys([*read_by(loop), "turn"]) if name in scope]
        outer = self.builder, self.x, self.table, self.rows, self.memory
        passed = [*outer[1:], *(scope[name]() for name in names)]
        operands = [value.value if isinstance(value, Vector) else value for value in passed]
        module, kind = (
            self.builder.module,
            ir.FunctionType(ir.VoidType(), [v.type for v in operands]),
        )
        function = ir.Function(module, kind, module.get_unique_name("fastpost.loop"))
        function.attributes.add("noinline")
        self.builder.call(function, operands)
        self.builder = ir.IRBuilder(function.append_basic_block())
        self.x, self.table, self.rows, self.memory, *values = (
            Vector(self.builder, arg) if isinstance(value, Vector) else arg
            for arg, value in zip(function.args, passed, strict=True)
        )
        self.loop(loop, [ChainMap(dict(zip(names, map(given, values), strict=True)))])
        self.builder.ret_void()
        self.builder, self.x, self.table, self.rows, self.memory = outer

    def side_by_side(self, loop: For, scopes: list[Scope], turns: list[Any]) -> None:
        inner = [scope.new_child({loop.counter: given(k)}) for k in turns for scope in scopes]
        self.block(loop.body, inner)

    def loop(self, loop: For, scopes: list[Scope]) -> None:
        builder, stop = self.builder, INT64(loop.turns)
        self.depth += 1
        if loop.limit:
            counter, base, slope = loop.limit
            stop = self.compute("combination", [scopes[0][counter]()], (base, (slope,)))
        if by_rows := pairs.by_rows(loop):
            self.over_pairs(loop, by_rows, scopes)
        elif loop.sums and not any(isinstance(s, For) and s.limit for s in statements([loop])):
            self.summing(loop, scopes)
        elif loop.direction < 0:
            last = INT64(loop.turns - 1)
            self.repeat(0, stop, lambda i: self.side_by_side(loop, scopes, [builder.sub(last, i)]))
        else:
            self.repeat(0, stop, lambda i: self.side_by_side(loop, scopes, [i]))
        self.depth -= 1

    def over_pairs(self, loop: For, rows: pairs.Rows, scopes: list[Scope]) -> None:
        """For each i, a loop over j. What goes to one place for all j is summed first."""
        builder, together = self.builder, self.together(loop)
        sums = [[self.allocate(1) for _ in rows.after] for _ in scopes]

        def at(k: Any, **members: Any) -> dict[Any, Any]:
            known = {(op, (rows.position,), rows.size): given(v) for op, v in members.items()}
            return {loop.counter: given(k), pairs.START: given(INT64(0)), **known}

        def row(i: Any) -> None:
            start = pairs.row_start(builder, i, rows.size)
            outer = [scope.new_child(at(start, first=i)) for scope in scopes]
            for scope, spaces in zip(outer, sums, strict=True):
                for put, space in zip(rows.after, spaces, strict=True):
                    scope[put.value] = given(self.fill(space, Declare(0, 1, 0.0)))
            self.block(rows.before, outer)

            def some(first: Any, count: int) -> None:
                offsets = [builder.add(first, INT64(k)) for k in range(count)]
                beyond = builder.add(i, INT64(1))
                known = [at(builder.add(start, k), second=builder.add(beyond, k)) for k in offsets]
                self.block(rows.body, [s.new_child({**one}) for one in known for s in outer])

            count = builder.sub(INT64(rows.size - 1), i)
            self.in_groups(count, together, some)
            for scope in outer:
                for buffer, position, space, mode in rows.after:
                    total = load(builder, scope[space](), INT64(0), self.width)
                    self.put(scope[buffer](), scope[position](), total, mode)

        self.repeat(0, INT64(rows.size - 1), row)

    def in_groups(self, stop: Any, size: int, body: Callable[[Any, int], None]) -> None:
        """`body(first, count)` for whole groups of turns, and then for each that is left."""
        builder = self.builder
        groups = builder.udiv(stop, INT64(size))
        self.repeat(0, groups, lambda k: body(builder.mul(k, INT64(size)), size))
        if size > 1:
            with cgutils.for_range(builder, stop, builder.mul(groups, INT64(size)), INT64) as rest:
                body(rest.index, 1)

    def together(self, loop: For) -> int:
        short = self.short and self.depth == 1 and length(loop.body) <= _SHORT_BODY
        return _TOGETHER if short else 1

    def summing(self, loop: For, scopes: list[Scope]) -> None:
        """A loop over rows. Those that are side by side belong to one strand."""
        builder, sums = self.builder, [name for name in loop.sums if self.sizes[name] == 1]
        sums = sums if loop.turns >= _LONG_SUM and len(sums) <= _MAX_SUMS else []
        strands, together = _STRANDS if sums else 1, self.together(loop)
        declared = Declare(0, strands * len(sums), 0.0)
        partials = [self.fill(self.allocate(declared.size), declared) for _ in scopes if sums]

        def partial(space: Any, strand: Any, k: int) -> Any:
            slot = builder.add(builder.mul(strand, INT64(len(sums))), INT64(k))
            return builder.gep(space, [builder.mul(slot, INT64(self.width))])

        def rows(first: Any, count: int) -> None:
            inner, strand = (
                [scope.new_child() for scope in scopes],
                builder.urem(first, INT64(strands)),
            )
            for scope, space in zip(inner, partials, strict=False):
                scope.update(
                    {name: given(partial(space, strand, k)) for k, name in enumerate(sums)}
                )
            self.side_by_side(
                loop, inner, [builder.add(first, INT64(k * strands)) for k in range(count)]
            )

        def group(k: Any) -> None:
            start = builder.mul(builder.udiv(k, INT64(strands)), INT64(strands * (together - 1)))
            rows(builder.add(start, k), together)

        def add_up(strand: Any) -> None:
            for scope, space in zip(scopes, partials, strict=True):
                for k, name in enumerate(sums):
                    value = load(builder, partial(space, strand, k), INT64(0), self.width)
                    self.put(scope[name](), INT64(0), value, "add")

        groups = loop.turns // (strands * together) * strands
        self.repeat(0, INT64(groups), group)
        if groups * together < loop.turns:
            self.repeat(groups * together, INT64(loop.turns), lambda i: rows(i, 1))
        if sums:
            self.repeat(0, INT64(strands), add_up)


def inlined(program: Program, rows: Mapping[str, int]) -> Any:
    """A kernel function `(x, table, rows, out)`, for a program that stores nothing.

    A parameter is read from its row of the block if it has one, and else from the table.
    """

    def lower(context: Any, builder: Any, signature: Any, arguments: list[Any]) -> Any:
        x, table, block, out = arguments
        inputs = data(builder, x), table, block, data(builder, out), None
        _Emitter(builder, inputs, program, signature.args[3].width, rows).run()
        return context.get_dummy_value()

    def typer(context: Any, x: Any, table: Any, rows: Any, out: Any) -> Any:
        return types.none(x, types.intp, types.intp, out), lower

    return intrinsic(typer)


def standalone(program: Program, dim: int, width: int, rows: Mapping[str, int]) -> Any:
    """The module of a stage `(table, rows, x, out, blocks)`. It raises if it finds no memory."""
    module = ir.Module()
    kind = ir.FunctionType(ir.VoidType(), [_POINTER, INT64, INT64, _POINTER, _POINTER])
    body = ir.Function(module, kind, "fastpost.block")
    body.attributes.add("noinline")
    for k in (0, 3, 4):
        body.args[k].add_attribute("noalias")
    emitter = _Emitter(ir.IRBuilder(body.append_basic_block()), body.args, program, width, rows)
    emitter.run()
    emitter.builder.ret_void()

    # numba's convention: the places for a result and an exception come first.
    kind = ir.FunctionType(INT32, [INT64.as_pointer(), INT64, *[INT64] * 5])
    entry = ir.Function(module, kind, ENTRY)
    builder = ir.IRBuilder(entry.append_basic_block())
    result, _, table, block, x, out, blocks = entry.args
    memory = INT64(0)
    if emitter.heap:
        malloc = ir.Function(module, ir.FunctionType(INT64, [INT64]), "malloc")
        memory = builder.call(malloc, [INT64(8 * width * emitter.heap + 64)])
        with builder.if_then(builder.icmp_unsigned("==", memory, INT64(0))):
            builder.ret(INT32(1))
    heap = builder.inttoptr(builder.and_(builder.add(memory, INT64(63)), INT64(-64)), _POINTER)
    with cgutils.for_range(builder, blocks) as loop:
        points, values = (
            builder.gep(builder.inttoptr(start, _POINTER), [builder.mul(loop.index, INT64(size))])
            for start, size in ((x, dim * width), (out, program.out.size * width))
        )
        builder.call(body, [points, table, block, values, heap])
    if emitter.heap:
        builder.call(ir.Function(module, ir.FunctionType(ir.VoidType(), [INT64]), "free"), [memory])
    builder.store(INT64(0), result)
    builder.ret(INT32(0))
    return module
