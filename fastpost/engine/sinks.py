"""Where a run's draws go: into sums, a path, or the counts of a histogram.

A *draw* is a postprocessed point that is observed. A *sink* gives a chunk the stage that observes
and the memory that it writes to. From that it makes a *tally*: all that is kept of those draws.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..kernels import observe
from ..model.potential import Potential
from ..simd import cache
from ..simd.blocks import aligned, from_blocks
from ..simd.compiler import Stage
from ..tracing.function import Function, Lanes
from .cells import Cells, cell_sizes, power_for


@dataclass(frozen=True)
class DrawRange:
    """Each trajectory has `segments` lanes, which take `count` draws each, from draw `first` on."""

    first: int
    count: int
    segments: int = 1


class Sink(ABC):
    """`every` is the distance between draws, in steps. With `last_only`, there is just one."""

    every = 1
    raw = False  # Take X in place of X̄.
    last_only = False
    doubles_per_trajectory = 0
    observable: Function | None = None

    @property
    def applied(self) -> Function | None:
        """The function that its stage applies to each point."""
        return self.observable

    @abstractmethod
    def stage(self, V: Potential, lanes: Lanes) -> Stage: ...

    @abstractmethod
    def buffers(self, draws: DrawRange, blocks: int, width: int) -> tuple[Any, np.ndarray]:
        """The stage's settings, and its zeroed output, with a first axis for the blocks."""

    @abstractmethod
    def tally(self, out: np.ndarray, draws: DrawRange, trajectories: int, kept: int) -> Any:
        """The tally of each trajectory's first `kept` segments."""

    @abstractmethod
    def join(self, earlier: Any, later: Any) -> Any:
        """Two tallies, one after the other. `earlier` stays valid."""

    @abstractmethod
    def stack(self, tallies: Sequence[Any]) -> Any:
        """Tallies of the same draws, from consecutive sets of trajectories."""

    @abstractmethod
    def pack(self, tally: Any) -> dict[str, Any]:
        """A tally as named arrays, for a checkpoint."""

    @abstractmethod
    def unpack(self, arrays: Mapping[str, np.ndarray]) -> Any: ...

    @abstractmethod
    def identity(self) -> dict[str, Any]:
        """What a checkpoint's run must share with this one."""

    def empty(self, trajectories: int) -> Any:
        return None

    def max_draws(self, lanes: int) -> int:
        return 2**62


