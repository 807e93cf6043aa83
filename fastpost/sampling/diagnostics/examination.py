"""The checks that look at the draws of a pilot, which goes on from where a run has ended."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

from ...compiler.tracing.function import Function
from ...compiler.tracing.traced import digests_of
from ...model.observable import name_of_value
from ...model.potential import remember
from ...support.errors import quietly
from ..engine.settings import Settings
from ..engine.sinks import SumSink
from ..engine.walk import Walk
from .averages import NEVER_CHANGED, empty_bins
from .bounds import CutOff, cut_offs
from .drift import drift_warnings, is_gradient
from .effort import affordable_steps, run_steps
from .equilibrium import explosion_warnings, heat_warnings
from .error_bars import Summary
from .seams import seam_warnings
from .unseen import Survey, draws_of, survey

T = TypeVar("T")
_SHIFT = 0.02  # Mass beyond a bound may shift the other coordinates by this many sd.
_SHARE = 0.01  # A sample may have this share of its points cut off at a bound.
_MATTERS = 2.0  # What an average has missed matters from this many standard errors on.
_FEW_DRAWS = 64  # An average of fewer draws is not surveyed. It is warned of as too short.
_SMALL = 64  # A survey is remembered if it has up to this many coordinates and values.


class Examination:
    """Checks one run. A repeated call, with any seed, reuses what its pilot has shown.

    Attributes:
        has_warned: Whether its check of an average has.
    """

    def __init__(self, settings: Settings, phi: Function | None, walk: Walk) -> None:
        self.settings, self.phi, self._walk = settings, phi, walk
        self.has_warned = False

    def _remembered(self, topic: Hashable, examine: Callable[[], T]) -> T:
        s, code = self.settings, tuple(digests_of(self.phi)) if self.phi else ()
        key = (
            topic,
            s.varying,
            s.start_key,
            s.h,
            s.kT,
            s.method,
            s.trajectories,
            s.burn_steps,
            s.steps,
            code,
        )
        with quietly():
            return remember(s.V, "pilot's draws", key, examine)

    @functools.cached_property
    def _draws(self) -> np.ndarray:
        """Consecutive ones as [lane, step, i], of the lanes that have stayed within reach."""
        z = self._walk.draws(affordable_steps(self.settings))
        return z[(abs(z) < self.settings.far).all(axis=(1, 2))]

    @property
    def _points(self) -> np.ndarray:
        """The pilot's last draws. If it has none, the run's own last points serve."""
        return self._draws[:, -1] if len(self._draws) else self._walk.positions

    def _is_gibbs(self) -> bool:
        """If the drift is no gradient, neither the density nor its identities are known."""
        s = self.settings
        return self._remembered(
            "Gibbs", lambda: is_gradient(s) and is_gradient(s, self._points[:2])
        )

    def _cut_offs(self) -> list[CutOff]:
        return self._remembered("bounds", lambda: cut_offs(self.settings, self.phi, self._points))

    def of_dynamics(self) -> list[str]:
        """The warnings that every kind of run shares."""

        def examine() -> list[str]:
            settings, z = self.settings, self._points
            if settings.has_diffusion:  # The checks of the step need a constant noise.
                return drift_warnings(settings, z[:2])
            if not len(self._draws) and (found := explosion_warnings(settings, z)):
                return found
            if not self._is_gibbs():
                return drift_warnings(settings, z[:2])
            found = heat_warnings(settings, self._draws)
            found = found or [cut.warning for cut in self._cut_offs() if cut.shift > _SHIFT][:1]
            return found + (seam_warnings(settings, self.phi, z[0]) if self.phi else [])

        return list(self._remembered("dynamics", examine))

    def of_sample(self) -> list[str]:
        return [cut.warning for cut in self._cut_offs() if cut.share > _SHARE][:1]

    def of_bounds(
        self, sd: np.ndarray, allowed: np.ndarray, carried: Callable[[Any], Any] = lambda e: e
    ) -> list[str]:
        """For values with this sd, if the mass beyond a bound moves any by more than is allowed.

        They are the means, unless the errors of those are `carried` to a function of them.
        """
        cuts = [c for c in self._cut_offs() if (carried(c.error) + c.shift * sd > allowed).any()]
        return [cut.warning for cut in cuts[:1]]

    def _survey(self, sink: SumSink, found: Summary, j: int) -> Survey | None:
        """Trajectories with different starts, as from a tuning, are taken to be in equilibrium."""
        settings = self.settings
        spread_out = bool((settings.x0 != settings.x0[0]).any())

        def surveyed() -> Survey | None:
            with quietly():
                return survey(settings, sink, self._points, found, j, in_equilibrium=spread_out)

        kT = sink.weighted.temperatures[j : j + 1] if sink.weighted else []
        controlled = sink.control, np.asarray(found.controlled).tobytes()
        topic = (*kT, *controlled, sink.last_only, sink.every, spread_out)
        if settings.V.dim + len(found.mean) > _SMALL:
            return surveyed()
        return self._remembered(topic, surveyed)

    def _of_average(self, sink: SumSink, found: Summary, j: int, trusted: bool) -> list[str]:
        allowed = _MATTERS * found.stderr + 1e-12 * (abs(found.mean) + found.sd)
        if lost := self.of_bounds(found.sd, allowed):
            return lost
        if (seen := self._survey(sink, found, j)) is None:
            return []
        if seen.too_heavy or not trusted:
            return [seen.too_heavy] * bool(seen.too_heavy)
        missed = seen.beyond(found, steps := run_steps(self.settings))
        missed = np.where(empty_bins(found, sink.observable), 0.0, missed)
        if not missed[k := int((missed - allowed).argmax())] > allowed[k]:
            return []
        if not found.sd[k]:
            return [NEVER_CHANGED]
        name = name_of_value(sink.observable, k)
        return [
            f"the run has not seen a rare region that adds about {missed[k]:.1g} to {name}, which "
            f"is more than its error bar. It lies around {seen.place(found, steps, k)}. Give a far "
            "larger T, or use `estimate`, which tempers to get there"
        ]

    def of_average(self, sink: SumSink, found: Summary, j: int, trusted: bool) -> list[str]:
        """Of the mean with weight j. Unless its error bar is `trusted`, only its tail is judged."""
        settings = self.settings
        if not settings.kT or settings.trajectories * draws_of(settings, sink) < _FEW_DRAWS:
            return []
        warnings = self._of_average(sink, found, j, trusted) if self._is_gibbs() else []
        self.has_warned |= bool(warnings)
        return warnings
