"""The free energy along a variable, to a tolerance."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..methods.base import Method
from ..model.potential import Potential
from ..model.transforms.inverse import Inverse
from ..model.variable import Variable, check_form, names_of
from ..model.wraps import into_ranges, periods_of
from ..results.estimate import Estimate
from ..results.free_energy import FreeEnergy
from ..sampling.runs.histograms import check_bins
from ..support import checks
from ..support.errors import warn
from ..support.seeds import Seed
from .request import check_request, refuse_other_dynamics
from .search.loop import Search
from .search.profile import Profile
from .tolerance import Tolerance
from .umbrellas.learner import draws_for

# Bins are limited to this many, as each trajectory of each run stores its own histogram.
MAX_BINS = 2**16
_HEAVY_TAIL = (
    "the density's tail falls only like a power, and an umbrella sends trajectories far out along "
    "it. Unless there is a barrier to cross, give umbrella=False"
)


def free_energy(
    V: Potential,
    along: Any,
    *,
    x0: ArrayLike | None = None,
    tol: float = 0.1,
    bins: int | Sequence[int] = 50,
    range: ArrayLike | None = None,
    max_seconds: float | None = None,
    trajectories: int | None = None,
    method: str | Method | None = None,
    unbiased: bool = False,
    h: float | None = None,
    mobility: ArrayLike | Inverse | None = None,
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
) -> FreeEnergy:
    """Compute the free energy F = −kT log(density) of a variable, to a tolerance.

    It learns an umbrella on the variable, and then runs as `estimate` does, until the bias and the
    noise of each bin are together within tol × kT, with 95% confidence. If it cannot get there, or
    meets any reason for doubt, it warns, and the result says why.

    Args:
        V: The potential.
        along: The variable, with one or two components: a formula such as "sqrt(x^2 + y^2)", a
            function of x, or a list of two. An angle is recognised, and is taken to be periodic.
        x0: The start: one point, or several as rows. Give one in each well that you know of. By
            default a start is found.
        tol: The tolerance, in kT.
        bins: The number of bins, or one number for each component.
        range: (low, high), or one such pair for each component. By default it holds the wells that
            are found and the passes between them, and leaves out any bins far above those passes.
        max_seconds: As for `estimate`.
        trajectories: As for `estimate`.
        method: As for `estimate`.
        unbiased: As for `estimate`.
        h: As for `estimate`.
        mobility: As for `estimate`.
        noise: As for `estimate`.
        control: It is ignored, so that any `**tuning` can be passed.
        umbrella: Another variable to flatten in place of `along`, "V" for tempering, an umbrella
            from an earlier tuning, or False for none.
        kT: The temperature, above 0. The default is 1.
        sigma: The strength of the noise, in place of `kT`: σ² = 2 kT.
        seed: Fixes the noise. By default one is drawn, and the result records it.
        threads: By default, as many as the cores that this process may use.
        progress: Whether to show a bar. By default one appears after two seconds, in a terminal
            or a notebook.
        executor: A `dask.distributed.Client` or a `concurrent.futures.Executor` to run on.
        checkpoint: A file to save the work in. The same call resumes from it, and one with a
            tighter tolerance goes on from there.

    Returns:
        The free energy, with its `edges`, `values` and `error`, and whether it has `converged`.

    Raises:
        TrajectoryError: Trajectories fail at every step size that it tries.
        Interrupted: On Ctrl-C. Its `partial` is the free energy so far.
    """
    refuse_other_dynamics(V, mobility, "free_energy", "Use `histogram`, which has one too")
    request = check_request(
        V, None, x0, trajectories, h, method=method, mobility=mobility, control=False,
        umbrella=umbrella, kT=kT, sigma=sigma, seed=seed, threads=threads, progress=progress,
        executor=executor, noise=noise, checkpoint=checkpoint, unbiased=unbiased,
    )  # fmt: skip
    start = request.base.given_x0[0]
    phi = request.base.problem.of_user(check_form("along", along, V, start))
    ranges = None if range is None else checks.ranges("range", range, phi.size)
    if ranges is not None:
        periods = periods_of(phi, request.base.V, request.base.x0[0])[0]
        phi = into_ranges(phi, request.base.V, periods, ranges)
    request = replace(request, phi=phi, averages=False, may_temper=False, draws=draws_for(phi.size))
    if flattened := umbrella is None or (request.variable is not None and umbrella == along):
        variable = Variable.of("along", along, V, start)
        request = replace(request, variable=variable, cover=ranges, tempers=umbrella is not None)
    profile = Profile(phi, check_bins(bins, phi.size, MAX_BINS), ranges, flattened)
    tolerance = Tolerance.of(
        profile.shape, tol=checks.real("tol", tol, above=0), rtol=None, sd=None
    )
    search = Search(request, profile, tolerance, max_seconds, "free energy")
    names = names_of(along, phi.size, phi.value_names)

    def result(found: Estimate) -> FreeEnergy:
        state = search.journal.state
        if flattened and state and state.heavy_tails and not found.converged:
            warn(_HEAVY_TAIL)
        return _result(found, profile, names)

    return search.run(result)


def _result(found: Estimate, profile: Profile, names: tuple[str, ...]) -> FreeEnergy:
    with np.errstate(all="ignore"):
        values = np.where(profile.kept, found.mean, math.inf)
        values, error = values - values.min(), np.where(profile.kept, found.error, math.inf)
    # The error of the lowest bin is that of not knowing which is lowest.
    rivals = profile.kept & ((values <= error) | (values <= np.sort(values)[:2].max()))
    error, reason = np.maximum(error, error[rivals].max(initial=0.0)), found.reason
    if profile.whole and not profile.kept.all():
        unreached = (
            f"{np.count_nonzero(~profile.kept)} of the {len(values)} bins were never reached, or "
            "lie too high; give a range without them, or leave it out"
        )
        warn(f"the free energy has not converged: {unreached}")
        reason = "; ".join(filter(None, (reason, unreached)))
    run = ("method", "h", "kT", "steps", "trajectories", "seed", "tuning", "_explanation")
    return FreeEnergy(
        along=names,
        edges=profile.edges if len(names) == 2 else profile.edges[0],
        values=found.kT * values.reshape(profile.counts),
        error=found.kT * error.reshape(profile.counts),
        converged=not reason,
        reason=reason,
        **{name: getattr(found, name) for name in run},
    )
