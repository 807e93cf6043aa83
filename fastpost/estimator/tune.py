"""Chooses the keywords of a run."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..methods.base import Method
from ..model.potential import Potential
from ..model.sde.equation import SDE
from ..results.tuning import Tuning
from ..sampling.runs.keywords import GivenMobility
from ..support.blas import one_thread
from ..support.errors import Interrupted, warn
from ..support.seeds import Seed
from .adapters.mixing import has_mixed, obstacle
from .adapters.umbrella import is_tempered, shorten_tempered_step
from .pilots import Pilots
from .request import GiveUp, Request, check_request
from .schedule import Stage, run_schedule
from .search import tuned_step
from .search.contest import warm_up
from .search.deadline import OutOfTime
from .stages import AS_GIVEN, CONTROL, EXACT_IF_ASKED
from .start import fitted_to_drift
from .state import PLAIN, State, step_work
from .tolerance import Tolerance

_PATIENCE = 1e11  # It stops waiting for mixing after a window of this much work: 10 s or more.
_LEAST_PATIENCE = 2**12  # But even a costly model gets a window of this many steps.
_SD_TOL = 6e-4  # No run's length is known, so control variates are fitted for this `sd_tol`.
_MOST_EFFORT = 4e9  # One fit of them may take this much work: a second or two.

_FINISH = (
    EXACT_IF_ASKED,
    *CONTROL,
    Stage("tempered step", adapters=(shorten_tempered_step,), wanted=is_tempered),
    tuned_step.STAGE,
    *AS_GIVEN,
)


def tune(
    V: Potential | SDE,
    observable: Any = None,
    *,
    x0: ArrayLike | None = None,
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
) -> Tuning:
    """Choose a run's mobility, method, step size and control variates, and bring it to equilibrium.

    Whatever you pass is kept, and the rest is chosen to suit it. The choices follow from the seed
    alone, and never from the clock or the threads. The step size is stable, and its bias is
    measured and kept to a few hundredths of an sd. Where that would take too long, a long run with
    the tuning warns. Only `estimate` meets a tolerance.

    Args:
        V: The potential, or an `SDE`.
        observable: The function that runs will average, as for `time_average`. Control variates
            are fitted to it. Without one there are none.
        x0: The start: one point, or several as rows. Give one in each well that you know of. By
            default a start is found.
        trajectories: The number that runs will have. By default 32, or 8 for a large V,
            or more for many rows of x0.
        method: A name from `METHODS`, or a method. By default it takes "leimkuhler-matthews",
            `BAOAB` where some motion stays slow, or "post-thermal" where V stays stiff. For an
            SDE it takes "post-midpoint", or "trapezoid" where that is stiff.
        unbiased: Choose `HMC`, whose draws have no bias. It needs V's energy.
        h: The step size. If the mobility is left open, that is scaled to suit it.
        mobility: As for `time_average`. 1 turns it off.
        noise: As for `time_average`. By default "single".
        control: Control variates from an earlier tuning. False turns them off.
        umbrella: A variable with one or two components, given as an observable is. It learns an
            umbrella that flattens the barriers along it. "V" is tempering, which needs no
            knowledge of them. An umbrella from an earlier tuning is kept as it is.
        kT: The temperature, above 0. The default is 1. An SDE has none.
        sigma: The strength of the noise, in place of `kT`: σ² = 2 kT.
        seed: Fixes the noise, and with it every choice. By default one is drawn.
        threads: By default, as many as the cores that this process may use.
        progress: Whether to show a bar. By default one appears after two seconds, in a terminal
            or a notebook.
        executor: A `dask.distributed.Client` or a `concurrent.futures.Executor`, for long pilots.

    Returns:
        The keywords, which every kind of run takes as `**tuning`.

    Raises:
        TrajectoryError: Trajectories fail at every step size that it tries.
        ValueError: The observable has no average, as it follows a direction in which V is flat.
        Interrupted: On Ctrl-C.

    Warns:
        AccuracyWarning: The trajectories have not mixed, or a check of V has failed.
    """
    request = check_request(
        V, observable, x0, trajectories, h, method=method, mobility=mobility, control=control,
        umbrella=umbrella, kT=kT, sigma=sigma, seed=seed, threads=threads, progress=progress,
        executor=executor, noise=noise, unbiased=unbiased,
    )  # fmt: skip
    return tuning_for(request, lambda texts: warn(*texts))


def tuning_for(request: Request, doubt: Callable[[list[str]], None]) -> Tuning:
    """`doubt` is told the texts of warnings."""
    tolerance = Tolerance.of((), tol=None, rtol=None, sd_tol=_SD_TOL)
    return tuned(replace(request, may_temper=False, tolerance=tolerance), "tune", doubt)[1]


def tuned(request: Request, name: str, doubt: Callable[[list[str]], None]) -> tuple[State, Tuning]:
    """For the function of this name, whose request has a tolerance."""
    work = step_work(request.base.V, PLAIN) * request.base.trajectories
    patience = max(_LEAST_PATIENCE, _PATIENCE / work)
    request = replace(request, patience=patience, most_effort=_MOST_EFFORT)
    pilots = Pilots(request, name, doubt)
    journal = pilots.journal
    try:
        with np.errstate(all="ignore"), one_thread():
            state = run_schedule(_FINISH, warm_up(fitted_to_drift(request), pilots), pilots)
            if not has_mixed(state):
                reason = journal.reason(obstacle(state), journal.obstacle)
                journal.doubt([f"x0 is not in equilibrium, as {reason}"])
            return state, state.tuning(state.h, journal.text(), tuned_step.trusted_steps(state))
    except OutOfTime as stop:
        reason = journal.reason(obstacle(journal.state) if journal.state else "", str(stop))
        raise TimeoutError(f"tuning had not ended: {reason}. Give more time") from None
    except GiveUp as stop:
        raise ValueError(str(stop)) from None
    except KeyboardInterrupt:
        raise Interrupted("interrupted while tuning") from None
    finally:
        pilots.bar.close()
