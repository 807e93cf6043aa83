"""PyMC's models beside nutpie, and how soon long loops are built.

The models run only if NUTPIE_PYTHON names an interpreter that has PyMC and nutpie.
"""

import numpy as np
import pytest

from .workloads import COLD, from_nutpie, in_new_process

pytestmark = pytest.mark.timeout(3600)
# A hierarchical model, a regression, a mixture, a series and a process, and harder ones of those.
MODELS = [
    "schools", "varying_intercepts", "correlated_slopes", "covariance", "logistic", "censored",
    "normal_mixture", "autoregression", "garch", "smoothing", "marginal_process", "latent_process",
]  # fmt: skip
LOOPS = {
    "A hidden Markov model of 100,000 steps": """
        def energy(x, y):
            move, state = np.log(np.array([[x[0], 1 - x[0]], [x[1], 1 - x[1]]])), np.zeros(2)
            for seen in y:
                state = special.logsumexp(state[:, None] + move, axis=0)
                state = state + stats.norm.logpdf(seen, x[2:])
            return -special.logsumexp(state)

        params = {"y": rng.normal(size=100_000)}
    """,
    "A Cox model of 600 rows": """
        def energy(x, X, times, event):
            eta, total = X @ x, 0.0
            for i in range(len(times)):
                if event[i]:
                    total -= eta[i] - special.logsumexp(eta[times >= times[i]])
            return total

        params = {"X": rng.normal(size=(600, 4)), "times": rng.random(600)}
        params["event"] = rng.random(600) < 0.7
    """,
}
BUILD = """
        import time, numpy as np, fastpost as fp
        from scipy import special, stats
        rng = np.random.default_rng(0)
        {}
        start = time.perf_counter()
        V = fp.Potential.from_energy(energy, dim=4, params=params)
        built = time.perf_counter()
        assert np.isfinite(V.gradient([0.3, 0.5, 0.2, 0.7])).all()
        print(built - start, time.perf_counter() - start)
"""


@pytest.mark.parametrize("name", LOOPS)
def test_loop(record, name):
    def measure():
        built, compiled = map(float, in_new_process(BUILD.format(LOOPS[name]), COLD)[0].split())
        return {"built": built, "compiled": compiled}

    record(measure)


@pytest.mark.parametrize("name", MODELS)
def test_draws(record, name):
    """Both must find the same posterior: each mean to five standard errors."""

    def measure():
        if not (ours := from_nutpie("pymc_draws", name, "fastpost")):
            pytest.skip("NUTPIE_PYTHON is not set")
        return {"ours": ours, "nutpie": from_nutpie("pymc_draws", name, "nutpie")}

    ours, theirs = record(measure).values()
    error = np.multiply(ours["sd"], np.sqrt(1 / ours["ess"] + 1 / theirs["ess"]))
    assert np.all(abs(np.subtract(ours["mean"], theirs["mean"])) <= 5 * error)
    assert ours["ess"] > 900  # Estimates of such a size differ by about 10%.
