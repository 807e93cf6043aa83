"""The only part of a search that reads the clock. It can stop the work, but changes no choice."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

from ...support import checks, clock
from ..request import GiveUp
from ..tolerance import Tolerance
from .measurement import Longer, Measurement

_DEFAULT_SECONDS = 3600.0  # A call that is left alone should end within a working hour.
_HOPELESS = 4 * _DEFAULT_SECONDS  # A forecast is rough, so only one this long ends the work.
_FORECAST_AFTER = 2.0  # Runs of fewer seconds give no forecast, since fixed costs would mislead.
_OBSTACLE_AFTER = 20.0  # It gives up if a known obstacle is still there after this many seconds.


class OutOfTime(GiveUp):
    """No other way of reaching the goal may be tried."""


class Deadline:
    """Compilation is not counted. If `max_seconds` was given, it uses all of that if need be.

    `spent` is the time that the present runs have taken.
    """

    def __init__(self, max_seconds: Any) -> None:
        self.was_given, self.seconds = max_seconds is not None, max_seconds or _DEFAULT_SECONDS
        if self.was_given and max_seconds != math.inf:
            self.seconds = checks.real("max_seconds", max_seconds, above=0)
        self._began, self.spent = clock.now(), 0.0

    @property
    def left(self) -> float:
        return self.seconds - (clock.now() - self._began)

    def check(self) -> None:
        if self.left < 0:
            raise OutOfTime(f"it ran out of time, at max_seconds={self.seconds:g}")

    @contextlib.contextmanager
    def measuring(self) -> Iterator[None]:
        """The forecast rests on the time within this, which leaves out the tuning of rivals."""
        began = clock.now()
        yield
        self.spent += clock.now() - began

    def give_up_if_hopeless(
        self, verdict: Longer, found: Measurement, tolerance: Tolerance
    ) -> None:
        spent = self.spent
        if self.was_given or spent < _FORECAST_AFTER:
            return
        if spent * verdict.growth > _HOPELESS:
            raise GiveUp(
                f"it would take about {spent * verdict.growth / 3600:.2g} hours; give a larger "
                "tolerance, or max_seconds to go on regardless"
            )
        if spent > _OBSTACLE_AFTER and verdict.obstacle:
            raise GiveUp("or give max_seconds to wait longer")
        if (
            spent > _OBSTACLE_AFTER
            and (tolerance.only_relative & (abs(found.mean) < found.error)).any()
        ):
            raise GiveUp("the mean cannot be told from 0, where rtol is never met; give tol")
