"""The free energy F of a variable on a grid, in kT, with its wells and the passes between them."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..model.transforms.spline import Axis
from ..model.wraps import Period
from ..support.integers import arange

HIGHEST = 30.0  # Wells are looked for up to this height. Above it they have no weight to speak of.
_CELLS = {1: (32, 256), 2: (24, 64)}  # The least and most along an axis, which a window can fill.
_PER_WIDTH = {1: 1.5, 2: 1.0}  # Cells in a standard deviation of a well.
_MARGIN = 4  # Cells beyond the values that have been seen.
_FEW = 3  # Draws. With fewer, a cell counts as unseen.
_BLEND = 32  # Passes of smoothing, which leave no cliff between two corrections.
_SHALLOW = 2.0  # A dip of less is noise, or no obstacle.
_PEOPLED = 1 / 64  # Of all draws. A well with so many is real, however high it seems.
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


class Landscape:
    """Each window corrects F where it has been, and moves the rest along with its edges.

    So a well that trajectories no longer reach rises with the slope towards it, until they do.
    A pooling of all windows by WHAM would be slow to forget those that were out of equilibrium.

    Attributes:
        F: Its least value in the cells of the last window is 0.
        draws: Those of the last window, in each cell.
        correction: What that window did to F.
    """

    def __init__(self, periods: Sequence[Period], widths: np.ndarray) -> None:
        self._periods, self._widths = periods, widths
        self._ends = np.tile([math.inf, -math.inf], (len(periods), 1))
        self.axes = tuple(Axis(math.inf, 1.0, 1) for _ in periods)
        self.F = self.correction = np.zeros([1] * len(periods))
        self.draws: np.ndarray = np.zeros(self.F.shape, dtype=np.int64)

    def _axis(self, k: int) -> Axis:
        (least, most), period = _CELLS[len(self.axes)], self._periods[k]
        low, high = period or self._ends[k].tolist()
        wanted = _PER_WIDTH[len(self.axes)] * (high - low) / self._widths[k]
        count = int(np.clip(wanted, least, most))
        spacing, margin = (high - low) / count, 0 if period else _MARGIN
        return Axis(low - margin * spacing, spacing, count + 2 * margin, bool(period))

    def _make_room(self, s: np.ndarray) -> None:
        self._ends[:, 0] = np.minimum(self._ends[:, 0], s.min(axis=0))
        self._ends[:, 1] = np.maximum(self._ends[:, 1], s.max(axis=0))
        for k, (old, (low, high)) in enumerate(zip(self.axes, self._ends, strict=True)):
            if (
                not old.periodic
                and not old.low + old.spacing < low <= high < old.high - old.spacing
            ):
                new = self._axis(k)
                self.F = np.apply_along_axis(
                    lambda line, old=old, new=new: np.interp(new.centres, old.centres, line),
                    k,
                    self.F,
                )
                self.axes = (*self.axes[:k], new, *self.axes[k + 1 :])

    def cells(self, s: np.ndarray) -> np.ndarray:
        """The flat index of the cell of each row."""
        index = [np.floor((v - a.low) / a.spacing) for v, a in zip(s.T, self.axes, strict=True)]
        return np.ravel_multi_index(tuple(np.array(index, dtype=np.int64)), self.F.shape, "wrap")

    def centred(self, s: np.ndarray) -> np.ndarray:
        """Each row, moved to the centre of its cell."""
        self._make_room(s)
        index = np.unravel_index(self.cells(s), self.F.shape)
        return np.stack([a.centres[i] for a, i in zip(self.axes, index, strict=True)], axis=1)

    def update(self, s: np.ndarray, log_weights: np.ndarray) -> None:
        """From a row of s for each draw."""
        self._make_room(s)
        cells, size = self.cells(s), self.F.size
        tops = np.full(size, -np.inf)
        np.maximum.at(tops, cells, log_weights)
        measured = -tops - np.log(np.bincount(cells, np.exp(log_weights - tops[cells]), size))
        self.draws = np.bincount(cells, minlength=size).reshape(self.F.shape)
        self.correction = _extended(measured.reshape(self.F.shape) - self.F, self.seen, self.axes)
        self.correction += self._onward(self.F + self.correction)
        self.F = self.F + self.correction
        self.F -= self.F[self.seen].min()

    @property
    def seen(self) -> np.ndarray:
        return self.draws >= min(_FEW, self.draws.max())

    @property
    def _ways(self) -> list[tuple[int, int]]:
        return [(k, by) for k in range(len(self.axes)) for by in (-1, 1)]

    def _onward(self, F: np.ndarray) -> np.ndarray:
        """What F must gain to rise on for one cell beyond those seen. A steep slope needs that."""
        line, seen = np.full(F.shape, -np.inf), np.where(self.seen, F, np.nan)
        for k, by in self._ways:
            edge, inner = (_shifted(seen, self.axes, k, n * by) for n in (1, 2))
            line = np.fmax(line, 2 * edge - inner)
        gain = np.where(self.seen, 0.0, np.maximum(line - F, 0.0))
        return _extended(gain, self.seen | np.isfinite(line), self.axes)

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
        low = s[self.seen.flat[self.cells(s)] & (self.F.flat[self.cells(s)] <= level)]
        box = np.stack([low.min(axis=0), low.max(axis=0)], axis=1)
        for ends, axis, period in zip(box, self.axes, self._periods, strict=True):
            if period and np.ptp(ends) > np.ptp(period) - 2 * axis.spacing:
                ends[:] = period
        return box
