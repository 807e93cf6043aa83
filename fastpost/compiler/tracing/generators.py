"""The generators of random numbers that a function can reach, and their states."""

import contextlib
import io
import pickle
import random
from collections.abc import Iterable
from typing import Any

import numpy as np

_KINDS = (np.random.Generator, np.random.RandomState, random.Random)


def generators_in(objects: Iterable[Any]) -> list[Any]:
    """Pickle knows how to walk through any object."""
    found = []

    class Walker(pickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            if isinstance(value, _KINDS) and not isinstance(value, random.SystemRandom):
                found.append(value)
            return 0 if isinstance(value, (*_KINDS, np.ndarray)) else None

    for item in objects:
        with contextlib.suppress(Exception):
            Walker(io.BytesIO()).dump(item)
    return found


def states(generators: list[Any]) -> bytes:
    """Of these, and of the global ones of NumPy and Python."""
    return pickle.dumps((generators, np.random.get_state(legacy=False), hash(random.getstate())))
