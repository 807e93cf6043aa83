"""The order in which to eliminate the coordinates of a sparse matrix, so that its factor is small.

It is multiple minimum degree (Liu, 1985), from SciPy's SuperLU, with the dense rows last.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...support import clock
from ...support.integers import arange
from ..simd.memory import integers_at
from .integers import compressed, filled, run

_DENSE = 10  # A row is dense if it has over this many times √dim entries.
_FIRST_PART = 4096  # Any graph of so many coordinates is ordered at once.
_SURELY = 2.0  # A factor is given up unseen if it is due to be this many times too large.


class Tree(NamedTuple):
    """The elimination tree. Its arrays go by the steps of the elimination.

    Attributes:
        order: The coordinate that each step eliminates.
        parents: The first later step that it changes, or −1.
        counts: The entries of its column of L, below the diagonal.
    """

    order: np.ndarray
    parents: np.ndarray
    counts: np.ndarray


def lower_rows(pattern: Any, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pattern below its diagonal, in this order and in compressed rows."""
    from scipy.sparse import tril

    return compressed(tril(pattern[order][:, order], -1, "csr"))


def _count(
    dim: int, starts: int, columns: int, parents: int, counts: int, marks: int, most: int
) -> int:
    """Row i of L has the steps on the tree's paths from the matrix's own entries up to i."""
    start, column, parent = integers_at(starts), integers_at(columns), integers_at(parents)
    count, seen_from, total = integers_at(counts), integers_at(marks), dim
    for i in range(dim):
        seen_from[i] = i
        for p in range(start[i], start[i + 1]):
            j = column[p]
            while seen_from[j] != i:
                if parent[j] < 0:
                    parent[j] = i
                seen_from[j] = i
                count[j] += 1
                total += 1
                j = parent[j]
        if total > most:
            break
    return total


def tree_of(pattern: Any, order: np.ndarray, most: int) -> Tree | None:
    """None if the factor would have over `most` entries, which takes no more time than that."""
    dim = len(order)
    parents, counts = filled(dim, -1), filled(dim)
    total = run(_count, dim, *lower_rows(pattern, order), parents, counts, filled(dim), most)
    return Tree(order, parents, counts) if total <= most else None


def _postorder(dim: int, parents: int, sizes: int, ends: int, out: int) -> int:
    """Each subtree gets consecutive places, with its root last. Step `dim` is above all roots."""
    parent, size = integers_at(parents), integers_at(sizes)
    end, place = integers_at(ends), integers_at(out)
    for j in range(dim):
        size[parent[j]] += size[j]
    for j in range(dim - 1, -1, -1):
        end[j] = place[j] = end[parent[j]] - 1
        end[parent[j]] -= size[j]
    return 0


def _by_subtrees(tree: Tree) -> Tree:
    """The same factor, with the columns that work on the same rows side by side."""
    dim, places = len(tree.order), filled(len(tree.order))
    parents = np.where(tree.parents < 0, dim, tree.parents)
    run(_postorder, dim, parents, filled(dim + 1, 1), filled(dim + 1, dim), places)
    steps = np.argsort(places)
    return Tree(tree.order[steps], np.append(places, -1)[parents[steps]], tree.counts[steps])


def _minimum_degree(pattern: Any) -> np.ndarray:
    """SuperLU orders only as it factors. An incomplete factor that drops all costs nothing."""
    from scipy.sparse import csc_matrix, identity
    from scipy.sparse.linalg import spilu

    clock.tick()
    if not (dim := pattern.shape[0]):
        return arange(0)
    nearly_diagonal = csc_matrix(identity(dim) + pattern * 1e-20)
    nearly_diagonal.indptr, nearly_diagonal.indices = (
        indices.astype(np.intc) for indices in compressed(nearly_diagonal)
    )
    factors = spilu(
        nearly_diagonal, drop_tol=1, fill_factor=1, permc_spec="MMD_AT_PLUS_A", relax=1,
        diag_pivot_thresh=0, panel_size=1, options={"SymmetricMode": True},
    )  # fmt: skip
    return np.argsort(factors.perm_c)


def _is_hopeless(pattern: Any, most: int) -> bool:
    """Whether ever larger parts of the graph show that its factor has far over `most` entries.

    To order a graph without small separators takes a time that grows like its factor, and cannot
    be interrupted. Each part is a neighbourhood that is twice as large as the last.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    dim, last = pattern.shape[0], math.inf
    doublings = int(math.log2(max(1, dim / _FIRST_PART)))
    nearest = reverse_cuthill_mckee(pattern, symmetric_mode=True)[::-1] if doublings else arange(0)
    for left in range(doublings, 0, -1):
        chosen = nearest[: dim >> left]
        part = pattern[chosen][:, chosen]
        if (tree := tree_of(part, _minimum_degree(part), most)) is None:
            return True
        size = len(chosen) + int(tree.counts.sum())
        # From one part to the next, a factor grows between 2 and 4 times.
        if size * float(np.clip(size / last, 2, 4)) ** left > _SURELY * most:
            return True
        last = size
    return False


def best_tree(pattern: Any, most: int) -> Tree | None:
    """For a symmetric `csr_array` of ones. None if its factor would have over `most` entries."""
    dense = np.diff(pattern.indptr) > _DENSE * math.sqrt(pattern.shape[0])
    others = np.flatnonzero(~dense)
    rest = pattern[others][:, others]
    if _is_hopeless(rest, most):
        return None
    order = np.concatenate([others[_minimum_degree(rest)], np.flatnonzero(dense)])
    tree = tree_of(pattern, order, most)
    return tree and _by_subtrees(tree)
