"""How often `estimate` keeps its promise, over 20 seeds."""

import numpy as np
import pytest

import fastpost as fp
from fastpost import clock, potentials
from fastpost.potentials import PROBLEMS

SEEDS = 20


def named(name, **options):
    p = PROBLEMS[name]
    return p.potential, p.observable, p.x0, p.exact(options.get("kT", 1.0)), options


CASES = {
    "coupled-quadratic, ε = 1e-6": lambda: (
        potentials.coupled_quadratic(1e-6), "x^2 + y^2", (-3, -3), 1.00000106250007, {"rtol": 0.01}
    ),
    "curved-well": lambda: named("curved-well", rtol=0.003),
    "stiff-valley": lambda: named("stiff-valley", rtol=0.01),
    "stiff-valley, K = 1e4, x₁²": lambda: (
        potentials.stiff_valley(1e4), "x^2", (1, 2, 3), 0.4281666, {"rtol": 0.02}
    ),
    "x²/2 + 10⁶ eˣ y²/2, x": lambda: (
        fp.Potential.from_energy("x^2/2 + 1e6*exp(x)*y^2/2"), "x", (0, 0), -0.5, {"tol": 0.01}
    ),
    "spring": lambda: named("spring", rtol=0.005),
    "double-well": lambda: named("double-well", rtol=0.002),
    "prinz": lambda: named("prinz", tol=0.02),
    "logistic-regression": lambda: named("logistic-regression", rtol=0.005),
}  # fmt: skip


@pytest.mark.parametrize("case", CASES)
def test_coverage(record, case):
    V, observable, x0, exact, options = CASES[case]()
    tolerance = options.get("tol") or options["rtol"] * abs(exact)

    def measure():
        results, seconds = [], []
        for seed in range(SEEDS):
            start = clock.now()
            results.append(fp.estimate(V, observable, x0=x0, seed=seed, **options))
            seconds.append(clock.now() - start)
        return {
            "case": case,
            "tolerance": ", ".join(f"{name}={value:g}" for name, value in options.items()),
            "methods": ", ".join(sorted({str(result.method) for result in results})),
            "converged": sum(result.converged for result in results),
            "within": sum(abs(result.mean - exact) <= tolerance for result in results),
            "median": float(np.median(seconds)),
            "longest": max(seconds),
        }

    found = record(measure)
    assert found["converged"] == SEEDS and found["within"] >= 0.9 * SEEDS
