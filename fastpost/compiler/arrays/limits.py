"""What a traced function may not do, and how large it may be."""

import contextlib
import math
from collections.abc import Iterator
from contextvars import ContextVar

MAX_ROWS = 10_000_000
MAX_ENTRIES = 2_000_000_000  # Of an array that depends on x. It is not stored, but is computed.
MAX_OPERATIONS = 200_000  # That are written out, as those of a Python loop are.
LOOP = 100  # A sum over a long axis counts as so many, since it takes that long to compile.

_budget: ContextVar[list[int]] = ContextVar("budget")


class Untraceable(TypeError):
    """The code asked for a coordinate's value, or used an operation that has no derivative here."""


class TooLarge(Untraceable):
    """It is past one of the limits."""


@contextlib.contextmanager
def budget(operations: int) -> Iterator[None]:
    token = _budget.set([operations, operations])
    try:
        yield
    finally:
        _budget.reset(token)


def spent() -> int:
    left, whole = _budget.get()
    return whole - left


def spend(operations: int) -> None:
    account = _budget.get()
    account[0] -= operations
    if account[0] < 0:
        raise TooLarge(
            f"it takes over {account[1]:,} operations, which is the limit; "
            "work on whole arrays, or write a long loop as a `for` over a range or an array"
        )


def check_rows(shape: tuple[int, ...]) -> None:
    if max(shape, default=0) > MAX_ROWS:
        raise TooLarge(f"data of shape {shape} are over the limit of {MAX_ROWS:,} rows; use fewer")


def check_entries(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_ENTRIES:
        raise TooLarge(
            f"an array of shape {shape} is over the limit of {MAX_ENTRIES:,} entries; "
            "check that the arrays broadcast as you meant"
        )
