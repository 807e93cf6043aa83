"""What the runs of one round have tallied, and the same for a linear function of their means."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...sampling.diagnostics.error_bars import ROUNDING, Summary, variance_of_mean
from ...sampling.diagnostics.unseen import Survey
from ...sampling.engine.cells import Cells
from ..tangent import Tangent

Summaries = list[tuple[Summary, Summary]]  # For each run: the best, and that without control.


def _summary_through(found: Summary, tangent: Tangent) -> Summary:
    """Its measures of mixing stay those of the means.

    Cells do not hold the covariance of single draws, so their sd is taken to cancel as far as the
    noise does.
    """
    assert found.series is not None
    series = tangent.changes(found.series)
    stderr, most = np.sqrt(variance_of_mean(series)[0]), tangent.bound(found.stderr)
    left = np.divide(stderr, most, out=np.ones_like(stderr), where=most > stderr)
    return replace(
        found, mean=tangent.changes(found.mean), stderr=stderr, series=series,
        per_trajectory=tangent.changes(found.per_trajectory), sd=left * tangent.bound(found.sd),
        usual_sd=left * tangent.bound(found.usual_sd),
    )  # fmt: skip


@dataclass(frozen=True, eq=False)
class Tallied:
    """Arrays have an entry for each value.

    Attributes:
        both: The summaries of the runs.
        cells: Those of the finest run, if the values are means.
        survey: The regions that the runs may have missed, if they could be surveyed.
        unchanged: What a value that has never changed may owe to a change that is due.
        left_out: What the wells that were left may add.
        unseen: The least share of the plain variance that control variates leave.
        steps: Those that all trajectories of all the runs have taken since their burn-in.
    """

    both: Summaries
    cells: Cells | None
    survey: Survey | None
    unchanged: np.ndarray
    left_out: np.ndarray | float
    unseen: float
    steps: int

    def _run_through(
        self, best: Summary, plain: Summary, tangent: Tangent
    ) -> tuple[Summary, Summary]:
        raw = _summary_through(plain, tangent)
        if best is plain:
            return raw, raw
        rounding = ROUNDING * tangent.bound((abs(best.mean) + plain.sd) * (plain.sd > 0))
        own, least = _summary_through(best, tangent), self.unseen**0.5 * raw.stderr
        return replace(own, stderr=np.max([own.stderr, least, rounding], axis=0), sd=raw.sd), raw

    def through(self, tangent: Tangent) -> Tallied:
        """For the tangent's values, without its offset."""
        cells, survey, changes = self.cells, self.survey, tangent.changes
        survey = survey and replace(
            survey, values=changes(survey.values), plain=changes(survey.plain)
        )
        return replace(
            self, both=[self._run_through(best, plain, tangent) for best, plain in self.both],
            cells=cells and replace(cells, mean=changes(cells.mean)), survey=survey,
            unchanged=tangent.bound(self.unchanged), left_out=tangent.bound(self.left_out),
        )  # fmt: skip
