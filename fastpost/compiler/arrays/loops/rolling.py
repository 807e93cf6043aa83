"""Decides which loops are rolled, and runs their passes. A failure traces the function again."""

from __future__ import annotations

import contextlib
import itertools
import sys
import types
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ....support.integers import arange
from ...graph.memory import Resolution
from ...graph.nodes import NotRollable
from .. import limits
from ..array import Array, interceptor
from . import frames
from .body import MOST_PATHS, Body
from .carried import finished
from .scope import Scope

T = TypeVar("T")
Site = tuple[types.CodeType, int]

# The first turns are written out, which gives variables their shapes and shows what a turn costs.
_FIRST_TURNS = 2
LEAST_TURNS, _LEAST_OPERATIONS = 8, 2000  # The rest is rolled if it has at least so many of both.
_MOST_ROUNDS = 8
LONG, _CUT = 2000, 64  # A rehearsal cuts each loop of over LONG turns down to this many.


class Items(NamedTuple):
    """What a loop goes through. `at` gives the item for an index that differs between turns."""

    count: int  # type: ignore[assignment]
    at: Callable[[Any], Any]


@dataclass
class Loops:
    """Those of one call of a traced function.

    Attributes:
        allowed: Whether any of the user's may be rolled.
        cuts: Whether the user's long loops end early, as in a rehearsal.
        is_precise: Whether ODEs are solved to nearly all digits, as in a rehearsal too.
        has_ode: Whether any has been solved.
        agree_in_full: Whether the result has been compared with Python's over all turns.
        refused: Why some could not be rolled.
        rolled: The turns of those that have been.
        longest: The turns of the user's longest loop that is rolled or cut.
        depth: How many steps of iterations are being traced, within each other.
        open: The one whose body is being traced.
    """

    allowed: bool = True
    cuts: bool = False
    is_precise: bool = False
    has_ode: bool = False
    agree_in_full: bool = False
    refused: dict[Site, str] = field(default_factory=dict)
    rolled: list[tuple[Site, int]] = field(default_factory=list)
    longest: int = 0
    depth: int = 0
    open: tuple[Site, Body] | None = None


_loops: ContextVar[Loops | None] = ContextVar("loops", default=None)


def present_loops() -> Loops:
    return _loops.get() or Loops()


@contextlib.contextmanager
def written_out() -> Iterator[None]:
    """Within this, no loop is rolled."""
    loops = present_loops()
    loops.depth += 1
    try:
        yield
    finally:
        loops.depth -= 1


def collected(values: Any) -> list[Any]:
    """As `list`. Only a generator that this function runs may be rolled."""
    items: list[Any] = []
    items.extend(values)
    return items


def _passes(frame: types.FrameType, body: Body, item: Callable[[], Any]) -> Iterator[Any]:
    """Each round has a pass for each path. Rounds go on until one has found nothing new."""
    scope = Scope(frame, body, builds_list=frames.sink_of(frame) is not None)
    for _ in range(_MOST_ROUNDS):
        body.begin_round()
        scope.begin_round()
        left = np.ones(body.count, dtype=bool)
        for _ in range(MOST_PATHS):
            body.begin_pass(int(left.argmax()))
            scope.begin_pass()
            yield item()
            scope.end_pass()
            body.end_pass()
            if not (left := left & ~body.active).any():
                break
        else:
            raise NotRollable(f"its branches on data give over {MOST_PATHS} paths")
        scope.end_round()
        if body.is_settled:
            break
    else:
        raise NotRollable("what one turn hands to the next was not found")
    interceptor.set(None)
    resolution = Resolution(body.turn, [*body.arrays.values(), *scope.memories])
    for cell, memory in body.arrays.items():
        cell.replace(finished(resolution, memory, cell.shape, cell.dtype == np.bool_))
    scope.finish(resolution)


def _may_roll(loops: Loops, frame: types.FrameType) -> bool:
    sink, caller = frames.sink_of(frame), frame.f_back
    is_collected = caller is not None and caller.f_code is collected.__code__
    in_sight = sink in (None, "list") or (sink == "yield" and is_collected)
    return in_sight and (frame.f_code, frame.f_lasti) not in loops.refused


def iterated(items: Items, iterator: Iterator[Any], is_users: bool = True) -> Iterator[Any]:
    """What a `for` takes in place of the iterator, which must go through these items."""
    if (loops := _loops.get()) is None:
        yield from iterator
        return
    if loops.open and items.count > max(loops.open[1].count, LONG // 10):
        raise NotRollable("a loop within it is longer")
    count = items.count
    if loops.cuts and is_users and count > LONG:
        count, loops.longest, iterator = _CUT, count, itertools.islice(iterator, _CUT)
    frame, spent, before = sys._getframe(1), limits.spent(), len(loops.rolled)
    is_free = not loops.open and not loops.depth and (loops.allowed or not is_users)
    may_roll = is_free and _may_roll(loops, frame)
    for done, item in enumerate(iterator):
        if may_roll and _FIRST_TURNS <= done <= count - LEAST_TURNS:
            inner = max((turns for _, turns in loops.rolled[before:]), default=0)
            cost = (limits.spent() - spent) * (items.count - done) / done
            if cost >= _LEAST_OPERATIONS and inner <= count:
                break
        yield item
    else:
        return
    site, body = (frame.f_code, frame.f_lasti), Body(count - done)
    loops.open = site, body
    if count > limits.MAX_ROWS:
        raise NotRollable(f"it has over {limits.MAX_ROWS:,} turns")
    index = body.turns(arange(done, count))
    interceptor.set(body)
    yield from _passes(frame, body, lambda: items.at(Array(index)))
    limits.spend(limits.LOOP)
    loops.open, loops.longest = None, max(loops.longest, count * is_users)
    loops.rolled.append((site, count))


def turns(count: int) -> Iterator[Any]:
    """As `range`, for a `for` statement in our own rules."""
    return iterated(Items(count, lambda k: k), iter(range(count)), is_users=False)


def _where(site: Site) -> str:
    lines = (line for start, stop, line in site[0].co_lines() if start <= site[1] < stop)
    return f"The loop in `{site[0].co_name}` at line {next(lines, '?')}"


def with_loops(call: Callable[[], T]) -> tuple[T, Loops]:
    """Make the call, again and again, until each loop is either rolled or known not to roll."""
    refused: dict[Site, str] = {}
    first_error = None
    while True:
        loops = Loops(refused=refused)
        tokens = _loops.set(loops), interceptor.set(None)
        try:
            result = call()
            if loops.open:
                raise NotRollable("it is left by `break` or `return`")
            return result, loops
        except Exception as error:
            is_too_large = isinstance(error, limits.TooLarge)
            if loops.open or (loops.rolled and not is_too_large):
                sites = [loops.open[0]] if loops.open else [site for site, _ in loops.rolled]
                refused |= dict.fromkeys(sites, str(error))
                first_error = first_error or (
                    None if loops.open or isinstance(error, NotRollable) else error
                )
            elif is_too_large and first_error:
                raise first_error from None
            elif is_too_large and refused:
                site, reason = next(iter(refused.items()))
                error.args = (f"{error}. {_where(site)} is written out, since {reason}",)
                raise
            else:
                raise
        finally:
            for token in tokens:
                token.var.reset(token)
