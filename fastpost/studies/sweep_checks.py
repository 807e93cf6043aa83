"""Chooses which points of a sweep are checked, so that checks stay a small part of its time."""

from collections.abc import Sequence
from typing import TypeVar

from ..diagnostics.start import check_start, order_warnings
from ..engine.run import Run
from ..engine.settings import Settings
from ..runs.outcome import Outcome
from ..tracing.function import Differs, Function

T = TypeVar("T")
_EXAMINED, _GLANCED = 5, 512  # Points whose paths are checked with a pilot, and without.


def _spread(items: Sequence[T], most: int) -> list[T]:
    """Up to so many, with the first and the last."""
    chosen = {k * (len(items) - 1) // (most - 1) for k in range(most)} if items else ()
    return [items[k] for k in sorted(chosen)]


def check_starts(
    points: Sequence[Settings], phi: Function, varying: tuple[str, ...]
) -> list[list[str]]:
    """Each point's warnings. Points that alone cannot start fail in their first step."""
    errors = []

    def check(point: Settings) -> list[str]:
        try:
            return check_start(point, phi, varying) + order_warnings(point)
        except Differs:
            raise
        except ValueError as error:
            errors.append(error)
            return []

    found = [*map(check, _spread(points, 3))]
    if len(errors) == len(found):
        raise errors[0]
    if any(found) and len(points) <= _GLANCED:
        return [*map(check, points)]
    return [next(filter(None, found), [])] * len(points)


def examine_paths(points: list[tuple[Run, Outcome]]) -> None:
    """A few with care, and each potential at a glance. If any is in doubt, then all."""
    potentials = {id(point[1].settings.problem.given): point for point in points}
    shares = dict.fromkeys(_spread([*potentials.values()], _GLANCED), 0.0)
    shares |= dict.fromkeys(_spread(points, _EXAMINED), 1 / _EXAMINED)
    doubts = [outcome.examine_path(run, share) for (run, outcome), share in shares.items()]
    for run, outcome in points if any(doubts) else ():
        if (run, outcome) not in shares:
            outcome.examine_path(run, 1 / _EXAMINED)
