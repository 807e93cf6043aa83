"""Averages over time and over an ensemble."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ...compiler.tracing.function import Function
from ...methods.base import traits
from ...model.potential import Potential, values_or_nan
from ...model.sde.equation import SDE
from ...model.transforms.control import check_observable_of, controlled
from ...model.transforms.weights import Weighted
from ...results.average import Average, make_average
from ...support import checks
from ...support.integers import spread
from ..diagnostics.averages import average_warnings, control_warnings
from ..diagnostics.error_bars import quieter, summarise_sums
from ..engine.settings import Settings
from ..engine.sinks import SumSink
from .execute import execute
from .keywords import MAX_STEPS, Options, check_keywords
from .outcome import Outcome
from .retuned import with_stored_tuning

if TYPE_CHECKING:
    from typing_extensions import Unpack

_STARTS = 32  # Among which the point of greatest weight is looked for.


def time_average(
    V: Potential | SDE,
    observable: Any,
    *,
    x0: ArrayLike,
    h: float,
    trajectories: int = 1,
    every: int = 1,
    **options: Unpack[Options],
) -> Average:
    """Average an observable over time, and over trajectories.

    Each trajectory takes N steps, and its N + 1 postprocessed points are averaged. Memory does
    not grow with N. The error bar is that of the noise: `estimate` bounds the step's bias too.

    Args:
        V: The potential, such as `Potential.from_energy("x^2/2 + y^4")`, or an `SDE`. A formula
            calls the coordinates x, y and z, or x1, x2 and so on.
        observable: The function φ to average. Give a formula such as "x^2"; or a function of x,
            and of parameters by name, that returns a number, a tuple or an array; or a list of
            these.
        x0: The start: one point, or a row for each trajectory.
        h: The step size.
        trajectories: The number of independent trajectories.
        every: Observe only the points of steps 0, `every`, 2 `every`, and so on. That saves time
            where φ costs more than a step, and changes little from one step to the next.
        **options: The keywords below, which all runs share. Give exactly one of `T` and `steps`.

    Keyword Args:
        T (float): The length of each trajectory, in time. N is T / h, rounded up unless it is
            an integer to within 1e-9.
        steps (int): N itself.
        method (str | Method): A name from `METHODS`, or a method such as `Theta(...)` or a
            `Scheme`. The default is "leimkuhler-matthews", or "pvd-2" with a mobility that varies,
            or "post-midpoint" for an SDE.
        kT (float): The temperature. The default is 1, and 0 gives the gradient flow. An SDE has
            none.
        sigma (float): The strength of the noise, in place of `kT`: σ² = 2 kT.
        burn_in (float): Time that is run and discarded before T starts. The default is 0.
        seed (int | SeedSequence): Fixes the noise. By default one is drawn, and the result
            records it.
        threads (int): By default, as many as the cores that this process may use.
        on_failure (str): What to do when a trajectory fails: "raise", the default, or "reject",
            which drops the whole trajectory and warns.
        reject_radius (float): Leaving the ball of this radius about the origin is a failure.
            It cannot be used with bounded or periodic coordinates, or with a mobility.
        mobility (float | array | Inverse | function): M in dX = −M∇V dt + σ√M dW: a positive
            number, a vector for a diagonal, a positive definite matrix, or the `Inverse` of a
            sparse one. One that varies has formulas as entries, or is a function of x, and the
            drift then gains kT div M. The density is the same for every M, and mixing is fastest
            near the covariance of x. With bounds, it acts on the unbounded coordinates.
        noise (str): The precision in which the normals are drawn: "double", the default, or
            "single", which is faster. All other arithmetic is double. A seed gives the two
            different paths.
        control (object): Control variates from `tune`, which lower the noise. Averages use them
            for the observable that they were fitted to, and refuse another. Other runs ignore them.
        umbrella (object): An umbrella from `tune`. Trajectories run on V with its energy added,
            which takes them over barriers. Averages and histograms are reweighted to the true
            density, and samples get `weights`.
        progress (bool): Whether to show a bar. By default one appears after two seconds, in a
            terminal or a notebook.
        checkpoint (str | Path): A file to save the run in. The same call resumes from it, and
            a larger T extends the run.
        executor (Executor): A `dask.distributed.Client` or a `concurrent.futures.Executor` to
            run on.

    Returns:
        The average, with its `mean` and that mean's standard error `stderr`. Its `ess` is the
            number of independent draws that the run is worth, and its `rhat` is near 1 if the
            trajectories agree.

    Raises:
        TrajectoryError: A trajectory failed, as when h is too large.
        Interrupted: On Ctrl-C. Its `partial` is the result so far.

    Warns:
        AccuracyWarning: The result may mislead. The message says why, and what to change.
    """
    (settings,) = with_stored_tuning([check_keywords(V, x0, h, trajectories, options)])
    phi = settings.problem.observable(observable, settings.x0[0])
    check_controlled(settings, phi)
    sink = sum_sink(settings, phi, every=checks.whole("every", every, 1, MAX_STEPS))
    return execute(settings, lambda *_: sink, average_of, phi)


def ensemble_average(
    V: Potential | SDE,
    observable: Any,
    *,
    x0: ArrayLike,
    h: float,
    trajectories: int,
    **options: Unpack[Options],
) -> Average:
    """Average an observable over the last points of many trajectories.

    Here `on_failure` defaults to "reject": trajectories that explode are dropped, with a warning,
    as Milstein and Tretyakov (2005) proposed.

    Args:
        V: The potential, or an `SDE`.
        observable: The function φ to average. Give a formula such as "x^2"; or a function of x,
            and of parameters by name, that returns a number, a tuple or an array; or a list of
            these.
        x0: The start: one point, or a row for each trajectory.
        h: The step size.
        trajectories: The number of independent trajectories.
        **options: `T` or `steps`, which is required, and `method`, `kT`, `sigma`, `burn_in`,
            `seed`, `threads`, `on_failure`, `reject_radius`, `mobility`, `noise`, `control`,
            `umbrella`, `progress`, `checkpoint` and `executor`. `time_average` describes them, and
            the exceptions.

    Returns:
        The average, with its `mean` and `stderr`.
    """
    (settings,) = with_stored_tuning([check_keywords(V, x0, h, trajectories, options, reject=True)])
    phi = settings.problem.observable(observable, settings.x0[0])
    check_controlled(settings, phi)
    sink = sum_sink(settings, phi, last_only=True)
    return execute(settings, lambda *_: sink, average_of, phi)


def check_controlled(settings: Settings, phi: Function) -> None:
    if settings.control:
        check_observable_of(settings.control, settings.problem, phi, settings.kT)


def sum_sink(
    settings: Settings, phi: Function, temperatures: Sequence[float] = (), **options: Any
) -> SumSink:
    """The sink of an average, with any weights and control variates.

    Under tempering it may serve several `temperatures`.
    """
    problem, weighted = settings.problem, None
    if weights := problem.weights(settings.kT, temperatures):
        starts = settings.x0[spread(len(settings.x0), _STARTS)]
        heaviest = starts[np.nan_to_num(values_or_nan(weights, problem.V, starts)[:, 0]).argmax()]
        centre = np.nan_to_num(values_or_nan(phi, problem.V, heaviest), posinf=0.0, neginf=0.0)
        options["weighted"] = weighted = Weighted(phi, weights, centre, temperatures)
    if control := settings.control:
        gradient = traits(settings.method).has_gradient
        corrected = controlled(control, problem, weighted or phi, settings.kT, gradient)
        options |= {"corrected": corrected, "control": control.digest, "unseen": control.unseen}
    return SumSink(phi, settings.trajectories, **options)


def average_of(outcome: Outcome, j: int = 0) -> Average:
    """The mean, with any weight j. Doubts about it are added to the outcome's warnings."""
    settings, sink, cells = outcome.settings, outcome.sink, outcome.kept(outcome.tally)
    phi, (summary, plain) = sink.observable, summarise_sums(sink, cells, j)
    if settings.sigma == 0 and not sink.last_only:  # Nothing is random.
        summary.stderr[:] = 0
    found = average_warnings(sink.plain(cells), plain, phi, settings, sink.every)
    if not found:  # The plain error bar can then be trusted.
        summary = quieter(summary, plain)
        found = control_warnings(summary, plain)
    if outcome.examination:
        found = outcome.examination.of_average(sink, summary, j, trusted=not found) + found
    outcome.warnings += found
    flat = {name: getattr(summary, name) for name in ("mean", "stderr", "ess", "rhat", "freedom")}
    each = outcome.with_rejected(summary.per_trajectory.reshape(-1, *phi.shape))
    return make_average(
        phi.shape, flat, per_trajectory=each, _names=phi.value_names, **outcome.members
    )
