"""The free energy in bins of a variable, in kT, as a quantity that a search can measure."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...compiler.tracing.function import Function
from ...model.wraps import periods_of
from ...sampling.diagnostics.error_bars import Summary, summarise, with_weight
from ...sampling.engine.counts import Counts, CountSink
from ...sampling.engine.settings import Settings
from ..state import State
from ..umbrellas.flattening import HIGHEST_BIN, Flattening
from ..umbrellas.landscape import Landscape
from .quantities import Quantity
from .tallied import Summaries

# Without an umbrella on the variable, a well's sd is taken as the draws' range over this number,
# for one component and for two. That sets the spacing of the grid.
_WIDTHS = {1: 48, 2: 24}
_LEAST_SHARE = 0.1  # A bin that one run left empty counts as this share of the finest run's count.

# The error bars are simultaneous, by a Bonferroni correction for max(5, bins/4) tests, with the
# bins of the longest axis. About 95% of curves then lie within them, as measured against
# quadrature.
_TOGETHER, _LEAST_TRIES = 4, 5


class Profile(Quantity):
    """Its values are the bins' free energies above the lowest, in C order. A bin left out has 0.

    Args:
        phi: The variable.
        counts: The number of bins for each component.
        ranges: A row (low, high) for each, or None to have them chosen.
        flattened: Whether tuning learns an umbrella on this same variable.

    Attributes:
        kept: The mask of the bins that were measured last.
        whole: Whether all bins are wanted, or only those below a ceiling.
    """

    def __init__(
        self, phi: Function, counts: Sequence[int], ranges: np.ndarray | None, flattened: bool
    ) -> None:
        super().__init__(phi, (math.prod(counts),))
        self.counts, self.ranges, self._flattened = tuple(counts), ranges, flattened
        self.quantile = 1 - (1 - Quantity.quantile) / max(_LEAST_TRIES, max(counts) / _TOGETHER)
        self.whole, self._ceiling = True, HIGHEST_BIN
        self.kept = np.ones(self.shape, dtype=bool)

    @property
    def edges(self) -> tuple[np.ndarray, ...]:
        ranges = [[math.nan] * 2] * len(self.counts) if self.ranges is None else self.ranges
        return tuple(
            np.linspace(a, b, n + 1) for (a, b), n in zip(ranges, self.counts, strict=True)
        )

    def identity(self) -> dict[str, Any]:
        ranges = None if self.ranges is None else self.ranges.tolist()
        return {"bins": list(self.counts), "range": ranges}

    def choices(self, state: State) -> dict[str, Any]:
        """The ranges, so that they hold the wells and the passes between them."""
        if self.ranges is not None or not (observed := state.observed):
            return {}
        s = observed.values.reshape(-1, len(self.counts))
        if not np.ptp(s, axis=0).all():
            raise ValueError("along never changes, so it has no density; give a variable that does")
        land = state.learner.landscape if isinstance(state.learner, Flattening) else None
        if land is None or not self._flattened:
            periods = periods_of(self.phi, state.problem.unscaled, state.unscaled_points[0])[0]
            land = Landscape.empty(periods, np.ptp(s, axis=0) / _WIDTHS[len(self.counts)])
            land = land.covering(s).updated(s, observed.log_weights.ravel())
        ceiling = float(land.ceiling())
        whole = len(self.counts) == 1 and not land.axes[0].periodic
        return {
            "ranges": land.box_below(ceiling, s).tolist(),
            "ceiling": None if whole else ceiling,
        }

    def adopt(self, choices: dict[str, Any]) -> None:
        if choices:
            self.ranges = np.array(choices["ranges"], dtype=float).reshape(len(self.counts), 2)
            self.whole, self._ceiling = not choices["ceiling"], choices["ceiling"] or HIGHEST_BIN

    def glimpse(self, state: State) -> dict[str, Any]:
        self.adopt(self.choices(state))
        observed = state.observed
        assert observed is not None
        s, weights = observed.values.reshape(-1, len(self.counts)), observed.weights.ravel()
        return {"mean": -np.log(np.histogramdd(s, self.edges, weights=weights)[0].ravel())}

    def sink(self, settings: Settings, every: int) -> CountSink:
        assert self.ranges is not None
        axes = [[None, n, *ends] for n, ends in zip(self.counts, self.ranges.tolist(), strict=True)]
        counted, weight = (
            settings.problem.of_unscaled(self.phi),
            settings.problem.weights(settings.kT),
        )
        return CountSink(axes, settings.trajectories, True, counted, weight, every)

    def summaries(self, sinks: Sequence[Any], tallies: Sequence[Any], finest: int) -> Summaries:
        counts = tallies[finest].slots[:, 1:].sum(axis=0)
        shares = counts / (counts.max() or 1.0)
        self.kept = shares > math.exp(-self._ceiling)
        return [(found := self._summary(tally, shares), found) for tally in tallies]

    def _summary(self, tally: Counts, shares: np.ndarray) -> Summary:
        """The mean and stderr are of the bins. The measures of mixing are of the variable itself.

        Each trajectory's value is the first-order change that it makes to that of all.
        """
        slots, lowest, count = tally.slots[:, 1:], shares.argmax(), len(tally.slots)
        totals = slots.sum(axis=0)
        totals = np.where(totals > 0, totals, _LEAST_SHARE * shares * max(totals[lowest], 1e-300))
        changes = count * (slots[:, [lowest]] / totals[lowest] - slots / totals)
        each = np.where(self.kept, np.log(totals[lowest] / totals) + changes, 0.0)
        stderr = each.std(axis=0, ddof=1) / math.sqrt(count)
        assert tally.cells is not None
        found = summarise(tally.cells.of_values(slice(axes := len(self.counts))))
        if tally.cells.mean.shape[2] > axes:
            found = with_weight(found, tally.cells.of_values(slice(axes, None)))
        ones = np.ones(self.shape)  # A bin's scale is kT.
        return replace(
            found, mean=each.mean(axis=0), stderr=stderr, per_trajectory=each, sd=ones,
            ess=ones / stderr**2, usual_sd=ones, series=None,
        )  # fmt: skip
