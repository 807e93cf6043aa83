"""The sinks that remember each trajectory's past: for time correlations, and for first passages."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ...compiler.simd.compiler import Stage
from ...compiler.tracing.function import Caller, Function, Lanes
from ...model.potential import Potential
from ...support.seeds import Seed, generator
from ..kernels import crossing, lags
from .cells import Cells
from .sinks import Buffers, DrawRange, Sink, SumSink, cell_buffer

_ORIGINS = 32  # In the time of the longest lag. More would cost more than they lower the noise.
_CELL_NUMBERS = 2**19  # All cells together have about this many, if there are 16 or more in each.
_CROSSING_STREAM = 32  # Of the seed, for the random numbers of the Brownian bridges.


class LagSink(SumSink):
    """Cells of an observable less its `centre`, and of its products at `lags` lags from 0 on."""

    def __init__(
        self, observable: Function, trajectories: int, every: int, count: int, centre: np.ndarray
    ) -> None:
        super().__init__(observable, trajectories, every=every)
        self.lags, self.centre, self.stride = count, centre, max(1, count // _ORIGINS)
        self.size, self.memory = (
            lags.cell_size(observable.size, count),
            observable.size * (count + 1),
        )
        self.limit = int(np.clip(_CELL_NUMBERS // (trajectories * self.size), 16, 256))
        self.doubles_per_trajectory = 10 * self.limit * self.size

    def first_memory(self, trajectories: int) -> np.ndarray:
        return np.pad(self.centre, (0, self.memory - len(self.centre)))

    def stage(self, V: Potential, lanes: Lanes) -> Stage:
        phi = self.observable
        shapes = lanes.width, phi.dim, phi.size
        build = partial(lags.lags_kernel, *shapes)
        return Caller(f"lags {shapes}", build, {"value": phi}, V.params, lanes).stage(phi.label)

    def buffers(self, draws: DrawRange, blocks: int, width: int) -> Buffers:
        cells, out = cell_buffer(draws, self.limit, blocks, self.size, width)
        own = cells.power, cells.position, draws.first, self.lags, self.stride
        return Buffers(lags.LagSettings(*own), out)

    def plain(self, cells: Cells) -> Cells:
        return cells.of_values(slice(self.observable.size))

    def fits(self, tally: Cells, trajectories: int, draws: int) -> bool:
        return tally.fits(trajectories, draws, self.size)

    def identity(self) -> dict[str, Any]:
        return super().identity() | {"kind of run": "correlation", "number of lags": self.lags}


class CrossingSink(Sink):
    """Stops each trajectory where the `observable` first reaches 0. It has no tally.

    `with_spread` gives the observable, and the variance that a unit of time adds to it.
    """

    raw = stops = True
    memory = crossing.MEMORY

    def __init__(self, observable: Function, with_spread: Function, seed: Seed) -> None:
        self.observable, self._applied, self._seed = observable, with_spread, seed

    @property
    def applied(self) -> Function:
        return self._applied

    def first_memory(self, trajectories: int) -> np.ndarray:
        memory = np.zeros((trajectories, self.memory))
        rng = generator(self._seed, _CROSSING_STREAM)
        memory[:, crossing.ALLOWANCE] = -np.log1p(-rng.random(trajectories))
        memory[:, crossing.CROSSED_AT] = np.inf
        return memory

    def steps_in(self, rows: np.ndarray) -> np.ndarray:
        """Those after which each trajectory crossed, with their fraction; or inf."""
        return rows[:, crossing.CROSSED_AT - self.memory]

    def usual_steps(self, rows: np.ndarray, steps: int) -> int:
        """The mean number that a trajectory has taken, in a run that has come so far."""
        return int(np.minimum(self.steps_in(rows), steps).mean())

    def stage(self, V: Potential, lanes: Lanes) -> Stage:
        shapes, functions = (lanes.width, V.dim), {"value": self.applied}
        build = partial(crossing.crossing_kernel, *shapes)
        return Caller(f"crossing {shapes}", build, functions, V.params, lanes).stage("the passage")

    def buffers(self, draws: DrawRange, blocks: int, width: int) -> Buffers:
        return Buffers(None, np.zeros((blocks, 1)))

    def tally(self, buffers: Buffers, draws: DrawRange, trajectories: int, kept: int) -> None:
        return None

    def join(self, earlier: None, later: None) -> None:
        return None

    def stack(self, tallies: Sequence[None]) -> None:
        return None

    def pack(self, tally: None) -> dict[str, Any]:
        return {}

    def unpack(self, arrays: Mapping[str, np.ndarray]) -> None:
        return None

    def fits(self, tally: None, trajectories: int, draws: int) -> bool:
        return tally is None

    def identity(self) -> dict[str, Any]:
        return {"kind of run": "first_passage"}
