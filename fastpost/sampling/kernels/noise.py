"""The stage that makes a block's noise σ√h ξ for one batch of steps, at any width.

One call of the generator serves `period` steps. So the noise lies in that many *planes*, each as
[call, stream, coordinate, lane], and step n is in plane n mod period. To this stage a plane is one
long vector.
"""

import functools
import math
from typing import Any

import numpy as np

from ...compiler.simd import cache
from ...compiler.simd.blocks import to_blocks
from ...compiler.simd.compiler import Stage, kernel, outlined, register_width
from ...compiler.simd.memory import integers_at
from ...compiler.simd.noise import NORMALS, PERIODS, random_bits
from ...compiler.simd.parallel import PART, in_parts
from ...compiler.simd.scratch import scratch
from ...compiler.simd.views import address_of, view_at
from .block import NOISE_SCALE, ORIGIN, TRAJECTORY
from .job import job_at

_BATCH_BYTES = 8 * 1024  # Of noise, so that it stays in the first cache with the points.
_LONGEST_BATCH = 256


def _lanes() -> int:
    """That are transformed at once, to hide the latency. No block is wider."""
    return 4 * register_width()


def batch_steps(width: int, normals: int, noise: str) -> int:
    """For steps that take so many normals each."""
    steps, period = min(_LONGEST_BATCH, _BATCH_BYTES // (8 * width * normals)), PERIODS[noise]
    return max(1, steps // period) * period


@functools.lru_cache(maxsize=32)
def batch_counters(width: int, dim: int, streams: int, noise: str, substeps: int) -> np.ndarray:
    """What each entry of a plane adds to the generator's two counter words. It has their size."""
    calls = batch_steps(width, dim * streams, noise) // PERIODS[noise]
    call, stream, i, _ = np.indices((calls, streams, dim, width), dtype=np.int64).reshape(4, -1)
    words = np.stack([call * substeps, i << 4 | stream], axis=1)
    return to_blocks(words.view(float), _lanes()).view(np.int64)


@kernel
def noise_at(job: Any, start: int, n: int) -> int:
    """The bytes into a room at which step n has its noise, in a batch from `start`."""
    calls = (n >> job.period_bits) - (start >> job.period_bits)
    return (n & (1 << job.period_bits) - 1) * job.plane_bytes + 8 * calls * job.normals * job.width


def _kernel(noise: str, summed: bool, shared: bool) -> Any:
    transform, period, lanes, half = NORMALS[noise], PERIODS[noise], _lanes(), _lanes() // 2
    lane_at, half_at, new_tile = view_at(lanes, 1), view_at(half, 1), scratch(lanes, 3)

    @kernel
    def vectors(job: Any, start: int, stop: int) -> int:
        calls = (stop - 1) // period + 1 - start // period
        return (calls * job.normals * job.width + lanes - 1) // lanes

    @kernel
    def fill_some(address: int, block: int, out: int, start: int, low: int, high: int) -> None:
        """These vectors of each plane."""
        job, rows, tile = job_at(address), integers_at(block), new_tile()
        width, plane, parts, key = job.width, job.plane_bytes, job.substeps, job.key
        first, counters, tiled = start // period, job.counters, integers_at(address_of(tile))
        for k, row in enumerate((ORIGIN, TRAJECTORY, NOISE_SCALE)):
            for lane in range(lanes):
                tiled[k * lanes + lane] = rows[row * width + (lane & width - 1)]
        bits, scale = out + summed * period * plane, tile[2]
        for part in range(parts):
            # The generator has more to keep in registers, and so it takes half as many lanes.
            for j in range(2 * low, 2 * high):
                own, add = address_of(tile) + 8 * half * (j & 1), 2 * j - (j & 1)
                half_at(bits, j)[0], half_at(bits + plane, j)[0] = random_bits(
                    (half_at(own, 0)[0], half_at(own, 2)[0]),
                    (half_at(counters, add)[0], half_at(counters, add + 2)[0]),
                    first * parts + part,
                    key,
                )
            for j in range(low, high):
                values = transform(lane_at(bits, j)[0], lane_at(bits + plane, j)[0])
                if summed:
                    for k in range(0, period, 2):
                        fine = part * period + k
                        total = lane_at(out + fine // parts * plane, j)
                        pair = values[k] + values[k + 1]
                        total[0] = total[0] + pair if fine % parts else pair
                        if fine % parts == parts - 2:
                            total[0] = scale * (total[0] * (1 / math.sqrt(parts)))
                else:
                    for k in range(period):
                        lane_at(out + k * plane, j)[0] = scale * values[k]

    @outlined
    def fill(address: int, block: int, out: int, start: int, stop: int) -> int:
        fill_some(address, block, out, start, np.int64(0), vectors(job_at(address), start, stop))
        return 0

    @outlined
    def fill_part(
        part: int, _: int, address: int, block: int, out: int, start: int, count: int
    ) -> None:
        fill_some(address, block, out, start, each * part, min(each * (part + 1), count))

    fill_parts, each = in_parts(fill_part), PART // lanes

    @outlined
    def fill_shared(address: int, block: int, out: int, start: int, stop: int) -> int:
        count = vectors(job_at(address), start, stop)
        fill_parts(-(-count // each), (address, block, out, start, count))
        return 0

    return fill_shared if shared else fill


def planes(noise: str, substeps: int) -> int:
    """Where a step sums the normals of several smaller ones, the bits need two of their own."""
    return PERIODS[noise] + 2 * (substeps > 1)


def noise_stage(noise: str, substeps: int, shared: bool = False) -> Stage:
    """`fill(job, block, room, start, stop)`, for those steps. `substeps` is 1, or even.

    If it is `shared`, a crew can take its parts.
    """
    arguments = noise, substeps > 1, shared
    return cache.stage(f"noise {arguments}", "the noise", lambda: _kernel(*arguments))
