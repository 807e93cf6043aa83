"""A run from start to end: checked, resumed, watched, saved, and turned into its result."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

from ..errors import Interrupted, TrajectoryError, warn
from ..model.methods import parse
from .checkpoint import Checkpoint
from .driver import Run, drive
from .outcome import Outcome
from .plan import plan_for
from .preflight import preflight
from .progress import Bar
from .settings import Settings
from .sinks import Sink
from .stiffness import needs_stages, with_stages

R = TypeVar("R")


@contextlib.contextmanager
def checkpointed(settings: Settings) -> Iterator[Checkpoint]:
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


def settled(settings: Settings, checkpoint: Checkpoint, number: int = 0) -> Settings:
    """With all that was left to the run decided, as it was if the run has begun before."""
    settings = checkpoint.seeded(settings)
    if not needs_stages(settings):
        return settings
    topic = f"method of point {number}, from {settings.method}"
    return replace(
        settings, method=parse(checkpoint.recall(topic, lambda: str(with_stages(settings).method)))
    )


def conduct(runs: Sequence[Run], checkpoint: Checkpoint, result: Callable[[], R | None]) -> R:
    """Take the runs to their end. `result` gives what they have reached, or None for nothing."""
    checkpoint.restore(runs)
    bar = Bar(runs[0].points[0].progress)

    def after_leg() -> None:
        checkpoint.save_if_due(runs)
        bar.show(runs)

    try:
        try:
            drive(runs, after_leg)
        finally:
            checkpoint.save(runs)
            bar.show(runs, last=True)
            bar.close()
        found = result()
        assert found is not None
        return found
    except KeyboardInterrupt:
        partial = None
        with contextlib.suppress(TrajectoryError):
            partial = result()
        share = sum(run.at.step for run in runs) / sum(run.plan.end for run in runs)
        saved = "; the same call resumes from the checkpoint" * (checkpoint.path is not None)
        raise Interrupted(f"interrupted after {share:.1%} of the steps{saved}", partial) from None


def execute(
    settings: Settings,
    sink_for: Callable[[Settings, Checkpoint], Sink],
    result_of: Callable[[Outcome], R],
) -> R:
    """Do one run, and warn of whatever may mislead in its result."""
    with checkpointed(settings) as checkpoint:
        for caution in preflight(settings):
            warn(caution)
        settings = settled(settings, checkpoint)
        run = Run(plan_for([settings], sink_for(settings, checkpoint)), [settings])

        def result() -> R | None:
            if not run.has_result:
                return None
            outcome = Outcome(run.plan, settings, run.closed())
            found = result_of(outcome)
            for caution in outcome.cautions:
                warn(caution)
            return found

        return conduct([run], checkpoint, result)
