"""The two ways into a program: as a routine to inline if it is short, and else as a stage."""

from collections.abc import Mapping
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from ..compiler import ENTRY
from ..vector import INT32, INT64
from .emit import POINTER
from .loops import Emitter
from .rows import OneLane
from .statements import Program


def inlined(program: Program, width: int, rows: Mapping[str, int]) -> Any:
    """The module of a routine `(x, table, rows, out)`, for a program that stores nothing.

    A parameter is read from its row of the block if it has one, and else from the table.
    """
    module = ir.Module()
    # numba's convention: the places for a result and an exception come first.
    kind = ir.FunctionType(INT32, [POINTER, POINTER, POINTER, INT64, INT64, POINTER])
    entry = ir.Function(module, kind, ENTRY)
    entry.attributes.add("alwaysinline")
    builder = ir.IRBuilder(entry.append_basic_block())
    Emitter(builder, [*entry.args[2:], None], program, width, rows).run()
    builder.ret(INT32(0))
    return module


def standalone(program: Program, dim: int, width: int, rows: Mapping[str, int]) -> Any:
    """The module of a stage `(table, rows, x, out, blocks)`. It raises if it finds no memory."""
    module = ir.Module()
    kind = ir.FunctionType(ir.VoidType(), [POINTER, INT64, INT64, POINTER, POINTER])
    body = ir.Function(module, kind, "fastpost.block")
    body.attributes.add("noinline")
    for k in (0, 3, 4):
        body.args[k].add_attribute("noalias")
    writer = OneLane if width == 1 else Emitter
    emitter = writer(ir.IRBuilder(body.append_basic_block()), body.args, program, width, rows)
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
    heap = builder.inttoptr(builder.and_(builder.add(memory, INT64(63)), INT64(-64)), POINTER)
    with cgutils.for_range(builder, blocks) as loop:
        points, values = (
            builder.gep(builder.inttoptr(start, POINTER), [builder.mul(loop.index, INT64(size))])
            for start, size in ((x, dim * width), (out, program.out.size * width))
        )
        builder.call(body, [points, table, block, values, heap])
    if emitter.heap:
        builder.call(ir.Function(module, ir.FunctionType(ir.VoidType(), [INT64]), "free"), [memory])
    builder.store(INT64(0), result)
    builder.ret(INT32(0))
    return module
