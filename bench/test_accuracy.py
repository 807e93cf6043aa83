"""The time to a root-mean-square error of 1e-3, relatively, on `curved-well`.

At each h a run gives the cost of a step, the variance, and the bias. The bias is smoothed by
fitting its two leading powers of h. The time follows from error² = bias² + variance / steps.
"""

import functools
import time

import numpy as np
import pytest

import fastpost as fp

from . import peers
from .test_steps import GENERATORS
from .workloads import WORKLOADS, best_times

LOAD, EXACT = WORKLOADS[0], 0.380262743802063
GOAL = 1e-3 * EXACT
MALA_STEPS = 0.14, 0.1, 0.07, 0.05, 0.035, 0.025


def soonest(peer, step_sizes, order, seconds):
    """`order` is that of the bias, or None if there is none."""
    cost = best_times(functools.partial(peer, step_sizes[-1], 2048), rounds=2)[0] / 2048
    steps, rows = max(4096, int(seconds / cost) // 32 * 32), []
    for h in step_sizes:
        start = time.perf_counter()
        means = peer(h, steps)
        if np.isfinite(means).all():
            rows.append(
                (
                    h,
                    means.mean() - EXACT,
                    means.var(ddof=1) / len(means),
                    time.perf_counter() - start,
                )
            )
    h, error, variance, spent = np.transpose(rows)
    spent[0] = min(spent[0], spent[1])  # The first may have compiled.
    variance *= 1 - peers.BURN / steps  # As if the burn-in had counted too.
    grid, bias = np.geomspace(h.min() / 100, h.max(), 400), 0.0
    if order is None:
        assert np.all(abs(error) < 4 * np.sqrt(variance))
        spent[:] = spent.min()  # Its cost does not depend on h.
        k = (variance * spent).argmin()
        return {
            "h": h[k],
            "seconds": variance[k] * spent[k] / GOAL**2,
            "ns": 1e9 * spent[k] / steps / len(means),
        }
    powers = np.array([order, order + 1])
    design = h[:, None] ** powers / np.sqrt(variance)[:, None]
    fit = np.linalg.lstsq(design, error / np.sqrt(variance))[0]
    assert np.all(abs(design @ fit - error / np.sqrt(variance)) < 4), (
        "it does not tend to the exact value"
    )
    # Where the two terms cancel is luck that a user could not know of.
    bias = np.maximum.accumulate(abs(grid[:, None] ** powers @ fit))
    times = (
        np.mean(variance * h)
        / grid
        * np.interp(grid, h[::-1], spent[::-1])
        / np.maximum(GOAL**2 - bias**2, 1e-300)
    )
    return {
        "h": grid[times.argmin()],
        "seconds": times.min(),
        "ns": 1e9 * spent.min() / steps / len(means),
    }


# The bias of baoab has no one order, and test_soonest.py measures what it gains.
@pytest.mark.parametrize("method", [name for name in fp.METHODS if name != "baoab"])
def test_fastpost(record, method):
    def peer(h, steps):
        try:
            return LOAD.run(
                method=method,
                h=h,
                steps=steps - peers.BURN,
                burn_in=peers.BURN * h,
                seed=round(1e4 * h),
            ).per_trajectory
        except fp.TrajectoryError:
            return np.array([np.nan])

    order = 1 if method.endswith("euler") else 2
    near = method in ("euler", "implicit-euler", "post-noise", "post-jacobian", "post-drift")
    step_sizes = (0.02, 0.014, 0.01, 0.007) if near else (0.05, 0.04, 0.03, 0.025, 0.02, 0.014)
    record(lambda: soonest(peer, step_sizes, order, 1.0))


def fastest(make):
    variants = [make(generator) for generator in GENERATORS]
    times = best_times(*(functools.partial(peer, 0.01, 512) for peer in variants), rounds=1)
    return variants[np.argmin(times)]


@pytest.mark.parametrize("solver", ["Euler", "Heun", "ShARK"])
def test_diffrax(record, solver):
    pytest.importorskip("jax")
    peers.start_jax()
    pytest.importorskip("diffrax")
    peer = fastest(functools.partial(peers.diffrax_solver, LOAD, solver))
    record(
        lambda: soonest(peer, (0.03, 0.025, 0.02, 0.014, 0.01), 1 if solver == "Euler" else 2, 4.0)
    )


def test_blackjax(record):
    pytest.importorskip("jax")
    peers.start_jax()
    pytest.importorskip("blackjax")
    peer = fastest(functools.partial(peers.blackjax_mala, LOAD))
    record(lambda: soonest(peer, MALA_STEPS, None, 1.5))
