"""The time to an answer on one core: `estimate`, with its tuning, against the best of each peer.

Everyone's goal is an error within the tolerance at 95%. PyMC pins an older numba, so nutpie is
measured only if NUTPIE_PYTHON names an interpreter that has both.
"""

import functools
import math
import time

import numpy as np
import pytest
from fastpost.potentials import PROBLEMS

import fastpost as fp
from fastpost.support import clock
from tests import posteriors

from . import chain, nuts, peers
from .test_accuracy import LOAD, MALA_STEPS, fastest, soonest
from .workloads import COLD, from_nutpie, in_new_process

SD_TOLERANCES = 0.005, 0.05
REFERENCE_ERROR = 0.01  # In sd.
SEEDS = 5
PERSISTENCES = 0.5, 0.8, 0.9, 0.97, 0.99


def problem(name):
    """The potential, the observable and the start."""
    if name == "chain":
        return fp.Potential.from_energy(chain.energy, dim=len(chain.X0)), chain.gyration, chain.X0
    if name in PROBLEMS:
        return PROBLEMS[name].potential, PROBLEMS[name].observable, PROBLEMS[name].x0
    p = posteriors.load(name)
    V = fp.Potential.from_energy(p.energy, dim=len(p.x0), params=p.params, bounds=p.bounds)
    return V, p.observable, p.x0


def timed(call):
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def ours(name, **tolerance):
    """The results of some seeds, and their median time. A run that has compiled is made again."""
    V, observable, x0 = problem(name)
    results, seconds = [], []
    while len(results) < SEEDS:
        call = functools.partial(fp.estimate, V, observable, x0=x0, seed=len(results), threads=1)
        start = clock.now()  # This clock stands still during compilation.
        result, whole = timed(functools.partial(call, **tolerance))
        if clock.now() - start < 0.98 * whole:
            result, whole = timed(functools.partial(call, **tolerance))
        assert result.converged
        results.append(result)
        seconds.append(whole)
    return results, float(np.median(seconds))


def cold(name):
    script = f"""
    import time, fastpost as fp
    from bench.test_soonest import problem
    start = time.perf_counter()
    V, observable, x0 = problem({name!r})
    fp.estimate(V, observable, x0=x0, sd_tol={SD_TOLERANCES[0]}, seed=0, threads=1)
    print(time.perf_counter() - start)
    """
    return float(in_new_process(script, COLD)[0])


@pytest.mark.timeout(1800)
@pytest.mark.parametrize("name", posteriors.MODELS)
def test_posterior(record, name):
    pytest.importorskip("blackjax")
    reference = posteriors.load(name)

    def measure():
        fine, coarse = (ours(name, sd_tol=tolerance) for tolerance in SD_TOLERANCES)
        return {
            "ours": [fine[1], coarse[1]],
            "off": max((abs(r.mean - reference.mean) / reference.sd).max() for r in fine[0]),
            "cold": cold(name),
            "nuts": nuts.seconds(name, SD_TOLERANCES),
            "nutpie": from_nutpie("nutpie_models", name, *SD_TOLERANCES),
            "usual": nuts.usual_seconds(name, SD_TOLERANCES[0]),
        }

    assert record(measure)["off"] < SD_TOLERANCES[0] + 4 * REFERENCE_ERROR


def against(name, exact, rtol, peer):
    results, seconds = ours(name, rtol=rtol)
    off = max(abs(result.mean / exact - 1) for result in results)
    assert off < 2 * rtol  # The tolerance is two standard errors, or more.
    return {"ours": seconds, "off": off, "peer": peer()}


def test_curved_well(record):
    pytest.importorskip("jax")
    peers.start_jax()
    pytest.importorskip("blackjax")

    def mala():
        """`soonest` gives the time to a standard error of 1e-3."""
        peer = fastest(functools.partial(peers.blackjax_mala, LOAD))
        found = soonest(peer, MALA_STEPS, None, 1.5)
        return {"seconds": found["seconds"] * 19.6**2, "setting": f"step {found['h']}"}

    record(lambda: against("curved-well", PROBLEMS["curved-well"].exact(1.0), 1e-4, mala))


@pytest.mark.timeout(1800)
def test_chain(record):
    pytest.importorskip("openmm")
    record(lambda: against("chain", chain.EXACT, 1e-3, lambda: chain.openmm_seconds(1e-3)))


@pytest.mark.parametrize("name", ["ark", "mesquite", "schools", "curved-well", "chain"])
def test_ingredients(record, name):
    """The time to a given noise, at the step size that `tune` chooses. Bias is left out."""
    V, observable, x0 = problem(name)
    off = {"mobility": 1, "method": "leimkuhler-matthews", "control": False}

    def tuned(*on):
        fixed = {key: value for key, value in off.items() if key not in on}
        return fp.tune(V, observable, x0=x0, trajectories=128, seed=0, **fixed)

    def cost(tuning):
        """Seconds times the variance of each mean, in a run of about a second."""
        run = functools.partial(fp.time_average, V, observable, threads=1, seed=1, **tuning)
        short = min(timed(functools.partial(run, steps=2000))[1] for _ in range(2))
        result, seconds = timed(functools.partial(run, steps=math.ceil(2000 / short)))
        return seconds * result.stderr**2

    def measure():
        plain = tuned()
        sd = fp.estimate(V, observable, x0=x0, sd_tol=0.05, seed=0).sd
        tunings = {
            "plain": [plain],
            "mobility": [tuned("mobility")],
            "momentum": [{**plain, "method": fp.BAOAB(c)} for c in PERSISTENCES],
            "control": [tuned("control")],
            "all": [tuned(*off)],
        }
        costs = {key: min(np.max(cost(t) / sd**2) for t in each) for key, each in tunings.items()}
        return {key: costs["plain"] / value for key, value in costs.items() if key != "plain"}

    record(measure)
