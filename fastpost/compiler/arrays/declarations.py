"""What the functions of `particles` say about the coordinates while an energy is traced."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import NamedTuple


class Geometry(NamedTuple):
    """Particles with so many coordinates each, in a periodic box with these sides, if any.

    The sides are None if they depend on a parameter that was traced, and so have no value yet.
    """

    axes: int
    sides: tuple[float, ...] | None


class Step(NamedTuple):
    """A function of the pairs has up to this `height` at its `cutoff`, and is 0 beyond."""

    height: float
    cutoff: float


class Indices(NamedTuple):
    """The names by which a function of the pairs takes the indices of their particles."""

    first: str
    second: str


Declaration = Geometry | Step | Indices
_declared: ContextVar[set[Declaration]] = ContextVar("declared")


@contextlib.contextmanager
def collecting() -> Iterator[set[Declaration]]:
    token = _declared.set(set())
    try:
        yield _declared.get()
    finally:
        _declared.reset(token)


def declare(fact: Declaration) -> None:
    _declared.get(set()).add(fact)
