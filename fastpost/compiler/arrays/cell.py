"""What an array holds, as it changes: assignments to it, and views of it, mean what NumPy's do."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...support.integers import arange
from ..graph import buffers
from ..graph.indices import counter, flat, row_strides
from ..graph.nodes import Loop
from ..graph.values import apply
from . import gather
from .limits import Untraceable
from .tensor import Shape, Tensor, broadcast, elementwise, loops_for

_FEW = 64  # Entries that are read and written one by one, as in a Python loop.
next_serial = itertools.count().__next__  # Cells are numbered as they are made.


class Known:
    """Numbers that do not depend on x: an array or a scalar, or a table of pandas.

    They are `fixed` if they do not depend on a parameter either.
    """

    def __init__(self, value: Any, fixed: bool) -> None:
        if isinstance(value, np.ndarray) and value.flags.writeable:
            value = value.view()
            value.flags.writeable = False
        self.value, self.fixed = value, fixed
        self.shape: Shape = getattr(value, "shape", ())

    @functools.cached_property
    def tensor(self) -> Tensor:
        if np.ma.is_masked(self.value):
            raise Untraceable("a masked array would lose its mask; select the entries first")
        if hasattr(self.value, "tocoo"):
            raise Untraceable("a sparse matrix meets coordinates only in @; use .toarray()")
        return Tensor.of_numbers(np.asarray(self.value), self.fixed)


class Turns(Tensor):
    """Numbers that do not depend on x, but differ between the turns of a rolled loop.

    `numbers` has a first axis for those. Whatever does not know of them can use it as a tensor.
    """

    def __init__(self, numbers: np.ndarray, turn: Loop) -> None:
        self.numbers, self.turn, self.storage = numbers, turn, None
        self.shape, self.boolean = numbers.shape[1:], numbers.dtype == np.bool_
        self.loops = loops_for(self.shape)

    @functools.cached_property
    def items(self) -> np.ndarray:  # type: ignore[override]
        table = buffers.data(np.array(self.numbers, float, order="C").ravel(), fixed=False)
        strides, now = row_strides(self.numbers.shape), counter(self.turn)
        return Tensor.build(
            self.shape, self.loops, lambda at: buffers.load(table, flat(strides, (now, *at)))
        ).items


Content = Known | Tensor


def tensor_of(content: Content) -> Tensor:
    return content.tensor if isinstance(content, Known) else content


def dtype_of(content: Content) -> Any:
    if isinstance(content, Known):
        return getattr(content.value, "dtype", None)
    if isinstance(content, Turns):
        return content.numbers.dtype
    return np.dtype(bool if content.boolean else float)


def cast(content: Content, dtype: Any) -> Content:
    """As `astype`. Integers that depend on x are floats with no fraction."""
    if isinstance(content, Known):
        return Known(np.asarray(content.value).astype(dtype, copy=False)[()], content.fixed)
    if isinstance(content, Turns):
        return (
            content
            if dtype == dtype_of(content)
            else Turns(content.numbers.astype(dtype), content.turn)
        )
    kind = np.dtype(dtype).kind
    if kind not in "biuf":
        raise Untraceable(f"it converts coordinates to {np.dtype(dtype)}; keep them real")
    if kind == "f" or content.boolean:
        return Tensor(content.shape, content.loops, content.items, kind == "b", content.storage)
    convert = (lambda v: apply("ne", v, 0)) if kind == "b" else functools.partial(apply, "trunc")
    return elementwise(convert, [content], kind == "b")


def selected(content: Content, select: Callable[[Any], Any]) -> Content:
    if isinstance(content, Known):
        return Known(select(content.value), content.fixed)
    if isinstance(content, Turns):
        positions = select(arange(content.size).reshape(content.shape))
        return Turns(content.numbers.reshape(len(content.numbers), -1)[:, positions], content.turn)
    return gather.rearranged(content, select)


def _entry(content: Content, position: Any) -> Content:
    if isinstance(content, Known):
        return Known(np.asarray(content.value).flat[position], content.fixed)
    place = [int(i) for i in np.unravel_index(position, content.shape)] if content.shape else []
    return Tensor.of_items(content.at(place), content.boolean)


def _assembled(entries: list[Content], shape: Shape) -> Content:
    if len(entries) == 1 and not shape:
        return entries[0]
    known = [entry for entry in entries if isinstance(entry, Known)]
    if len(known) == len(entries):
        return Known(np.reshape([k.value for k in known], shape), all(k.fixed for k in known))
    items = np.fromiter((tensor_of(entry).items[()] for entry in entries), object)
    return Tensor.of_items(items.reshape(shape), all(tensor_of(e).boolean for e in entries))


class Cell:
    """An array's own storage. Single entries that were written wait in `patches`."""

    def __init__(self, content: Content) -> None:
        self.content, self.shape = content, content.shape
        self.patches: dict[int, Content] = {}
        self.version, self.dtype, self.serial = 0, dtype_of(content), next_serial()

    @property
    def root(self) -> Cell:
        return self

    @functools.cached_property
    def positions(self) -> np.ndarray:
        """Where each entry is in the root."""
        return arange(math.prod(self.shape)).reshape(self.shape)

    def read(self) -> Content:
        if self.patches:
            patches, self.patches = self.patches, {}
            entries = _assembled(list(patches.values()), (len(patches),))
            self.overwrite(np.array(list(patches)), entries)
        return self.content

    def replace(self, content: Content) -> None:
        self.content, self.patches, self.version = content, {}, self.version + 1

    def part(self, select: Callable[[Any], Any]) -> Content:
        """What `select` picks from it."""
        root = self.root
        if root.patches and np.size(positions := select(self.positions)) <= _FEW:
            found = [root.patches.get(p) or _entry(root.content, p) for p in np.ravel(positions)]
            return _assembled(found, np.shape(positions))
        return selected(self.read(), select)

    def write(self, index: Any, new: Content) -> None:
        root = self.root
        root.version, new = root.version + 1, cast(new, root.dtype)
        everything = index is ... or (isinstance(index, slice) and index == slice(None))
        if everything and root is self and isinstance(new, Tensor):
            np.empty(self.shape, dtype=[])[...] = np.empty(new.shape, dtype=[])  # Do they fit?
            self.content, self.patches = broadcast(new, self.shape), {}
            return
        positions = np.asarray(self.positions[index])
        if positions.size <= _FEW:
            sources = np.empty(positions.shape, np.int64)
            sources[...] = arange(math.prod(new.shape)).reshape(new.shape)
            for position, source in zip(positions.flat, sources.flat, strict=True):
                root.patches[position] = _entry(new, source)
        else:
            root.read()
            root.overwrite(positions, new)

    def overwrite(self, positions: np.ndarray, new: Content) -> None:
        old = self.content
        if isinstance(old, Known) and isinstance(new, Known):
            value = np.array(old.value, order="C")
            value.reshape(-1)[positions] = new.value
            self.content = Known(value, old.fixed and new.fixed)
        else:
            self.content = gather.overwritten(tensor_of(old), positions, tensor_of(new))


class Row(Cell):
    """An item of a list that a rolled loop has filled. It is picked from `whole` on first use."""

    def __init__(self, whole: Tensor, index: int) -> None:
        self.whole, self.index, self.shape, self.patches = whole, index, whole.shape[1:], {}
        self.version, self.dtype, self.serial = 0, dtype_of(whole), next_serial()

    @functools.cached_property
    def content(self) -> Content:  # type: ignore[override]
        return selected(self.whole, lambda a: a[self.index])


class View(Cell):
    """What `select` picks from another cell. A change to either shows in both."""

    def __init__(self, parent: Cell, select: Callable[[Any], Any]) -> None:
        self.parent, self.select, self.version = parent, select, -1
        self._root = parent.root
        self.shape = np.shape(select(np.broadcast_to(False, parent.shape)))

    @property
    def root(self) -> Cell:
        return self._root

    @functools.cached_property
    def positions(self) -> np.ndarray:
        return np.asarray(self.select(self.parent.positions))

    def read(self) -> Content:
        if self.version != self.root.version:
            self.content, self.version = self.parent.part(self.select), self.root.version
        return self.content
