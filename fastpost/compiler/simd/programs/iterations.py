"""From an iteration to an LLVM function. A lane that is done keeps its state while others go on."""

import copy
import math
from collections.abc import Sequence
from typing import Any

from llvmlite import ir

from ..vector import DOUBLE, INT64, Vector
from .operations import LONG, number
from .statements import Iteration, Let

_INLINE_FUNCTIONS = 16


def _define(emitter: Any, function: Any, code: Iteration) -> None:
    builder, width = ir.IRBuilder(function.append_basic_block()), emitter.width
    emitter = copy.copy(emitter)
    emitter.builder, emitter.inline = (
        builder,
        sum(s.op in LONG for s in code.body) <= _INLINE_FUNCTIONS,
    )
    inputs = [a if a.type == INT64 else Vector(builder, a) for a in function.args]
    values: dict[int, Any] = {}

    def carry_out(lets: Sequence[Let], state: Sequence[Vector]) -> None:
        for name, op, args, detail in lets:
            if op in ("input", "state"):
                values[name] = (inputs if op == "input" else state)[detail]
            elif op == "constant":
                values[name] = Vector.constant(builder, detail, width)
            else:
                values[name] = emitter.compute(op, [values[arg] for arg in args], detail)

    carry_out(code.before, ())
    everywhere = Vector.constant(builder, 0.0, width) < 1.0
    starts = [INT64(1), everywhere.value, *(number(values[name]).value for name in code.first)]
    entry, loop, end = builder.block, function.append_basic_block(), function.append_basic_block()
    builder.branch(loop)
    builder.position_at_end(loop)
    count, *vectors = phis = [builder.phi(start.type) for start in starts]
    going, *state = (Vector(builder, phi) for phi in vectors)
    carry_out(code.body, state)
    pairs = zip(code.following, state, strict=True)
    state = [going.select(number(values[name]), old) for name, old in pairs]
    going = going & number(values[code.goes_on]).compare("!=", 0.0)
    nexts = [builder.add(count, INT64(1)), going.value, *(v.value for v in state)]
    for phi, start, following in zip(phis, starts, nexts, strict=True):
        phi.add_incoming(start, entry)
        phi.add_incoming(following, builder.block)
    has_room = builder.icmp_unsigned("<", count, INT64(code.most))
    builder.cbranch(builder.and_(going.any(), has_room), loop, end)
    builder.position_at_end(end)
    results = ir.Constant(function.ftype.return_type, ir.Undefined)
    for k, value in enumerate(state):
        results = builder.insert_value(results, going.select(math.nan, value).value, k)
    builder.ret(results)


def call(emitter: Any, code: Iteration, operands: Sequence[Any]) -> Any:
    """Its last state, as an array of vectors. An operand is a vector, or the address of a table."""
    builder, symbol = emitter.builder, f"fastpost.iteration.{code.name}.{emitter.width}"
    arguments = [number(v).value if isinstance(v, Vector) else v for v in operands]
    if (function := builder.module.globals.get(symbol)) is None:
        results = ir.ArrayType(ir.VectorType(DOUBLE, emitter.width), len(code.first))
        kind = ir.FunctionType(results, [argument.type for argument in arguments])
        function = ir.Function(builder.module, kind, symbol)
        function.linkage = "linkonce_odr"
        for attribute in ("noinline", "readonly", "nounwind"):
            function.attributes.add(attribute)
        _define(emitter, function, code)
    return builder.call(function, arguments)
