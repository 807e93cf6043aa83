"""The stage that adds up an observable's products with its own later values.

A lane remembers a centre, and a ring of its last values less that. Every `stride`-th draw is a time
origin. Once the ring holds the origin's last lag, all its products are added to the present cell.
"""

import math
from dataclasses import dataclass
from typing import Any

from ...compiler.simd.bound import binder
from ...compiler.simd.compiler import outlined
from ...compiler.simd.lanes import any_lane, fma
from ...compiler.simd.norms import norm1
from ...compiler.simd.records import record_at
from ...compiler.simd.scratch import scratch
from ...compiler.simd.views import view_at
from .block import ALIVE, FIXED_ROWS, STATUS
from .job import job_at
from .observe import SumSettings, fail_where_infinite


@dataclass
class LagSettings(SumSettings):
    first: int  # The number of the chunk's first draw.
    lags: int  # Their number, with the lag 0.
    stride: int


def cell_size(size: int, lags: int) -> int:
    """A cell has the values; for each lag, their products and their sums; and the origins."""
    return size * (1 + 2 * lags) + 1


def lags_kernel(width: int, dim: int, size: int) -> Any:
    bind, settings_at = binder("value"), record_at(LagSettings)
    point_at, values_at = view_at(width, dim), view_at(width, size)
    rows_at, new_values = view_at(width, FIXED_ROWS), scratch(width, size)

    @outlined
    def add_origin(ring: int, oldest: int, lags: int, sums: int) -> None:
        origin, place = values_at(ring, oldest * size), oldest
        for lag in range(lags):
            later = values_at(ring, place * size)
            products, total = (
                values_at(sums, (1 + 2 * lag) * size),
                values_at(sums, (2 + 2 * lag) * size),
            )
            for i in range(size):
                products[i] = fma(origin[i], later[i], products[i])
                total[i] += later[i]
            place = place + 1 if place + 1 < lags else 0
        values_at(sums, (1 + 2 * lags) * size)[0] += 1.0

    @outlined
    def observe(address: int, block: int, points: int, count: int, draws: int, out: int) -> int:
        job = job_at(address)
        observable, settings = bind(job.observable, block), settings_at(job.sink)
        lags, first, row = settings.lags, settings.first + draws, 8 * width
        ring, length = (
            block + job.block_bytes - row * lags * size,
            row * (size * (1 + 2 * lags) + 1),
        )
        centre, phi, place = values_at(ring, -size), new_values(), first % lags
        wait = lags - 1 - first if first < lags else (lags - 1 - first) % settings.stride
        for k in range(count):
            observable.value(point_at(points, k * dim), phi)
            phi[:] = phi - centre
            if any_lane(~(norm1(phi) < math.inf) & (rows_at(block, 0)[STATUS] == ALIVE)):
                fail_where_infinite(job, block, points + row * k * dim, phi, draws + k)
            sums = out + length * (3 * ((settings.position + draws + k) >> settings.power) + 1)
            total, squares = values_at(sums, 0), values_at(sums + length, 0)
            for i in range(size):
                total[i] += phi[i]
                squares[i] = fma(phi[i], phi[i], squares[i])
            values_at(ring, place * size)[:] = phi
            place = place + 1 if place + 1 < lags else 0
            if wait == 0:
                add_origin(ring, place, lags, sums)
                wait = settings.stride
            wait -= 1
        return count

    return observe
