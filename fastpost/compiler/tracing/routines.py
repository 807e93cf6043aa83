"""Compiles a user's function for kernels: in lanes if it types that way, else lane by lane."""

import math
from typing import Any

import numpy as np
from numba import from_dtype, types

from ...support.integers import arange
from ..simd.compiler import checked, checked_inline, kernel, lower, outlined
from ..simd.fill import assign, clear
from ..simd.lanes import Lane
from ..simd.layouts import Sparse
from ..simd.memory import array_at, doubles_at, unpacker
from ..simd.scratch import keep, scratch
from ..simd.sparse_view import sparse_viewer
from ..simd.views import address_of, view_at
from .function import RAISED, ROLES, STATUS, Lanes
from .parameters import Parameters
from .python import PythonFunction
from .source import generated


def _caller(function: PythonFunction, params: Parameters, lanes: Lanes, wide: bool) -> Any:
    """A kernel `(x, table, rows, out)` that looks up the parameters and calls the function."""
    if function.labelled:
        raise TypeError("numba cannot read labels or masks")
    rows, entries = dict(lanes.varying), []
    for name in function.names:
        integer = name in function.integers
        kind = from_dtype(params.form(name, integer).dtype)
        if name in rows:
            entries.append((Lane(lanes.width) if wide else kind, rows[name], lanes.width))
            continue
        if ndim := np.ndim(params[name]):
            kind = types.Array(kind, ndim, "C", readonly=True)
        entries.append((kind, params.position[name, integer], 0))
    values = {name: f"p[{i}]" for i, name in enumerate(function.names)}
    # The lists of a sparse layout follow the parameters in the table.
    sparse = isinstance(function.layout, Sparse)
    out = f"view(out, table + {params.table.nbytes})" if sparse else "out"
    arguments = "".join(
        f", {'' if name in function.by_position else name + '='}{values.get(name, out)}"
        for name in function.arguments
    )
    call = f"user(x{arguments})"
    if function.output is not None:
        call = f"clear(out); {call}" if wide else call
    elif wide and sparse:
        raise TypeError("a matrix that is returned whole cannot be stored in lanes")
    else:
        call = f"assign(out, {call})" if wide else f"return {call}"
    source = f"def f(x, table, rows, out):\n p = unpack(table, rows)\n {call}"
    user = function.snapshot.rebuild(checked_inline if wide else checked)
    scope = {"clear": clear, "assign": assign, "view": sparse_viewer(function.dim)}
    return kernel(generated(source, user=user, unpack=unpacker(entries), **scope))


def in_lanes(function: PythonFunction, params: Parameters, lanes: Lanes) -> Any:
    routine = _caller(function, params, lanes, wide=True)
    lower(routine, function.signature(lanes.width))
    return routine


def _scalar(function: PythonFunction, params: Parameters, lanes: Lanes) -> Any:
    """A kernel that takes the addresses of one point and of its zeroed, stored value."""
    call = _caller(function, params, lanes, wide=False)
    dim, size, layout = function.dim, function.size, function.layout
    point_at, stored_at = array_at((dim,), readonly=True), view_at(1, *function.out_shape)
    shape, count = function.shape or (1,), math.prod(function.shape)
    dense_at, flat_at = array_at(shape), array_at((size,))
    compact = layout is not None and not layout.is_dense
    # Where a dense matrix is returned, each entry that is stored is copied from it.
    i, j, positions = layout.entries if layout and compact else (arange(0),) * 3
    sources, stored_size = i * dim + j, len(positions)

    def fill(x: int, table: int, rows: int, out: int) -> None:
        if compact:
            call(point_at(x), table, rows, stored_at(out, 0))
        else:
            call(point_at(x), table, rows, dense_at(out))

    def store_numbers(x: int, table: int, rows: int, out: int) -> None:
        assign(stored_at(out, 0), call(point_at(x), table, rows, 0))

    def store_array(x: int, table: int, rows: int, out: int) -> None:
        value = np.asarray(call(point_at(x), table, rows, 0)).ravel()
        if len(value) != count:
            raise ValueError
        flat = flat_at(out)
        if compact:
            for k in range(stored_size):
                flat[positions[k]] = value[sources[k]]
        else:
            for i in range(count):
                flat[i] = value[i]

    if function.output is not None:
        return kernel(fill)
    point = types.Array(types.float64, 1, "C", readonly=True)
    result = lower(call, (point, types.intp, types.intp, types.intp)).signature.return_type
    return kernel(store_array if isinstance(result, types.Array | types.List) else store_numbers)


def lane_by_lane(function: PythonFunction, params: Parameters, lanes: Lanes) -> Any:
    scalar, role = _scalar(function, params, lanes), ROLES[function.role]
    width, dim, size = lanes.width, function.dim, function.size
    new_point, new_value = scratch(1, dim), scratch(1, size)

    @kernel
    def succeeds(x: int, table: int, rows: int, out: int) -> bool:
        try:
            scalar(x, table, rows, out)
        except Exception:
            return False
        return True

    @outlined
    def routine(x: Any, table: int, rows: int, out: Any) -> None:
        point, value = new_point(), new_value()
        source, target = doubles_at(address_of(x)), doubles_at(address_of(out))
        one_x, one_out = doubles_at(address_of(point)), doubles_at(address_of(value))
        block = doubles_at(rows)
        for lane in range(width):
            clear(value)
            ok = True
            if block[STATUS * width + lane] == 0:
                for i in range(dim):
                    one_x[i] = source[i * width + lane]
                ok = succeeds(address_of(point), table, rows + 8 * lane, address_of(value))
                if not ok:
                    block[RAISED * width + lane] = role
            for i in range(size):
                target[i * width + lane] = one_out[i] if ok else math.nan
        keep(point)
        keep(value)

    lower(routine, function.signature(width))
    return routine
