"""The variables of the function that runs a loop, and all that can be changed through them."""

from __future__ import annotations

import functools
import gc
import operator
import types
from typing import Any

from ...graph.memory import Memory, Resolution
from ...graph.nodes import NotRollable
from ..array import Array
from ..tensor import SHORT, Tensor
from . import frames
from .body import Body
from .by_turn import leaves_of, numbers_of
from .carried import Indexable, Series, Unknown, Variable, is_numeric

_MOST_PLACES = 10_000


class _Watched(Indexable):
    """Stands for a list until a pass shows that it must be a `Series`."""

    must_be_series = False

    def __getitem__(self, index: Any) -> Any:
        if (k := numbers_of(index)) is not None and not -len(self) <= k.min() <= k.max() < len(
            self
        ):
            self.must_be_series, index = True, 0  # It may be about to grow.
        return super().__getitem__(index)

    def __setitem__(self, index: Any, value: Any) -> None:
        if numbers_of(index) is None:
            super().__setitem__(index, value)
        else:
            self.must_be_series = True


class _Container:
    """A dict, a list or an object's attributes, with what it held before the loop."""

    def __init__(self, original: Any) -> None:
        self.original, self.is_list = original, isinstance(original, list)
        self.first = dict(enumerate(original)) if self.is_list else dict(original)
        self.shown: Any = _Watched(original) if self.is_list else original  # The body sees this.
        self.variables: dict[Any, Variable] = {}
        self.series: Series | None = None
        self.given: dict[Any, Any] = {}


def _members(value: Any) -> Any:
    """The dict or the list by which it can be changed, or None. Libraries' objects have none."""
    if type(value) in (dict, list):
        return value
    home = type(value).__module__.partition(".")[0]
    is_own = isinstance(value, types.SimpleNamespace) or home not in (
        "builtins", "fastpost", "numpy", "scipy", "pandas", "functools", "abc",
    )  # fmt: skip
    return getattr(value, "__dict__", None) if is_own and not isinstance(value, type) else None


def _varies(body: Body, item: Any) -> bool:
    """Whether it is an array or a number that differs between the turns of this loop."""
    content = item.traced_cell.read() if isinstance(item, Array) else None
    return isinstance(content, Tensor) and any(body.turn in v.loops for v in content.items.flat)


def _list_being_built(body: Body, seen: Any) -> list[Any] | None:
    """That of a comprehension. No variable holds it, but it now ends in a value of this loop."""
    is_ours = functools.partial(_varies, body)
    for generation in range(3):
        lists = (
            v for v in gc.get_objects(generation) if type(v) is list and v and id(v) not in seen
        )
        ends = (v for v in lists if type(v[-1]) in (Array, tuple, list))
        found = [
            v for v in ends if any(map(is_ours, v[-1] if type(v[-1]) is not Array else v[-1:]))
        ]
        if found:
            if len(found) > 1:
                raise NotRollable("the list that its comprehension builds was not found")
            return found[0]
    return None


class Scope:
    """It sets them for each pass, and reads what the pass has made of them."""

    def __init__(self, frame: types.FrameType, body: Body, builds_list: bool) -> None:
        self._frame, self._body, self._builds_list = frame, body, builds_list
        self._locals = frames.variables_of(frame)
        self._containers: dict[int, _Container] = {}
        self._built: Series | None = None
        self._room = _MOST_PLACES
        for members in (self._locals, frame.f_globals):
            self._watch(members)

    def _watch(self, value: Any) -> None:
        if (members := _members(value)) is None or id(members) in self._containers:
            return
        self._containers[id(members)] = container = _Container(members)
        for key, item in container.first.items():
            if key != "__builtins__" and self._room > 0 and not is_numeric(item):
                self._room -= 1
                self._watch(item)

    @property
    def _carried(self) -> list[Variable | Series]:
        containers = self._containers.values()
        found: list[Any] = [one for c in containers for one in (*c.variables.values(), c.series)]
        return [one for one in (*found, self._built) if one is not None]

    @property
    def memories(self) -> list[Memory]:
        return [memory for one in self._carried for memory in one.memories]

    def _seen_as(self, value: Any) -> Any:
        container = self._containers.get(id(value))
        return value if container is None else container.shown

    def begin_round(self) -> None:
        for one in self._carried:
            one.begin_round()

    def begin_pass(self) -> None:
        for c in self._containers.values():
            if c.series is not None:
                c.series.given()
                continue
            c.given = {key: self._seen_as(value) for key, value in c.first.items()}
            c.given |= {key: variable.given() for key, variable in c.variables.items()}
            if c.is_list:
                list.__setitem__(c.shown, slice(None), c.given.values())
            else:
                c.shown.update(c.given)
        if self._built is not None:
            self._built.given()
        frames.assign(self._frame, self._locals)

    def end_pass(self) -> None:
        self._locals.update(frames.variables_of(self._frame))
        for c in self._containers.values():
            if c.series is not None:
                c.series.take()
            else:
                self._compare(c)
        if self._builds_list and self._built is None:
            if (items := _list_being_built(self._body, self._containers)) is not None:
                self._adopt(items)
        elif self._built is not None:
            self._built.take()

    def _adopt(self, items: list[Any]) -> None:
        """Its items from this loop are dropped, and the next round appends them again."""
        is_ours = functools.partial(_varies, self._body)
        first = next(k for k, item in enumerate(items) if any(map(is_ours, leaves_of(item))))
        del items[first:]
        self._built, self._body.is_settled = Series(self._body, items), False

    def _compare(self, c: _Container) -> None:
        now = dict(enumerate(list.__iter__(c.shown))) if c.is_list else c.shown
        changed = [
            key for key, value in now.items() if key not in c.given or value is not c.given[key]
        ]
        if (c.is_list and not all(map(operator.is_, c.original, c.first.values()))) or (
            c.is_list and len(c.original) != len(c.first)
        ):
            raise NotRollable("it changes a list through a tuple or a bound method")
        if c.is_list and (
            c.shown.must_be_series or len(now) != len(c.first) or (changed and len(now) > SHORT)
        ):
            with self._body.as_before():
                c.shown = c.series = Series(self._body, c.original)
            c.variables, self._body.is_settled = {}, False
            return
        if len(now) != len(c.given) and c.original is not self._locals:
            raise NotRollable("it adds to a dict, or gives an object new attributes")
        for key in (key for key in changed if key not in c.variables):
            with self._body.as_before():
                c.variables[key] = Variable(self._body, c.first.get(key, Unknown()))
            self._body.is_settled = False
        for key, variable in c.variables.items():
            variable.take(now[key])

    def end_round(self) -> None:
        for one in self._carried:
            one.end_round()

    def finish(self, resolution: Resolution) -> None:
        """Leave all as the last turn would have."""
        if self._builds_list and self._built is None:
            raise NotRollable("the list that its comprehension builds was not found")
        for c in self._containers.values():
            last = {**c.first, **{key: v.last(resolution) for key, v in c.variables.items()}}
            if c.series is not None:
                c.series.finish(resolution)
            elif c.is_list:
                c.original[:] = last.values()
            else:
                c.original.update(last)
        if self._built is not None:
            self._built.finish(resolution)
        frames.assign(self._frame, self._locals)
