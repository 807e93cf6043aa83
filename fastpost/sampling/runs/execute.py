"""What every run does, from its checked keywords to its result."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TypeVar, cast

import numpy as np

from ...compiler.tracing.function import Function
from ...methods.base import traits
from ...methods.parse import parse
from ...support.errors import Interrupted, TrajectoryError, warn
from ..diagnostics.error_bars import mean_so_far
from ..diagnostics.start import bias_warnings, check_start
from ..engine.checkpoint import Checkpoint
from ..engine.executors import advance_to_end
from ..engine.progress import Bar
from ..engine.run import Run, foreseen
from ..engine.settings import Settings
from ..engine.sinks import Sink
from .outcome import Outcome
from .rock_stages import with_stages

R = TypeVar("R")


def execute(
    settings: Settings,
    sink_for: Callable[[Settings, Checkpoint], Sink],
    result_of: Callable[[Outcome], R],
    phi: Function | None = None,
) -> R:
    """Check the start, advance the trajectories, diagnose them, and build the result.

    Args:
        settings: The checked keywords.
        sink_for: Makes the sink. It is called once the seed and the checkpoint are known, since a
            histogram takes its range from a pilot, or from the run that it resumes.
        result_of: Builds this kind of run's result, and may add to the outcome's warnings.
        phi: The observable, if there is one.
    """
    with np.errstate(all="ignore"), open_checkpoint(settings) as checkpoint, foreseen(settings):
        doubts = check_start(settings, phi)
        warn(*doubts, *bias_warnings(settings))
        settings = resolve_seed_and_stages(settings, checkpoint)
        run = Run([settings], sink_for(settings, checkpoint))
        return complete([run], checkpoint, lambda: _diagnose_and_build(run, result_of, doubts))


def _diagnose_and_build(run: Run, result_of: Callable[[Outcome], R], doubts: list[str]) -> R | None:
    if not run.has_result:
        return None
    outcome = Outcome(run.plan, run.points[0], run.final_state())  # Raises if the run has failed.
    if run.plan.sink.stops:
        outcome.examine_ends()
    elif not doubts:
        outcome.examine_path(run)
    result = result_of(outcome)
    warn(*outcome.warnings)
    return result


def complete(
    runs: Sequence[Run], checkpoint: Checkpoint, result: Callable[[], R | None],
    goes_on: Callable[[], bool] = lambda: False, on_the_way: Callable[[], None] = lambda: None,
) -> R:  # fmt: skip
    """Resume the runs and take them to their end, with checkpoints and a progress bar.

    `result` gives what they have reached. After Ctrl-C that may be None. At the end, `goes_on` may
    move that end further. `on_the_way` is called whenever a run has moved on.
    """
    checkpoint.restore(runs)
    bar = Bar(runs[0].points[0].progress, "fastpost", mean_so_far)

    def watch() -> None:
        checkpoint.save_if_due(runs)
        bar.show(runs)
        on_the_way()

    try:
        try:
            advance_to_end(runs, watch)
            while goes_on():
                advance_to_end(runs, watch)
        finally:
            checkpoint.save(runs)
            bar.show(runs, last=True)
            bar.close()
        return cast(R, result())
    except KeyboardInterrupt:
        partial = None
        with contextlib.suppress(TrajectoryError):
            partial = result()
        share = sum(run.state.step for run in runs) / sum(run.plan.end for run in runs)
        saved = "; the same call resumes from the checkpoint" * (checkpoint.path is not None)
        raise Interrupted(f"interrupted after {share:.1%} of the steps{saved}", partial) from None


@contextlib.contextmanager
def open_checkpoint(settings: Settings) -> Iterator[Checkpoint]:
    checkpoint = Checkpoint(settings.checkpoint)
    try:
        checkpoint.open()
        yield checkpoint
    except Interrupted:
        raise
    except KeyboardInterrupt:
        raise Interrupted("interrupted before the first step") from None
    finally:
        checkpoint.close()


def resolve_seed_and_stages(
    settings: Settings, checkpoint: Checkpoint, number: int = 0
) -> Settings:
    """Decide the seed and psk-rock's stages, as they were before if the run is being resumed.

    `number` is that of these settings' point in a sweep.
    """
    settings = checkpoint.with_seed(settings)
    if not traits(settings.method).needs_stages:
        return settings
    topic = f"method of point {number}, from {settings.method}"
    chosen = checkpoint.recall(topic, lambda: str(with_stages(settings).method), parse)
    return replace(settings, method=chosen)
