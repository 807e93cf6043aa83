"""Where a run's draws go: into sums, a path, or the counts of a histogram (counts.py).

A *draw* is a postprocessed point that is observed. A *sink* gives a chunk the stage that observes
and the memory that it writes to. From that it makes a *tally*: all that is kept of those draws.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...compiler.simd import cache
from ...compiler.simd.blocks import aligned, from_blocks
from ...compiler.simd.compiler import Stage
from ...compiler.tracing.function import Caller, Function, Lanes
from ...model.potential import Potential
from ...model.transforms.weights import Weighted
from ...support.integers import arange
from ..kernels import observe
from .cells import Cells, cell_sizes, power_for


@dataclass(frozen=True)
class DrawRange:
    """Each trajectory has `segments` lanes, which take `count` draws each, from draw `first` on."""

    first: int
    count: int
    segments: int = 1


@dataclass(frozen=True)
class Buffers:
    """A stage's settings for one chunk, and its zeroed output, with a first axis for the blocks."""

    settings: Any
    out: np.ndarray


class Sink(ABC):
    """`every` is the distance between draws, in steps. With `last_only`, there is just one."""

    every = 1
    raw = False  # Take X in place of X̄.
    last_only = False
    stops = False  # Whether it ends each trajectory by itself, in or out of equilibrium.
    memory = 0  # The numbers that it keeps with each trajectory's state, at the end of its block.
    doubles_per_trajectory = 0
    observable: Function | None = None

    @property
    def applied(self) -> Function | None:
        """The function that its stage applies to each point."""
        return self.observable

    @abstractmethod
    def stage(self, V: Potential, lanes: Lanes) -> Stage: ...

    @abstractmethod
    def buffers(self, draws: DrawRange, blocks: int, width: int) -> Buffers: ...

    @abstractmethod
    def tally(self, buffers: Buffers, draws: DrawRange, trajectories: int, kept: int) -> Any:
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
    def fits(self, tally: Any, trajectories: int, draws: int) -> bool:
        """Whether a tally that was unpacked has the form that so many draws give it."""

    @abstractmethod
    def identity(self) -> dict[str, Any]:
        """What a checkpoint's run must share with this one."""

    def empty(self, trajectories: int) -> Any:
        return None

    def first_memory(self, trajectories: int) -> np.ndarray | float:
        return 0.0

    def max_draws(self, lanes: int) -> int:
        return 2**62


def _cell_power(draws: DrawRange, limit: int) -> int:
    if draws.segments == 1:
        return power_for(draws.first + draws.count, limit)
    # All lanes must meet the ends of their cells together, however many of them are kept.
    common = (draws.count & -draws.count).bit_length() - 1
    return min(common, power_for(draws.first + draws.count, limit))


def cell_buffer(
    draws: DrawRange, limit: int, blocks: int, size: int, width: int
) -> tuple[observe.SumSettings, np.ndarray]:
    power = _cell_power(draws, limit)
    position = draws.first & ((1 << power) - 1)
    cells = ((position + draws.count - 1) >> power) + 1
    return observe.SumSettings(power, position), aligned(blocks, cells, 3, size, width)


def cells_in(out: np.ndarray, draws: DrawRange, limit: int, trajectories: int, kept: int) -> Cells:
    starts, counts = cell_sizes(draws.first, draws.first + draws.count, _cell_power(draws, limit))
    lanes = from_blocks(out, trajectories * draws.segments)
    pieces = lanes.reshape(trajectories, draws.segments, -1)[:, :kept]
    pieces = pieces.reshape(trajectories, kept * len(counts), 3, -1)
    if kept > 1:
        starts = (starts + draws.count * arange(kept)[:, None]).ravel()
        counts = np.tile(counts, kept)
    with np.errstate(all="ignore"):
        offset = pieces[:, :, 1] / counts[:, None]
        squares = np.maximum(pieces[:, :, 2] - offset * pieces[:, :, 1], 0.0)
        mean = pieces[:, :, 0] + offset
    power = power_for(draws.first + kept * draws.count, limit)
    return Cells.of_pieces(starts, counts, mean, squares, power)