class SumSink(Sink):
    """Averages of an observable. Cells double in length as the run grows, so memory is flat."""

    observable: Function

    def __init__(
        self, observable: Function, trajectories: int, points: int = 1, last_only: bool = False
    ) -> None:
        self.observable, self.last_only = observable, last_only
        share = 2**15 // (trajectories * points * max(1, observable.size // 16))
        self.limit = 1 if last_only else min(1024, max(share, 256 // trajectories, 16))
        self.doubles_per_trajectory = 10 * self.limit * observable.size

    def stage(self, V: Potential, lanes: Lanes) -> Stage:
        phi, key = self.observable, f"sums {lanes} {self.observable.key(V.params, lanes)}"
        return cache.stage(key, phi.label, lambda: observe.sums_kernel(phi, V.params, lanes))

    def _power(self, draws: DrawRange) -> int:
        if draws.segments == 1:
            return power_for(draws.first + draws.count, self.limit)
        # All lanes must meet the ends of their cells together, however many of them are kept.
        common = (draws.count & -draws.count).bit_length() - 1
        return min(common, power_for(draws.first + draws.count, self.limit))

    def buffers(self, draws: DrawRange, blocks: int, width: int) -> tuple[Any, np.ndarray]:
        power = self._power(draws)
        position = draws.first & ((1 << power) - 1)
        cells = ((position + draws.count - 1) >> power) + 1
        out = aligned(blocks, cells, 3, self.observable.size, width)
        return observe.SumSettings(power, position), out

    def tally(self, out: np.ndarray, draws: DrawRange, trajectories: int, kept: int) -> Cells:
        starts, counts = cell_sizes(draws.first, draws.first + draws.count, self._power(draws))
        lanes = from_blocks(out, trajectories * draws.segments)
        pieces = lanes.reshape(trajectories, draws.segments, -1)[:, :kept]
        pieces = pieces.reshape(trajectories, kept * len(counts), 3, -1)
        if kept > 1:
            starts = (starts + draws.count * np.arange(kept)[:, None]).ravel()
            counts = np.tile(counts, kept)
        with np.errstate(all="ignore"):
            offset = pieces[:, :, 1] / counts[:, None]
            squares = np.maximum(pieces[:, :, 2] - offset * pieces[:, :, 1], 0.0)
            mean = pieces[:, :, 0] + offset
        power = power_for(draws.first + kept * draws.count, self.limit)
        return Cells.of_pieces(starts, counts, mean, squares, power)

    def join(self, earlier: Cells, later: Cells) -> Cells:
        return earlier.join(later, self.limit)

    def stack(self, tallies: Sequence[Cells]) -> Cells:
        mean, squares = ([getattr(t, name) for t in tallies] for name in ("mean", "squares"))
        return replace(tallies[0], mean=np.concatenate(mean), squares=np.concatenate(squares))

    def pack(self, tally: Cells) -> dict[str, Any]:
        return {
            "draws": tally.last,
            "power": tally.power,
            "mean": tally.mean,
            "squares": tally.squares,
        }

    def unpack(self, arrays: Mapping[str, np.ndarray]) -> Cells:
        return Cells(
            0, int(arrays["draws"]), int(arrays["power"]), arrays["mean"], arrays["squares"]
        )

    def identity(self) -> dict[str, Any]:
        kind = "ensemble_average" if self.last_only else "time_average"
        return {"kind of run": kind, "shape of the observable": list(self.observable.shape)}


@dataclass(frozen=True, eq=False)
class Draws:
    """`count` draws at the front of `x` [trajectory, draw, i], which may have room for more."""

    x: np.ndarray
    count: int

    @property
    def path(self) -> np.ndarray:
        return self.x[:, : self.count]


class PathSink(Sink):
    """Keeps every point that it is given."""

    def __init__(self, dim: int, steps: int, every: int, raw: bool = False) -> None:
        self.dim, self.draws, self.every, self.raw = dim, steps // every + 1, every, raw

    def stage(self, V: Potential, lanes: Lanes) -> Stage:
        width = lanes.width
        return cache.stage(f"path {width}", "the sampler", lambda: observe.path_kernel(width))

    def empty(self, trajectories: int) -> Draws:
        return Draws(np.empty((trajectories, self.draws, self.dim)), 0)

    def max_draws(self, lanes: int) -> int:
        return max(2, 2**22 // (lanes * self.dim))

    def buffers(self, draws: DrawRange, blocks: int, width: int) -> tuple[Any, np.ndarray]:
        return observe.PathSettings(draws.count), np.zeros((blocks, width, draws.count, self.dim))

    def tally(self, out: np.ndarray, draws: DrawRange, trajectories: int, kept: int) -> Draws:
        lanes = out.reshape(-1, draws.count, self.dim)[: trajectories * draws.segments]
        count = kept * draws.count
        return Draws(lanes.reshape(trajectories, -1, self.dim)[:, :count], count)

    def join(self, earlier: Draws, later: Draws) -> Draws:
        count = earlier.count + later.count
        if count > earlier.x.shape[1]:
            return Draws(np.concatenate((earlier.x, later.x), axis=1), count)
        earlier.x[:, earlier.count : count] = later.x
        return Draws(earlier.x, count)

    def stack(self, tallies: Sequence[Draws]) -> Draws:
        return Draws(np.concatenate([tally.x for tally in tallies]), tallies[0].count)

    def pack(self, tally: Draws) -> dict[str, Any]:
        return {"path": tally.path}

    def unpack(self, arrays: Mapping[str, np.ndarray]) -> Draws:
        path = arrays["path"]
        return self.join(self.empty(len(path)), Draws(path, path.shape[1]))

    def identity(self) -> dict[str, Any]:
        return {"kind of run": "sample", "every": self.every, "postprocess": not self.raw}


class CountSink(Sink):
    """A histogram. Its tally is [trajectory, slot] if trajectories may be rejected, else [1, slot].

    Each of `axes` is a coordinate, its number of bins, and the low and high end of its range.
    Points are counted after the function `change`, if there is one.
    """

    def __init__(
        self, axes: list[list[float]], separate: bool, change: Function | None = None
    ) -> None:
        self.axes, self.separate, self.change = axes, separate, change
        self.slots = 1 + math.prod(int(axis[1]) for axis in axes)
        self.doubles_per_trajectory = 3 * self.slots if separate else self.slots // 4

    @property
    def applied(self) -> Function | None:
        return self.change

    def stage(self, V: Potential, lanes: Lanes) -> Stage:
        change, params = self.change, V.params
        key = f"counts {lanes.width} {change and change.key(params, lanes)}"
        return cache.stage(
            key, "the histogram", lambda: observe.counts_kernel(change, params, lanes)
        )

    def buffers(self, draws: DrawRange, blocks: int, width: int) -> tuple[Any, np.ndarray]:
        separate = self.separate or draws.segments > 1
        table = np.array(self.axes, float)
        settings = observe.CountSettings(self.slots * separate, len(table), table)
        return settings, np.zeros((blocks, width if separate else 1, self.slots), dtype=np.int64)

    def tally(self, out: np.ndarray, draws: DrawRange, trajectories: int, kept: int) -> np.ndarray:
        counts = out.reshape(-1, self.slots)
        if self.separate or draws.segments > 1:
            lanes = counts[: trajectories * draws.segments].reshape(trajectories, -1, self.slots)
            counts = lanes[:, :kept].sum(axis=1)
        return self.stack([counts])

    def join(self, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        return earlier + later

    def stack(self, tallies: Sequence[np.ndarray]) -> np.ndarray:
        counts = np.concatenate(tallies)
        return counts if self.separate else counts.sum(axis=0, keepdims=True)

    def pack(self, tally: np.ndarray) -> dict[str, Any]:
        return {"counts": tally}

    def unpack(self, arrays: Mapping[str, np.ndarray]) -> np.ndarray:
        return arrays["counts"]

    def identity(self) -> dict[str, Any]:
        return {
            "kind of run": "histogram",
            "coordinates, bins and range": self.axes,
            "on_failure": "reject" if self.separate else "raise",
        }
