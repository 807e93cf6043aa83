"""A run's last state, diagnosed: what each kind of run builds its result from."""

from typing import Any

import numpy as np

from ...methods.base import traits
from ...methods.names import name_or_method
from ..diagnostics.drift import is_gradient
from ..diagnostics.equilibrium import diverged, divergence_warning
from ..diagnostics.examination import Examination
from ..diagnostics.failures import survivors
from ..diagnostics.path import path_warnings, undefined_warnings
from ..diagnostics.rejections import rejection_warnings
from ..diagnostics.sde import sde_warnings
from ..diagnostics.step_size import step_size_warnings
from ..engine.plan import Plan, State
from ..engine.run import Run
from ..engine.settings import Settings
from ..engine.walk import Walk
from ..kernels.block import ACCEPTED, DIVERGENCES
from .rock_stages import expected_curvature


class Outcome:
    """A run's final state, or one point's share of it in a sweep. Making it raises on a failure.

    Attributes:
        alive: The mask of trajectories that were not rejected.
        rows: Their last states, and their `positions` in free coordinates.
        members: The values that every kind of result records, such as `h` and `final`.
        warnings: Their texts. Each kind of run adds its own.
        divergences: For each trajectory, their count after the burn-in. A failure counts as one.
        acceptance: For each, the share of those steps that it accepted, if the method is exact.
        has_diverged: Whether a trajectory that survived has diverged on the way.
        examination: That of a pilot's draws, if the run has had one and has passed it.
    """

    def __init__(self, plan: Plan, settings: Settings, end: State) -> None:
        self.sink: Any = plan.sink
        self.settings, self.tally = settings, end.tally
        self.alive, self.warnings = survivors(plan, settings, end.rows, expected_curvature)
        kept = self.rows = self.kept(end.rows)
        self.positions = plan.positions(kept)
        counted = max(0, end.step - (0 if plan.sink.last_only else plan.first_observed))
        if plan.sink.stops:
            counted = plan.sink.usual_steps(kept, counted)  # type: ignore[attr-defined]
        self.divergences = np.maximum(end.rows[:, DIVERGENCES], ~self.alive).astype(np.int64)
        self.acceptance: np.ndarray | None = None
        if traits(settings.method).is_exact:
            self.acceptance = self.with_rejected(kept[:, ACCEPTED] / max(counted, 1))
            self.warnings += rejection_warnings(settings, kept, counted)
        elif settings.has_diffusion:
            self.warnings += sde_warnings(plan, settings, kept, counted)
        else:
            self.warnings += step_size_warnings(plan, settings, kept, end.step)
        leapt = diverged(settings, kept, end.step)
        # A drift that is no gradient may keep up any speed.
        self.has_diverged = bool(leapt.any()) and is_gradient(settings)
        if self.has_diverged and not self.warnings:
            falling = ". If they were still falling from their start, give burn_in"
            self.warnings.append(divergence_warning(settings, kept, leapt) + falling)
        self.examination: Examination | None = None
        self.members: dict[str, Any] = {
            "steps": max(0, end.step - settings.burn_steps),
            "h": settings.h,
            "method": name_or_method(settings.method),
            "kT": settings.shown_kT,
            "seed": settings.seed,
            "burn_in": settings.burn_steps * settings.h,
            "rejected": len(end.rows) - len(kept),
            "final": self.with_rejected(settings.problem.to_user(kept[:, plan.columns["x"]])),
        }

    def examine_path(self, run: Run, share: float = 1.0) -> bool:
        """Check the functions where this run went, unless Ctrl-C cut it short. True if in doubt."""
        if not run.finished:
            return False
        phi, walk = self.sink.observable, Walk(run, self.rows)
        found = path_warnings(self.settings, phi, walk, share)
        if share and not found and not self.warnings:
            examination = Examination(self.settings, phi, walk)
            found = examination.of_dynamics()
            self.examination = None if found else examination
        self.warnings += found
        return bool(found)

    def examine_ends(self) -> None:
        """The part of that check which no run goes without."""
        self.warnings += undefined_warnings(self.settings, self.positions)

    def kept(self, by_trajectory: Any) -> Any:
        return by_trajectory if self.alive.all() else by_trajectory[self.alive]

    def with_rejected(self, rows: np.ndarray) -> np.ndarray:
        """The survivors' rows, with rows of NaN for the rest."""
        if len(rows) == len(self.alive):
            return rows.copy()
        result = np.full((len(self.alive), *rows.shape[1:]), np.nan)
        result[self.alive] = rows
        return result
