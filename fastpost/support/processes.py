"""Leaves the choice of how to start processes to the user."""

import contextlib
import multiprocessing
from collections.abc import Iterator


@contextlib.contextmanager
def keeping_start_method() -> Iterator[None]:
    """For libraries that make a lock of `multiprocessing`, which fixes that choice as it does."""
    undecided = multiprocessing.get_start_method(allow_none=True) is None
    try:
        yield
    finally:
        if undecided:
            multiprocessing.set_start_method(None, force=True)
