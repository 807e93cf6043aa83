"""Tensors: arrays of values that never change. A long axis is a loop, and a short one is written
out, so the size of a tensor's expression does not grow with its data.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from ..graph import buffers
from ..graph.indices import Index, Position, counter, flat, row_strides
from ..graph.local import held
from ..graph.nodes import Loop, Node, loop, varies_by_turn
from ..graph.substitute import reindexed
from ..graph.values import ZERO, Value, constant, datum
from . import limits

Shape = tuple[int, ...]
Loops = tuple[Loop | None, ...]

SHORT = 32  # A longer axis is a loop.
_SMALL, _WITHIN_LOOPS = 1024, 64  # Entries that are written out: without loops, and with them.
# A tensor of more entries that has loops keeps some in any shape. Written out, a field of 30 × 30
# would take minutes to compile.
_STAYS_LONG = 128
# Operations for each entry, up to which computing it again beats storing it: if there are few
# enough entries to stay in the cache, and if there are more.
_CHEAP, _IN_CACHE = (8, 200), 4096


def long_axes(shape: Shape, sources: Sequence[Tensor] = ()) -> list[bool]:
    """Of a tensor that is made of these `sources`."""
    size = math.prod(shape)
    stays = any(any(t.loops) and t.size >= size > _STAYS_LONG for t in sources)
    long = [n > SHORT and 0 not in shape for n in shape]
    room = _WITHIN_LOOPS if any(long) or stays or size > _SMALL else _SMALL
    while math.prod(short := [1 if yes else n for n, yes in zip(shape, long, strict=True)]) > room:
        long[short.index(max(short))] = True
    return long


def loops_for(
    shape: Shape, liked: Sequence[Loop | None] = (), sources: Sequence[Tensor] = ()
) -> Loops:
    """A loop for each long axis: one of those that are liked, where the length is right."""
    chosen: list[Loop | None] = []
    for n, long in zip(shape, long_axes(shape, sources), strict=True):
        fitting = (other for other in liked if other and other.turns == n and other not in chosen)
        chosen.append(next(fitting, None) or loop(n, chosen) if long else None)
    return tuple(chosen)


def _written_shape(shape: Shape, loops: Loops) -> Shape:
    return tuple(1 if long else n for n, long in zip(shape, loops, strict=True))


def places(shape: Shape, loops: Loops) -> Iterator[tuple[Position, ...]]:
    """Where each item is: a counter on each axis that is a loop, and a number on the others."""
    for index in np.ndindex(_written_shape(shape, loops)):
        yield tuple(counter(long) if long else i for i, long in zip(index, loops, strict=True))


class Tensor:
    """`items` has the value of each entry, with length 1 on each axis that has a loop.

    If it only shows a buffer, `storage` is that buffer and its strides.
    """

    def __init__(
        self, shape: Shape, loops: Loops, items: np.ndarray, boolean: bool = False,
        storage: tuple[Node, Shape] | None = None,
    ) -> None:  # fmt: skip
        self.shape, self.loops, self.items = shape, loops, items
        self.boolean, self.storage = boolean, storage

    @classmethod
    def build(
        cls, shape: Shape, loops: Loops, item: Callable[[tuple[Position, ...]], Value],
        boolean: bool = False,
    ) -> Tensor:  # fmt: skip
        limits.check_entries(shape)
        written = _written_shape(shape, loops)
        items = np.fromiter(map(item, places(shape, loops)), object, math.prod(written))
        return cls(shape, loops, items.reshape(written), boolean)

    @classmethod
    def of_items(cls, items: Any, boolean: bool = False) -> Tensor:
        items = np.asarray(items, dtype=object)
        return cls(items.shape, (None,) * items.ndim, items, boolean)

    @classmethod
    def of_buffer(cls, buffer: Node, shape: Shape, boolean: bool = False, start: int = 0) -> Tensor:
        strides = row_strides(shape)
        tensor = cls.build(
            shape, loops_for(shape), lambda at: buffers.load(buffer, flat(strides, at) + start),
            boolean,
        )  # fmt: skip
        tensor.storage = None if start else (buffer, strides)
        return tensor

    @classmethod
    def of_terms(
        cls, shape: Shape, terms: list[buffers.Term], whole: bool, boolean: bool
    ) -> Tensor:
        """As of a buffer with these terms. A few entries need none."""
        size = math.prod(shape)
        if any(long_axes(shape)) or any(isinstance(position, Index) for position, _ in terms):
            return cls.of_buffer(buffers.scatter(size, terms, whole), shape, boolean)
        items: Any = np.full(size, ZERO)
        for position, value in terms:
            items[position] += value
        return cls.of_items(items.reshape(shape), boolean)

    @classmethod
    def of_numbers(cls, numbers: np.ndarray, fixed: bool) -> Tensor:
        """Only `fixed` numbers, which no parameter changes, may be written into the code."""
        shape, boolean = numbers.shape, numbers.dtype.kind == "b"
        if numbers.dtype.kind not in "biuf":
            raise limits.Untraceable(f"it uses {numbers.dtype} values; use real numbers")
        if not shape:
            return cls.of_items((constant if fixed else datum)(float(numbers)), boolean)
        limits.check_rows(shape)
        values = np.ascontiguousarray(numbers.copy() if numbers.flags.writeable else numbers, float)
        tensor = cls.of_buffer(buffers.data(values.ravel(), fixed), shape, boolean)
        if fixed and any(tensor.loops):
            axes = tuple(k for k, long in enumerate(tensor.loops) if long)
            least = values.min(axis=axes, keepdims=True)
            level = least == values.max(axis=axes, keepdims=True)
            tensor.items[level] = np.fromiter(map(constant, least[level]), object)
            tensor.storage = None if level.all() else tensor.storage
        return tensor

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @functools.cached_property
    def cost(self) -> int:
        return max((item.cost for item in self.items.flat), default=0)

    def terms(self, strides: Shape, start: int = 0) -> list[buffers.Term]:
        """Those that put it in a buffer."""
        positions = (flat(strides, at) + start for at in places(self.shape, self.loops))
        return list(zip(positions, self.items.flat, strict=True))

    @functools.cached_property
    def stored(self) -> tuple[Node, Shape]:
        """A buffer that holds it, and the strides there."""
        strides, first = row_strides(self.shape), self.items.flat[0]
        if not self.storage and first.op == "load":  # It may be a buffer in another shape.
            if all(item is buffers.load(first.args[0], at) for at, item in self.terms(strides)):
                return first.args[0], strides
        return self.storage or (held(self.size, self.terms(strides), True), strides)

    def at(self, place: Sequence[Position]) -> Value:
        """One entry, whose place may vary along loops. It is computed again if that is cheap."""
        axes = list(zip(place, self.loops, strict=True))
        moved = {long: i for i, long in axes if long and i is not counter(long)}
        written = tuple(0 if long else i for i, long in axes)
        if not any(isinstance(i, Index) for i in written):
            item: Value = self.items[written]  # type: ignore[assignment, index]
            reads = _turns(k for i in place if isinstance(i, Index) for k in i.loops)
            own = _turns(self.loops)
            cheap = item.cost <= _CHEAP[own > _IN_CACHE] and not (item.cost and reads > 2 * own)
            if not moved or (cheap and not self.storage) or varies_by_turn(item):
                return reindexed(item, moved) if moved else item
        buffer, strides = self.stored
        return buffers.load(buffer, flat(strides, place))

    def along(self, loops: Loops) -> Tensor:
        """The same tensor, with these loops."""
        if loops == self.loops:
            return self
        return Tensor.build(self.shape, loops, self.at, self.boolean)

    def written_out(self) -> np.ndarray:
        if any(self.loops):
            limits.spend(self.size)
        return self.along((None,) * len(self.shape)).items

    def permuted(self, axes: Sequence[int | None]) -> Tensor:
        """With these axes, where None is a new one. Any that are left out must have length 1."""

        def pick(values: Sequence[Any], new: Any) -> tuple[Any, ...]:
            return tuple(new if k is None else values[k] for k in axes)

        order = [k for k in axes if k is not None]
        order += [k for k in range(len(self.shape)) if k not in order]
        items = self.items.transpose(order).reshape(pick(self.items.shape, 1))
        storage = self.storage and (self.storage[0], pick(self.storage[1], 0))
        return Tensor(pick(self.shape, 1), pick(self.loops, None), items, self.boolean, storage)

    def with_axes(self, count: int) -> Tensor:
        own = len(self.shape)
        return self if own == count else self.permuted([*[None] * (count - own), *range(own)])


def _turns(loops: Iterable[Loop | None]) -> int:
    return math.prod(long.turns for long in set(loops) if long)


def common_loops(tensors: Sequence[Tensor], shape: Shape) -> Loops:
    """Loops for tensors with as many axes, chosen so that the dearest need not change."""
    dearest = sorted((t for t in tensors if not t.storage), key=lambda t: -t.cost)
    long = long_axes(shape, tensors)
    chosen: list[Loop | None] = [None] * len(shape)
    written = [False] * len(shape)
    for tensor in dearest:
        for k, own in enumerate(tensor.loops):
            if not any(tensor.loops) or chosen[k] or written[k] or tensor.shape[k] != shape[k]:
                continue
            if own and own not in chosen and (tensor.cost or long[k]):
                chosen[k] = own
            elif not own and tensor.cost and shape[k] > 1:
                written[k] = shape[k] * math.prod(np.compress(written, shape)) <= _SMALL
    for k, n in enumerate(shape):
        if long[k] and not chosen[k] and not written[k]:
            chosen[k] = loop(n, chosen)
    return tuple(chosen)


def elementwise(
    function: Callable[..., Value], tensors: Sequence[Tensor], boolean: bool = False
) -> Tensor:
    """The function of each entry, with NumPy's broadcasting."""
    if not any(tensor.shape for tensor in tensors):
        limits.spend(1)
        return Tensor.of_items(function(*[tensor.items[()] for tensor in tensors]), boolean)
    shape = np.broadcast_shapes(*(tensor.shape for tensor in tensors))
    limits.check_entries(shape)
    tensors = [tensor.with_axes(len(shape)) for tensor in tensors]
    loops = common_loops(tensors, shape)
    limits.spend(math.prod(_written_shape(shape, loops)))
    items = [
        t.along(
            tuple(long if n > 1 else None for n, long in zip(t.shape, loops, strict=True))
        ).items
        for t in tensors
    ]
    return Tensor(shape, loops, np.frompyfunc(function, len(items), 1)(*items), boolean)


