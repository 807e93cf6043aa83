"""The pairs within a cutoff, on plain arrays. SciPy finds them, so they check our own lists."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...support import clock
from ...support.integers import spread
from ..graph.indices import pairs_at
from ..simd.neighbours.records import FARTHEST, MOST_NEIGHBOURS
from .geometry import all_distances

_FEW = 128  # Particles, whose pairs are all measured, in many frames at once.
_AT_ONCE = 2**17  # Pairs.
_SAMPLE = 64  # Particles, whose neighbours show about how many the others have.


class Crowded(ValueError):
    """A particle has too many neighbours."""


class Pairs(NamedTuple):
    """Some pairs i < j, each with its frame and its distance."""

    frames: np.ndarray
    d: np.ndarray
    i: np.ndarray
    j: np.ndarray


def is_within_reach(r: np.ndarray, cutoff: float) -> np.ndarray:
    """The mask of the frames [frame, particle, axis] from which no particle has flown off."""
    return np.asarray((abs(r) < FARTHEST * cutoff).all(axis=(1, 2)))


def _check_crowding(neighbours: np.ndarray, cutoff: float) -> None:
    if neighbours.max() > MOST_NEIGHBOURS:
        raise Crowded(
            f"a particle has {neighbours.max():,} others within {cutoff:g}, and the limit is "
            f"{MOST_NEIGHBOURS:,}; give a shorter cutoff, or a start with the particles apart"
        )


def _in_frame(r: np.ndarray, cutoff: float, sides: np.ndarray | None) -> Iterator[Pairs]:
    from scipy.spatial import KDTree

    box = None
    if sides is not None:  # A huge side would take the digits of coordinates below 0.
        box = np.where(np.ptp(r, axis=0) + cutoff < sides, 0.0, sides)
        r = np.where(box > 0, r % sides % sides, r)
    tree = KDTree(r, boxsize=box)
    counts = tree.query_ball_point(r[spread(len(r), _SAMPLE)], cutoff, return_length=True)
    _check_crowding(counts - 1, cutoff)
    for some in np.array_split(tree.indices, 1 + int(len(r) * counts.mean()) // _AT_ONCE):
        clock.tick()
        own = KDTree(r[some], boxsize=box)
        found = own.sparse_distance_matrix(tree, cutoff, output_type="ndarray")
        _check_crowding(np.bincount(found["i"]) - 1, cutoff)
        i, j, d = some[found["i"]], found["j"], found["v"]
        kept = (i < j) & (d < cutoff)
        yield Pairs(np.zeros(np.count_nonzero(kept), np.int64), d[kept], i[kept], j[kept])


def near_pairs(r: np.ndarray, cutoff: float, sides: np.ndarray | None) -> Iterator[Pairs]:
    """Those of positions [frame, particle, axis], some at a time, in frames within reach."""
    sound, count = np.flatnonzero(is_within_reach(r, cutoff)), r.shape[1]
    if count > _FEW:
        for k in sound:
            yield from (p._replace(frames=p.frames + k) for p in _in_frame(r[k], cutoff, sides))
        return
    for some in np.array_split(sound, 1 + len(sound) * count**2 // _AT_ONCE):
        d = all_distances(r[some], sides)
        frames, positions = np.nonzero(d < cutoff)
        yield Pairs(some[frames], d[frames, positions], *pairs_at(positions, count))
