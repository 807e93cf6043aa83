"""Paths, and the noise that drives them."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..kernels.normals import normals
from ..model.potential import MAX_DIM, Potential
from . import machine
from .conduct import execute
from .outcome import Outcome
from .results import Samples
from .settings import (
    MAX_STEPS,
    MAX_TRAJECTORIES,
    Options,
    Seed,
    check,
    check_seed,
    noise_key,
    require_memory,
)
from .sinks import Path

if TYPE_CHECKING:
    from typing_extensions import Unpack


def sample(
    V: Potential,
    *,
    x0: ArrayLike,
    h: float,
    trajectories: int = 1,
    every: int = 1,
    postprocess: bool = True,
    **options: Unpack[Options],
) -> Samples:
    """Keep X̄_0, X̄_every, … or, with `postprocess=False`, the X_n themselves.

    The other keywords are those of `time_average`.
    """
    settings = check(V, x0, h, trajectories, options)
    every = checks.whole("every", every, 1, MAX_STEPS)
    draws, draw_bytes = settings.steps // every + 1, 8.0 * (settings.trajectories * V.dim + 1)
    if draws * draw_bytes > 2**27:
        room = machine.memory() // draw_bytes - 1
        remedy = f"give every={math.ceil(settings.steps / room)} or more" if room > 0 else ""
        require_memory(draws * draw_bytes, f"{draws:,} draws", remedy or "give fewer trajectories")

    def samples_of(outcome: Outcome) -> Samples:
        x = outcome.tally.x[:, : outcome.tally.count]
        x[~outcome.alive] = np.nan
        return Samples(**outcome.record, x=x, t=np.arange(x.shape[1]) * float(every) * settings.h)

    return execute(settings, lambda *_: Path(V.dim, draws, every, not postprocess), samples_of)


def standard_noise(
    seed: Seed, trajectories: int, steps: int, dim: int, *, stream: int = 0
) -> np.ndarray:
    """The ξ that this seed gives a run, as [trajectory, n, i]. The burn-in uses up the first ones.

    X̄_N takes ξ_N, so a run of N steps uses N + 1. `stream=1` gives the second noise η of the
    methods that have one.
    """
    if seed is None:
        raise TypeError("seed=None will not do; give the seed that a result records")
    shape = (
        checks.whole("trajectories", trajectories, 1, MAX_TRAJECTORIES),
        checks.whole("steps", steps, 0, MAX_STEPS),
        checks.whole("dim", dim, 1, MAX_DIM),
    )
    require_memory(8.0 * math.prod(shape), f"noise of shape {shape}", "ask for less")
    return normals(noise_key(check_seed(seed)), shape, checks.whole("stream", stream, 0, 1))
