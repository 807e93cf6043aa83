"""The stage that takes a batch of postprocessed points to a histogram's counts."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...compiler.simd.bound import binder
from ...compiler.simd.compiler import kernel, outlined
from ...compiler.simd.memory import doubles_at, integers_at
from ...compiler.simd.records import record_at
from ...compiler.simd.scratch import keep, scratch
from ...compiler.simd.views import address_of, view_at
from .block import DIVERGED, OBSERVABLE, SPARE, STATUS
from .job import job_at
from .observe import fail

_TOGETHER = 32  # Points whose values are computed before any is counted.


@dataclass
class CountSettings:
    stride: int  # The distance between two lanes' counts, or 0 if they are pooled.
    axes: int
    columns: int  # Values that keep cells: the axes', and any weight.
    table: np.ndarray  # For each of those: its place in a point's values, its bins, and its ends.
    edges: np.ndarray  # Of the bins, for one axis after another.
    observed: bool  # Whether the values are a user's, who is to blame if they are not finite.
    power: int  # These two are as for sums.
    position: int
    watched: int  # The first blocks, which keep cells.
    cells: np.ndarray
    cell_bytes: int  # Of each such block.


def _cells_of_columns(width: int) -> Any:
    """A kernel that adds points, of `size` values each, to cells laid out as those of sums."""
    lane_at = view_at(width, 1)

    @kernel
    def add(settings: Any, values: int, size: int, count: int, draws: int, out: int) -> None:
        power, position, columns = settings.power, settings.position + draws, settings.columns
        for column in range(columns):
            i, start = int(doubles_at(settings.table)[4 * column]), 0
            while start < count:
                cell = (position + start) >> power
                stop, row = (
                    min(count, ((cell + 1) << power) - position),
                    3 * cell * columns + column,
                )
                if draws + start == 0 or position + start == cell << power:
                    lane_at(out, row)[0] = lane_at(values, start * size + i)[0]
                shift = lane_at(out, row)[0]
                sums, square_sums = lane_at(out, row + columns), lane_at(out, row + 2 * columns)
                total, squares = sums[0], square_sums[0]
                for k in range(start, stop):
                    deviation = lane_at(values, k * size + i)[0] - shift
                    total += deviation
                    squares += deviation * deviation
                sums[0], square_sums[0] = total, squares
                start = stop

    return add


def _counter(width: int, weighted: bool) -> Any:
    settings_at, add_to_cells = record_at(CountSettings), _cells_of_columns(width)
    counts_at = doubles_at if weighted else integers_at

    @kernel
    def add(
        job: Any, block: int, points: int, values: int, size: int, count: int, draws: int, out: int
    ) -> None:
        """Slot 0 counts the points outside the range, and the bins follow it."""
        settings, rows, x, counts = (
            settings_at(job.sink), doubles_at(block), doubles_at(values), counts_at(out)
        )  # fmt: skip
        index = (block - job.blocks) // job.block_bytes
        if index < settings.watched:
            cells = settings.cells + index * settings.cell_bytes
            add_to_cells(settings, values, size, count, draws, cells)
        for lane in range(width):
            if rows[STATUS * width + lane] == SPARE:
                continue
            for k in range(count):
                slot, inside, first = 0, True, 0
                for axis in range(settings.axes):
                    row = doubles_at(settings.table + 32 * axis)
                    i, bins, low, high = int(row[0]), int(row[1]), row[2], row[3]
                    value = x[(k * size + i) * width + lane]
                    if low <= value <= high:
                        edges = doubles_at(settings.edges + 8 * first)
                        n = min(int((value - low) * (bins / (high - low))), bins - 1)
                        # A value on an edge may have been rounded into the wrong bin.
                        n += int(value >= edges[n + 1] and n + 1 < bins) - int(value < edges[n])
                        slot, first = slot * bins + n, first + bins + 1
                        continue
                    inside = False
                    if not abs(value) < math.inf:
                        point = points + 8 * k * job.dim * width
                        reason = OBSERVABLE if settings.observed else DIVERGED
                        fail(job, block, point, width, lane, draws + k, reason)
                slot = lane * settings.stride + (slot + 1 if inside else 0)
                if weighted:
                    counts[slot] += x[(k * size + size - 1) * width + lane]
                else:
                    counts[slot] += 1

    return add


def counts_kernel(width: int, weighted: bool, shape: tuple[int, int] | None) -> Any:
    """It counts the points, or the values there of a function with this `dim` and `size`.

    A weight is the last of those values.
    """
    add = _counter(width, weighted)

    def plain(address: int, block: int, points: int, count: int, draws: int, out: int) -> int:
        job = job_at(address)
        add(job, block, points, points, job.dim, count, draws, out)
        return count

    if shape is None:
        return outlined(plain)
    bind, (dim, size) = binder("value"), shape
    point_at, values_at = view_at(width, dim), view_at(width, size)
    new_values = scratch(width, _TOGETHER * size)

    @outlined
    def observe(address: int, block: int, points: int, count: int, draws: int, out: int) -> int:
        job, values = job_at(address), new_values()
        for start in range(0, count, _TOGETHER):
            first, some = points + 8 * start * dim * width, min(_TOGETHER, count - start)
            for k in range(some):
                value = values_at(address_of(values), k * size)
                bind(job.observable, block).value(point_at(first, k * dim), value)
            add(job, block, first, address_of(values), size, some, draws + start, out)
        keep(values)
        return count

    return observe
