"""A k-d tree (Bentley, 1975), which sorts the particles into compact leaves of equal size.

Unlike a grid of cells, it costs the same for a liquid, a droplet, a slab or a stray particle. Node
1 is the root, and node n has the children 2n and 2n + 1.
"""

import math
from typing import Any

import numpy as np

from ..compiler import kernel, outlined
from ..memory import doubles_at, indices_at
from .records import LEAF, lists_at

# A node's numbers: its first leaf, the one after its last, and the centre and half the width of
# its bounding box along each axis.
FIRST, END, CENTRE, HALF, NODE = 0, 1, 2, 5, 8


@kernel
def node_at(lists: Any, n: int) -> Any:
    return doubles_at(lists.nodes + 8 * NODE * n)


@kernel
def along(lists: Any, axis: int) -> int:
    """The address of the slots' coordinates on this axis."""
    return lists.points + 8 * axis * LEAF * lists.leaf_count


@kernel
def nearest(d: Any, side: float, inverse: float) -> Any:
    """Along an open axis, the side and its inverse are both 0."""
    return d - side * np.rint(d * inverse)


@kernel
def inverse_of(side: float) -> float:
    return 1.0 / side if side else 0.0


@kernel
def _bound(lists: Any, node: Any, axes: int) -> int:
    """Fit its box to its particles, and give its longest axis."""
    start, stop = LEAF * int(node[FIRST]), min(LEAF * int(node[END]), lists.count)
    longest = 0
    for axis in range(axes):
        x, low, high = doubles_at(along(lists, axis)), math.inf, -math.inf
        for slot in range(start, stop):
            low, high = x[slot] if x[slot] < low else low, x[slot] if x[slot] > high else high
        node[CENTRE + axis], node[HALF + axis] = (low + high) / 2, (high - low) / 2
        if node[HALF + axis] > node[HALF + longest]:
            longest = axis
    return longest


@kernel
def _select(lists: Any, axes: int, axis: int, low: int, high: int, middle: int) -> None:
    """Hoare's (1961) selection: no slot before `middle` then lies beyond any from there on."""
    key, order = doubles_at(along(lists, axis)), indices_at(lists.order)
    while low < high:
        a, b, c = key[low], key[middle], key[high]
        pivot, i, j = max(min(a, b), min(max(a, b), c)), low, high
        while i <= j:
            while key[i] < pivot:
                i += 1
            while key[j] > pivot:
                j -= 1
            if i <= j:
                order[i], order[j] = order[j], order[i]
                for other in range(axes):
                    x = doubles_at(along(lists, other))
                    x[i], x[j] = x[j], x[i]
                i, j = i + 1, j - 1
        low, high = (i if j < middle else low), (j if middle < i else high)


@outlined
def split(part: int, member: int, address: int, axes: int, first: int) -> None:
    """Halve node `first + part` across its longest axis."""
    lists, n = lists_at(address), first + part
    node, left, right = node_at(lists, n), node_at(lists, 2 * n), node_at(lists, 2 * n + 1)
    low, high = int(node[FIRST]), int(node[END])
    middle = (low + high + 1) // 2
    left[FIRST], left[END], right[FIRST], right[END] = low, middle, middle, high
    if middle < high:
        last = min(LEAF * high, lists.count) - 1
        _select(lists, axes, _bound(lists, node, axes), LEAF * low, last, LEAF * middle)


@outlined
def fit(address: int, axes: int) -> None:
    """Fit every node's box, from the leaves up. A right child may be empty."""
    lists = lists_at(address)
    for n in range((2 << lists.depth) - 1, 0, -1):
        node = node_at(lists, n)
        if n >> lists.depth:
            _bound(lists, node, axes)
            continue
        left, right = node_at(lists, 2 * n), node_at(lists, 2 * n + 1)
        if right[FIRST] == right[END]:
            right = left
        for axis in range(axes):
            c, h = CENTRE + axis, HALF + axis
            low = min(left[c] - left[h], right[c] - right[h])
            high = max(left[c] + left[h], right[c] + right[h])
            node[c], node[h] = (low + high) / 2, (high - low) / 2
