"""From a row for each lane, as Python holds them, to aligned blocks of lanes and back."""

import math

import numpy as np


def aligned(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line."""
    size = math.prod(shape)
    raw = np.zeros(size + 8)
    skip = -raw.ctypes.data % 64 // 8
    return raw[skip : skip + size].reshape(shape)


def to_blocks(lanes: np.ndarray, width: int) -> np.ndarray:
    """[lane, row] to [block, row, lane]. Spare lanes repeat the last one."""
    count, rows = lanes.shape
    blocks = aligned(-(-count // width), rows, width)
    full, rest = divmod(count, width)
    blocks[:full] = lanes[: full * width].reshape(full, width, rows).transpose(0, 2, 1)
    if rest:
        blocks[full, :, :rest] = lanes[full * width :].T
        blocks[full, :, rest:] = lanes[-1, :, None]
    return blocks


def from_blocks(blocks: np.ndarray, count: int) -> np.ndarray:
    """[block, ..., lane] to [lane, ...], without the spare lanes."""
    order = (0, blocks.ndim - 1, *range(1, blocks.ndim - 1))
    by_lane = blocks.transpose(order).reshape(len(blocks) * blocks.shape[-1], *blocks.shape[1:-1])
    return by_lane[:count]
