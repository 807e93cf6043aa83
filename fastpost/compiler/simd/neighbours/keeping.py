"""Keeps the threads' neighbour lists between two calls from Python, and frees them afterwards."""

import contextlib
import functools
import threading
import weakref
from collections.abc import Iterator

import numpy as np

from .. import cache
from ..compiler import Stage
from ..parallel import Local
from ..records import pack
from .upkeep import discard_lists

_latest = threading.local()


@functools.cache
def _discarding() -> Stage:
    return cache.stage("discard lists", "the neighbour lists", lambda: discard_lists)


def _release(records: np.ndarray) -> None:
    for address in filter(None, records["lists"].tolist()):
        _discarding()(address)


class Locals:
    """The `Local` of each thread that leads, as `records`. Their lists are freed with it."""

    def __init__(self, count: int) -> None:
        self.records = np.repeat(pack(Local()), count)
        weakref.finalize(self, _release, self.records).atexit = False


@contextlib.contextmanager
def borrowed_locals(count: int, has_lists: bool) -> Iterator[Locals]:
    """Those that this Python thread last used, as long as someone holds them; or else new ones.

    So all the runs and checks of one call share the memory of their lists. After an exception they
    are never lent again, since after Ctrl-C another thread may still be using them.
    """
    if has_lists:
        _discarding()  # The garbage collector must not start the compiler.
    last = vars(_latest).pop("locals", lambda: None)()
    own = last if last and len(last.records) >= count else Locals(count)
    if last and own is not last:
        kept = len(last.records)
        own.records["lists"][:kept], last.records["lists"] = last.records["lists"], 0
    yield own
    _latest.locals = weakref.ref(own)
