"""The derivative of an average by a parameter or by the temperature, to a tolerance."""

from __future__ import annotations

import os
from typing import Any

from numpy.typing import ArrayLike

from ..methods.base import Method
from ..model.observable import check_observable, coordinates
from ..model.potential import Potential, check_potential
from ..results.estimate import Estimate
from ..sampling.runs.keywords import GivenMobility
from ..support.seeds import Seed
from .derived.response import Response
from .request import check_request, refitted
from .search.loop import Search
from .tolerance import Tolerance, require_one


def response(
    V: Potential,
    observable: Any,
    to: str,
    *,
    x0: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    rtol: ArrayLike | None = None,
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
    """Compute the derivative of an average by a parameter or by kT, to a tolerance.

    So `response(V, "V", "kT")` is a heat capacity, and the response of a coordinate to a force on
    it is a susceptibility. It takes one run, at the parameter's present value, and needs V's
    energy. It runs as `estimate` does, until the bias and the noise are together within the
    tolerance, with 95% confidence.

    Args:
        V: The potential.
        observable: As for `estimate`. It may use the parameter too.
        to: The name of a parameter, which may be an array of up to 32 entries; or "kT". If the
            parameter sets the side of a periodic box, the coordinates stretch with that.
        x0: As for `estimate`.
        tol: The absolute tolerance. Give at least one of the two. Each is one number, or an array
            that broadcasts to the shape of the result.
        rtol: The tolerance relative to the derivative.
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
        The estimate. Its `mean` has the shape of the observable, and then that of the parameter.

    Raises:
        ValueError: The parameter moves a bound, a period, or a jump as in `x > p`.
        TrajectoryError: Trajectories fail at every step size that it tries.
        Interrupted: On Ctrl-C. Its `partial` is the estimate so far.
    """
    require_one(tol=tol, rtol=rtol)
    V, observable = check_potential(V), coordinates if observable is None else observable
    request = check_request(
        V, observable, x0, trajectories, h, method=method, mobility=mobility, umbrella=umbrella,
        control=refitted(control), kT=kT, sigma=sigma, seed=seed, threads=threads, noise=noise,
        progress=progress, executor=executor, checkpoint=checkpoint, unbiased=unbiased,
    )  # fmt: skip
    quantity = Response(request, check_observable(observable, V, request.base.given_x0[0]), to)
    tolerance = Tolerance.of(quantity.shape, tol=tol, rtol=rtol, sd_tol=None)
    return Search(request, quantity, tolerance, max_seconds, "response").run(lambda found: found)