def broadcast(tensor: Tensor, shape: Shape) -> Tensor:
    if tensor.shape == shape:
        return tensor
    tensor = tensor.permuted(range(max(0, len(tensor.shape) - len(shape)), len(tensor.shape)))
    frame = Tensor.build(shape, loops_for(shape), lambda at: constant(0))
    return elementwise(lambda a, _: a, [tensor, frame], tensor.boolean)


def reduced(
    tensor: Tensor, axes: Sequence[int], pair: Callable[[Value, Value], Value],
    over: Callable[[Value, list[Loop]], Value],
) -> Tensor:  # fmt: skip
    """With length 1 on these axes. `pair` joins two entries, and `over` those along loops."""
    if tensor.items.size > _SMALL:
        tensor = elementwise(lambda a: a, [tensor])
    items, join = tensor.items, np.frompyfunc(pair, 2, 1)
    limits.spend(items.size)
    for k in axes:
        items = join.reduce(items, axis=k, keepdims=True)
    if loops := [long for k in axes if (long := tensor.loops[k])]:
        limits.spend(limits.LOOP)
        items = np.frompyfunc(lambda item: over(item, loops), 1, 1)(items)
    shape = tuple(1 if k in axes else n for k, n in enumerate(tensor.shape))
    return Tensor(shape, tuple(None if k in axes else a for k, a in enumerate(tensor.loops)), items)
