"""The loop over blocks and batches, for every problem: make the noise, step, observe."""

import functools
import math
from typing import Any

import numpy as np
from numba import prange

from ..processes import keeping_start_method
from ..simd import cache
from ..simd.blocks import to_blocks
from ..simd.compiler import Stage, outlined, parallel
from ..simd.lanes import any_lane
from ..simd.memory import call_stage, fetch_and_increment, integers_at
from ..simd.noise import normal_pair
from ..simd.records import layout
from ..simd.views import view_at
from .block import ALIVE, FIXED_ROWS, ORIGIN, STATUS, TRAJECTORY
from .job import Job, job_at

_ACROSS = 16  # A block of one lane makes this many pairs of normals at once.
_BATCH_BYTES = 8 * 1024  # Of noise, so that it stays in the first cache with the points.
BUFFERS = 4  # Of a thread: even noise, odd noise, and two for points with their gradients.
_NEXT_BLOCK = layout(Job).fields["next_block"][1]  # type: ignore[index]


@functools.lru_cache(maxsize=64)
def batch_counters(width: int, dim: int, streams: int) -> tuple[int, np.ndarray]:
    """The steps in a batch, and what each of its pairs of normals adds to the two counter words."""
    pairs = max(1, min(128, _BATCH_BYTES // (16 * width * dim * streams)))
    pair, stream, coordinate = np.indices((pairs, streams, dim), dtype=np.int64).reshape(3, -1)
    counters = np.stack([pair, coordinate << 4 | stream], axis=1)
    if width == 1:
        counters = to_blocks(counters.view(float), _ACROSS).view(np.int64)
    return 2 * pairs, counters


def work_bytes(width: int, dim: int, streams: int) -> int:
    """The size of each of a thread's buffers."""
    steps = batch_counters(width, dim, streams)[0]
    return 8 * _ACROSS * (steps * streams * dim * width // _ACROSS + 1)


def noise_kernel(width: int) -> Any:
    """`fill(job, block, even, odd, pair, count)`: `count` normals for even steps and for odd."""
    rows_at, lane_at = view_at(width, FIXED_ROWS), view_at(_ACROSS if width == 1 else width, 1)

    def across_lanes(job: Any, block: int, even: int, odd: int, pair: int, count: int) -> None:
        rows, add = rows_at(block, 0), integers_at(job.counters)
        low, high, key = rows[ORIGIN], rows[TRAJECTORY], job.key
        if job.substeps == 1:
            for j in range(count):
                first, second = normal_pair(low, high, pair + add[2 * j], add[2 * j + 1], key)
                lane_at(even, j)[0], lane_at(odd, j)[0] = first, second
            return
        half = job.substeps // 2
        for j in range(2 * count):
            total, start = 0.0, (pair + add[j & ~1]) * job.substeps + (j & 1) * half
            for fine in range(start, start + half):
                first, second = normal_pair(low, high, fine, add[j | 1], key)
                total += first + second
            lane_at(odd if j & 1 else even, j >> 1)[0] = total * (1 / math.sqrt(job.substeps))

    def across_time(job: Any, block: int, even: int, odd: int, pair: int, count: int) -> None:
        rows = integers_at(block)
        for j in range((count + _ACROSS - 1) // _ACROSS):
            low, high = lane_at(job.counters, 2 * j)[0], lane_at(job.counters, 2 * j + 1)[0]
            first, second = normal_pair(low, high, pair + rows[ORIGIN], rows[TRAJECTORY], job.key)
            lane_at(even, j)[0], lane_at(odd, j)[0] = first, second

    return outlined(across_time if width == 1 else across_lanes)


def _loop(width: int) -> Any:
    fill, rows_at = noise_kernel(width), view_at(width, FIXED_ROWS)

    @outlined
    def loop(address: int, work: int, size: int) -> int:
        job = job_at(address)
        even, odd, points = work, work + size, work + 2 * size
        while True:
            index = fetch_and_increment(address + _NEXT_BLOCK)
            if index >= job.end_block:
                return 0
            block, out = job.blocks + index * job.block_bytes, job.out + index * job.out_bytes
            n, due, draws = job.start, job.first, 0
            while n < job.stop and any_lane(rows_at(block, 0)[STATUS] == ALIVE):
                end = min(job.stop, (n & ~1) + job.batch)
                fill(job, block, even, odd, n >> 1, (((end + 1) >> 1) - (n >> 1)) * job.normals)
                count = call_stage(job.stepping, (address, block, even, odd, points, n, end, due))
                if count > 0:
                    count = call_stage(job.observe, (address, block, points, count, draws, out))
                if count < 0:
                    job.raised = 1
                    return 0
                n, due, draws = end, due + count * job.every, draws + count

    return loop


def loop_stage(width: int) -> Stage:
    """`loop(job, work, size)` takes blocks until none is left. Each thread has its own `work`."""
    return cache.stage(f"loop {width}", "the main loop", lambda: _loop(width))


def _on_threads(address: int, loop: int, work: int, size: int, threads: int) -> int:
    for thread in prange(threads):
        call_stage(loop, (address, work + BUFFERS * size * np.int64(thread), size))
    return 0


def parallel_stage() -> Stage:
    """`run(job, loop, work, size, threads)` runs the loop on numba's threads."""
    from numba.np.ufunc.parallel import _launch_threads

    with keeping_start_method():
        _launch_threads()
    return cache.stage("threads", "the threads' loop", lambda: parallel(_on_threads))