class SumSink(Sink):
    """Averages of an observable. Cells double in length as the run grows, so memory is flat.

    Under an umbrella, the cells are those of the function `weighted`. With control variates they
    are those of `corrected`: the observable with them, and then all that there would be without.
    `control` is their digest, and `unseen` the least share of the plain variance that they leave.
    """

    observable: Function

    def __init__(
        self, observable: Function, trajectories: int, points: int = 1, last_only: bool = False,
        every: int = 1, corrected: Function | None = None, control: str | None = None,
        unseen: np.ndarray | float = 0.0, weighted: Weighted | None = None,
    ) -> None:  # fmt: skip
        self.observable, self.last_only, self.every = observable, last_only, every
        self.weighted = weighted
        self.corrected, self.control, self.unseen = corrected, control, unseen
        share = 2**15 // (trajectories * points * max(1, observable.size // 16))
        self.limit = 1 if last_only else min(1024, max(share, 256 // trajectories, 16))
        self.doubles_per_trajectory = 10 * self.limit * self.applied.size

    @property
    def applied(self) -> Function:
        return self.corrected or self.weighted or self.observable

    def plain(self, cells: Cells) -> Cells:
        """Those of the observable without control variates, and without weights."""
        return cells.of_values(slice(-self.observable.size, None))

    def best(self, cells: Cells) -> Cells:
        """Those of the observable with control variates, if there are any."""
        return cells.of_values(slice(self.observable.size))

    def stage(self, V: Potential, lanes: Lanes) -> Stage:
        phi = self.applied
        shapes = lanes.width, phi.dim, phi.size
        build = partial(observe.sums_kernel, *shapes)
        return Caller(f"sums {shapes}", build, {"value": phi}, V.params, lanes).stage(phi.label)

    def buffers(self, draws: DrawRange, blocks: int, width: int) -> Buffers:
        settings, out = cell_buffer(draws, self.limit, blocks, self.applied.size, width)
        return Buffers(settings, out)

    def tally(self, buffers: Buffers, draws: DrawRange, trajectories: int, kept: int) -> Cells:
        return cells_in(buffers.out, draws, self.limit, trajectories, kept)

    def join(self, earlier: Cells, later: Cells) -> Cells:
        return earlier.join(later, self.limit)

    def stack(self, tallies: Sequence[Cells]) -> Cells:
        return Cells.stacked(tallies)

    def pack(self, tally: Cells) -> dict[str, Any]:
        return tally.packed()

    def unpack(self, arrays: Mapping[str, np.ndarray]) -> Cells:
        return Cells.unpacked(arrays)

    def fits(self, tally: Cells, trajectories: int, draws: int) -> bool:
        return tally.fits(trajectories, draws, self.applied.size)

    def identity(self) -> dict[str, Any]:
        kind = "ensemble_average" if self.last_only else "time_average"
        return {
            "kind of run": kind,
            "shape of the observable": list(self.observable.shape),
            "every": None if self.every == 1 else self.every,
            "control": self.control,
            "list of temperatures": (self.weighted and self.weighted.temperatures) or None,
        }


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

    def buffers(self, draws: DrawRange, blocks: int, width: int) -> Buffers:
        out = np.zeros((blocks, width, draws.count, self.dim))
        return Buffers(observe.PathSettings(draws.count), out)

    def tally(self, buffers: Buffers, draws: DrawRange, trajectories: int, kept: int) -> Draws:
        lanes = buffers.out.reshape(-1, draws.count, self.dim)[: trajectories * draws.segments]
        count = kept * draws.count
        return Draws(lanes.reshape(trajectories, -1, self.dim)[:, :count], count)

    def join(self, earlier: Draws, later: Draws) -> Draws:
        count = earlier.count + later.count
        if count > earlier.x.shape[1]:
            return Draws(np.concatenate((earlier.path, later.path), axis=1), count)
        earlier.x[:, earlier.count : count] = later.x
        return Draws(earlier.x, count)

    def stack(self, tallies: Sequence[Draws]) -> Draws:
        return Draws(np.concatenate([tally.x for tally in tallies]), tallies[0].count)

    def pack(self, tally: Draws) -> dict[str, Any]:
        return {"path": tally.path}

    def unpack(self, arrays: Mapping[str, np.ndarray]) -> Draws:
        path = arrays["path"]
        path = path.reshape(*path.shape[:2], self.dim)
        return self.join(self.empty(len(path)), Draws(path, path.shape[1]))

    def fits(self, tally: Draws, trajectories: int, draws: int) -> bool:
        return tally.path.shape[:2] == (trajectories, draws)

    def identity(self) -> dict[str, Any]:
        return {"kind of run": "sample", "every": self.every, "postprocess": not self.raw}
