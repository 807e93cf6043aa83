"""What a search measures to a tolerance: the sink of its runs, and what their tallies say."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from ..compiler.tracing.function import Function
from ..sampling.diagnostics.error_bars import Summary, summarise_sums
from ..sampling.engine.cells import Cells
from ..sampling.engine.settings import Settings
from ..sampling.runs.averages import sum_sink
from .tuner import Tuner

FINEST = 2  # The place of the run with the smallest step size, among those that are summarised.


class Quantity(ABC):
    """`phi` is what trajectories are observed by, as a function of the unbounded coordinates."""

    quantile = 0.975  # Of the noise, that the error of each value allows for.

    def __init__(self, phi: Function, shape: tuple[int, ...]) -> None:
        self.phi, self.shape = phi, shape

    def prepare(self, tuner: Tuner) -> None:  # noqa: B027
        """It is called once trajectories have mixed."""

    @abstractmethod
    def sink(self, settings: Settings, every: int) -> Any: ...

    @abstractmethod
    def summaries(
        self, sinks: Sequence[Any], tallies: Sequence[Any]
    ) -> list[tuple[Summary, Summary]]:
        """Of each run: the best one, and that without control variates."""

    def cells(self, sink: Any, tally: Any) -> Cells | None:
        """Those of its values along each trajectory, if it keeps any."""
        return None


class Mean(Quantity):
    """The average of an observable."""

    def __init__(self, phi: Function) -> None:
        super().__init__(phi, phi.shape)

    def sink(self, settings: Settings, every: int) -> Any:
        return sum_sink(settings, settings.problem.mobile(self.phi), every=every)

    def summaries(
        self, sinks: Sequence[Any], tallies: Sequence[Any]
    ) -> list[tuple[Summary, Summary]]:
        return [*map(summarise_sums, sinks, tallies)]

    def cells(self, sink: Any, tally: Cells) -> Cells:
        return sink.plain(tally)
