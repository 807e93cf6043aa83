"""The sink of a histogram."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...compiler.simd.compiler import Stage
from ...compiler.tracing.function import Caller, Function, Lanes
from ...compiler.tracing.pipeline import Joined
from ...model.potential import Potential
from ..kernels.counts import CountSettings, counts_kernel
from .cells import Cells
from .sinks import Buffers, DrawRange, Sink, cell_buffer, cells_in

_WATCHED = 4096  # Trajectories that keep cells.


@dataclass(frozen=True, eq=False)
class Counts:
    """A histogram's tally.

    Attributes:
        slots: [trajectory, slot] if trajectories are kept apart, and else [1, slot].
        cells: Of the counted values, and then of any weight, in the first trajectories. They show
            if those have mixed. A checkpoint of release 0.1.0 has none.
    """

    slots: np.ndarray
    cells: Cells | None


class CountSink(Sink):
    """Counts points in bins, or under an umbrella sums their `weight`.

    Each of `axes` is a coordinate or None, its number of bins, and the two ends of its range.
    `counted` gives a value for each axis. Without it, those are the coordinates as they are.
    Coordinates are `turned` if whole periods are added to them, to bring them into their range.
    """

    def __init__(
        self, axes: list[list[Any]], trajectories: int, separate: bool,
        counted: Function | None = None, weight: Function | None = None, every: int = 1,
        turned: bool = False,
    ) -> None:  # fmt: skip
        self.axes, self.separate, self.weighted = axes, separate, weight is not None
        self.observable, self.every = counted if axes[0][0] is None else None, every
        self._applied = Joined([counted, weight]) if counted and weight else counted
        self._turned = turned
        self.edges = tuple(np.linspace(low, high, int(n) + 1) for _, n, low, high in axes)
        self.limit = min(256, max(16, 2**12 // trajectories))
        self.slots = 1 + math.prod(int(axis[1]) for axis in axes)
        self.doubles_per_trajectory = 3 * self.slots if separate else self.slots // 4
        rows = [[k if counted else axis[0], *axis[1:]] for k, axis in enumerate(axes)]
        self._table = np.array(rows + [[len(axes), 0, 0, 0]] * self.weighted, float)

    @property
    def applied(self) -> Function | None:
        return self._applied

    def stage(self, V: Potential, lanes: Lanes) -> Stage:
        function = self._applied
        shape = (function.dim, function.size) if function else None
        arguments = lanes.width, self.weighted, shape
        build, called = partial(counts_kernel, *arguments), {"value": function} if function else {}
        return Caller(f"counts {arguments}", build, called, V.params, lanes).stage("the histogram")

    def buffers(self, draws: DrawRange, blocks: int, width: int) -> Buffers:
        separate, table = self.separate or draws.segments > 1, self._table
        watched = min(blocks, -(-_WATCHED * draws.segments // width))
        sums, cells = cell_buffer(draws, self.limit, watched, len(table), width)
        settings = CountSettings(
            self.slots * separate, len(self.axes), len(table), table, np.concatenate(self.edges),
            self.observable is not None, sums.power, sums.position, watched, cells, cells[0].nbytes,
        )  # fmt: skip
        shape = blocks, width if separate else 1, self.slots
        return Buffers(settings, np.zeros(shape, dtype=float if self.weighted else np.int64))

    def tally(self, buffers: Buffers, draws: DrawRange, trajectories: int, kept: int) -> Counts:
        counts = buffers.out.reshape(-1, self.slots)
        if self.separate or draws.segments > 1:
            lanes = counts[: trajectories * draws.segments].reshape(trajectories, -1, self.slots)
            counts = lanes[:, :kept].sum(axis=1)
        watched = min(trajectories, _WATCHED)
        cells = cells_in(buffers.settings.cells, draws, self.limit, watched, kept)
        return Counts(self._pooled(counts), cells)

    def _pooled(self, counts: np.ndarray) -> np.ndarray:
        return counts if self.separate else counts.sum(axis=0, keepdims=True)

    def join(self, earlier: Counts, later: Counts) -> Counts:
        cells = earlier.cells and later.cells and earlier.cells.join(later.cells, self.limit)
        return Counts(earlier.slots + later.slots, cells)

    def stack(self, tallies: Sequence[Counts]) -> Counts:
        cells = Cells.stacked([tally.cells for tally in tallies if tally.cells])[:_WATCHED]
        return Counts(self._pooled(np.concatenate([tally.slots for tally in tallies])), cells)

    def pack(self, tally: Counts) -> dict[str, Any]:
        return {"counts": tally.slots, **(tally.cells.packed() if tally.cells else {})}

    def unpack(self, arrays: Mapping[str, np.ndarray]) -> Counts:
        return Counts(arrays["counts"], Cells.unpacked(arrays) if "mean" in arrays else None)

    def fits(self, tally: Counts, trajectories: int, draws: int) -> bool:
        shape = (trajectories if self.separate else 1, self.slots)
        counts = tally.slots.shape == shape and tally.slots.dtype.kind == "if"[self.weighted]
        watched = min(trajectories, _WATCHED)
        return counts and (not tally.cells or tally.cells.fits(watched, draws, len(self._table)))

    def identity(self) -> dict[str, Any]:
        return {
            "kind of run": "histogram",
            "coordinates, bins and range": self.axes,
            "on_failure": "reject" if self.separate else "raise",
            **({"range": "wrapped round the period"} if self._turned else {}),
        }
