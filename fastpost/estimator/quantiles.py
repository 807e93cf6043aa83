"""Quantiles of an observable, to a tolerance."""

from __future__ import annotations

import numbers
import os
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..methods.base import Method
from ..model.observable import coordinates
from ..model.potential import Potential
from ..model.sde.equation import SDE
from ..results.estimate import Estimate
from ..sampling.runs.keywords import GivenMobility
from ..support import checks
from ..support.seeds import Seed
from .derived.quantiles import Quantiles
from .request import check_request, refitted
from .search.loop import Search
from .tolerance import Tolerance, require_one

MAX_QUANTILES = 2**12  # Of all values together. The runs average seven numbers for each.


def quantiles(
    V: Potential | SDE,
    observable: Any = None,
    q: ArrayLike = (0.05, 0.5, 0.95),
    *,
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
    """Compute quantiles of an observable, to a tolerance.

    The quantile q is the least t at which the observable is at most t with probability q or more.
    It runs as `estimate` does, until the bias and the noise of each are together within the
    tolerance, with 95% confidence. One that lies in a gap, where the density is nearly 0, cannot be
    placed. It then warns, and the result says why.

    Args:
        V: The potential, or an `SDE`.
        observable: As for `estimate`. By default, the coordinates.
        q: A probability between 0 and 1, or a list of them.
        x0: As for `estimate`.
        tol: The absolute tolerance. Give at least one of the three. Each is one number, or an
            array that broadcasts to the shape of the result.
        rtol: The tolerance relative to the quantile.
        sd_tol: The tolerance in standard deviations of the observable. They are taken from tuning's
            draws, with the outer 1% of each tail clipped, so that a heavy tail cannot inflate them.
        max_seconds: As for `estimate`.
        trajectories: As for `estimate`.
        method: As for `estimate`.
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
        The estimate. Its `mean` has the shape of the observable, and a last axis for a list `q`.

    Raises:
        TrajectoryError: Trajectories fail at every step size that it tries.
        Interrupted: On Ctrl-C. Its `partial` is the estimate so far.
    """
    require_one(tol=tol, rtol=rtol, sd_tol=sd_tol)
    listed = observable if isinstance(observable, list | tuple | np.ndarray) else [observable]
    if any(isinstance(item, numbers.Real) for item in listed):
        raise checks.refusal("observable", observable, "give probabilities as q=", TypeError)
    q = checks.real_array("q", q)
    if q.ndim > 1 or not q.size or not ((q > 0) & (q < 1)).all():
        raise checks.refusal("q", q, "give probabilities strictly between 0 and 1, as 0.05 for 5%")
    observable = coordinates if observable is None else observable
    request = check_request(
        V, observable, x0, trajectories, h, method=method, mobility=mobility, umbrella=umbrella,
        control=refitted(control), kT=kT, sigma=sigma, seed=seed, threads=threads, noise=noise,
        progress=progress, executor=executor, checkpoint=checkpoint, unbiased=unbiased,
    )  # fmt: skip
    assert request.phi is not None
    if request.phi.size * q.size > MAX_QUANTILES:
        raise ValueError(
            f"{q.size:,} quantiles of {request.phi.size:,} values are over the limit of "
            f"{MAX_QUANTILES:,} in all; give an observable with fewer values, or use `draw`"
        )
    quantity = Quantiles(request.phi, q)
    tolerance = Tolerance.of(quantity.shape, tol=tol, rtol=rtol, sd_tol=sd_tol)
    return Search(request, quantity, tolerance, max_seconds, "quantile").run(lambda found: found)
