"""Finds the values of a function that are counts of pairs in bins, as those of a g(r) are."""

import numpy as np

from .buffers import terms_of
from .indices import as_index
from .nodes import Node, ordered
from .numbers import numbers
from .values import Value


def _has_counts(buffer: Node) -> bool:
    return any(node.op == "near" and node.detail.code.bins for node in ordered([buffer]))


def bins_in(buffer: Node) -> np.ndarray:
    """The mask of the entries that take such a count, and do not sum over many."""
    found = np.full(buffer.detail.size, buffer.op == "near" and bool(buffer.detail.code.bins))
    for position, value in terms_of(buffer) if buffer.op == "scatter" else ():
        index = as_index(position)
        for node in ordered([value], lambda n: isinstance(n, Value) and n.op not in ("sum", "max")):
            if node.op == "load" and _has_counts(node.args[0]):
                loaded = bins_in(node.args[0])[numbers(node.args[1], index.loops)]
                np.logical_or.at(found, numbers(index, index.loops), loaded)
    return found
