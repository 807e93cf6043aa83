"""Means and squared deviations over cells of consecutive draws: all that an average keeps."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...support.integers import arange

_WIDE = 4096  # Cells of so many numbers, over all trajectories, are pooled group by group.


def cell_sizes(first: int, last: int, power: int) -> tuple[np.ndarray, np.ndarray]:
    """Where each cell starts, and its count of draws. They are cut at multiples of 2^power."""
    edges = arange(first >> power, ((last - 1) >> power) + 2) << power
    edges[0], edges[-1] = first, last
    return edges[:-1], edges[1:] - edges[:-1]


def power_for(draws: int, limit: int) -> int:
    """The least power whose cells hold this many draws in at most `limit` cells."""
    return (-(-draws // limit) - 1).bit_length()


def _pool_one_by_one(
    counts: np.ndarray, mean: np.ndarray, squares: np.ndarray, heads: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`reduceat` is slow across wide cells, and most groups have only one of them."""
    means, sums = mean[:, heads], squares[:, heads]
    with np.errstate(all="ignore"):
        for k, (head, stop) in enumerate(itertools.pairwise([*heads, len(counts)])):
            if stop > head + 1:
                weights, offset = 1.0 * counts[head:stop], mean[:, head:stop] - mean[:, head, None]
                centre = np.einsum("c,mcv->mv", weights, offset) / weights.sum()
                offset -= centre[:, None]
                means[:, k] += centre
                sums[:, k] = squares[:, head:stop].sum(axis=1)
                sums[:, k] += np.einsum("c,mcv,mcv->mv", weights, offset, offset)
    return means, sums


def pool(
    counts: np.ndarray, mean: np.ndarray, squares: np.ndarray, heads: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Merge the cells along axis 1 into groups that start at `heads` (Chan, Golub and LeVeque).

    Differences are taken first, so a constant stays exact and a large offset does no harm.
    """
    if len(heads) == len(counts):
        return mean, squares
    if mean[:, 0].size >= _WIDE:
        return _pool_one_by_one(counts, mean, squares, heads)
    group = np.zeros(len(counts), dtype=np.intp)
    group[heads[1:]] = 1
    group, weights = group.cumsum(), counts[:, None].astype(float)
    with np.errstate(all="ignore"):  # Failed trajectories hold anything.
        reference = mean[:, heads]
        offset = mean - reference[:, group]
        centre = np.add.reduceat(weights * offset, heads, 1) / np.add.reduceat(weights, heads)
        offset -= centre[:, group]
        return reference + centre, np.add.reduceat(squares + weights * offset * offset, heads, 1)


@dataclass(frozen=True, eq=False)
class Cells:
    """Draws `first` to `last`. `mean` and `squares` are indexed [trajectory, cell, value]."""

    first: int
    last: int
    power: int
    mean: np.ndarray
    squares: np.ndarray

    @classmethod
    def of_pieces(
        cls,
        starts: np.ndarray,
        counts: np.ndarray,
        mean: np.ndarray,
        squares: np.ndarray,
        power: int,
    ) -> Cells:
        """From consecutive pieces, none of which straddles two cells."""
        cell, last = starts >> power, int(starts[-1] + counts[-1])
        if cell[-1] - cell[0] + 1 == len(cell):
            return cls(int(starts[0]), last, power, mean, squares)
        heads = np.flatnonzero(np.concatenate(([True], cell[1:] != cell[:-1])))
        return cls(int(starts[0]), last, power, *pool(counts, mean, squares, heads))

    @classmethod
    def stacked(cls, parts: Sequence[Cells]) -> Cells:
        """Those of the same draws, from consecutive sets of trajectories."""
        mean, squares = ([getattr(part, name) for part in parts] for name in ("mean", "squares"))
        return replace(parts[0], mean=np.concatenate(mean), squares=np.concatenate(squares))

    def packed(self) -> dict[str, Any]:
        return {"draws": self.last, "power": self.power, "mean": self.mean, "squares": self.squares}

    @classmethod
    def unpacked(cls, arrays: Mapping[str, np.ndarray]) -> Cells:
        return cls(0, int(arrays["draws"]), int(arrays["power"]), arrays["mean"], arrays["squares"])

    def fits(self, trajectories: int, draws: int, size: int) -> bool:
        if self.last != draws or not 0 <= self.power <= draws.bit_length():
            return False
        shape = (trajectories, -(-draws >> self.power), size)
        return all(a.shape == shape and a.dtype == float for a in (self.mean, self.squares))

    def sizes(self) -> tuple[np.ndarray, np.ndarray]:
        return cell_sizes(self.first, self.last, self.power)

    def join(self, later: Cells, limit: int) -> Cells:
        starts, counts = map(np.concatenate, zip(self.sizes(), later.sizes(), strict=True))
        mean = np.concatenate((self.mean, later.mean), axis=1)
        squares = np.concatenate((self.squares, later.squares), axis=1)
        return Cells.of_pieces(starts, counts, mean, squares, power_for(later.last, limit))

    def of_values(self, values: slice) -> Cells:
        return replace(self, mean=self.mean[..., values], squares=self.squares[..., values])

    def __getitem__(self, trajectories: slice | np.ndarray) -> Cells:
        return replace(self, mean=self.mean[trajectories], squares=self.squares[trajectories])
