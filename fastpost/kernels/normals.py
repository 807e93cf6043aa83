"""The kernels' noise, as an array."""

from typing import Any

import numpy as np

from ..integers import arange
from ..simd import cache
from ..simd.blocks import aligned, from_blocks, to_blocks
from ..simd.compiler import outlined
from ..simd.noise import normal_pair
from ..simd.views import view_at

_WIDTH = 16
_SLICE = 2**18


def _kernel() -> Any:
    words_at = view_at(_WIDTH, 2)

    @outlined
    def convert(counters: int, out: int, blocks: int, key: int) -> int:
        for block in range(blocks):
            words, pair = words_at(counters, 2 * block), words_at(out, 2 * block)
            pair[0], pair[1] = normal_pair(words[0], words[1], 0, 0, key)
        return 0

    return convert


def normals(key: int, shape: tuple[int, int, int], stream: int, first_pair: int = 0) -> np.ndarray:
    """ξ as [trajectory, n, i], from step 2 `first_pair` on."""
    stage = cache.stage("normals", "the noise", _kernel)
    count, steps, dim = shape
    grid = (count, (steps + 1) // 2, dim)
    result = np.empty((count, grid[1], 2, dim))
    for start in range(0, result.size // 2, _SLICE):
        m, pair, i = np.unravel_index(arange(start, min(start + _SLICE, result.size // 2)), grid)
        words = np.stack([pair + first_pair, m << 24 | i << 4 | stream], axis=1)
        counters = to_blocks(words.view(float), _WIDTH)
        out = aligned(*counters.shape)
        stage(counters.ctypes.data, out.ctypes.data, len(out), key)
        result[m, pair, :, i] = from_blocks(out, len(words))
    return result.reshape(count, 2 * grid[1], dim)[:, :steps]
