"""Derivatives of traced arrays by the traced point x, for formulas of ours that contain them."""

from typing import Any

import numpy as np

from ...support.integers import arange
from ..graph import buffers, derivatives
from ..graph.band import bandwidth
from ..graph.indices import row_strides
from ..graph.nodes import Node, ordered
from ..graph.values import ZERO
from .array import Array, tensor
from .tensor import Tensor


def _buffer_of(value: Any) -> Node:
    own = tensor(value)
    return buffers.scatter(own.size, own.terms(row_strides(own.shape)), whole=True)


def directional(value: Any, x: Any, direction: Any) -> Any:
    """The derivative of each entry as x moves this way. Any further entries of x stay put."""
    own = tensor(value)
    moves = tensor(np.concatenate([direction, np.zeros(len(x) - len(direction))]))
    order = ordered(own.items.flat, derivatives.is_smooth)

    def move(position: Any) -> Any:
        if isinstance(position, int):
            return moves.at([position])
        return buffers.load(moves.stored[0], position)

    found = derivatives.tangents(order, move)
    items = np.fromiter((found.get(item, ZERO) for item in own.items.flat), object, own.items.size)
    return Array(Tensor(own.shape, own.loops, items.reshape(own.items.shape)))


def own_slopes(value: Any, x: Any, dim: int) -> Any:
    """∂value_i/∂x_i for each i below `dim`. A single number stands for every value_i."""
    if not value.shape:
        slopes = derivatives.gradient(_buffer_of(value), tensor(x).stored[0])
        return Array(Tensor.of_terms((len(x),), buffers.terms_of(slopes), False, False))[:dim]
    # Coordinates that are more than a band apart can move together.
    count = bandwidth(_buffer_of(value)) + 1
    masks = (1.0 * (arange(dim) % count == first) for first in range(count))
    return sum(mask * directional(value, x, mask) for mask in masks)
