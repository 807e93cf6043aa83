"""From a row for each lane, as Python holds them, to aligned blocks of lanes and back."""

import ctypes
import math
from collections.abc import Callable

import numpy as np

from ...support import clock

_SLICE_BYTES = 2**23
_SLICE_SECONDS = 0.1  # Ctrl-C and time limits wait for a slice.
_SLICE_WORK = 1e6  # Statements, which surely take less.


def address(array: np.ndarray) -> int:
    """Of a writeable array without gaps. It is several times as fast as `array.ctypes.data`."""
    return ctypes.addressof(ctypes.c_char.from_buffer(array.data))


def _zeros_at(size: int) -> tuple[np.ndarray, int]:
    """Zeros that start on a cache line, and their address."""
    raw = np.zeros(size + 8)
    at = address(raw)
    skip = -at % 64 // 8
    return raw[skip : skip + size], at + 8 * skip


def aligned(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line."""
    return _zeros_at(math.prod(shape))[0].reshape(shape)


def _fill(blocks: np.ndarray, lanes: np.ndarray) -> np.ndarray:
    _, rows, width = blocks.shape
    full, rest = divmod(len(lanes), width)
    blocks[:full] = lanes[: full * width].reshape(full, width, rows).transpose(0, 2, 1)
    if rest:
        blocks[full, :, :rest] = lanes[full * width :].T
        blocks[full, :, rest:] = lanes[-1, :, None]
    return blocks


def to_blocks(lanes: np.ndarray, width: int) -> np.ndarray:
    """[lane, row] to [block, row, lane]. Spare lanes repeat the last one."""
    return _fill(aligned(-(-len(lanes) // width), lanes.shape[1], width), lanes)


def from_blocks(blocks: np.ndarray, count: int) -> np.ndarray:
    """[block, ..., lane] to [lane, ...], without the spare lanes."""
    order = (0, blocks.ndim - 1, *range(1, blocks.ndim - 1))
    by_lane = blocks.transpose(order).reshape(len(blocks) * blocks.shape[-1], *blocks.shape[1:-1])
    return by_lane[:count]


def _one_slice(
    run: Callable[[int, int, int], None], points: np.ndarray, size: int, width: int
) -> np.ndarray:
    clock.tick()
    count, dim = points.shape
    blocks = -(-count // width)
    first = -(-blocks * dim * width // 8) * 8  # The values start on a cache line too.
    room, at = _zeros_at(first + blocks * size * width)
    _fill(room[: blocks * dim * width].reshape(blocks, dim, width), points)
    run(at, at + 8 * first, blocks)
    return np.ascontiguousarray(from_blocks(room[first:].reshape(blocks, size, width), count))


def in_blocks(
    run: Callable[[int, int, int], None], points: np.ndarray, size: int, width: int,
    work: float = math.inf,
) -> np.ndarray:  # fmt: skip
    """`run(x, out, blocks)` takes the addresses of blocks of points and of their values.

    If the `work` of a block is not known, the first slice has only one.
    """
    most = max(1, _SLICE_BYTES // (8 * width * (size + points.shape[1])))
    start, blocks = 0, max(1, min(most, int(_SLICE_WORK / work)))
    if 0 < len(points) <= width * blocks:
        return _one_slice(run, points, size, width)
    values = np.empty((len(points), size))
    while start < len(points):
        part, began = points[start : start + width * blocks], clock.now()
        values[start : start + len(part)] = _one_slice(run, part, size, width)
        in_time = int(blocks * _SLICE_SECONDS / max(clock.now() - began, 1e-9))
        start, blocks = start + len(part), max(1, min(most, in_time))
    return values
