"""A sample that grows, round by round, until it has an effective size."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...model.potential import name_of
from ...model.symmetry import particles_of
from ...results.samples import Samples, resampled
from ...support import clock
from ...support.errors import warn
from ..diagnostics.ranks import effective_sizes
from ..diagnostics.start import bias_warnings, check_start
from ..engine.checkpoint import Checkpoint
from ..engine.machine import require_memory
from ..engine.run import Run
from ..engine.settings import Settings
from ..engine.sinks import PathSink
from .execute import complete, open_checkpoint, resolve_seed_and_stages
from .outcome import Outcome
from .sampling import samples_of, weights_of

_MARGIN = 1.05  # Other programs' estimates of the size differ by a few percent.
_KEPT = 3.0  # The draws are thinned to between so many and twice so many for each effective one.
_LEAST_DRAWS = 32  # Fewer in a trajectory would not show its correlations.
_GROWTH, _OVERSHOOT = (1.15, 4.0), 1.1  # A round lengthens the run by between these factors.
_HOPELESS = 4.0  # It stops once it expects to need this many times the seconds that are left.


class _Growing:
    """The run, and what its last round has shown."""

    def __init__(self, run: Run, ess: float, seconds: float, is_patient: bool) -> None:
        self.run, self.ess, self.is_patient = run, ess, is_patient
        self._began, self._seconds = clock.now(), seconds

    def thinned(self, path: np.ndarray) -> tuple[np.ndarray, int]:
        """The points to return, and the draws from one to the next."""
        settings, (count, draws, dim) = self.run.points[0], path.shape
        stride = max(1, min(int(count * draws / (_KEPT * self.ess)), draws // _LEAST_DRAWS))
        kept = path[:, ::stride]
        if settings.problem.umbrella:
            chosen = resampled(weights_of(settings, path).ravel(), kept[..., 0].size)
            kept = path.reshape(-1, dim)[chosen].reshape(kept.shape)
        return settings.problem.to_user(kept), stride

    def least_size(self, x: np.ndarray) -> tuple[float, str]:
        """With the name of its value. The coordinates of free particles never mix, and need not."""
        V = self.run.points[0].problem.given
        if particles := particles_of(V, x[:, -1]):
            sizes = effective_sizes(particles.slow_values(x))
            return float(sizes.min()), particles.slow_names[sizes.argmin()]
        sizes = effective_sizes(x)
        if (varies := np.ptp(x, axis=(0, 1)) > 0).any():  # A correlation's diagonal does not.
            sizes[~varies] = math.inf
        return float(sizes.min()), name_of(V, int(sizes.argmin()))

    @property
    def is_late(self) -> bool:
        return clock.now() - self._began > self._seconds

    def next_steps(self) -> int | None:
        """None if the run is long enough, or can get no further."""
        run, spent = self.run, clock.now() - self._began
        if run.failed or self.is_late:
            return None
        size = self.least_size(self.thinned(run.final_state().tally.path)[0])[0]
        growth = _MARGIN * self.ess / size
        if growth <= 1 or (not self.is_patient and spent * growth > _HOPELESS * self._seconds):
            return None
        every = run.plan.sink.every
        return every * math.ceil(run.plan.end * np.clip(_OVERSHOOT * growth, *_GROWTH) / every)

    def result(self, examines: bool) -> Samples | None:
        run = self.run
        if not run.has_result:
            return None
        outcome = Outcome(run.plan, run.points[0], run.final_state())
        if examines:
            outcome.examine_path(run)
        x, stride = self.thinned(outcome.tally.path)
        found = samples_of(outcome, x, stride * run.plan.sink.every)
        size, name = self.least_size(x) if x.shape[1] > 3 else (0.0, "all")
        short = (
            f"the draws are worth only {size:,.0f} of the {self.ess:,.0f} effective ones for "
            f"{name}, as there was no time for more. Give a larger max_seconds, or a smaller ess"
        )
        warn(*outcome.warnings, *[short] * (size < self.ess and run.finished))
        return found


def _lengthen(run: Run, steps: int, checkpoint: Checkpoint) -> None:
    point, draws = run.points[0], steps // run.plan.sink.every
    size = 32.0 * draws * point.trajectories * point.V.dim  # They are held in several forms.
    require_memory(size, f"{draws * point.trajectories:,} draws", "give a smaller ess")
    run.points, run.plan = [replace(point, steps=steps)], replace(run.plan, end=steps)
    checkpoint.choose("steps", steps)


def sample_until(
    settings: Settings, ess: float, tau: float, seconds: float, is_patient: bool
) -> Samples:
    """From settings in equilibrium, whose slowest coordinate has the correlation time `tau`.

    It takes one round however few `seconds` it has. If it `is_patient`, it uses all if need be.
    """
    with open_checkpoint(settings) as checkpoint:
        settings = resolve_seed_and_stages(settings, checkpoint)
        every = checkpoint.recall("every", lambda: max(1, int(tau / 2)), int)
        wanted = math.ceil(max(_LEAST_DRAWS, ess * tau / every / settings.trajectories))
        run = Run([settings], PathSink(settings.V.dim, 0, every))
        _lengthen(run, checkpoint.recall("steps", lambda: every * wanted, int), checkpoint)
        warn(*(doubts := check_start(run.points[0])), *bias_warnings(run.points[0]))
        growing = _Growing(run, ess, seconds, is_patient)

        def goes_on() -> bool:
            if steps := growing.next_steps():
                _lengthen(run, steps, checkpoint)
            return bool(steps)

        def stop_if_late() -> None:
            if growing.is_late and seconds:
                run.plan = replace(run.plan, end=max(run.state.step, 4 * every))

        return complete(
            [run], checkpoint, lambda: growing.result(not doubts), goes_on, stop_if_late
        )
