"""Chooses which points of a sweep are checked, so that checks stay a small part of its time."""

from collections.abc import Sequence

from ..compiler.tracing.function import Differs, Function
from ..sampling.diagnostics.start import bias_warnings, check_start
from ..sampling.engine.run import Run
from ..sampling.engine.settings import Settings
from ..sampling.runs.averages import average_of
from ..sampling.runs.outcome import Outcome
from ..support.integers import spread

_EXAMINED, _GLANCED = 5, 512  # Points whose paths are checked with a pilot, and without.


def check_starts(
    points: Sequence[Settings], phi: Function, varying: tuple[str, ...]
) -> list[list[str]]:
    """Each point's warnings. Points that alone cannot start fail in their first step."""
    errors = []

    def check(point: Settings) -> list[str]:
        try:
            return check_start(point, phi, varying) + bias_warnings(point)
        except Differs:
            raise
        except ValueError as error:
            errors.append(error)
            return []

    found = [check(points[k]) for k in spread(len(points), 3)]
    if len(errors) == len(found):
        raise errors[0]
    if any(found) and len(points) <= _GLANCED:
        return [*map(check, points)]
    return [next(filter(None, found), [])] * len(points)


def _is_in_doubt(run: Run, outcome: Outcome, share: float) -> bool:
    if outcome.examine_path(run, share):
        return True
    if outcome.examination:  # It remembers what it finds of the average, for when that is built.
        warnings = [*outcome.warnings]
        average_of(outcome)
        outcome.warnings = warnings
    return bool(outcome.examination and outcome.examination.has_warned)


def examine_paths(points: list[tuple[Run, Outcome]]) -> None:
    """A few with care, and each potential at a glance. If any is in doubt, then all."""
    distinct = [*{id(point[1].settings.problem.given): point for point in points}.values()]
    h = max((outcome.settings.h for _, outcome in points), default=0.0)
    coarsest = [point for point in points if point[1].settings.h == h]
    shares = {distinct[k]: 0.0 for k in spread(len(distinct), _GLANCED)}
    shares |= {points[k]: 1 / _EXAMINED for k in spread(len(points), _EXAMINED)}
    shares |= {coarsest[k]: 1 / _EXAMINED for k in spread(len(coarsest), 2)}
    found = {point for point, share in shares.items() if _is_in_doubt(*point, share)}
    doubts = found or any(outcome.has_diverged for _, outcome in points)
    for run, outcome in points:
        if doubts and not shares.get((run, outcome)) and (run, outcome) not in found:
            outcome.examine_path(run, 1 / _EXAMINED)
        elif (run, outcome) not in shares:
            outcome.examine_ends()
