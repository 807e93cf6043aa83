"""The loop over teams and batches, for every problem and width: make the noise, step, observe."""

import numpy as np
from numba import prange

from ...compiler.simd import cache
from ...compiler.simd.compiler import Stage, outlined, parallel
from ...compiler.simd.memory import call_stage, doubles_at, fetch_and_add
from ...compiler.simd.records import offset
from ...support.processes import keeping_start_method
from .block import ALIVE, STATUS
from .job import Job, job_at

_NEXT_BLOCK = offset(Job, "next_block")


def _loop(address: int, rooms: int) -> int:
    job = job_at(address)
    while True:
        index = fetch_and_add(address + _NEXT_BLOCK, job.team)
        team = min(job.team, job.end_block - index)
        if team <= 0:
            return 0
        blocks, out = job.blocks + index * job.block_bytes, job.out + index * job.out_bytes
        n, due, draws = job.start, job.first, 0
        while n < job.stop:
            end, alive = min(job.stop, (n >> job.period_bits << job.period_bits) + job.batch), False
            for k in range(team):
                block = blocks + k * job.block_bytes
                call_stage(job.noise, (address, block, rooms + k * job.room_bytes, n, end))
                for lane in range(job.width):
                    if doubles_at(block)[STATUS * job.width + lane] == ALIVE:
                        alive = True
                        break
            if not alive:
                break
            count = call_stage(job.stepping, (address, blocks, team, rooms, n, end, due))
            for k in range(team):
                if count > 0:
                    block, sums = blocks + k * job.block_bytes, out + k * job.out_bytes
                    points = rooms + k * job.room_bytes + job.points_at
                    count = call_stage(job.observe, (address, block, points, count, draws, sums))
            if count < 0:
                job.raised = 1
                return 0
            n, due, draws = end, due + count * job.every, draws + count


def loop_stage() -> Stage:
    """`loop(job, rooms)` takes teams until no block is left. Each thread has its own `rooms`."""
    return cache.stage("loop", "the main loop", lambda: outlined(_loop))


def _on_threads(address: int, loop: int, rooms: int, size: int, threads: int) -> int:
    for thread in prange(threads):
        call_stage(loop, (address, rooms + size * np.int64(thread)))
    return 0


def parallel_stage() -> Stage:
    """`run(job, loop, rooms, size, threads)` runs the loop on numba's threads."""
    from numba.np.ufunc.parallel import _launch_threads

    with keeping_start_method():
        _launch_threads()
    return cache.stage("threads", "the threads' loop", lambda: parallel(_on_threads))
