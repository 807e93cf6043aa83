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

from .compiler import ENTRY
from .operations import LONG, number, operate
from .program import Declare, For, Let, Program, Put, Statement, length, statements
from .vector import DOUBLE, INT32, INT64, Vector
from .views import data, each, load, store

# A long sum is taken tile by tile. Each tile is the sum of its strands, and strand s has rows s,
# s + STRANDS and so on. That rounds less, and is the order in which a vector of rows would add.
_LONG_SUM, _TILE, _STRANDS = 256, 1024, 8
_TOGETHER = 4  # Rows that go through a loop's body side by side, and share its loads and stores.
_SHORT_BODY = 400  # Statements, up to which that is worth the longer code.
_PIECE = 250  # LLVM's time grows faster than a function's length, so long code is cut in pieces.
_LONG_PROGRAM = 3000
_INLINE_FUNCTIONS = 48  # With more exponentials and the like, they are called.
_STACK_BYTES = 64 * 1024
_POINTER = DOUBLE.as_pointer()

Scope = ChainMap[Any, Any]


class _Emitter:
    """`inputs` are x, the table, the block's rows, `out`, and the memory for large buffers."""

    def __init__(
        self, builder: Any, inputs: Sequence[Any], program: Program, width: int,
        rows: Mapping[str, int],
    ) -> None:  # fmt: skip
        self.builder, self.inputs, self.program = builder, inputs, program
        self.width, self.rows = width, rows
        self.cut = length(program.body) > _LONG_PROGRAM
        functions = sum(isinstance(s, Let) and s.op in LONG for s in statements(program.body))
        self.inline = functions <= _INLINE_FUNCTIONS
        self.stack = self.heap = 0  # In values for each lane.
        self.depth = 0  # Of loops.
        self.sizes = {s.name: s.size for s in statements(program.body) if isinstance(s, Declare)}

    def run(self) -> None:
        scope: Scope = ChainMap({self.program.out.name: lambda: self.inputs[3]})
        self.fill(self.inputs[3], self.program.out)

        def turn(k: Any) -> None:
            self.bind(scope, "turn", k)
            self.block(self.program.body, [scope])

        if self.program.turns == 1:
            turn(INT64(0))
        else:
            self.repeat(INT64(0), INT64(self.program.turns), 1, turn)

    # A scope holds, for each name, a function that gives its value in the current LLVM function.

    def bind(self, scope: Scope, name: Any, value: Any) -> None:
        builder, home, slots = self.builder, self.builder.block, []
        heap, wide = self.inputs[4], isinstance(value, Vector)

        def get() -> Any:
            if self.builder is builder:
                return value
            if not slots:  # Another piece needs it, so it is stored where it was computed.
                slots.append(self.reserve(1))
                with builder.goto_block(home):
                    stored = number(value) if wide else Vector.splat(builder, value, self.width)
                    store(heap, slots[0], stored.doubles())
            found = load(self.builder, self.inputs[4], slots[0], self.width)
            return found if wide else self.builder.extract_element(found.bits().value, INT32(0))

        scope[name] = get

    def reserve(self, size: int) -> Any:
        self.heap += size
        return INT64(self.heap - size)

    def allocate(self, size: int) -> Callable[[], Any]:
        if not self.cut and 8 * self.width * (self.stack + size) <= _STACK_BYTES:
            self.stack += size
            with self.builder.goto_entry_block():
                self.builder.position_at_start(self.builder.block)
                memory = self.builder.alloca(ir.ArrayType(DOUBLE, size * self.width))
                memory.align = 64
            return lambda: self.builder.bitcast(memory, _POINTER)
        start = INT64(self.reserve(size).constant * self.width)
        return lambda: self.builder.gep(self.inputs[4], [start])

    def fill(self, pointer: Any, buffer: Declare) -> None:
        if buffer.fill is not None:
            value = Vector.constant(self.builder, buffer.fill, self.width)
            each(self.builder, buffer.size, lambda i: store(pointer, i, value))

    def block(self, body: Sequence[Statement], scopes: list[Scope]) -> None:
        """Each scope is one of the rows that go through the body side by side."""
        if not self.cut or length(body) <= _PIECE:
            return self.straight(body, scopes)
        piece: list[Statement] = []
        size = 0
        for k, statement in enumerate(body):
            piece.append(statement)
            size += length([statement])
            if size >= _PIECE or k == len(body) - 1:
                self.called(piece, scopes)
                piece, size = [], 0

    def called(self, body: Sequence[Statement], scopes: list[Scope]) -> None:
        builder, inputs = self.builder, self.inputs
        function = _function(builder.module, [value.type for value in inputs], "noinline")
        self.builder, self.inputs = ir.IRBuilder(function.append_basic_block()), function.args
        self.straight(body, scopes)
        self.builder.ret_void()
        self.builder, self.inputs = builder, inputs
        builder.call(function, inputs)

    def straight(self, body: Sequence[Statement], scopes: list[Scope]) -> None:
        for statement in body:
            if isinstance(statement, For):
                self.loop(statement, scopes)
                continue
            for scope in scopes:
                if isinstance(statement, Let):
                    self.let(statement, scope)
                elif isinstance(statement, Put):
                    self.put(*(scope[name]() for name in statement[:3]), statement.mode)
                else:
                    scope[statement.name] = self.allocate(statement.size)
                    self.fill(scope[statement.name](), statement)

    def put(self, pointer: Any, position: Any, value: Vector, mode: str) -> None:
        if mode != "set":
            before = load(self.builder, pointer, position, self.width)
            value = operate("add" if mode == "add" else "maximum", [before, value], True)
        store(pointer, position, number(value))

    def let(self, statement: Let, scope: Scope) -> None:
        name, op, args, detail = statement
        if op in ("counter", "turn"):
            scope[name] = scope[detail if op == "counter" else op]
        elif not args:  # It costs nothing to have again.
            scope[name] = lambda: self.leaf(op, detail)
        else:
            self.bind(scope, name, self.compute(op, [scope[arg]() for arg in args], detail))

    def read(self, address: Any, kind: Any, position: Any) -> Any:
        """From the table or from data, which never change."""
        pointer = self.builder.inttoptr(address, kind.as_pointer())
        value = self.builder.load(self.builder.gep(pointer, [position], inbounds=True))
        value.set_metadata("invariant.load", self.builder.module.add_metadata([]))
        return value

    def leaf(self, op: str, detail: Any) -> Any:
        builder, (x, table, rows, *_) = self.builder, self.inputs
        if op in ("x", "combination"):
            return x if op == "x" else INT64(detail[0])
        if op == "constant":
            return Vector.constant(builder, detail, self.width)
        word, name = detail
        if op == "data":
            return self.read(table, INT64, INT64(word))
        if name in self.rows:
            block = builder.inttoptr(rows, _POINTER)
            return load(builder, block, INT64(self.rows[name]), self.width)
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
                result = inside.value
                for lane in map(INT32, range(self.width)):
                    position = builder.fptosi(builder.extract_element(inside.value, lane), INT64)
                    found = self.read(args[0], DOUBLE, position)
                    result = builder.insert_element(result, found, lane)
                return inside.wrap(result)
        return operate(op, args, self.inline)

    def repeat(self, start: Any, stop: Any, step: int, body: Callable[[Any], None]) -> None:
        with cgutils.for_range_slice(self.builder, start, stop, INT64(step), INT64) as (i, _):
            body(i)

    def turns(self, loop: For, scopes: list[Scope], start: Any, stop: Any, stride: int) -> None:
        """Turns start, start + stride and so on: some side by side, and then the rest."""
        builder = self.builder

        def side_by_side(i: Any, count: int) -> None:
            inner = []
            for k in range(count):
                turn = builder.add(i, INT64(k * stride))
                turn = builder.sub(INT64(loop.turns - 1), turn) if loop.direction < 0 else turn
                for scope in scopes:
                    inner.append(scope.new_child())
                    self.bind(inner[-1], loop.counter, turn)
            self.block(loop.body, inner)

        short = not self.cut and length(loop.body) <= _SHORT_BODY
        if short and loop.sums and len(scopes) == 1 and not loop.limit and self.depth == 1:
            step = _TOGETHER * stride
            left = builder.add(builder.sub(stop, start), INT64(stride - 1))
            middle = builder.add(start, builder.mul(builder.sdiv(left, INT64(step)), INT64(step)))
            self.repeat(start, middle, step, lambda i: side_by_side(i, _TOGETHER))
            start = middle
        self.repeat(start, stop, stride, lambda i: side_by_side(i, 1))

    def loop(self, loop: For, scopes: list[Scope]) -> None:
        builder, stop = self.builder, INT64(loop.turns)
        self.depth += 1
        if loop.limit:
            counter, base, slope = loop.limit
            stop = self.compute("combination", [scopes[0][counter]()], (base, (slope,)))
        if not loop.sums or loop.turns < _LONG_SUM or loop.limit:
            self.turns(loop, scopes, INT64(0), stop, 1)
        else:
            inner = [scope.new_child() for scope in scopes]
            sums = [
                (Declare(name, self.sizes[name], 0.0), scope)
                for scope in inner
                for name in loop.sums
            ]
            for partial, scope in sums:
                scope[partial.name] = self.allocate(partial.size)

            def strand(start: Any, end: Any) -> None:
                for partial, scope in sums:
                    self.fill(scope[partial.name](), partial)
                self.turns(loop, inner, start, end, _STRANDS)
                for partial, scope in sums:
                    self.add_to(scope.parents[partial.name](), scope[partial.name](), partial.size)

            def tile(start: Any) -> None:
                end = builder.add(start, INT64(_TILE))
                end = builder.select(builder.icmp_signed("<", end, stop), end, stop)
                self.repeat(start, builder.add(start, INT64(_STRANDS)), 1, lambda s: strand(s, end))

            self.repeat(INT64(0), stop, _TILE, tile)
        self.depth -= 1

    def add_to(self, target: Any, source: Any, size: int) -> None:
        def add(i: Any) -> None:
            self.put(target, i, load(self.builder, source, i, self.width), "add")

        each(self.builder, size, add)


def _function(module: Any, kinds: Sequence[Any], inlining: str) -> Any:
    kind = ir.FunctionType(ir.VoidType(), kinds)
    function = ir.Function(module, kind, module.get_unique_name("fastpost.piece"))
    function.linkage = "internal"
    function.attributes.add(inlining)
    function.attributes.add("nounwind")
    for k in (0, 3, 4):
        function.args[k].add_attribute("noalias")
    return function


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
    body = _function(module, [_POINTER, INT64, INT64, _POINTER, _POINTER], "noinline")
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
