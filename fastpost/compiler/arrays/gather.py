"""Moves the entries of tensors about: indexing, reshaping, joining and overwriting.

NumPy itself says where each entry goes, by doing the same to arrays of indices.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...support.integers import arange
from ..graph import buffers
from ..graph.indices import Index, Position, as_index, pair, row_strides
from ..graph.local import held
from ..graph.nodes import DATA, loop
from ..graph.values import Value, marked, total, where
from .tensor import Loops, Shape, Tensor, common_loops, elementwise, long_axes, loops_for, places


def _positions(integers: np.ndarray, loops: Loops) -> Callable[[Sequence[Position]], Position]:
    """A function from a place among these integers to the one that is there."""
    known: dict[Any, Position] = {}

    def at(place: Sequence[Position]) -> Position:
        part = integers[(*(slice(None) if isinstance(i, Index) else i for i in place), ...)]
        if not part.ndim:
            return int(part)
        if (key := part.ctypes.data) not in known:
            known[key] = buffers.listed(part, [loop for loop in loops if loop])
        return known[key]

    return at


def taken(tensor: Tensor, indices: Sequence[np.ndarray], shape: Shape) -> Tensor:
    """Its entries at these indices, of which there is an array for each of its axes."""
    loops = loops_for(shape, tensor.loops, [tensor])
    indices = [np.broadcast_to(i, shape) for i in indices]
    sources = [_positions(i, loops) for i in indices]

    @functools.cache
    def in_buffer() -> Callable[[Sequence[Position]], Position]:
        """As in a reshape, where one flat index is simpler than one for each axis."""
        return _positions(np.asarray(sum(map(np.multiply, indices, tensor.stored[1]))), loops)

    def item(place: Sequence[Position]) -> Value:
        source = [position(place) for position in sources]
        looked_up = sum(isinstance(i, Index) and i.op == "entry" for i in source)
        if looked_up < 2 or (tensor.cost and all(tensor.loops)):
            return tensor.at(source)
        return buffers.load(tensor.stored[0], in_buffer()(place))

    return Tensor.build(shape, loops, item, tensor.boolean)


def differences(r: Tensor, rows: np.ndarray, written_out: int) -> list[list[Tensor]]:
    """r[..., rows[..., k + 1], axis] − r[..., rows[..., k], axis], by k and axis.

    Over `written_out` rows make a loop.
    """
    lead, shape = len(r.shape) - 2, (*r.shape[:-2], *rows.shape[:-1])
    loops = loops_for(shape, r.loops[:lead])
    if rows.ndim > 1 and shape[-1] > written_out and math.prod(shape) and not loops[-1]:
        loops = (*loops[:-1], loop(shape[-1], loops))
    sources = [_positions(rows[..., k], loops[lead:]) for k in range(rows.shape[-1])]

    def item(k: int, axis: int, at: Sequence[Position]) -> Value:
        tail, head = (r.at([*at[:lead], row(at[lead:]), axis]) for row in sources[k : k + 2])
        return head - tail

    return [
        [Tensor.build(shape, loops, functools.partial(item, k, a)) for a in range(r.shape[-1])]
        for k in range(len(sources) - 1)
    ]


def is_coordinates(tensor: Tensor) -> bool:
    """Whether it only shows x, so that no two of its entries are equal at every point."""
    return bool(tensor.size) and tensor.stored[0].op == "x"


def paired(tensor: Tensor) -> tuple[Tensor, Tensor]:
    """Its rows i and j, for all i < j in the order of SciPy's `pdist`. That takes no table."""
    count, distinct = tensor.shape[0], is_coordinates(tensor)
    shape = (count * (count - 1) // 2, *tensor.shape[1:])

    def side(k: int) -> Tensor:
        def item(place: Sequence[Position]) -> Value:
            value = tensor.at([pair(place[0], count)[k], *place[1:]])
            return value if distinct else marked(value, DATA)  # Then a distance may always be 0.

        return Tensor.build(shape, loops_for(shape, tensor.loops[1:]), item, tensor.boolean)

    return side(0), side(1)


def rearranged(tensor: Tensor, select: Callable[[Any], Any]) -> Tensor:
    """What `select` would make of an array, if all that it does is to pick and repeat entries."""
    shape = np.shape(select(np.broadcast_to(False, tensor.shape)))
    if not any(tensor.loops) and math.prod(shape) <= tensor.size and not any(long_axes(shape)):
        return Tensor.of_items(select(tensor.items), tensor.boolean)
    grids = np.indices(tensor.shape, dtype=np.int64, sparse=True)
    return taken(tensor, [select(np.broadcast_to(grid, tensor.shape)) for grid in grids], shape)


def joined(tensors: Sequence[Tensor], axis: int) -> Tensor:
    """As `np.concatenate`."""
    shape = np.concatenate([np.empty(t.shape, dtype=[]) for t in tensors], axis).shape
    boolean = all(tensor.boolean for tensor in tensors)
    tensors = [tensor for tensor in tensors if tensor.size] or tensors
    if not any(any(tensor.loops) for tensor in tensors):
        return Tensor.of_items(np.concatenate([t.items for t in tensors], axis), boolean)
    loops = common_loops(tensors, shape)
    if not loops[axis]:
        items = np.concatenate([tensor.along(loops).items for tensor in tensors], axis)
        return Tensor(shape, loops, items, boolean)
    strides, start, terms = row_strides(shape), 0, []
    for tensor in tensors:
        terms += tensor.terms(strides, start * strides[axis])
        start += tensor.shape[axis]
    return Tensor.of_buffer(held(math.prod(shape), terms, True), shape, boolean)


def overwritten(old: Tensor, positions: np.ndarray, new: Tensor) -> Tensor:
    """As `old.flat[positions] = new`, where `new` broadcasts to the positions."""
    source = np.full(old.size, -1, dtype=np.int64)
    source[positions] = arange(new.size).reshape(new.shape)
    source = source.reshape(old.shape)
    if not any(old.loops) and not any(new.loops):
        items = np.where(source >= 0, new.items.ravel()[source], old.items)
        return Tensor.of_items(items, old.boolean)
    if new.shape:
        new = taken(new, np.unravel_index(np.maximum(source, 0), new.shape), old.shape)
    return elementwise(where, [Tensor.of_numbers(source >= 0, True), new, old], old.boolean)


def summed_at(shape: Shape, positions: np.ndarray, values: Tensor) -> Tensor:
    """Zeros, with each value added at its flat position. Positions may repeat."""
    position_at, terms = _positions(positions, values.loops), []
    for place, value in zip(places(values.shape, values.loops), values.items.flat, strict=True):
        position = position_at(place)
        ignored = {loop for loop in values.loops if loop} - set(as_index(position).loops)
        terms.append((position, total(value, ignored)))
    return Tensor.of_buffer(held(math.prod(shape), terms), shape)
