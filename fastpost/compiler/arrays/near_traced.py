"""The pairs within a cutoff, on traced arrays: by neighbour lists, or else by visiting all."""

import hashlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..graph import buffers, near
from ..graph.indices import counter, row_strides
from ..graph.nodes import PARAMETER, Node, NotRollable, ordered, varies_by_turn
from ..graph.values import ZERO, Value, real, total
from ..simd.neighbours.records import STARTS
from . import curves, pair_indices  # noqa: F401  (It has a rule.)
from .array import Array, array, tensor
from .geometry import all_distances, is_traced, norm
from .limits import Untraceable
from .tensor import Tensor

PairFunction = Callable[[Any, Any, Any], Any]

# These costs are in units of a particle's visit to one other, when all pairs are visited.
_NEIGHBOUR = 3.7  # A neighbour in its list.
_UPKEEP = 64  # The upkeep of that list.
_MOST_VISITED = 2048  # With more particles, the indices of all pairs would take too much memory.
# If there is no box, or it is all but empty, a particle is taken to have a shell of neighbours.
_LEAST_NEIGHBOURS, _USUAL_NEIGHBOURS = 0.1, 12


def need_numbers(*values: Any) -> None:
    """Have the function traced again with its parameters as numbers, which can be checked."""
    if any(item.flags & PARAMETER for value in values for item in tensor(value).items.flat):
        raise Untraceable("the parameters of a sum over pairs cannot differ between lanes")


def ball(radius: Any, axes: int) -> Any:
    """Its volume, or in a plane its area."""
    return math.pi * radius**axes * (4 / 3 if axes == 3 else 1)


def _share(cutoff: Any, sides: Sequence[Any] | None) -> float:
    """That of the box which lies within the cutoff of a point, or 0 if that is not known."""
    if not sides or is_traced(cutoff, sides):
        return 0.0
    return float(ball(float(cutoff), len(sides)) / math.prod(map(float, sides)))


def is_worth_listing(count: int, cutoff: Any, sides: Sequence[Any] | None) -> bool:
    return count > min(_MOST_VISITED, _UPKEEP + _NEIGHBOUR * count * _share(cutoff, sides))


def over_all_pairs(u: PairFunction, r: Any, cutoff: Any, box: Any, excluded: np.ndarray) -> Any:
    """A distance that is NaN counts as near, so that it shows."""
    d, (i, j) = all_distances(r, box), np.triu_indices(len(r), 1)
    beyond = d >= cutoff
    if len(excluded):
        beyond = beyond | np.isin(i * len(r) + j, excluded[:, 0] * len(r) + excluded[:, 1])
    return np.sum(np.where(beyond, 0.0, u(d, i, j)))


def _exclusions(count: int, excluded: np.ndarray, positions: Node) -> Node:
    """Their table. Its key also follows from the positions, so two species keep separate lists."""
    own, partners = np.concatenate([excluded, excluded[:, ::-1]]).T
    starts = np.concatenate([[0], np.cumsum(np.bincount(own, minlength=count))])
    table = np.concatenate([[0], STARTS + count + 1 + starts, partners[np.argsort(own)]])
    nodes = ordered([positions]) if positions.op != "x" else []
    form = [
        n.detail[:64].tolist() if n.op == "constants" else (n.op == "combination" and n.detail)
        for n in nodes
    ]
    digest = hashlib.sha256(table.tobytes() + repr(form).encode()).digest()
    table = table.astype(np.int64)
    table[0] = int.from_bytes(digest[:8], "little", signed=True)
    return buffers.data(table, fixed=False)


def _one(value: Any) -> Value:
    return tensor(value).items.flat[0]  # type: ignore[no-any-return]


def _particles(
    r: Any, cutoff: Any, sides: Sequence[Any] | None, excluded: np.ndarray
) -> near.Particles:
    given, strides = tensor(r), row_strides(r.shape)
    lengths = _one(cutoff), *(map(_one, sides) if sides else [ZERO] * r.shape[1])
    if any(map(varies_by_turn, [*given.items.flat, *lengths])):
        raise NotRollable("it sums over pairs")
    positions, own = given.stored
    if own != strides:
        positions = buffers.scatter(given.size, given.terms(strides), whole=True)
    table = _exclusions(len(r), excluded, positions)
    neighbours = len(r) * _share(cutoff, sides)
    neighbours = neighbours if neighbours > _LEAST_NEIGHBOURS else _USUAL_NEIGHBOURS
    return near.Particles(len(r), positions, table, lengths[0], lengths[1:], neighbours)


def _for_each_pair(u: PairFunction, particles: near.Particles) -> Value:
    """u gets arrays of one entry, which stands for every pair."""
    indices = near.of_ends(real(counter(particles.each)))
    i, j, *links = (Array(Tensor.of_items([value])) for value in (*indices, *particles.links))
    value = _one(u(norm(links), i, j))
    for node in ordered([value], lambda node: near.PAIR in node.loops):
        if node.op in ("sum", "max", "load"):
            raise Untraceable("u works on over 32 numbers for each pair; use np.interp or a spline")
    if value.loops not in ((), (near.PAIR,)):
        raise NotRollable("it sums over pairs")
    return value


def over_lists(
    u: PairFunction, r: Any, cutoff: Any, sides: Sequence[Any] | None, excluded: np.ndarray
) -> Any:
    particles = _particles(r, cutoff, sides, excluded)
    value = _for_each_pair(u, particles)
    each = buffers.load(near.near_sums(particles, [value], [value]), particles.place(1, 0))
    return Array(Tensor.of_items(0.5 * total(each, [particles.each])))


def counts_in_bins(r: Any, edges: np.ndarray, sides: Sequence[Any] | None) -> Any:
    """Those of the pairs with edges[k] ≤ d < edges[k + 1]."""
    particles = _particles(r, array(edges[-1]), sides, np.zeros((0, 2), np.int64))
    bins, width = len(edges) - 1, (edges[-1] - edges[0]) / (len(edges) - 1)

    def bin_of(d: Any, i: Any, j: Any) -> Any:
        if np.allclose(np.diff(edges), width, rtol=1e-10, atol=0):
            return np.minimum(np.floor((d - edges[0]) * (1 / width)), bins - 1)
        return np.where(d < edges[0], -math.inf, curves.interval(edges, d))

    value = _for_each_pair(bin_of, particles)
    return Array(Tensor.of_buffer(near.near_sums(particles, [value], [value], bins), (bins,)))
