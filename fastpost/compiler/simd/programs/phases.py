"""A long loop in parts, which a crew shares (graph/partition.py)."""

from typing import Any

from llvmlite import ir

from ..parallel import emit_in_parts
from ..vector import INT32, INT64
from ..views import load
from .statements import Declare, For, Parts
from .tape import given

_NEUTRAL = {"add": 0.0, "max": float("-inf")}


def _listed(builder: Any, numbers: tuple[int, ...], k: Any) -> Any:
    kind = ir.ArrayType(INT32, len(numbers))
    table = ir.GlobalVariable(builder.module, kind, builder.module.get_unique_name("parts"))
    table.initializer, table.linkage, table.global_constant = kind(numbers), "internal", True
    return builder.zext(builder.load(builder.gep(table, [INT64(0), k])), INT64)


def in_phases(emitter: Any, loop: For, parts: Parts, scope: Any) -> None:
    """Each part adds to its own copy of the small buffers. Those are then joined in order."""
    count, sizes = sum(map(len, parts.phases)), [emitter.sizes[name] for name, _ in parts.copied]
    buffers = [scope[name]() for name, _ in parts.copied]
    copies = [
        emitter.fill(emitter.allocate(count * size), Declare(0, count * size, _NEUTRAL[mode]))
        for size, (_, mode) in zip(sizes, parts.copied, strict=True)
    ]
    names = [name for name, _ in parts.copied]
    own = scope.new_child(dict(zip(names, map(given, copies), strict=True)))
    own["part"] = given(INT64(0))

    def one_part(inner: Any) -> None:
        builder, part = emitter.builder, inner["part"]()
        for name, size in zip(names, sizes, strict=True):
            start = builder.mul(part, INT64(size * emitter.width))
            inner[name] = given(builder.gep(inner[name](), [start]))
        first = builder.mul(part, INT64(parts.size))
        left = builder.sub(INT64(loop.turns), first)
        turns = builder.select(
            builder.icmp_signed("<", left, INT64(parts.size)), left, INT64(parts.size)
        )
        inner[loop.counter, "first"], inner[loop.counter, "turns"] = given(first), given(turns)
        emitter.in_task = True
        emitter.loop(loop._replace(turns=parts.size, parts=None), [inner])
        emitter.in_task = False

    function, operands = emitter.as_function(loop, own, one_part, "part")
    for argument in function.args:
        if isinstance(argument.type, ir.PointerType):
            argument.add_attribute("noalias")
    for phase in parts.phases:

        def call(builder: Any, k: Any, member: Any, *passed: Any, phase: Any = phase) -> None:
            builder.call(function, [*passed, _listed(builder, phase, k)])

        emit_in_parts(emitter.builder, INT64(len(phase)), operands[:-1], call)

    def join(part: Any) -> None:
        builder = emitter.builder
        for buffer, copy, size, (_, mode) in zip(buffers, copies, sizes, parts.copied, strict=True):
            for k in map(INT64, range(size)):
                value = load(
                    builder, copy, builder.add(builder.mul(part, INT64(size)), k), emitter.width
                )
                emitter.put(buffer, k, value, mode)

    emitter.repeat(0, INT64(count), join)
