"""How often `estimate` keeps its promise, over 20 seeds, and how tight its `error` is."""

import functools

import numpy as np
import pytest
from fastpost.potentials import PROBLEMS
from scipy import stats

import fastpost as fp
from fastpost import potentials
from fastpost.support import clock

SEEDS = 20


def named(name, **options):
    p = PROBLEMS[name]
    return p.potential, p.observable, p.x0, p.exact(options.get("kT", 1.0)), options


def formula(energy, observable, x0, exact, bounds=None, **options):
    return fp.Potential.from_energy(energy, bounds=bounds), observable, x0, exact, options


def family(method):
    return {fp.BAOAB: "baoab", fp.HMC: "HMC"}.get(type(method), str(method))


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
    "A heavy tail: Student's t with 7 degrees, x²": lambda: formula(
        "4*log(1 + x^2/7)", "x^2", 0, 1.4, rtol=0.01
    ),
    "Mass against a bound: (x + 1)²/2 for x > 0, x": lambda: formula(
        "(x + 1)^2/2", "x", 1, stats.truncnorm(1, np.inf, loc=-1).mean(), (0, None), rtol=0.002
    ),
    "An indicator: x²/2 + 2(y − x)², x > 2": lambda: formula(
        "x^2/2 + 2*(y - x)^2", "x > 2", (0, 0), stats.norm.sf(2), rtol=0.02
    ),
    "A banana: x²/2 + 2(y − x²)², y": lambda: formula(
        "x^2/2 + 2*(y - x^2)^2", "y", (0, 0), 1, tol=0.02
    ),
    "Neal's funnel in three dimensions, its log variance": lambda: formula(
        "x^2/18 + x + exp(-x)*(y^2 + z^2)/2", "x", (1, 1, 1), 0, tol=0.1
    ),
}  # fmt: skip


@functools.cache
def measured(case):
    V, observable, x0, exact, options = CASES[case]()
    tolerance = options.get("tol") or options["rtol"] * abs(exact)
    results, seconds = [], []
    for seed in range(SEEDS):
        start = clock.now()
        results.append(fp.estimate(V, observable, x0=x0, seed=seed, **options))
        seconds.append(clock.now() - start)
    converged = [result for result in results if result.converged]
    return {
        "case": case,
        "tolerance": ", ".join(f"{name}={value:g}" for name, value in options.items()),
        "methods": ", ".join(sorted({family(result.method) for result in results})),
        "converged": len(converged),
        "within": sum(bool(abs(r.mean - exact) <= tolerance) for r in converged),
        "shares": [float(abs(r.mean - exact) / r.error) for r in converged],
        "median": float(np.median(seconds)),
        "longest": max(seconds),
    }


@pytest.mark.parametrize("case", CASES)
def test_coverage(record, case):
    found = record(lambda: measured(case))
    assert found["converged"] == SEEDS
    assert found["within"] >= 0.9 * found["converged"]


def test_coverage_of_the_error_itself(record):
    """The true error as a share of `error`. A tight 95% bound would have a median of 0.34."""

    def measure():
        shares = np.concatenate([measured(case)["shares"] for case in CASES])
        return {"runs": len(shares), "held": (shares <= 1).mean(), "median": np.median(shares)}

    found = record(measure)
    assert found["held"] >= 0.93 and found["median"] >= 0.25
