"""The error of an estimate, as a sum of named parts. All of it is arithmetic on the runs' means.

Arrays called `each` are [run, trajectory, value]. The runs go from the coarsest to the finest, and
share their noise, so their differences show the bias (Richardson extrapolation).
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...methods.base import Method, traits
from ...sampling.diagnostics.error_bars import full_cells
from ...sampling.engine.cells import Cells

FINEST = 2  # The run with the smallest h has this index.
_SLOWEST_FALL = 3.0  # A bias that does not fall with h counts as this many times the runs' spread.
_USUAL_SCATTER = 3.0  # A trajectory's mean is an outlier beyond this many sd from the median.
_MEDIAN_DISTANCE = 0.6745  # Half of all normal numbers lie within this many sd of their mean.
_NEXT_OUTLIER = 3.0  # The next outlier may be this many times the largest so far.
_ITERATIONS = 4  # They find the multiple of the standard error to 1%, and from above.
_BY_CHANCE = 1e-3  # Trajectories that have mixed are taken to be trapped with this probability.


def stderr_of(values: np.ndarray) -> np.ndarray:
    """That of the mean over trajectories, for [..., trajectory, value]."""
    return values.std(axis=-2, ddof=1) / math.sqrt(values.shape[-2])


@dataclass(frozen=True)
class Bias:
    """Its estimated `size`, a lower confidence bound `least`, and its standard error.

    It `is_extrapolated` by a known order if the steps resolve every mode. If not, it is only rough.
    `shift` is one estimate of it, with its sign.
    """

    size: np.ndarray
    least: np.ndarray
    stderr: np.ndarray
    is_extrapolated: bool
    shift: np.ndarray


@dataclass(frozen=True)
class Ladder:
    """Each run's h is `ratio` times the next one's, and the bias falls like h to the `order`."""

    ratio: int
    order: float

    @classmethod
    def of(cls, method: Method) -> Ladder:
        """Each run's time step is twice the next one's. With inertia, that is four times the h."""
        known = traits(method)
        return cls(4 if known.persistence else 2, known.order)

    @property
    def weights(self) -> np.ndarray:
        """Rows of weights on the three means, each of which gives the finest run's bias.

        The first row takes the two finer runs and the method's order, and the second the two
        coarser ones and order two. The third holds for any αh + βh², but is the noisiest. The
        fourth takes all the spread to be of order one.
        """
        r = self.ratio
        limit = np.linalg.inv(np.vander([r * r, r, 1.0], increasing=True))[0]
        return np.array([
            np.array([0, 1, -1]) / (r**self.order - 1),
            np.array([1, -1, 0]) / (r**4 - r**2),
            np.array([0, 0, 1]) - limit,
            np.array([1, 0, -1]) / (r**2 - 1),
        ])  # fmt: skip

    def bias(self, each: np.ndarray, reported: int, resolved: bool = True) -> Bias:
        """That of the `reported` run. An error that changes sign can hide from any one row.

        The steps are `resolved` unless they pass over stiff modes.
        """
        from scipy.special import ndtr, ndtri

        ways = np.einsum("wl,lmk->wmk", self.weights, each[:3]) + each[reported] - each[FINEST]
        size, stderr = abs(ways.mean(axis=1)), stderr_of(ways)
        sure = -ndtri(ndtr(-2.0) / size.shape[1])  # Two standard errors, or more for many values.
        least = np.maximum(size - sure * stderr, 0)[:3].max(axis=0)
        # Unless it is clear, the noisy third row counts only as far as the fourth bears it out.
        greatest = np.max([size[0], size[1], np.minimum(size[2], size[3]), least], axis=0)
        if not resolved:
            greatest = np.maximum(greatest, slow_bias(each, 1))
            least = np.maximum(least, slow_bias(each, 0))
        return Bias(greatest, least, stderr[[0, 1, 3]].max(axis=0), resolved, ways[0].mean(axis=0))


def slow_bias(each: np.ndarray, doubt: float) -> np.ndarray:
    """The finest run's bias at the order that the three show, by Aitken's extrapolation.

    Steps that pass over features of V can have a bias that falls more slowly than h. Only as much
    of the runs' spread counts as noise cannot explain. The finer difference is taken to be larger
    by `doubt` standard errors.
    """
    fine, whole = each[1] - each[2], each[0] - each[2]
    spread = whole.mean(axis=0)
    share = fine.mean(axis=0) / spread + doubt * stderr_of(fine) / abs(spread)
    share = np.clip(np.nan_to_num(share), 0, 0.5)
    clear = np.maximum(abs(spread) - 2 * stderr_of(whole), 0)
    return clear * share**2 / np.maximum(1 - 2 * share, share**2 / _SLOWEST_FALL)


def noise_part(stderr: np.ndarray, bias: Bias, trajectories: int, quantile: float) -> np.ndarray:
    """What the noise of the mean and of its bias adds to that bias, in a two-sided bound.

    Beside a bias, noise can exceed the bound almost only in the same direction. So the multiple t
    of the standard error solves F(t) + F(t + 2 bias/stderr) = 2 quantile, for Student's F.
    """
    from scipy.special import stdtr, stdtrit

    stderr, freedom = np.hypot(stderr, bias.stderr), trajectories - 1
    offset = np.divide(2 * bias.size, stderr, out=np.zeros_like(stderr), where=stderr > 0)
    t = stdtrit(freedom, quantile)
    for _ in range(_ITERATIONS if bias.is_extrapolated else 0):
        t = (t + stdtrit(freedom, 2 * quantile - stdtr(freedom, t + offset))) / 2
    return t * stderr


def unseen_part(means: np.ndarray, noise: np.ndarray, missed: np.ndarray | float) -> np.ndarray:
    """What events could add that are too rare to have been seen, or were seen only as an outlier.

    Args:
        means: Those of each trajectory.
        noise: The part for noise, from which such an event is independent.
        missed: What the mean owes to events that the runs may have missed.
    """
    distances = abs(means - np.median(means, axis=0))
    usual = _USUAL_SCATTER * np.median(distances, axis=0) / _MEDIAN_DISTANCE
    outlier = _NEXT_OUTLIER * np.maximum(distances.max(axis=0) - usual, 0) / len(means)
    return np.hypot(noise + outlier, missed) - noise


def wells_part(cells: Cells) -> np.ndarray:
    """The widest offset of a trajectory, where offsets last from one half of a run to the next.

    Such trajectories are in different wells, whose weights are not known, so any may be right.
    """
    from scipy.special import stdtrit

    halves = [half.mean(axis=1) for half in np.array_split(full_cells(cells), 2, axis=1)]
    (a, b), freedom = (half - half.mean(axis=0) for half in halves), len(halves[0]) - 2
    correlation = (a * b).sum(axis=0) / np.sqrt((a * a).sum(axis=0) * (b * b).sum(axis=0))
    t = stdtrit(freedom, 1 - _BY_CHANCE / a.shape[1])
    return np.where(correlation > t / math.sqrt(freedom + t * t), abs(a + b).max(axis=0) / 2, 0.0)
