"""A clock that stands still during compilation, and a way to stop work between its pieces.

Each thread has its own.
"""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator


class Stopped(BaseException):
    """The work is no longer wanted. Like Ctrl-C, it passes handlers of a user's errors."""


class _Thread(threading.local):
    paused = False
    lost = 0.0
    watcher: Callable[[], None] | None = None


_thread = _Thread()


def now() -> float:
    return time.perf_counter() - _thread.lost


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Time that `now` leaves out, and in which nothing is stopped."""
    before, began, _thread.paused = _thread.paused, now(), True
    try:
        yield
    finally:
        _thread.paused, _thread.lost = before, time.perf_counter() - began


@contextlib.contextmanager
def watched(watcher: Callable[[], None] | None) -> Iterator[None]:
    """Within this, `tick` calls the watcher, which may raise `Stopped`."""
    before, _thread.watcher = _thread.watcher, watcher
    try:
        yield
    finally:
        _thread.watcher = before


def tick() -> None:
    """Every loop that may take long calls this between its pieces of work."""
    if _thread.watcher is not None and not _thread.paused:
        _thread.watcher()
