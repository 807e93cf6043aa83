"""An average to a tolerance, with the method, the step size and the length chosen by itself."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from ..methods.base import Method
from ..model.observable import coordinates
from ..model.potential import Potential
from ..model.sde.equation import SDE
from ..results.estimate import Estimate
from ..sampling.runs.keywords import GivenMobility
from ..support.seeds import Seed
from .derived.combined import Combined
from .request import check_request
from .search.loop import Search
from .search.quantities import Mean
from .tolerance import Tolerance, require_one


def estimate(
    V: Potential | SDE,
    observable: Any = None,
    *,
    combine: Callable[[Any], Any] | None = None,
    x0: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    rtol: ArrayLike | None = None,
    sd_tol: ArrayLike | None = None,
    max_seconds: float | None = None,
    trajectories: int | None = None,
    method: str | Method | None = None,
    unbiased: bool = False,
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
) -> Estimate:
    """Compute the Gibbs or stationary average of an observable, to a tolerance.

    It tunes whatever is left open, as `tune` does, and then measures bias and noise. It stops when
    they are together within max(tol, rtol × |mean|, sd_tol × sd), with 95% confidence for each
    value of the observable. If it cannot get there, or meets any reason for doubt, it warns, and
    the result says why.

    Args:
        V: The potential, or an `SDE`.
        observable: The function φ to average. Give a formula such as "x^2"; or a function of x,
            and of parameters by name, that returns a number, a tuple or an array; or a list of
            these. By default, the coordinates. If V has variables, it takes those by name in place
            of x. A function may also return a dict, which names its values.
        combine: A plain Python function of the observable's means, such as
            `lambda m: m[1] - m[0]**2` for ["x", "x^2"]. The result and the tolerance are then of
            its value: a number, an array or a dict. The means come in the observable's shape, and
            can also be indexed by their names.
        x0: The start: one point, or several as rows. Give one in each well that you know of. By
            default a start is found.
        tol: The absolute tolerance. Give at least one of the three. Each is one number, or has one
            for each value of the observable.
        rtol: The tolerance relative to the mean.
        sd_tol: The tolerance in standard deviations of the observable. It is not for `combine`.
        max_seconds: The time to stop after, not counting compilation. By default it takes up to
            an hour, and gives up sooner where that is plainly not enough.
        trajectories: Their number, 4 or more. By default 32, or 8 or 4 for a large V, or more for
            many rows of x0.
        method: A name from `METHODS`, or a method. By default `tune` chooses.
        unbiased: Use `HMC`, which has no bias and needs V's energy. Without this, it is used only
            where it is faster.
        h: The step size. If the mobility is given too, a bias that is too large cannot be lowered.
        mobility: As for `time_average`. 1 turns it off.
        noise: As for `time_average`. By default "single".
        control: Control variates from an earlier tuning. False turns them off.
        umbrella: As for `tune`. By default it tempers where trajectories stay in different wells,
            or where the observable comes from rare visits, and the result then says so. False
            turns that off.
        kT: The temperature, above 0. The default is 1. An SDE has none.
        sigma: The strength of the noise, in place of `kT`: σ² = 2 kT.
        seed: Fixes the noise. By default one is drawn, and the result records it.
        threads: By default, as many as the cores that this process may use.
        progress: Whether to show a bar. By default one appears after two seconds, in a terminal
            or a notebook.
        executor: A `dask.distributed.Client` or a `concurrent.futures.Executor` to run on.
        checkpoint: A file to save the work in. The same call resumes from it, and one with a
            tighter tolerance goes on from there.

    Returns:
        The estimate, with its `mean`, its `error`, and whether it has `converged`.

    Raises:
        TrajectoryError: Trajectories fail at every step size that it tries.
        Interrupted: On Ctrl-C. Its `partial` is the estimate so far.
    """
    require_one(tol=tol, rtol=rtol, sd_tol=sd_tol)
    if combine is not None and sd_tol is not None:
        raise ValueError("a function of means has no sd; with combine, give tol or rtol")
    request = check_request(
        V, coordinates if observable is None else observable, x0, trajectories, h, method=method,
        mobility=mobility, control=control, umbrella=umbrella, kT=kT, sigma=sigma, seed=seed,
        threads=threads, progress=progress, executor=executor, noise=noise, checkpoint=checkpoint,
        unbiased=unbiased,
    )  # fmt: skip
    assert request.phi is not None
    quantity = Mean(request.phi) if combine is None else Combined(request, combine)
    tolerance = Tolerance.of(quantity.shape, tol=tol, rtol=rtol, sd_tol=sd_tol)
    return Search(request, quantity, tolerance, max_seconds, "estimate").run(lambda found: found)
