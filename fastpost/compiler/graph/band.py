"""The bandwidth of a Hessian, from the first and last coordinate that each value depends on."""

import functools

import numpy as np

from ...support.integers import arange
from .buffers import terms_of
from .derivatives import is_smooth
from .indices import as_index
from .nodes import Node, ordered
from .numbers import along, is_fixed_mask, numbers

# A *reach* is the highest coordinate, and minus the lowest, along a last axis of length 2. Arrays
# have an axis for each of their node's loops, of length 1 where they do not vary.
_NOWHERE = np.full(2, -np.inf)


def _reach(node: Node, found: dict[Node, np.ndarray]) -> np.ndarray:
    if node.op == "x":
        return np.outer(arange(node.detail.size), [1.0, -1.0])
    if node.op in ("recurrence", "near", "so far") or any(loop.is_steps for loop in node.loops):
        reaches = [found[arg].reshape(-1, 2).max(axis=0) for arg in node.args if arg in found]
        everything = functools.reduce(np.maximum, reaches, _NOWHERE)
        if node.op in ("recurrence", "near"):
            return np.broadcast_to(everything, (node.detail.size, 2))
        return along(everything, (), node.loops)
    if node.op == "scatter":
        reach = np.tile(_NOWHERE, (node.detail.size, 1))
        for position, value in terms_of(node):
            loops = as_index(position).loops
            if value in found and any(loop.is_steps for loop in loops):
                np.maximum(reach, found[value].reshape(-1, 2).max(axis=0), out=reach)
            elif value in found:
                where = numbers(as_index(position), loops)
                np.maximum.at(reach, where, along(found[value], value.loops, loops))
        return reach
    if node.op == "load":
        return found[node.args[0]][numbers(node.args[1], node.loops)]
    loops = node.args[0].loops if node.op in ("sum", "max") else node.loops
    if node.op == "where" and is_fixed_mask(node.args[0]):
        yes, no = (
            along(found[a], a.loops, loops) if a in found else _NOWHERE for a in node.args[1:]
        )
        return np.where(numbers(node.args[0], loops)[..., None] != 0, yes, no)
    args = node.args[1:] if node.op in ("where", "guard") else node.args
    reaches = [along(found[arg], arg.loops, loops) for arg in args if arg in found]
    reach = functools.reduce(np.maximum, reaches, along(_NOWHERE, (), loops))
    if node.op in ("sum", "max"):
        return reach.max(axis=loops.index(node.detail))
    for factor in node.args if node.op in ("multiply", "times") else ():
        if factor.op == "load" and (table := factor.args[0]).op == "constants":
            if not table.detail.all():
                zero = table.detail[numbers(factor.args[1], loops)] == 0
                reach = np.where(zero[..., None], -np.inf, reach)
    return reach


def bandwidth(slopes: Node) -> int:
    """That of the derivative of a gradient's buffer. Zeros among constants count as zeros."""
    found: dict[Node, np.ndarray] = {}
    for node in [*ordered(slopes.args, is_smooth), slopes]:
        found[node] = _reach(node, found)
    return int(max(0, (found[slopes] - np.outer(arange(slopes.detail.size), [1, -1])).max()))
