"""Every method on `stiff-valley`, from h = 0.05 down to where explicit steps are stable."""

import time

import numpy as np
import pytest

import fastpost as fp
from fastpost import potentials

EXACT = {1e2: 0.429775853, 1e4: 0.4281666, 1e6: 0.4281505}  # Of x₁².
STEP_SIZES = (5e-2, 2e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5, 1e-6, 3e-7, 1e-7, 3e-8)
BURN_IN, SECONDS = 5.0, 0.5


def point(V, method, h, exact):
    """The cost of a step and, if the run is long enough to tell, the relative error."""

    def run(steps, burn_in=0.0):
        start = time.perf_counter()
        result = fp.time_average(
            V, "x^2", x0=[0.7, -0.49, 0.7], h=h, steps=steps, burn_in=burn_in, method=method,
            trajectories=32, threads=1, seed=0,
        )  # fmt: skip
        return result, (time.perf_counter() - start) / (32 * (steps + burn_in / h))

    run(64)
    cost = run(2000)[1]
    steps = int(SECONDS * (6 if method == "post-thermal" and h >= 0.01 else 1) / (32 * cost))
    if steps * h < 4 * BURN_IN:
        return {"h": h, "cost": min(cost, run(steps // 8 + 1)[1])}
    result, cost = run(steps, BURN_IN)
    stderr = result.stderr / exact
    return {
        "h": h,
        "cost": cost,
        "error": result.mean / exact - 1,
        "stderr": stderr,
        "variance": stderr**2 * 32 * steps * h,
    }


@pytest.mark.parametrize("K", EXACT)
def test_every_method(record, K):
    def points(method):
        for h in STEP_SIZES:
            try:
                yield point(potentials.stiff_valley(K), method, h, EXACT[K])
            except (fp.TrajectoryError, ValueError):
                continue

    overdamped = [method for method in fp.METHODS if method != "baoab"]
    found = record(lambda: {method: list(points(method)) for method in overdamped})
    assert np.all([abs(p["error"]) < 0.02 + 3 * p["stderr"] for p in found["post-thermal"][1:4]])
