"""The free energy F of a variable on a grid, in kT, with its wells and the passes between them."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...model.transforms.spline import Axis
from ...model.wraps import Period
from ...support.integers import arange

HIGHEST = 30.0  # Wells are looked for up to this height. Above it they have no weight to speak of.
# By the number of components: the least and most cells along an axis, and the cells in a well's sd.
_CELLS, _PER_WIDTH = {1: (32, 256), 2: (24, 64)}, {1: 1.5, 2: 1.0}
_MARGIN = 4  # The grid has this many more cells at each end, beyond the values that were seen.
_FEW = 3  # A cell with fewer draws than this counts as unseen.
# Values extended to unseen cells get this many passes of smoothing, so that they have no jumps.
_BLEND = 32
_SHALLOW = 2.0  # A dip of less depth is noise or no obstacle, and does not count as a well.
_PEOPLED = 1 / 64  # A well with this share of all draws is real, however high it seems.
# The ceiling lies the first height above the highest pass, and is at least the second.
_ABOVE_PASS, _LEAST_CEILING = 2.0, 6.0


def _shifted(values: np.ndarray, axes: Sequence[Axis], k: int, by: int) -> np.ndarray:
    """For each cell, the value so many further along axis k, or the last one."""
    cells = arange(axes[k].count) + by
    return values.take(cells, k, mode="wrap" if axes[k].periodic else "clip")


def smoothed(values: np.ndarray, axes: Sequence[Axis]) -> np.ndarray:
    """Each cell, with a quarter of each neighbour along each axis."""
    for k in range(len(axes)):
        values = values / 2 + (_shifted(values, axes, k, -1) + _shifted(values, axes, k, 1)) / 4
    return values


def _extended(values: np.ndarray, known: np.ndarray, axes: Sequence[Axis]) -> np.ndarray:
    """From the known cells to all others."""
    from scipy.ndimage import distance_transform_edt

    turns = [3 if axis.periodic else 1 for axis in axes]
    nearest = distance_transform_edt(np.tile(~known, turns), return_indices=True)[1]
    middle = tuple(
        slice(n // 2 * a.count, (n // 2 + 1) * a.count) for n, a in zip(turns, axes, strict=True)
    )
    values = np.tile(values, turns)[tuple(nearest)][middle]
    for _ in range(_BLEND):
        values = np.where(known, values, smoothed(values, axes))
    return values


@dataclass(frozen=True, eq=False)
class Landscape:
    """Each window corrects F where it has been, and moves the rest along with its edges.

    So a well that trajectories no longer reach rises with the slope towards it, until they do.
    A pooling of all windows by WHAM would be slow to forget those that were out of equilibrium.

    Attributes:
        periods: That of each component, or None.
        widths: The sd of each component in a well.
        ends: A row for each component, with the least and greatest value seen.
        axes: Those of the grid.
        F: Its least value in the cells of the last window is 0.
        draws: Those of the last window, in each cell.
        correction: What that window did to F.
    """

    periods: Sequence[Period]
    widths: np.ndarray
    ends: np.ndarray
    axes: tuple[Axis, ...]
    F: np.ndarray
    draws: np.ndarray
    correction: np.ndarray

    @classmethod
    def empty(cls, periods: Sequence[Period], widths: np.ndarray) -> Landscape:
        ends, nothing = (
            np.tile([math.inf, -math.inf], (len(periods), 1)),
            np.zeros([1] * len(periods)),
        )
        axes = tuple(Axis(math.inf, 1.0, 1) for _ in periods)
        return cls(periods, widths, ends, axes, nothing, nothing, nothing)

    def _axis(self, k: int, ends: np.ndarray) -> Axis:
        (least, most), period = _CELLS[len(self.axes)], self.periods[k]
        low, high = period or ends.tolist()
        wanted = _PER_WIDTH[len(self.axes)] * (high - low) / self.widths[k]
        count = int(np.clip(wanted, least, most))
        spacing, margin = (high - low) / count, 0 if period else _MARGIN
        return Axis(low - margin * spacing, spacing, count + 2 * margin, bool(period))

    def within_reach(self, s: np.ndarray, cover: np.ndarray | None) -> np.ndarray:
        """The mask of the rows of s that lie near the wells and passes, or near the box `cover`.

        A tail that falls like a power reaches `HIGHEST` only far away. A grid that followed it
        there would have cells wider than the wells, and its umbrella would confine nothing.
        """
        if not self.draws.any():
            return np.ones(len(s), dtype=bool)
        cells = np.nonzero(self.seen & (self.ceiling() >= self.F))
        near = np.ones(len(s), dtype=bool)
        for k, axis in enumerate(self.axes):
            core = np.append(axis.centres[cells[k]], [] if cover is None else cover[k])
            reach = math.inf if axis.periodic else _CELLS[len(self.axes)][1] / 2 * self.widths[k]
            near &= (s[:, k] >= core.min() - reach) & (s[:, k] <= core.max() + reach)
        return near if near.any() else ~near

    def covering(self, s: np.ndarray) -> Landscape:
        """On a grid that has room for these rows of s."""
        ends = np.stack(
            [np.fmin(self.ends[:, 0], s.min(axis=0)), np.fmax(self.ends[:, 1], s.max(axis=0))],
            axis=1,
        )
        F, axes = self.F, list(self.axes)
        for k, (old, (low, high)) in enumerate(zip(self.axes, ends, strict=True)):
            if not (old.periodic or old.low + old.spacing < low <= high < old.high - old.spacing):
                axes[k] = self._axis(k, ends[k])
                regrid = functools.partial(np.interp, axes[k].centres, old.centres)
                F = np.apply_along_axis(regrid, k, F)
        return replace(self, ends=ends, axes=tuple(axes), F=F)

    def cells(self, s: np.ndarray) -> np.ndarray:
        """The flat index of the cell of each row."""
        index = [np.floor((v - a.low) / a.spacing) for v, a in zip(s.T, self.axes, strict=True)]
        return np.ravel_multi_index(tuple(np.array(index, dtype=np.int64)), self.F.shape, "wrap")

    def centred(self, s: np.ndarray) -> np.ndarray:
        """Each row, moved to the centre of its cell."""
        index = np.unravel_index(self.cells(s), self.F.shape)
        return np.stack([a.centres[i] for a, i in zip(self.axes, index, strict=True)], axis=1)

    def updated(self, s: np.ndarray, log_weights: np.ndarray) -> Landscape:
        """From a row of s for each draw, which it must be `covering`."""
        cells, size = self.cells(s), self.F.size
        tops = np.full(size, -np.inf)
        np.maximum.at(tops, cells, log_weights)
        measured = -tops - np.log(np.bincount(cells, np.exp(log_weights - tops[cells]), size))
        new = replace(self, draws=np.bincount(cells, minlength=size).reshape(self.F.shape))
        correction = _extended(measured.reshape(self.F.shape) - self.F, new.seen, self.axes)
        correction += self._onward(self.F + correction, new.seen)
        F = self.F + correction
        return replace(new, F=F - F[new.seen].min(), correction=correction)

    @property
    def seen(self) -> np.ndarray:
        return self.draws >= min(_FEW, self.draws.max())

    @property
    def _ways(self) -> list[tuple[int, int]]:
        return [(k, by) for k in range(len(self.axes)) for by in (-1, 1)]

    def _onward(self, F: np.ndarray, known: np.ndarray) -> np.ndarray:
        """The correction that extrapolates a rising F linearly, one cell beyond those `known`."""
        line, seen = np.full(F.shape, -np.inf), np.where(known, F, np.nan)
        for k, by in self._ways:
            edge, inner = (_shifted(seen, self.axes, k, n * by) for n in (1, 2))
            line = np.fmax(line, 2 * edge - inner)
        gain = np.where(known, 0.0, np.maximum(line - F, 0.0))
        return _extended(gain, known | np.isfinite(line), self.axes)

    def _neighbours(self) -> list[list[int]]:
        index = arange(self.F.size).reshape(self.F.shape)
        return np.transpose(
            [_shifted(index, self.axes, *way).ravel() for way in self._ways]
        ).tolist()

    def highest_pass(self) -> float:
        """Where the last two wells join, as the landscape is flooded. With one well it is 0."""
        F = smoothed(self.F, self.axes).ravel()
        height, draws, neighbours = F.tolist(), self.draws.ravel().tolist(), self._neighbours()
        below: dict[int, int] = {}  # Each flooded cell leads to the bottom of its lake.
        highest, peopled = 0.0, _PEOPLED * sum(draws)

        def bottom(cell: int) -> int:
            while below[cell] != cell:
                below[cell] = below[below[cell]]
                cell = below[cell]
            return cell

        for cell in np.argsort(F, kind="stable").tolist():
            lakes = {bottom(other) for other in neighbours[cell] if other in below}
            deepest, *others = [*sorted(lakes, key=height.__getitem__), cell]
            below[deepest] = deepest
            for lake in others:
                real = height[lake] < HIGHEST - 2 * _SHALLOW or draws[lake] > peopled
                if real and height[cell] - height[lake] > _SHALLOW:
                    highest = height[cell]
                below[lake], draws[deepest] = deepest, draws[deepest] + draws[lake]
        return highest

    def ceiling(self) -> float:
        """A little above the highest pass. On a circle, the other way round is a pass too."""
        circle = self.F.ndim == 1 and self.axes[0].periodic and self.F.max() < HIGHEST
        return max((self.F.max() if circle else self.highest_pass()) + _ABOVE_PASS, _LEAST_CEILING)

    def highest_within(self, ranges: np.ndarray) -> float:
        """Of F in a box, which has a row (low, high) for each axis."""
        lines = [
            np.linspace(low, high, 4 * a.count)
            for (low, high), a in zip(ranges, self.axes, strict=True)
        ]
        lines = [
            line if a.periodic else np.clip(line, a.centres[0], a.centres[-1])
            for line, a in zip(lines, self.axes, strict=True)
        ]
        return float(
            self.F.flat[self.cells(np.reshape(np.meshgrid(*lines), (len(lines), -1)).T)].max()
        )

    def box_below(self, level: float, s: np.ndarray) -> np.ndarray:
        """A row (low, high) for each axis, around those rows of s at which F is so low."""
        for k, axis in enumerate(self.axes):
            s = s if axis.periodic else s[(axis.low <= s[:, k]) & (s[:, k] < axis.high)]
        low = s[self.seen.flat[self.cells(s)] & (self.F.flat[self.cells(s)] <= level)]
        box = np.stack([low.min(axis=0), low.max(axis=0)], axis=1)
        for ends, axis, period in zip(box, self.axes, self.periods, strict=True):
            if period and np.ptp(ends) > np.ptp(period) - 2 * axis.spacing:
                ends[:] = period
        return box
