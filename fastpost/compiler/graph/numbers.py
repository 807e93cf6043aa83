"""Indices and data as NumPy arrays, with an axis for each loop: of length 1, if they ignore it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...support.integers import arange
from .indices import Index, pairs_at
from .nodes import ACTIVE, PARAMETER, Loop, Node, ordered
from .values import number_of

_ARITHMETIC = ("add", "subtract", "multiply", "divide", "negative", "square", "sqrt")
_OTHERS = ("constant", "datum", "load", "real", "data", "constants")


def along(array: np.ndarray, own: tuple[Loop, ...], loops: tuple[Loop, ...]) -> np.ndarray:
    if own == loops:
        return array
    return array[tuple(slice(None) if loop in own else None for loop in loops)]


def is_numbers(node: Node) -> bool:
    """Whether it is only arithmetic on data, so that `numbers` can give it."""
    return not node.flags & (ACTIVE | PARAMETER) and all(
        isinstance(n, Index) or n.op in _ARITHMETIC or n.op in _OTHERS for n in ordered([node])
    )


def is_fixed_mask(node: Node) -> bool:
    """Whether it is a condition that no parameter changes, as in an assignment to some entries."""
    return node.op == "real" or (node.op == "load" and node.args[0].op == "constants")


def numbers(node: Node, loops: tuple[Loop, ...], turns: Mapping[Loop, np.ndarray] = {}) -> Any:
    """Its values in all turns of the loops, or in the given `turns` of some."""
    args = [numbers(arg, loops, turns) for arg in node.args]
    match node.op:
        case "data" | "constants":
            return node.detail
        case "counter":
            chosen = turns[node.detail] if node.detail in turns else arange(node.detail.turns)
            return along(chosen, node.loops, loops)
        case "entry" | "load":
            return args[0][args[1]]
        case "first" | "second":
            return pairs_at(args[0], node.detail)[node.op == "second"]
        case "combination":
            offset, factors = node.detail
            return sum(map(np.multiply, factors, args), np.full([1] * len(loops), offset))
        case "real":
            return args[0].astype(float)
        case "constant" | "datum":
            return np.full([1] * len(loops), node.detail if node.op == "datum" else number_of(node))
    return getattr(np, node.op)(*args)
