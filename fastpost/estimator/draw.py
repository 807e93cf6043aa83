"""Draws from the density, with everything chosen by itself, until there are enough of them."""

from __future__ import annotations

import math
import os
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..methods.base import Method
from ..model.potential import Potential
from ..model.sde.equation import SDE
from ..results.samples import Samples
from ..sampling.runs.execute import open_checkpoint
from ..sampling.runs.growing import sample_until
from ..sampling.runs.keywords import GivenMobility, check_keywords
from ..sampling.runs.retuned import with_stored_tuning
from ..support import checks, clock
from ..support.errors import warn
from ..support.seeds import Seed
from .adapters.mixing import has_mixed
from .request import TRAJECTORIES, check_request
from .search.deadline import Deadline
from .tolerance import Tolerance
from .tune import tuned

MAX_ESS = 10**9
# R-hat is within 1.01 only if each trajectory has over 100 effective draws. So it runs this many
# trajectories for every so many that are asked for.
_GROUP, _GROUP_ESS = 8, 4000
_SD_TOL = 3.0  # Over √ess, it is the tolerance to which wells are weighed.


def draw(
    V: Potential | SDE,
    *,
    ess: float = 1000,
    unbiased: bool = True,
    x0: ArrayLike | None = None,
    max_seconds: float | None = None,
    trajectories: int | None = None,
    method: str | Method | None = None,
    h: float | None = None,
    mobility: GivenMobility = None,
    noise: str | None = None,
    control: Any = None,
    umbrella: Any = None,
    kT: float | None = None,
    sigma: float | None = None,
    seed: Seed | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Samples:
    """Draw points from the Gibbs density, until every coordinate has an effective sample size.

    It tunes whatever is left open, as `tune` does, and keeps about as few points as that size
    needs. The size is the least of those of the bulk and the tails, as ArviZ reports them.

    Args:
        V: The potential. An `SDE` needs `unbiased=False`.
        ess: The effective sample size, 1 or more.
        unbiased: Use `HMC`, whose draws have no bias, and which needs V's energy. With False, the
            draws have the small bias of `tune`'s step.
        x0: The start: one point, or several as rows. Give one in each well that you know of. By
            default a start is found.
        max_seconds: The time to stop after, not counting compilation. By default it takes up to
            an hour, and stops sooner where that is plainly not enough.
        trajectories: Their number. By default 8 for each 4,000 of `ess`, and up to 32.
        method: As for `estimate`. One with a bias needs `unbiased=False`.
        h: As for `estimate`.
        mobility: As for `estimate`.
        noise: As for `estimate`.
        control: It is ignored, so that any `**tuning` can be passed.
        umbrella: As for `estimate`. The draws are then resampled, so that they need no weights.
        kT: The temperature, above 0. The default is 1. An SDE has none.
        sigma: The strength of the noise, in place of `kT`: σ² = 2 kT.
        seed: Fixes the noise. By default one is drawn, and the result records it.
        threads: By default, as many as the cores that this process may use.
        progress: Whether to show a bar. By default one appears after two seconds, in a terminal
            or a notebook.
        executor: A `dask.distributed.Client` or a `concurrent.futures.Executor` to run on.
        checkpoint: A file to save the draws in. The same call tunes again and resumes from it, and
            one with a larger `ess` and the same `trajectories` goes on from there.

    Returns:
        The samples, with the points `x`, and each trajectory's `acceptance` and `divergences`.

    Raises:
        TrajectoryError: Trajectories fail at every step size that it tries.
        TimeoutError: `max_seconds` ran out before the first draw.
        Interrupted: On Ctrl-C. Its `partial` has the draws so far.

    Warns:
        AccuracyWarning: The size was not reached, steps diverged, or a check of V has failed.
    """
    ess, deadline = checks.real("ess", ess, least=1), Deadline(max_seconds)
    if ess > MAX_ESS:
        raise checks.refusal("ess", ess, f"give at most {MAX_ESS:,}, or use `estimate`")
    machine = {"threads": threads, "progress": progress, "executor": executor}
    request = check_request(
        V, None, x0, trajectories, h, method=method, mobility=mobility, control=False,
        umbrella=umbrella, kT=kT, sigma=sigma, seed=seed, noise=noise, unbiased=unbiased,
        checkpoint=checkpoint, **machine,
    )  # fmt: skip
    with open_checkpoint(request.base) as file:
        base = file.with_seed(request.base)
    count = min(TRAJECTORIES, _GROUP * math.ceil(ess / _GROUP_ESS), request.trajectories)
    request = replace(
        request, base=base, trajectories=count if trajectories is None else request.trajectories,
        tolerance=Tolerance.of((), tol=None, rtol=None, sd_tol=_SD_TOL / math.sqrt(ess)),
    )  # fmt: skip
    with clock.watched(deadline.check):
        state, tuning = tuned(request, "draw", lambda texts: warn(*texts))
    keywords = {**tuning, **machine, "steps": 1, "seed": base.seed, "checkpoint": checkpoint}
    start, step, count = (keywords.pop(name) for name in ("x0", "h", "trajectories"))
    (settings,) = with_stored_tuning([check_keywords(V, start, step, count, keywords)])
    # Trajectories that have not mixed in tuning would never reach the size.
    seconds = deadline.left if has_mixed(state) or deadline.was_given else 0.0
    with np.errstate(all="ignore"):
        return sample_until(settings, ess, state.correlation_steps[1], seconds, deadline.was_given)
