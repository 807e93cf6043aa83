"""The stage that stops each trajectory when a function u of it first reaches 0 from below.

A path may cross and come back between two steps. If u goes from a < 0 to b < 0 with the variance
v, a Brownian bridge has crossed with the chance p = exp(−2ab/v) (Mannella, 1999; Gobet, 2000). So
each trajectory has an exponential random number, which each step lowers by −log(1 − p), and it has
crossed once that is used up.
"""

import math
from typing import Any

from ...compiler.simd.bound import binder
from ...compiler.simd.compiler import outlined
from ...compiler.simd.lanes import any_lane, where
from ...compiler.simd.scratch import scratch
from ...compiler.simd.views import view_at
from .block import ALIVE, FAILED_AT, FIXED_ROWS, NOISE_SCALE, PASSED, STATUS
from .job import job_at
from .observe import fail_where_infinite

# What a lane remembers: u and its squared noise at the last step, what is left of its random
# number, and the steps after which it crossed.
LEVEL, SPREAD, ALLOWANCE, CROSSED_AT = range(MEMORY := 4)
_REMOTE = 36.0  # With 2ab/v beyond this, p is lost in rounding.


def crossing_kernel(width: int, dim: int) -> Any:
    """For a function that gives u and |gᵀ∇u|²."""
    bind, point_at, new_pair = binder("value"), view_at(width, dim), scratch(width, 2)
    new_lane = scratch(width, 1)
    rows_at, memory_at = view_at(width, FIXED_ROWS), view_at(width, MEMORY)

    @outlined
    def observe(address: int, block: int, points: int, count: int, draws: int, out: int) -> int:
        job, rows, now, undefined = job_at(address), rows_at(block, 0), new_pair(), new_lane()
        level, memory = bind(job.observable, block), memory_at(block + job.block_bytes, -MEMORY)
        variance, a, before = 0.5 * rows[NOISE_SCALE] ** 2, memory[LEVEL], memory[SPREAD]
        for k in range(count):
            step, x = job.first + draws + k, point_at(points, k * dim)
            level.value(x, now)
            # A lane that has failed later in this batch was still running at this step.
            running = (rows[STATUS] == ALIVE) | (
                (rows[STATUS] != PASSED) & (rows[FAILED_AT] >= step)
            )
            b, v = now[0], variance * (before + now[1])
            if step > 0 and any_lane(running & ~(2.0 * a * b > _REMOTE * v)):
                chance = where(2.0 * a * b < _REMOTE * v, math.exp(-2.0 * a * b / v), 0.0)
                memory[ALLOWANCE] += where(running & (b < 0.0), math.log1p(-chance), 0.0)
                crossed = running & ((b >= 0.0) | (memory[ALLOWANCE] < 0.0))
                memory[CROSSED_AT] = where(crossed, step - 1 + a / (a - abs(b)), memory[CROSSED_AT])
                rows[STATUS] = where(crossed, PASSED, rows[STATUS])
                point_at(block, job.x_row)[crossed] = x
                undefined[0] = where(running & ~crossed, b, 0.0)
                fail_where_infinite(job, block, points + 8 * width * k * dim, undefined, draws + k)
            a, before = b, now[1]
        memory[LEVEL], memory[SPREAD] = a, before
        return count

    return observe
