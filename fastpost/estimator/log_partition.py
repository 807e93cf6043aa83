"""The logarithm of a partition function, or of a ratio of two, to a tolerance."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from ..methods.base import Method
from ..model.potential import Potential, check_potential, known_functions
from ..model.transforms.inverse import Inverse
from ..results.estimate import Estimate
from ..support.seeds import Seed
from .bridges.partition import LogPartition
from .request import check_request, refitted, refuse_other_dynamics
from .search.loop import Search
from .tolerance import Tolerance, require_one


def log_partition(
    V: Potential,
    relative_to: Potential | None = None,
    *,
    x0: ArrayLike | None = None,
    tol: float | None = None,
    rtol: float | None = None,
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
) -> Estimate:
    """Compute log Z, where Z = ∫ exp(−V/kT) dx, to a tolerance.

    For a Bayesian model whose energy keeps all its constants, that is the log evidence. The
    integral is over V's bounds, over one period, and over each variable's space. With
    `relative_to`, it is log(Z / Z_other), which is −ΔF/kT.

    One run covers V's density, the other one or a fitted normal density, and as many steps between
    them as it takes. It goes on until the bias and the noise are together within the tolerance,
    with 95% confidence. If Z is infinite, or the densities cannot be joined, it warns, and the
    result says why.

    Args:
        V: The potential. It needs its energy.
        relative_to: Another potential on the same coordinates, with the same bounds. Both may be
            flat in the same directions, as a free molecule is.
        x0: As for `estimate`. Z lacks any well that is not found, so give a row in each that you
            know of.
        tol: The absolute tolerance. Give at least one of the two.
        rtol: The tolerance relative to the result.
        max_seconds: As for `estimate`.
        trajectories: As for `estimate`.
        method: As for `estimate`, but not an implicit one.
        unbiased: As for `estimate`.
        h: As for `estimate`.
        mobility: As for `estimate`.
        noise: As for `estimate`.
        control: False turns control variates off. Any from a tuning are ignored, and new ones are
            fitted.
        umbrella: As for `estimate`.
        kT: As for `estimate`.
        sigma: As for `estimate`.
        seed: As for `estimate`.
        threads: As for `estimate`.
        progress: As for `estimate`.
        executor: As for `estimate`.
        checkpoint: As for `estimate`.

    Returns:
        The estimate, whose `mean` is the logarithm.

    Raises:
        TrajectoryError: Trajectories fail at every step size that it tries.
        Interrupted: On Ctrl-C. Its `partial` is the estimate so far.
    """
    require_one(tol=tol, rtol=rtol)
    refuse_other_dynamics(V, mobility, "log_partition", "Leave the mobility out")
    request = check_request(
        V, None, x0, trajectories, h, method=method, mobility=mobility, umbrella=umbrella,
        control=refitted(control), kT=kT, sigma=sigma, seed=seed, threads=threads, noise=noise,
        progress=progress, executor=executor, checkpoint=checkpoint, unbiased=unbiased,
    )  # fmt: skip
    for name, one in {"V": V, "relative_to": relative_to}.items():
        if one is not None and "energy" not in known_functions(check_potential(one, name)):
            raise ValueError(f"Z needs the energy of {name}; give Potential(..., energy=...)")
    if request.base.method.implicit:
        raise ValueError(
            f"method={request.base.method} needs a Hessian, which the bridge between two densities "
            "has not; give an explicit method, or leave it out"
        )
    # The start of a tuning may lack wells that count in Z, so it is taken as any other start is.
    base = replace(request.base, given_to_tuner=None)
    request = replace(request, base=base, may_be_implicit=False, needs_all_wells=True)
    tolerance = Tolerance.of((), tol=tol, rtol=rtol, sd_tol=None)
    quantity = LogPartition(request, relative_to, tolerance)
    search = Search(request, quantity, tolerance, max_seconds, "log partition", quantity.warm_up)
    return search.run(lambda found: found)
