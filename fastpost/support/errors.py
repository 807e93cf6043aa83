"""What a run can raise or warn of."""

from __future__ import annotations

import contextlib
import sys
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

_PACKAGE = str(Path(__file__).parents[1])


class AccuracyWarning(UserWarning):
    """A number may mislead. The message says why, and what to change."""


class TrajectoryError(RuntimeError):
    """A trajectory could not go on.

    Args:
        message: What happened, and what to change. The other arguments become attributes.
        trajectory: The trajectory's index.
        step: How many steps it had completed, burn-in included.
        position: Its last good position. For "observable", the point where that was not finite.
        reason: "diverged", "newton", "radius" or "observable".
    """

    def __init__(
        self, message: str, trajectory: int, step: int, position: np.ndarray, reason: str
    ) -> None:
        super().__init__(message)
        self.trajectory, self.step, self.position, self.reason = trajectory, step, position, reason

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.trajectory, self.step, self.position, self.reason)


class Interrupted(KeyboardInterrupt):
    """Ctrl-C ended a run.

    Args:
        message: How far the run had come.
        partial: Becomes the attribute `partial`: the result so far, or None during the burn-in.
    """

    def __init__(self, message: str = "", partial: Any = None) -> None:
        super().__init__(message)
        self.partial = partial


def warn(*messages: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn at the first line outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, category, stacklevel=level)


class _Thread(threading.local):
    quiet = False


_thread = _Thread()


class _WhileQuiet(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _thread.quiet


class _AnyWhileQuiet(Warning, metaclass=_WhileQuiet):
    """As a filter's category, it matches all warnings within `quietly`, and none outside."""


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """For our own calls of others' code, at points that the user never asked for.

    `catch_warnings` would silence all threads, and for good if two of them overlapped.
    """
    if not warnings.filters or warnings.filters[0][2] is not _AnyWhileQuiet:
        warnings.simplefilter("ignore", _AnyWhileQuiet)
    before, _thread.quiet = _thread.quiet, True
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _thread.quiet = before
