"""Indexing by the particles of a pair, as in `sigma[i]` or `strength[kind[i], kind[j]]`."""

import math
from typing import Any

import numpy as np

from ...support.integers import arange
from ..graph import buffers, near
from ..graph.indices import counter, row_strides
from ..graph.nodes import ACTIVE, Node
from ..graph.numbers import is_numbers, numbers
from ..graph.values import ZERO, Value, apply, where
from .array import Array, known, plain, rule, tensor
from .limits import Untraceable
from .tensor import SHORT, Tensor


def _of_pair(item: Any) -> Value | None:
    """The value of an index that differs between pairs."""
    if not isinstance(item, Array) or item.size != 1 or known(item) is not None:
        return None
    found = tensor(item)
    return (
        value if near.PAIR in (value := found.items.flat[0]).loops and not found.boolean else None
    )


class _Entries:
    """Those of a flat array, at positions that differ between pairs."""

    def __init__(self, array: Array) -> None:
        self.flat, self.table = tensor(array.reshape(-1)), None
        if (found := known(array)) is not None:
            self.table = buffers.data(np.array(found[0], float).ravel(), fixed=False)

    def _of_particle(self, position: Value, offset: int, length: int, stride: int) -> Value | None:
        """Each particle's entry, where `position` has each particle's index along one axis."""
        if position.op == "real" and position.args[0].op == "counter":
            return self.flat.at([counter(position.loops[0]) * stride + offset])
        if self.table is None and is_numbers(position):
            listed = numbers(position, position.loops).astype(np.int64) % length * stride + offset
            return self.flat.at([buffers.listed(listed, position.loops)])
        return None

    def at(self, offset: int, indices: list[tuple[Value, int, int]]) -> Value:
        """Each index comes with the length and the stride of its axis."""
        if len(indices) == 1 and (own := near.of_one_end(indices[0][0])):
            if (column := self._of_particle(own[1], offset, *indices[0][1:])) is not None:
                return near.of_ends(column)[own[0]]
        position: Any = sum(
            (where(i < 0, i + n, i) * step for i, n, step in indices), ZERO + offset
        )
        if self.table is not None:
            found = _hoisted(self.table, position)
            for i, n, _ in indices:  # One that follows from the distance may leave its axis.
                found = apply("guard", (i >= -n) & (i < n), found) if i.flags & ACTIVE else found
            return found
        if self.flat.size > SHORT**2:
            raise Untraceable("a long array that depends on x can be indexed only by i or by j")
        every = enumerate(self.flat.written_out().flat)
        return sum((where(apply("eq", position, k), value, 0) for k, value in every), ZERO)


def _hoisted(table: Node, position: Value) -> Value:
    """What depends on only one particle is looked up once for each, and not for each pair."""
    if own := near.of_one_end(position):
        return near.of_ends(buffers.lookup(table, own[1]))[own[0]]
    return buffers.lookup(table, position)


@rule("ndarray.by_pair")
def _by_pair(array: Array, index: Any) -> Any:
    """NumPy finds the entries for indices of 0. Each of the pair's then adds its axis's stride."""
    items = index if isinstance(index, tuple) else (index,)
    values = [*map(_of_pair, items)]
    if not any(values):
        return NotImplemented
    pairs = zip(items, values, strict=True)
    at_zero = plain(tuple(np.zeros(i.shape, np.int64) if v else i for i, v in pairs), "an index")
    offsets = np.asarray(arange(math.prod(array.shape)).reshape(array.shape)[at_zero])
    skipped = array.ndim - sum(i is not None and i is not ... for i in items)
    indices, axis, strides = [], 0, row_strides(array.shape)
    for item, value in zip(items, values, strict=True):
        if value:
            indices.append((value, array.shape[axis], strides[axis]))
        axis += skipped if item is ... else item is not None
    entries = _Entries(array)
    found = np.fromiter((entries.at(int(k), indices) for k in offsets.flat), object, offsets.size)
    return Array(Tensor.of_items(found.reshape(offsets.shape), array.dtype == np.bool_))  # type: ignore[attr-defined]
