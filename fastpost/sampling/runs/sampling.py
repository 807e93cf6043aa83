"""Paths, and the noise that drives them."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ...model.geometry import box_of
from ...model.potential import Potential, values_or_nan
from ...model.sde.equation import SDE
from ...model.space import MAX_DIM
from ...results.model import Model
from ...results.samples import Samples
from ...support import checks
from ...support.integers import arange
from ...support.seeds import Seed, check_seed, noise_key
from ..diagnostics.mixing import sample_warnings, sample_weight_warnings
from ..engine.machine import memory, require_memory
from ..engine.settings import Settings
from ..engine.sinks import PathSink
from ..kernels.normals import normals
from .execute import execute
from .keywords import MAX_STEPS, MAX_TRAJECTORIES, Options, check_keywords, check_noise
from .outcome import Outcome
from .retuned import with_stored_tuning

if TYPE_CHECKING:
    from typing_extensions import Unpack


def weights_of(settings: Settings, path: np.ndarray) -> np.ndarray:
    """Those of draws under an umbrella, of which the greatest is 1."""
    problem = settings.problem
    assert problem.umbrella is not None
    energy = problem.of_user(problem.umbrella.energy(problem.given))
    B = values_or_nan(energy, problem.V, path)[..., 0]
    return np.exp((B - B.max()) / settings.kT)


def samples_of(
    outcome: Outcome, x: np.ndarray, every: int, weights: np.ndarray | None = None
) -> Samples:
    """Of the points x, which are `every` steps apart. It adds doubts to the outcome's warnings."""
    settings = outcome.settings
    x[~outcome.alive] = np.nan
    outcome.warnings += sample_warnings(x, outcome.alive, settings, every)
    outcome.warnings += outcome.examination.of_sample() if outcome.examination else []
    return Samples(
        **outcome.members, x=x, t=arange(x.shape[1]) * float(every) * settings.h, weights=weights,
        box=box_of(settings.problem.given), acceptance=outcome.acceptance,
        divergences=outcome.divergences, _model=Model.of(settings.problem.given),
    )  # fmt: skip


def sample(
    V: Potential | SDE,
    *,
    x0: ArrayLike,
    h: float,
    trajectories: int = 1,
    every: int = 1,
    postprocess: bool = True,
    **options: Unpack[Options],
) -> Samples:
    """Run trajectories, and keep their points.

    A call whose points would not fit in memory is refused at once, with the `every` that would.

    Args:
        V: The potential, or an `SDE`.
        x0: The start: one point, or a row for each trajectory.
        h: The step size.
        trajectories: The number of independent trajectories.
        every: Keep the points of steps 0, `every`, 2 `every`, and so on.
        postprocess: Keep the postprocessed points X̄_n, which have the better distribution.
            With False, keep the method's own X_n.
        **options: `T` or `steps`, which is required, and `method`, `kT`, `sigma`, `burn_in`,
            `seed`, `threads`, `on_failure`, `reject_radius`, `mobility`, `noise`, `control`,
            `umbrella`, `progress`, `checkpoint` and `executor`. `time_average` describes them, and
            the exceptions.

    Returns:
        The samples, with the points `x`, their times `t`, and under an umbrella their `weights`.

    Warns:
        AccuracyWarning: As `time_average` does, with the coordinates in place of an observable.
    """
    (settings,) = with_stored_tuning([check_keywords(V, x0, h, trajectories, options)])
    every = checks.whole("every", every, 1, MAX_STEPS)
    if callable(postprocess):
        remedy = "give True or False, and apply your function to the result's x"
        raise checks.refusal("postprocess", postprocess, remedy, TypeError)
    raw = not checks.flag("postprocess", postprocess)
    sink = PathSink(settings.V.dim, settings.steps, every, raw)
    umbrella = settings.problem.umbrella
    draws, draw_bytes = sink.draws, 8.0 * (settings.trajectories * (V.dim + bool(umbrella)) + 1)
    draw_bytes *= 2 if settings.problem.changes_coordinates else 1  # They are held in both.
    if draws * draw_bytes > 2**27:
        room = memory() // draw_bytes - 1
        remedy = f"give every={math.ceil(settings.steps / room)} or more" if room > 0 else ""
        require_memory(draws * draw_bytes, f"{draws:,} draws", remedy or "give fewer trajectories")

    def result_of(outcome: Outcome) -> Samples:
        weights = None
        if umbrella:
            weights = weights_of(settings, outcome.kept(outcome.tally.path))
            outcome.warnings += sample_weight_warnings(weights)
            weights = outcome.with_rejected(weights / weights.sum())
        return samples_of(outcome, settings.problem.to_user(outcome.tally.path), every, weights)

    return execute(settings, lambda *_: sink, result_of)


def standard_noise(
    seed: Seed, trajectories: int, steps: int, dim: int, *, stream: int = 0, noise: str = "double"
) -> np.ndarray:
    """The standard normals ξ_n that a seed gives a run, to repeat its steps by hand.

    Args:
        seed: The seed that the run's result records.
        trajectories: The number of trajectories.
        steps: The number of steps. The burn-in uses up the first ones, and a run of N steps
            uses N + 1, since its last postprocessed point takes ξ_N.
        dim: The number of coordinates.
        stream: 0 for ξ, or 1 for the second noise η of the methods that have one.
        noise: The run's `noise`, "double" or "single".

    Returns:
        An array indexed [trajectory, step, coordinate].
    """
    if seed is None:
        raise TypeError("seed=None will not do; give the seed that a result records")
    shape = (
        checks.whole("trajectories", trajectories, 1, MAX_TRAJECTORIES),
        checks.whole("steps", steps, 0, MAX_STEPS),
        checks.whole("dim", dim, 1, MAX_DIM),
    )
    require_memory(8.0 * math.prod(shape), f"noise of shape {shape}", "ask for less")
    key, stream = noise_key(check_seed(seed)), checks.whole("stream", stream, 0, 1)
    return normals(key, shape, stream, check_noise(noise))
