"""Plans each fit of control variates, so that the effort stays far below the work that it may save.

Efforts and work are in operations. Each fit may take several times the effort of the last, and so
affords a higher degree or a longer window.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from ...model.transforms.polynomials import count_of
from ..rivals import MARGIN

LONG_BLOCKS = 8  # Each trajectory is cut into this many, whose means judge a fit to about 10%.
BLOCKS_PER_TIME = 2  # Shorter blocks would miss correlations, and longer ones would be too few.
MAX_DEGREE = 12  # Higher powers have too much of their weight in tails that no pilot sees.
_MAX_TERMS = 1024  # The work of a fit grows like the cube of the number of terms.
_MAX_WEIGHTS = 2**20  # More weights than this would not stay in a core's cache.
_MAX_NUMBERS = 2**23  # A window may hold this many numbers, which take 64 MB.
_LEAST_TIMES = 16  # A window spans this many correlation times, so that a long block spans two.
_TIMES_PER_TERM = 8  # With fewer correlation times of data for each term, a fit follows the noise.
_DRAWS_PER_TIME = 32  # With this many draws in a correlation time, a block's mean is nearly exact.
_NUMPY_WORK = 40  # NumPy takes this many operations for one term at one draw.
_FIRST_EFFORT = 2e7  # The first fit may take this much, which is about the work of a window.
_MORE_EFFORT = 6  # Each fit may take this many times the effort of the last.
_REPAID = 16  # A fit is tried only if the run would take this many times its effort.


@dataclass(frozen=True)
class Effort:
    """The sizes of a problem, and how far its fits have come.

    Attributes:
        trajectories: Their number.
        dim: The number of coordinates.
        variables: The number that the monomials have.
        values: The number that the observable has.
        tau: Its correlation time, in steps.
        step_work: The work of a step.
        most_degree: The greatest that may be tried.
        most_effort: The most that one fit may take.
        work_left: What the run would take with the last fit, or at first with none.
        effort: What the latest fit may take.
        degree: The greatest that it tries.
    """

    trajectories: int
    dim: int
    variables: int
    values: int
    tau: float
    step_work: float
    most_degree: int
    most_effort: float
    work_left: float
    effort: float = 0.0
    degree: int = 0

    @property
    def every(self) -> int:
        """The steps from one draw to the next."""
        return int(2 ** max(0, round(math.log2(self.tau / _DRAWS_PER_TIME))))

    @property
    def block(self) -> int:
        """The draws in a block."""
        return int(2 ** max(0, round(math.log2(self.tau / self.every / BLOCKS_PER_TIME))))

    @property
    def terms(self) -> dict[int, int]:
        """Their number at each degree that is within the limits."""
        counts = {d: count_of(self.variables, d) for d in range(1, self.most_degree + 1)}
        return {
            d: n for d, n in counts.items() if 1 < n <= min(_MAX_TERMS, _MAX_WEIGHTS // self.values)
        }

    def _work_of_draw(self, terms: int) -> float:
        numpy = _NUMPY_WORK * (terms + 4 * self.dim + self.values) + terms**2 / (2 * self.block)
        return self.trajectories * (numpy + (self.every + 1) * self.step_work)

    def _least_effort(self, terms: int) -> float:
        times = max(_LEAST_TIMES, _TIMES_PER_TERM * terms / self.trajectories)
        return times * self.tau / self.every * self._work_of_draw(terms)

    @property
    def steps(self) -> int:
        """The length of the latest fit's window: a whole number of long blocks."""
        terms, unit = self.terms[self.degree], self.block * LONG_BLOCKS
        room = _MAX_NUMBERS / self.trajectories / max(self.dim, self.values, terms / self.block)
        draws = min(self.effort / self._work_of_draw(terms), room)
        return max(1, round(draws / unit)) * unit * self.every

    def next(self) -> Effort | None:
        """The next fit that affords a higher degree, or that has the highest. None if none pays."""
        if not (terms := self.terms):
            return None
        first = max(_FIRST_EFFORT, MARGIN * self._least_effort(terms[1]))
        effort = max(first, _MORE_EFFORT * self.effort)
        while _REPAID * effort < self.work_left and effort <= self.most_effort:
            degree = max(d for d, n in terms.items() if self._least_effort(n) <= effort)
            if degree > self.degree or degree == max(terms):
                return replace(self, effort=effort, degree=degree)
            effort *= _MORE_EFFORT
        return None
