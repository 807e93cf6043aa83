"""The stages that take a batch of postprocessed points: to sums, to a path, or to counts.

Each is `observe(job, block, points, count, draws, out)`, where `draws` points came before these,
and gives `count`.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..simd.algebra import norm1
from ..simd.bound import binder
from ..simd.compiler import kernel, outlined
from ..simd.lanes import any_lane
from ..simd.memory import doubles_at, integers_at
from ..simd.records import record_at
from ..simd.views import address_of, clear, empty_like, scratch, view_at
from ..tracing.function import Function, Lanes
from ..tracing.parameters import Parameters
from .block import ALIVE, DIVERGED, FAILED_AT, FIXED_ROWS, OBSERVABLE, SPARE, STATUS
from .job import job_at


@outlined
def _fail(
    job: Any, block: int, point: int, width: int, lane: int, draw: int, reason: float
) -> None:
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


@dataclass
class SumSettings:
    power: int  # A cell is 2^power draws.
    position: int  # That of the chunk's first draw within its cell.


def sums_kernel(function: Function, params: Parameters, lanes: Lanes) -> Any:
    width, dim, size = lanes.width, function.dim, function.size
    settings_at = record_at(SumSettings)
    bind = binder(value=function.routine(params, lanes).kernel)
    rows_at, point_at = view_at(width, FIXED_ROWS), view_at(width, dim)
    values_at, new_values, new_lane = view_at(width, size), scratch(width, size), scratch(width, 1)

    @outlined
    def find_failures(job: Any, block: int, points: int, start: int, stop: int, draws: int) -> None:
        phi, total = new_values(), new_lane()
        for k in range(start, stop):
            bind(job.observable, block).value(point_at(points, k * dim), phi)
            total[0] = norm1(phi)
            for lane in range(width):
                if not doubles_at(address_of(total))[lane] < math.inf:
                    point = points + 8 * k * dim * width
                    _fail(job, block, point, width, lane, draws + k, OBSERVABLE)

    @outlined
    def observe(address: int, block: int, points: int, count: int, draws: int, out: int) -> int:
        """A cell holds its first value, and Σ and Σ² of the rest less that."""
        job = job_at(address)
        observable, settings = bind(job.observable, block), settings_at(job.sink)
        power, position = settings.power, settings.position + draws
        phi = new_values()
        shift, total, squares = empty_like(phi), empty_like(phi), empty_like(phi)
        start = 0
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
                _fail(job, block, point, width, lane, draws + j // dim, DIVERGED)
        return count

    return observe


@dataclass
class CountSettings:
    stride: int  # The distance between two lanes' counts, or 0 if they are pooled.
    axes: int
    table: np.ndarray  # For each axis: its coordinate, its bins, and its low and high end.
    power: int  # These two are as for sums.
    position: int
    watched: int  # The first blocks, which keep cells of the axes' coordinates.
    cells: np.ndarray
    cell_bytes: int  # Of each such block.


def _cells_of_axes(width: int) -> Any:
    """A kernel that adds a batch of points to cells, which are laid out as those of sums."""
    lane_at = view_at(width, 1)

    @kernel
    def add(job: Any, settings: Any, points: int, count: int, draws: int, out: int) -> None:
        power, position, axes = settings.power, settings.position + draws, settings.axes
        for axis in range(axes):
            i, start = int(doubles_at(settings.table)[4 * axis]), 0
            while start < count:
                cell = (position + start) >> power
                stop, row = min(count, ((cell + 1) << power) - position), 3 * cell * axes + axis
                if draws + start == 0 or position + start == cell << power:
                    lane_at(out, row)[0] = lane_at(points, start * job.dim + i)[0]
                shift = lane_at(out, row)[0]
                total, squares = lane_at(out, row + axes)[0], lane_at(out, row + 2 * axes)[0]
                for k in range(start, stop):
                    deviation = lane_at(points, k * job.dim + i)[0] - shift
                    total += deviation
                    squares += deviation * deviation
                lane_at(out, row + axes)[0], lane_at(out, row + 2 * axes)[0] = total, squares
                start = stop

    return add


def _changer(change: Function | None, params: Parameters, lanes: Lanes) -> Any:
    """A kernel that overwrites a batch of points with the function's values there."""
    if change is None:
        return kernel(lambda job, block, points, count: None)
    bind, dim = binder(value=change.routine(params, lanes).kernel), change.dim
    point_at, new_point = view_at(lanes.width, dim), scratch(lanes.width, dim)

    @kernel
    def overwrite(job: Any, block: int, points: int, count: int) -> None:
        x = new_point()
        for k in range(count):
            point = point_at(points, k * dim)
            bind(job.observable, block).value(point, x)
            point[:] = x

    return overwrite


def counts_kernel(change: Function | None, params: Parameters, lanes: Lanes) -> Any:
    settings_at, width = record_at(CountSettings), lanes.width
    overwrite, add_to_cells = _changer(change, params, lanes), _cells_of_axes(width)

    @outlined
    def observe(address: int, block: int, points: int, count: int, draws: int, out: int) -> int:
        """Slot 0 counts the points outside the range, and the bins follow it."""
        job, x, counts = job_at(address), doubles_at(points), integers_at(out)
        settings, rows, dim = settings_at(job.sink), doubles_at(block), job.dim
        overwrite(job, block, points, count)
        index = (block - job.blocks) // job.block_bytes
        if index < settings.watched:
            cells = settings.cells + index * settings.cell_bytes
            add_to_cells(job, settings, points, count, draws, cells)
        for lane in range(width):
            if rows[STATUS * width + lane] == SPARE:
                continue
            for k in range(count):
                slot, inside = 0, True
                for axis in range(settings.axes):
                    row = doubles_at(settings.table + 32 * axis)
                    i, bins, low, high = int(row[0]), int(row[1]), row[2], row[3]
                    value = x[(k * dim + i) * width + lane]
                    if low <= value <= high:
                        position = int((value - low) * (bins / (high - low)))
                        slot = slot * bins + min(position, bins - 1)
                        continue
                    inside = False
                    if not abs(value) < math.inf:
                        point = points + 8 * k * dim * width
                        _fail(job, block, point, width, lane, draws + k, DIVERGED)
                counts[lane * settings.stride + (slot + 1 if inside else 0)] += 1
        return count

    return observe
