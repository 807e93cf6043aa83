"""The checks that look at the draws of a pilot, which goes on from where a run has ended."""

import functools
from collections.abc import Callable, Hashable

import numpy as np

from ...compiler.tracing.function import Function
from ...compiler.tracing.traced import digests_of
from ...model.potential import remember
from ...support.errors import quietly
from ..engine.settings import Settings
from ..engine.sinks import SumSink
from ..engine.walk import Walk
from .averages import NEVER_CHANGED
from .bounds import CutOff, cut_offs
from .drift import drift_warnings, is_gradient
from .effort import affordable, run_steps
from .equilibrium import heat_warnings
from .error_bars import Summary
from .seams import seam_warnings
from .unseen import survey

_SHIFT = 0.02  # Mass beyond a bound may shift the other coordinates by this many sd.
_SHARE = 0.01  # A sample may have this share of its points cut off at a bound.
_MATTERS = 2.0  # What an average has missed matters from this many standard errors on.
_FEW_DRAWS = 64  # An average of fewer draws is not surveyed. It is warned of as too short.


class Examination:
    """That of one run. A repeated call, with any seed, gets the same warnings at no cost.

    Attributes:
        has_warned: Whether any of its checks has.
    """

    def __init__(self, settings: Settings, phi: Function | None, walk: Walk) -> None:
        self.settings, self.phi, self._walk = settings, phi, walk
        self.has_warned = False

    @functools.cached_property
    def _draws(self) -> np.ndarray:
        return self._walk.draws(affordable(self.settings))

    @functools.cached_property
    def _is_gibbs(self) -> bool:
        """Without a gradient, neither the identities nor the density are known."""
        return is_gradient(self.settings) and is_gradient(self.settings, self._draws[:2, -1])

    @functools.cached_property
    def _cut_offs(self) -> list[CutOff]:
        return cut_offs(self.settings, self.phi, self._draws[:, -1])

    def _remembered(self, topic: Hashable, examine: Callable[[], list[str]]) -> list[str]:
        s = self.settings
        code = tuple(digests_of(self.phi)) if self.phi else ()
        key = topic, s.start_key, s.h, s.kT, s.method, run_steps(s), code
        with quietly():
            found = list(remember(s.V, "pilot's draws", key, examine))
        self.has_warned |= bool(found)
        return found

    def of_dynamics(self) -> list[str]:
        """The warnings that every kind of run shares."""

        def examine() -> list[str]:
            settings, z = self.settings, self._draws
            if not len(z):
                return []
            if not self._is_gibbs:
                return drift_warnings(settings, z[:2, -1])
            found = heat_warnings(settings, z)
            found = found or [cut.warning for cut in self._cut_offs if cut.shift > _SHIFT][:1]
            return found + (seam_warnings(settings, self.phi, z[0, -1]) if self.phi else [])

        return self._remembered("dynamics", examine)

    def of_sample(self) -> list[str]:
        return self._remembered(
            "sample", lambda: [cut.warning for cut in self._cut_offs if cut.share > _SHARE][:1]
        )

    def of_bounds(self, sd: np.ndarray, allowed: np.ndarray) -> list[str]:
        """For means with this sd, if the mass beyond a bound moves any by more than is allowed."""
        with quietly():
            cuts = [cut for cut in self._cut_offs if (cut.error + cut.shift * sd > allowed).any()]
        return [cut.warning for cut in cuts[:1]]

    def of_average(self, sink: SumSink, found: Summary, j: int, trusted: bool) -> list[str]:
        """Of the mean with weight j. Unless its error bar is `trusted`, only its tail is judged."""
        settings = self.settings
        steps = run_steps(settings)
        draws = settings.trajectories * (1 if sink.last_only else settings.steps // sink.every + 1)
        if not settings.kT or draws < _FEW_DRAWS:
            return []

        def examine() -> list[str]:
            if not self._is_gibbs:
                return []
            allowed = _MATTERS * found.stderr + 1e-12 * (abs(found.mean) + found.sd)
            if lost := self.of_bounds(found.sd, allowed):
                return lost
            # Trajectories with a start each, as from a tuning, are taken to be in equilibrium.
            z, spread_out = self._draws[:, -1], len(settings.x0) > 1
            seen = survey(settings, sink, z, found, j, starts_in_equilibrium=spread_out)
            if seen is None:
                return []
            if seen.too_heavy or not trusted:
                return [seen.too_heavy] * bool(seen.too_heavy)
            missed = seen.beyond(found, steps)
            if not missed[k := int((missed - allowed).argmax())] > allowed[k]:
                return []
            if not found.sd[k]:
                return [NEVER_CHANGED]
            name = f"observable {k}" if len(missed) > 1 else "the observable"
            return [
                f"the run has not seen a rare region that adds about {missed[k]:.1g} to {name}, "
                f"which is more than its error bar. It lies around {seen.place(found, steps, k)}. "
                "Give a far larger T, or use `estimate`, which tempers to get there"
            ]

        return self._remembered((j, trusted, sink.last_only, sink.every, sink.control), examine)
