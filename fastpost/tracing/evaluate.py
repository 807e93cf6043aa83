"""A function's values at many points, from Python."""

import contextlib
from typing import Any

import numpy as np

from ..simd import cache
from ..simd.blocks import aligned, from_blocks, to_blocks
from ..simd.bound import binder
from ..simd.compiler import outlined
from ..simd.views import view_at
from .function import RAISED, Function, Lanes, OnlyInPython
from .parameters import Parameters

_WORTH_COMPILING = 2000  # Points times coordinates.
_SLICE_BYTES = 2**24


def _kernel(function: Function, params: Parameters, width: int) -> Any:
    bind = binder(value=function.routine(params, Lanes(width)).kernel)
    x_at, out_at = view_at(width, function.dim), view_at(width, *function.out_shape)
    dim, size = function.dim, function.size

    @outlined
    def at_points(table: int, rows: int, x: int, out: int, blocks: int) -> int:
        for block in range(blocks):
            bind(table, rows).value(x_at(x, block * dim), out_at(out, block * size))
        return 0

    return at_points


def evaluate(function: Function, params: Parameters, points: np.ndarray) -> np.ndarray:
    """Flat values, a row for each point."""
    values = np.empty((len(points), function.size))
    if not function.is_heavy(params):
        few = points.size < _WORTH_COMPILING or len(points) < 16
        with contextlib.suppress(OnlyInPython):
            for i, x in enumerate(points if few else points[:1]):  # One, for its checks.
                values[i] = function.interpret(x, params)
            if few:
                return values
    width = 8 if function.size < 2**14 else 1
    key, rows = f"evaluate {width} {function.key(params)}", aligned(RAISED + 1, width)
    stage = cache.stage(key, function.label, lambda: _kernel(function, params, width))
    length = width * max(1, _SLICE_BYTES // (8 * width * (function.size + function.dim)))
    for start in range(0, len(points), length):
        part = points[start : start + length]
        x = to_blocks(part, width)
        out = aligned(len(x), function.size, width)
        addresses = (array.ctypes.data for array in (params.table, rows, x, out))
        status = stage(*addresses, len(x))
        values[start : start + length] = from_blocks(out, len(part))
        if status or rows[RAISED].any():
            suspects = part[:1] if status else part[np.isnan(values[start : start + length, 0])]
            function.interpret(suspects[0], params)  # Raises, with the user's line.
            raise ValueError(f"{function.label} raised an exception in compiled code")
    return values
