"""Derivatives are finite and right wherever the value is."""

import math

import numpy as np
import pytest
from scipy import special, stats

import fastpost as fp
from tests.common import assert_like_numpy, assert_within, unwarned

from_energy = fp.Potential.from_energy


@pytest.mark.parametrize(
    ("formula", "run", "mean"),
    [
        ("x^2/2 + 1/(1 + exp(-200*x))", {"h": 2e-4, "T": 200}, -0.36904),
        ("x^2/2 + log(1 + exp(400*x))/400", {"h": 0.005}, -0.34347),
        ("x^2/2 + sqrt(max(0, x))^3", {}, -0.34033),
        (
            "x^2/2 + 5*max(0, x - 1)^1.5 + 1e4*y^2/2",
            {"method": "post-implicit", "h": 5e-4},
            -0.19143,
        ),
    ],
)
def test_steep_and_kinked_energies(formula, run, mean):
    V = from_energy(formula)
    run = {
        "x0": [0] * V.dim,
        "h": 0.01,
        "T": 300,
        "burn_in": 5,
        "trajectories": 64,
        "seed": 0,
    } | run
    assert_within(fp.time_average(V, "x", **run), mean)


@pytest.mark.parametrize(
    ("formula", "x", "value", "slope", "curvature"),
    [
        ("1/(1 + exp(-200*x))", -9, 0, 0, 0),
        ("3/(2 + exp(-200*x))^2", -9, 0, 0, 0),
        ("exp(x)/(1 + exp(x))", 800, 1, 0, 0),
        ("1/cosh(x)^2", 800, 0, 0, 0),
        ("exp(-exp(x))", 800, 0, 0, 0),
        ("log(1 + exp(x))", 800, 800, 1, 0),
        ("log1p(2*exp(-x))", -800, 800 + math.log(2), -1, 0),
        ("log(exp(x) + exp(2*x) + exp(3*x))", -800, -800, 1, 0),
        ("log(1 - 1/(1 + exp(-x)))", 800, -800, -1, 0),
        ("log(cosh(x))", 800, 800 - math.log(2), 1, 0),
        ("log(1 + exp(x))", 0, math.log(2), 0.5, 0.25),
        ("sqrt(max(0, x))^3", -1, 0, 0, 0),
        ("(x^2)^2.5", 0, 0, 0, 0),
        ("max(0, x - 1)^1.5", 0, 0, 0, 0),
        ("where(x > 0, x*log(x) + sqrt(x), x^2)", -1, 1, -2, 2),
        ("where(x > 0, 2*x, 0*x) * exp(x)", 1e-300, 0, 2, 4),
    ],
)
def test_far_out_and_on_the_branch_not_taken(formula, x, value, slope, curvature):
    V = from_energy(formula)
    found = V.energy(x), V.gradient(x).item(), V.hessian(x).item()
    assert found == pytest.approx((value, slope, curvature), abs=1e-12)


def test_zeros_among_the_data():
    V = from_energy(lambda x, d: np.sum(d ** x[0]) + x[0] ** 2 / 2, params={"d": [0, 1, 2]})
    assert V.gradient(2) == pytest.approx(2 + 4 * math.log(2))
    t = np.linspace(0, 1, 50)
    assert_like_numpy(
        lambda x, t: np.sum(np.sqrt((t[:, None] - t) ** 2 / x[0]) + (t / x[0]) ** x[1])
        + np.logaddexp(np.log(t * x[0]), x[1]).sum(),
        np.array([0.7, 0.4]), {"t": t},
    )  # fmt: skip


@pytest.mark.parametrize("rows", [2, 40])
def test_infinities_among_the_data(rows):
    low, high = np.resize([-np.inf, 2], rows), np.resize([1, np.inf], rows)

    def censored(x):
        chance = stats.norm.cdf(high, *x) - stats.norm.cdf(low, *x)
        cut = stats.truncnorm.logpdf(3, (low - x[0]) / x[1], (np.inf - x[0]) / x[1], *x)
        return np.sum(np.log(chance) + cut + stats.lognorm.logcdf(high, x[0], scale=x[1]))

    assert_like_numpy(censored, np.array([0.4, 1.3]))


@pytest.mark.parametrize(
    "terms",
    [
        lambda x, k: stats.poisson.logpmf(k, k * np.exp(x[0])),
        lambda x, k: stats.binom.logpmf(k, 5, k / 4 * special.expit(x[0])),
        lambda x, k: special.xlogy(k, k * x[0]) + special.xlog1py(k, k * x[0] - 1),
    ],
)
def test_zero_counts_at_zero_rates_in_a_loop(terms):
    counts = np.tile([0, 2, 3], 20)
    assert_like_numpy(lambda x: terms(x, counts).sum(), np.array([0.3]))


def test_constant_zeros():
    rates, counts = np.array([0.0, 1, 2]), [0, 2, 3]
    assert_like_numpy(lambda x: stats.poisson.logpmf(counts, rates * np.exp(x[0])).sum(), [0.3])


@unwarned
def test_a_start_where_the_energy_is_only_rounding():
    V = from_energy(lambda x: 4 * (x[0] ** -12 - x[0] ** -6) + 1)
    run = fp.sample(V, x0=2 ** (1 / 6), h=1e-12, steps=1, seed=0)
    assert run.final == pytest.approx(2 ** (1 / 6), abs=6e-6)  # 4 times the noise of a step.


def test_python_may_lose_digits_but_may_not_differ():
    def energy(x):
        return -np.log(1 - 1 / (1 + np.exp(-60 * x[0])))

    assert from_energy(energy).energy(0.55) == pytest.approx(33, rel=1e-14)
    with pytest.raises(ValueError, match="another when it is compiled"):
        from_energy(lambda x: np.log(1 + np.exp(x[0])) + (type(x[1]) is np.float64) * min(x[1], 0))


def test_tails_of_special_functions():
    V = from_energy(lambda x: -math.log(math.erfc(x[0])))
    points = np.array([5.5, 5.9, 6, 40])
    np.testing.assert_allclose(V.gradient(points)[:, 0], 2 / math.pi**0.5 / special.erfcx(points))
    np.testing.assert_allclose(V.gradient(points[:3])[:, 0], [11.17625, 11.96494, 12.16233], 1e-6)
    V = from_energy(lambda x: np.log(np.sum(np.exp(x))), dim=50)
    assert V.energy(np.full(50, 900)) == pytest.approx(900 + math.log(50))
    assert V.gradient(np.full(50, 900)) == pytest.approx(np.full(50, 0.02))
