"""Averages over time and over an ensemble."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from ..model.observable import observable as check_observable
from ..model.potential import Potential
from .conduct import execute
from .outcome import average_of
from .results import Average
from .settings import Options, check
from .sinks import Sums

if TYPE_CHECKING:
    from typing_extensions import Unpack


def time_average(
    V: Potential,
    observable: Any,
    *,
    x0: ArrayLike,
    h: float,
    trajectories: int = 1,
    **options: Unpack[Options],
) -> Average:
    """The average of φ(X̄_0) … φ(X̄_N) over time and trajectories. Memory does not grow with N.

    Args:
        observable: φ, as a function of x and of parameters by name that returns a number, a tuple
            or an array; or a formula; or a list of these.
        x0: One point, or a row for each trajectory.
        h: The step size.
        T, steps: Exactly one. N is T / h, rounded up unless it is an integer to within 1e-9.
        method: A name from `METHODS`, or a method. The default is "leimkuhler-matthews".
        kT, sigma: At most one, with σ² = 2 kT. The default is kT = 1. Zero gives the gradient flow.
        burn_in: Time that is run and discarded before T starts.
        seed: A non-negative integer or a `SeedSequence`. By default one is drawn and recorded.
        threads: By default, the cores that this process may use.
        on_failure: "raise", or "reject", which drops the whole trajectory and warns.
        reject_radius: Leaving this ball about the origin counts as a failure.
        progress: Show a bar. By default, in a terminal or notebook, after two seconds.
        checkpoint: A file. The same call resumes from it, and a larger T extends the run.
        executor: A `dask.distributed.Client` or a `concurrent.futures.Executor`.

    Raises:
        TrajectoryError: A trajectory failed.
        Interrupted: On Ctrl-C, with the result so far.
    """
    settings = check(V, x0, h, trajectories, options)
    phi = check_observable(observable, V, settings.x0[0])
    return execute(settings, lambda *_: Sums(phi, settings.trajectories), average_of)


def ensemble_average(
    V: Potential,
    observable: Any,
    *,
    x0: ArrayLike,
    h: float,
    trajectories: int,
    **options: Unpack[Options],
) -> Average:
    """The average of φ(X̄_N) over trajectories. Only that last step is postprocessed.

    The keywords are those of `time_average`, but `on_failure` defaults to "reject": exploding
    trajectories are dropped, as Milstein and Tretyakov (2005) proposed.
    """
    settings = check(V, x0, h, trajectories, options, reject=True)
    phi = check_observable(observable, V, settings.x0[0])
    return execute(
        settings, lambda *_: Sums(phi, settings.trajectories, last_only=True), average_of
    )
