"""What CPython's frames show of a running `for` loop: its instructions, and its variables."""

import bisect
import ctypes
import dis
import functools
import sys
import types
from collections.abc import Mapping
from typing import Any

_OTHER_SINKS = ("SET_ADD", "MAP_ADD")


@functools.lru_cache(maxsize=1024)
def _instructions(code: types.CodeType) -> tuple[list[int], list[dis.Instruction]]:
    listed = [i for i in dis.get_instructions(code) if i.opname not in ("PRECALL", "EXTENDED_ARG")]
    return [i.offset for i in listed], listed


def _from_now(frame: types.FrameType) -> list[dis.Instruction]:
    """The instruction that it is carrying out, and those that follow."""
    offsets, listed = _instructions(frame.f_code)
    is_prefix = dis.opname[frame.f_code.co_code[frame.f_lasti]] in ("PRECALL", "EXTENDED_ARG")
    return listed[bisect.bisect_right(offsets, frame.f_lasti) - 1 + is_prefix :]


def begins_loop(frame: types.FrameType, after_call: bool = False) -> bool:
    """Whether it takes an iterator for a `for`, or is about to, so that nothing else holds it."""
    return [i.opname for i in _from_now(frame)[after_call : after_call + 1]] == ["GET_ITER"]


def sink_of(frame: types.FrameType) -> str | None:
    """Where the turns of its loop put values out of sight: "list", "yield", "other" or nowhere."""
    first, *later = _from_now(frame)
    if first.opname != "FOR_ITER":
        return "other"
    ends, found = [first.argval], None
    for i in (i for i in later if i.offset < first.argval):
        ends = [end for end in ends if end > i.offset] + [i.argval] * (i.opname == "FOR_ITER")
        if i.opname == "YIELD_VALUE":
            return "yield"
        # The argument is the container's depth on the stack, below the iterators of its loops.
        if i.opname in ("LIST_APPEND", *_OTHER_SINKS) and i.argval > len(ends):
            found = "other" if i.opname in _OTHER_SINKS else "list"
    return found


def variables_of(frame: types.FrameType) -> dict[str, Any]:
    return {name: value for name, value in frame.f_locals.items() if name.isidentifier()}


def assign(frame: types.FrameType, values: Mapping[str, Any]) -> None:
    """As a debugger does. Before Python 3.13, `f_locals` is a copy that must be written back."""
    variables = frame.f_locals
    for name, value in values.items():
        variables[name] = value
    if sys.version_info < (3, 13):
        ctypes.pythonapi.PyFrame_LocalsToFast(ctypes.py_object(frame), ctypes.c_int(0))
