"""What a search measures to a tolerance: the sink of its runs, and what their tallies say."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

from ...compiler.tracing.function import Function
from ...sampling.diagnostics.error_bars import Summary, summarise_sums
from ...sampling.diagnostics.unseen import Survey, survey
from ...sampling.engine.cells import Cells
from ...sampling.engine.settings import Settings
from ...sampling.runs.averages import sum_sink
from ...support.names import Names
from ..mixing import summary_of
from ..request import Request
from ..state import State
from ..tolerance import Tolerance
from .measurement import Measurement
from .tallied import Summaries, Tallied

_SURVEY_SHARE = 0.25  # A survey may take this share of the work of one run in the first round.


class Quantity(ABC):
    """`phi` is what trajectories are observed by, as a function of the unscaled coordinates."""

    quantile = 0.975  # The error of each value allows for noise up to this quantile.
    names: Names | None = None  # Those of its values.
    why_revised = ""  # For the journal, if it is ever `revised`.

    def __init__(self, phi: Function, shape: tuple[int, ...]) -> None:
        self.phi, self.shape = phi, shape

    def identity(self) -> dict[str, Any]:
        """What the call that resumes a checkpoint must share with this one, as JSON."""
        return {"shape of the observable": list(self.shape)}

    def first(self, request: Request) -> Request:
        """The request with which trajectories are taken to equilibrium."""
        return request

    def choices(self, state: State) -> dict[str, Any]:
        """What it must choose from a state in equilibrium, as JSON or arrays, for `adopt`."""
        return {}

    def adopt(self, choices: dict[str, Any]) -> None:  # noqa: B027
        """Measure as these say."""

    def revised(self, found: Measurement, tolerance: Tolerance) -> dict[str, Any] | None:
        """Other choices, if a round has shown that the present ones will not do."""
        return None

    def posed(self, request: Request) -> Request:
        """With the observable that the runs are to average, by the choices that it has adopted."""
        return request

    def restored(self, request: Request, choices: dict[str, Any]) -> Request:
        """The same from the user's request and a checkpoint's choices."""
        self.adopt(choices)
        return self.posed(request)

    def tolerance(self, asked: Tolerance) -> Tolerance:
        """That which a measurement must meet, by those choices."""
        return asked

    def glimpse(self, state: State) -> dict[str, Any]:
        """What its last window shows of the `mean`, `stderr` and `sd`, with no bias known."""
        return {}

    @abstractmethod
    def sink(self, settings: Settings, every: int) -> Any: ...

    @abstractmethod
    def summaries(self, sinks: Sequence[Any], tallies: Sequence[Any], finest: int) -> Summaries:
        """Of each run: the best one, and that without control variates. One has the `finest` h."""

    def cells(self, sink: Any, tally: Any) -> Cells | None:
        """Those of its values along each trajectory, if it keeps any."""
        return None

    def survey(self, settings: Settings, sink: Any, found: Summary) -> Survey | None:
        """What a run from the points `settings.x0` may miss, if that can be told."""
        return None

    def judged(self, tallied: Tallied, judge: Callable[[Tallied], Measurement]) -> Measurement:
        """Its values and their errors, given a function that finds those of what was tallied."""
        return judge(tallied)

    def reported_sd(self, found: Measurement) -> Any:
        return found.sd

    def reported_state(self, state: State) -> State | None:
        """That whose tuning the result holds, if any."""
        return state


class Mean(Quantity):
    """The average of an observable."""

    def __init__(self, phi: Function) -> None:
        super().__init__(phi, phi.shape)
        self.names = phi.value_names

    def glimpse(self, state: State) -> dict[str, Any]:
        observed = state.observed
        assert observed is not None
        stderr = summary_of(observed.residuals).stderr
        return {"mean": observed.mean, "stderr": stderr, "sd": observed.sd}

    def sink(self, settings: Settings, every: int) -> Any:
        return sum_sink(settings, settings.problem.of_unscaled(self.phi), every=every)

    def summaries(self, sinks: Sequence[Any], tallies: Sequence[Any], finest: int) -> Summaries:
        return [*map(summarise_sums, sinks, tallies)]

    def cells(self, sink: Any, tally: Cells) -> Cells:
        return sink.plain(tally)

    def survey(self, settings: Settings, sink: Any, found: Summary) -> Survey | None:
        return survey(settings, sink, settings.x0, found, share=_SURVEY_SHARE)
