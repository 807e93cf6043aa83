"""Loops whose *parts* the threads of a crew share, within one step of one large trajectory.

Compiled code finds its thread's `Local` through Python's thread-specific storage. A thread without
one, or without a crew, takes all parts in turn. A part's result never depends on who takes it.
"""

import contextlib
import ctypes
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .vector import INT32, INT64, Vector

PART = 4096  # Entries of a vector, in one part of a loop over them.
LONG = 2 * PART  # A vector of so many entries is worth sharing.
_KEY = "fastpost_local_key"
# A task is `(argument, part, member)`, after the places for numba's result and exception.
TASK = ir.FunctionType(INT32, [INT64.as_pointer(), *[INT64] * 4])
_SHARE = ir.FunctionType(INT32, [INT64.as_pointer(), *[INT64] * 5])


@dataclass
class Local:
    """What belongs to one thread while it runs compiled code.

    Attributes:
        share: The stage `share(crew, task, argument, parts)`, or 0 if the thread works alone.
        crew: The address of the crew that it leads, or 0 if it is not taking steps.
        members: The threads of that crew, with itself.
        lists: The first of its neighbour lists, or 0.
    """

    share: int = 0
    crew: int = 0
    members: int = 1
    lists: int = 0


def _register() -> int:
    """Stages link to the key and to these functions by name, so their code suits any process."""
    api = ctypes.pythonapi
    key = ctypes.PYFUNCTYPE(ctypes.c_void_p)(("PyThread_tss_alloc", api))()
    ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_void_p)(("PyThread_tss_create", api))(key)
    llvm.add_symbol(_KEY, key)
    for name in ("PyThread_tss_get", "PyThread_tss_set"):
        llvm.add_symbol(name, ctypes.cast(getattr(api, name), ctypes.c_void_p).value)
    return int(key)


_key = _register()
_set = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p)(
    ("PyThread_tss_set", ctypes.pythonapi)
)


@contextlib.contextmanager
def alone_with(records: np.ndarray) -> Iterator[None]:
    """Within this, the stages that this thread calls find the first of these `Local`s."""
    records[0]["share"], records[0]["crew"], records[0]["members"] = 0, 0, 1
    try:
        _set(_key, records.ctypes.data)
        yield
    finally:
        _set(_key, None)


def symbol(builder: Any, name: str) -> Any:
    """The address that has been registered under this name."""
    found = builder.module.globals.get(name) or ir.GlobalVariable(builder.module, INT64, name)
    return builder.ptrtoint(found, INT64)


def _storage(builder: Any, name: str, result: Any, *more: Any) -> Any:
    kind = ir.FunctionType(result, [INT64] * (1 + len(more)))
    function = cgutils.get_or_insert_function(builder.module, kind, f"PyThread_tss_{name}")
    return builder.call(function, [symbol(builder, _KEY), *more])


@intrinsic
def own_local(context: Any) -> Any:
    """The address of this thread's `Local`, or 0."""
    return types.intp(), lambda context, builder, *rest: _storage(builder, "get", INT64)


@intrinsic
def set_local(context: Any, address: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        return _storage(builder, "set", INT32, values[0])

    return types.int32(types.intp), lower


def _dispatch(builder: Any, task: Any, argument: Any, parts: Any) -> None:
    """Call the task at this address for each part."""
    result = cgutils.alloca_once(builder, INT64, 2)
    ignored = result, builder.ptrtoint(builder.gep(result, [INT64(1)]), INT64)
    local, zero = _storage(builder, "get", INT64), INT64(0)
    nobody = cgutils.alloca_once_value(builder, zero)
    lacks = builder.or_(
        builder.icmp_signed("==", local, zero), builder.icmp_signed("<", parts, INT64(2))
    )
    words = builder.select(lacks, nobody, builder.inttoptr(local, INT64.as_pointer()))
    share = builder.load(words)
    with builder.if_else(builder.icmp_signed("==", share, zero)) as (alone, shared):
        with alone, cgutils.for_range(builder, parts) as loop:
            own = builder.inttoptr(task, TASK.as_pointer())
            builder.call(own, [*ignored, argument, loop.index, zero])
        with shared:
            crew = builder.load(builder.gep(words, [INT64(1)]))
            stage = builder.inttoptr(share, _SHARE.as_pointer())
            builder.call(stage, [*ignored, crew, task, argument, parts])


def new_task(module: Any, name: str) -> Any:
    """The builder of a new function that has the type of a task."""
    function = ir.Function(module, TASK, module.get_unique_name(name))
    function.linkage = "internal"
    function.attributes.add("noinline")
    return ir.IRBuilder(function.append_basic_block())


def emit_in_parts(
    builder: Any, parts: Any, passed: Sequence[Any], body: Callable[..., Any]
) -> None:
    """Emit `body(builder, part, member, *passed)` as a task, and its calls for so many parts.

    The body is a function of its own, so it may use only what is passed: values and vectors.
    """
    values = [v.value if isinstance(v, Vector) else v for v in passed]
    stored = cgutils.alloca_once_value(builder, cgutils.make_anonymous_struct(builder, values))
    inner = new_task(builder.module, "part")
    argument, part, member = inner.function.args[2:]
    loaded = cgutils.unpack_tuple(inner, inner.load(inner.inttoptr(argument, stored.type)))
    pairs = zip(loaded, passed, strict=True)
    body(inner, part, member, *(Vector(inner, a) if isinstance(v, Vector) else a for a, v in pairs))
    inner.ret(INT32(0))
    task, arguments = (builder.ptrtoint(v, INT64) for v in (inner.function, stored))
    _dispatch(builder, task, arguments, parts)


@intrinsic
def share_task(context: Any, task: Any, argument: Any, parts: Any) -> Any:
    """Carry out each part of the task at this address."""

    def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        _dispatch(builder, *values)
        return context.get_dummy_value()

    return types.none(types.intp, types.intp, types.intp), lower


@functools.cache
def in_parts(function: Any) -> Any:
    """A kernel function `(parts, arguments)`, which calls `function(part, member, *arguments)`."""
    dispatcher = types.Dispatcher(function)

    def typer(context: Any, parts: Any, arguments: Any) -> Any:
        kinds = types.UniTuple(types.intp, len(arguments))
        inner = context.resolve_function_type(dispatcher, (types.intp, types.intp, *kinds), {})

        def lower(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
            call = context.get_function(dispatcher, inner)
            context.add_linking_libs(getattr(call, "libs", ()))
            description = function.overloads[inner.args].fndesc

            def body(builder: Any, *operands: Any) -> None:
                callee = context.declare_function(builder.module, description)
                convention = context.call_conv
                convention.call_function(builder, callee, inner.return_type, inner.args, operands)

            emit_in_parts(builder, values[0], cgutils.unpack_tuple(builder, values[1]), body)
            return context.get_dummy_value()

        return types.none(types.intp, kinds), lower

    return intrinsic(typer)
