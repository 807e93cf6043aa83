"""The kernels' noise, as an array."""

from typing import Any

import numpy as np

from ...compiler.simd import cache
from ...compiler.simd.blocks import aligned, from_blocks, to_blocks
from ...compiler.simd.compiler import outlined
from ...compiler.simd.noise import NORMALS, PERIODS, random_bits
from ...compiler.simd.scratch import scratch
from ...compiler.simd.views import view_at
from ...support.integers import arange

_WIDTH = 16
_SLICE = 2**18


def _kernel(noise: str) -> Any:
    transform, period, lane_at = NORMALS[noise], PERIODS[noise], view_at(_WIDTH, 1)
    new_lane = scratch(_WIDTH, 1)

    @outlined
    def convert(counters: int, out: int, blocks: int, key: int) -> int:
        origin = new_lane()
        origin[0] = 0.0
        for block in range(blocks):
            low, high = lane_at(counters, 2 * block)[0], lane_at(counters, 2 * block + 1)[0]
            values = transform(*random_bits((low, high), (origin[0], origin[0]), 0, key))
            for k in range(period):
                lane_at(out, period * block + k)[0] = values[k]
        return 0

    return convert


def normals(
    key: int, shape: tuple[int, int, int], stream: int, noise: str, first_call: int = 0
) -> np.ndarray:
    """ξ as [trajectory, n, i], from the first step of that call of the generator on."""
    stage = cache.stage(f"normals {noise}", "the noise", lambda: _kernel(noise))
    (count, steps, dim), period = shape, PERIODS[noise]
    grid = (count, -(-steps // period), dim)
    result = np.empty((count, grid[1], period, dim))
    for start in range(0, calls := result.size // period, _SLICE):
        m, call, i = np.unravel_index(arange(start, min(start + _SLICE, calls)), grid)
        words = np.stack([call + first_call, m << 24 | i << 4 | stream], axis=1)
        counters = to_blocks(words.view(float), _WIDTH)
        out = aligned(len(counters), period, _WIDTH)
        stage(counters.ctypes.data, out.ctypes.data, len(out), key)
        result[m, call, :, i] = from_blocks(out, len(words))
    return result.reshape(count, period * grid[1], dim)[:, :steps]
