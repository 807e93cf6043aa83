"""The seven hard posteriors on one core: how often an estimate is right, and how soon.

nutpie is measured only if NUTPIE_PYTHON names an interpreter that has it, as in test_soonest.py.
"""

import functools

import numpy as np
import pytest
from scipy import special

import fastpost as fp
from fastpost.model.transforms.problem import Problem
from tests import hard_posteriors

from . import hard_peers
from .hard_models import HAVE_TWO_FORMS
from .nutpie_models import least_size
from .workloads import from_nutpie, timed

FINE, COARSE, SECONDS = 0.02, 0.1, 40
SEEDS, DRAW_SEEDS = 20, 5
STARTS = "given", "none", "random"
each_posterior = pytest.mark.parametrize("name", hard_posteriors.MODELS)
pytestmark = pytest.mark.timeout(3600)


@functools.cache
def problem(name):
    p = hard_posteriors.load(name)
    return p, fp.Potential.from_energy(p.energy, dim=len(p.x0), params=p.params, bounds=p.bounds)


@functools.cache
def estimated(name, tolerance, start, seed):
    """Whether it converged, its seconds, and its greatest distance from the reference in sd."""
    p, V = problem(name)
    random = Problem.of(V, 1.0).to_user(np.random.default_rng(seed).uniform(-2, 2, V.dim))
    run = {"sd_tol": tolerance, "max_seconds": SECONDS, "seed": seed, "threads": 1}
    x0 = {"given": p.x0, "none": None, "random": random}[start]
    result, seconds = timed(lambda: fp.estimate(V, p.observable, x0=x0, **run))
    return result.converged, seconds, np.max(abs(result.mean - p.mean) / p.sd)


def summary(name, tolerance, runs):
    """A result is right within twice the tolerance, beyond the reference's own error."""
    converged, seconds, off = np.transpose([estimated(name, tolerance, *run) for run in runs])
    right = (converged == 1) & (off <= 2 * tolerance + 0.01 * (name != "funnel"))
    return {
        "runs": len(off), "converged": int(converged.sum()), "right": int(right.sum()),
        "median": np.median(seconds), "longest": seconds.max(),
        "off": off[converged == 1].max(initial=0),
    }  # fmt: skip


def from_start(name, start):
    return summary(name, FINE, [(start, seed) for seed in range(SEEDS)])


@each_posterior
def test_converges(record, name):
    def measure():
        in_turn = [(STARTS[seed % len(STARTS)], seed) for seed in range(SEEDS)]
        found = {start: from_start(name, start) for start in STARTS}
        return found | {"coarse": summary(name, COARSE, in_turn)}

    for found in record(measure).values():
        assert found["right"] == found["converged"] >= SEEDS - 1


@functools.cache
def nutpie(name, form):
    return from_nutpie("hard_nutpie", name, FINE, form)


def both_forms(name):
    other = "non-centred" if name in HAVE_TWO_FORMS else "centred"
    return [found for form in ("centred", other) if (found := nutpie(name, form))]


@each_posterior
def test_beside_peers(record, name):
    pytest.importorskip("blackjax")

    def measure():
        peers = {way: hard_peers.measured(way, name, FINE) for way in ("usual", "tuned", "mclmc")}
        best = min(both_forms(name), key=lambda found: found["seconds"], default=None)
        return {"ours": from_start(name, "given")["median"], "nutpie": best, **peers}

    record(measure)


@each_posterior
def test_draws(record, name):
    pytest.importorskip("arviz")
    p, V = problem(name)

    def measure():
        calls = (
            functools.partial(fp.draw, V, x0=p.x0, seed=s, threads=1) for s in range(DRAW_SEEDS)
        )
        draws, seconds = zip(*map(timed, calls), strict=True)
        return {
            "ours": np.median(seconds), "ess": min(least_size(found.x) for found in draws),
            "nutpie": [found["draws"] for found in both_forms(name)],
        }  # fmt: skip

    assert record(measure)["ess"] > 900  # Estimates of such a size differ by about 10%.


def test_the_neck_of_the_funnel(record):
    """The error of its share is that of the seeds."""
    (_, V), exact = problem("funnel"), special.ndtr(-5 / 3)

    def measure():
        shares = [np.mean(fp.draw(V, seed=seed).x[..., 0] < -5) for seed in range(100)]
        return {"share": np.mean(shares), "stderr": np.std(shares) / 10, "exact": exact}

    found = record(measure)
    assert abs(found["share"] - exact) < 4 * found["stderr"]
