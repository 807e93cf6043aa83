"""The stages that take a batch of postprocessed points: to sums, to a path, or to counts.py.

Each is `observe(job, block, points, count, draws, out)`, where `draws` points came before these,
and gives `count`.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...compiler.simd.bound import binder
from ...compiler.simd.compiler import outlined
from ...compiler.simd.fill import clear
from ...compiler.simd.lanes import any_lane
from ...compiler.simd.memory import doubles_at
from ...compiler.simd.norms import norm1
from ...compiler.simd.records import record_at
from ...compiler.simd.scratch import empty_like, keep, scratch
from ...compiler.simd.views import address_of, view_at
from .block import ALIVE, DIVERGED, FAILED_AT, FIXED_ROWS, OBSERVABLE, SPARE, STATUS
from .job import job_at


@outlined
def fail(job: Any, block: int, point: int, width: int, lane: int, draw: int, reason: float) -> None:
    """Stop a lane at this draw, unless it failed before. A finite point becomes its position."""
    rows, x, step = doubles_at(block), doubles_at(point), job.first + draw * job.every
    status = rows[STATUS * width + lane]
    if status == ALIVE or (status != SPARE and step < rows[FAILED_AT * width + lane]):
        for i in range(job.dim):
            if not abs(x[i * width + lane]) < math.inf:
                reason = DIVERGED
        rows[STATUS * width + lane], rows[FAILED_AT * width + lane] = reason, step
        if reason == OBSERVABLE:
            for i in range(job.dim):
                rows[(job.x_row + i) * width + lane] = x[i * width + lane]


@outlined
def fail_where_infinite(job: Any, block: int, point: int, values: Any, draw: int) -> None:
    """Stop the lanes in which any of an observable's values is not finite."""
    numbers = doubles_at(address_of(values))
    for k in range(len(values) * job.width):
        if not abs(numbers[k]) < math.inf:
            fail(job, block, point, job.width, k % job.width, draw, OBSERVABLE)
    keep(values)


@dataclass
class SumSettings:
    power: int  # A cell is 2^power draws.
    position: int  # That of the chunk's first draw within its cell.


def sums_kernel(width: int, dim: int, size: int) -> Any:
    """For an observable of `dim` coordinates with `size` values."""
    bind, settings_at = binder("value"), record_at(SumSettings)
    rows_at, point_at = view_at(width, FIXED_ROWS), view_at(width, dim)
    values_at, new_values = view_at(width, size), scratch(width, size)

    @outlined
    def find_failures(job: Any, block: int, points: int, start: int, stop: int, draws: int) -> None:
        phi = new_values()
        for k in range(start, stop):
            bind(job.observable, block).value(point_at(points, k * dim), phi)
            fail_where_infinite(job, block, points + 8 * k * dim * width, phi, draws + k)

    @outlined
    def observe(address: int, block: int, points: int, count: int, draws: int, out: int) -> int:
        """A cell holds its first value, and Σ and Σ² of the rest less that."""
        job = job_at(address)
        observable, settings = bind(job.observable, block), settings_at(job.sink)
        power, position = settings.power, settings.position + draws
        phi = new_values()
        shift, total, squares = empty_like(phi), empty_like(phi), empty_like(phi)
        start: Any = np.int64(0)  # A literal would have `find_failures` compiled once more.
        while start < count:
            cell = (position + start) >> power
            stop = min(count, ((cell + 1) << power) - position)
            stored = values_at(out, 3 * cell * size)
            if draws + start == 0 or position + start == cell << power:
                observable.value(point_at(points, start * dim), stored)
            shift[:] = stored
            clear(total)
            clear(squares)
            for k in range(start, stop):
                observable.value(point_at(points, k * dim), phi)
                for i in range(size):
                    deviation = phi[i] - shift[i]
                    total[i] += deviation
                    squares[i] += deviation * deviation
            stored = values_at(out, (3 * cell + 1) * size)
            stored[:] = stored + total
            stored = values_at(out, (3 * cell + 2) * size)
            stored[:] = stored + squares
            rows = rows_at(block, 0)
            recent = (rows[STATUS] == ALIVE) | (rows[FAILED_AT] > job.first + draws * job.every)
            if any_lane(recent & ~(norm1(total) < math.inf)):
                find_failures(job, block, points, start, stop, draws)
            start = stop
        return count

    return observe


@dataclass
class PathSettings:
    draws: int  # That each lane has room for.


def path_kernel(width: int) -> Any:
    settings_at = record_at(PathSettings)

    @outlined
    def observe(address: int, block: int, points: int, count: int, draws: int, out: int) -> int:
        """Writes [lane, draw, i]."""
        job, x, path = job_at(address), doubles_at(points), doubles_at(out)
        dim, length = job.dim, settings_at(job.sink).draws
        for lane in range(width):
            start, check = (lane * length + draws) * dim, 0.0
            for j in range(count * dim):
                path[start + j] = x[j * width + lane]
                check += 0.0 * x[j * width + lane]
            if check != 0.0:
                j = 0
                while abs(x[j * width + lane]) < math.inf:
                    j += 1
                point = points + 8 * (j // dim) * dim * width
                fail(job, block, point, width, lane, draws + j // dim, DIVERGED)
        return count

    return observe
