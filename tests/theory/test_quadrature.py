import math

import numpy as np
import pytest
from scipy import special, stats

import fastpost as fp
from fastpost import potentials

from_energy = fp.Potential.from_energy


@pytest.mark.parametrize(
    ("energy", "observable", "options", "expected"),
    [
        ("x^2/2 + 0.4*sin(1.5*x + 0.3)", "x^2 + x", {}, 0.9024398758),
        ("x^2/2 + 1e6*exp(x)*y^2/2", "x", {}, -0.5),
        ("1e-3*x^2/2", "x^2", {"kT": 4e-21}, 4e-18),
        ("x^2/2", "x^2", {"sigma": 1e6}, 5e11),
        ("1e4*(x - 1000)^2 + (y + 50)^2", "x + y", {}, 950),
        ("1000*((x^2 - 1)^2 + (y^2 - 4)^2)", "(x > 0)*(y > 0)", {}, 0.25),
        ("x^2/2", "abs(x)", {}, math.sqrt(2 / math.pi)),
        ("x^2/2", "exp(5*x)", {}, math.exp(12.5)),
        ("(x^2 + y^2)/2", "x + y > 1", {}, math.erfc(0.5) / 2),
        ("3*log(1 + x^2)", "x^2", {}, 1 / 3),
        ("x - log(x)", "x", {}, 2),
        ("x", "x", {"box": (0, math.inf)}, 1),
        ("0*x*y", "x*y", {"box": [(0, 1), (0, 4)]}, 1),
    ],
)
def test_closed_forms(energy, observable, options, expected):
    found = fp.quadrature(from_energy(energy), observable, **options)
    assert isinstance(found, float) and found == pytest.approx(expected, rel=1e-8, abs=0)


@pytest.mark.parametrize(
    ("K", "kT", "expected", "digits"),
    [
        (100, 1, (0.00499031049303199, 0.429775853445362), 1e-8),
        (100, 0.5, (0.00250086433059801, 0.459511978013167), 1e-8),
        (1e6, 1, (4.9999991e-7, 0.4281505), 3e-7),
    ],
)
def test_the_stiff_valley(K, kT, expected, digits):
    found = fp.quadrature(potentials.stiff_valley(K), ["(y + x^2)^2", "x^2"], kT=kT)
    np.testing.assert_allclose(found, expected, rtol=digits)


@pytest.mark.parametrize(
    "energy", ["x", "-x^2", "x^3", "(x - y)^2", "log(1 + x^2)/2", "log(1 + x^2)", "x^2 - x^4/1000"]
)
def test_what_cannot_be_normalised(energy):
    with pytest.raises(ValueError, match="cannot be normalised"):
        fp.quadrature(from_energy(energy), "x^2")


@pytest.mark.parametrize("observable", ["1/abs(x - 0.3)", "log(x)"])
def test_what_does_not_converge(observable):
    with pytest.raises(ValueError, match=r"does not converge|not finite"):
        fp.quadrature(from_energy("x^2"), observable)


def test_limits():
    with pytest.raises(ValueError, match="limit is 3"):
        fp.quadrature(potentials.spring(), "x")
    with pytest.raises(ValueError, match="no energy"):
        fp.quadrature(fp.Potential(lambda x: x, dim=1), "x")


def between(low, high):
    return stats.norm.sf(low) - stats.norm.sf(high)


def spike(centre, sd):
    """The mean of exp(−(x − centre)²/2sd²) under a standard normal density."""
    return sd * math.sqrt(2 * math.pi) * stats.norm.pdf(centre, scale=math.hypot(1, sd))


def untraceable(x):
    return 1.0 if 0.3 < x[0] < 0.301 else 0.0


LINE, PLANE, ROOT2 = "x^2/2", "(x^2 + y^2)/2", math.sqrt(2)


@pytest.mark.parametrize(
    ("energy", "observable", "expected"),
    [
        (LINE, "0.3 < x < 0.35", between(0.3, 0.35)),
        (LINE, "x^2 + 1e5*(abs(x - 1.3) < 1e-5)", 1 + 1e5 * between(1.3 - 1e-5, 1.3 + 1e-5)),
        (LINE, "1 + 1e6*exp(-(x - 0.7)^2/2e-12)", 1 + 1e6 * spike(0.7, 1e-6)),
        (LINE, "0.3 < V < 0.301", 2 * between(0.6**0.5, 0.602**0.5)),
        (LINE, lambda x: np.floor(1000 * x[0]) == 300, between(0.3, 0.301)),
        (LINE, lambda x: np.sum(abs(x[0] - 0.3 - 9 * np.arange(40)) < 5e-3), between(0.295, 0.305)),
        (LINE, untraceable, between(0.3, 0.301)),
        ("-log(exp(-x^2/2) + 1e4*exp(-(x - 3.3)^2/2e-8))", "x", 1.65),
        (PLANE, "abs(x - 1) < 1e-4", between(1 - 1e-4, 1 + 1e-4)),
        (PLANE, "0.3 < x + y < 0.301", between(0.3 / ROOT2, 0.301 / ROOT2)),
        (PLANE, "(x - 1)^2 + (y - 0.5)^2 < 1e-4", stats.ncx2.cdf(1e-4, 2, 1.25)),
        (PLANE, "1 + 1e6*exp(-((x - 1)^2 + y^2)/2e-6)", 1 + 1e6 * spike(1, 1e-3) * spike(0, 1e-3)),
    ],
)
def test_narrow_features(energy, observable, expected):
    assert fp.quadrature(from_energy(energy), observable) == pytest.approx(expected, 1e-8, 0)


TIMES = np.random.default_rng(0).uniform(0, 300, 200)


def misfit_of_a_frequency(x):
    return np.sum((np.sin(7.3 * TIMES) - np.sin(x[0] * TIMES)) ** 2) / 0.18


@pytest.mark.parametrize(
    ("energy", "options", "expected"),
    [
        ("-log(exp(-x^2/2) + 10*exp(-50*(x - 100)^2))", {}, 50),
        ("-log(exp(-x^2/2) + exp(-(x - 1e6)^2/2))", {}, 5e5),
        ("min(x^2/2, 5000*(x - 70)^2 - log(100))", {}, 35),
        ("-log(exp(-(x^2 + y^2)/2) + 100*exp(-50*((x - 30)^2 + (y - 17)^2)))", {}, 15),
        ("min((x^2 + y^2)/2, (x + y - 90)^2/2e-4 + (x - y)^2/2 - log(200))", {}, 22.5),
        (misfit_of_a_frequency, {"dim": 1, "bounds": (0, 10)}, 7.3),
    ],
)
def test_a_narrow_well_far_from_the_others(energy, options, expected):
    assert fp.quadrature(from_energy(energy, **options), "x") == pytest.approx(expected, 1e-7)


def test_refusals_name_a_heavy_tail_and_a_support_that_was_not_found():
    with pytest.raises(ValueError, match="tail is too heavy"):
        fp.quadrature(from_energy("1.75*log(1 + x^2/2.5)"), "x^2")
    V = from_energy(lambda x: -stats.uniform.logpdf(x[0], 1000, 0.01), dim=1)
    with pytest.raises(ValueError, match="give a box around that"):
        fp.quadrature(V, "x")
    assert fp.quadrature(V, "x", box=(999.99, 1000.02)) == pytest.approx(1000.005, 1e-8)


def test_features_that_are_out_of_reach():
    with pytest.raises(ValueError, match="too narrow for floats"):
        fp.quadrature(from_energy(LINE), "abs(x - 1.3) < 1e-9")
    with pytest.warns(fp.AccuracyWarning, match="x > 50 is 0 at every node"):
        fp.quadrature(from_energy(LINE), ["x", "x > 50"])


@pytest.mark.parametrize(
    ("energy", "bounds", "observable", "expected"),
    [
        ("0.999*log(x) + x", (0, None), ["x", "log(x)"], [0.001, special.digamma(0.001)]),
        ("0.99*log(-3 - x) - x", (None, -3), "log(-3 - x)", special.digamma(0.01)),
        ("1e20*(x - 1 - 1e-9)^2", (1, None), "x - 1", 1e-9),
        ("0.9*log(1 - x)", (0, 1), "log(1 - x)", -10),
        ("0.999*log(x) + 0.998*log(1 - x)", (0, 1), "x", 1 / 3),
        ("1.001*log(x) + 1/x", (0, None), "1/x", 0.001),
        ("0.999*log(x) + x + 0.99*log(y) + y", (0, None), "x*y", 1e-5),
    ],
)
def test_mass_within_a_float_of_a_bound(energy, bounds, observable, expected):
    found = fp.quadrature(from_energy(energy, bounds=bounds), observable)
    np.testing.assert_allclose(found, expected, rtol=1e-8)


def test_an_observable_that_cannot_be_extrapolated_to_a_bound():
    with pytest.raises(ValueError, match="within a float of a bound"):
        fp.quadrature(from_energy("0.999*log(x) + x", bounds=(0, None)), "log(x)^2")


@pytest.mark.parametrize(
    "energy",
    ["50*(1 - exp(-x))^2", "400*(x^-12 - x^-6)", "90*(1 - exp(0.3*y - x))^2 + (y + x/3)^2"],
)
def test_a_deep_well_that_does_not_confine(energy):
    with pytest.warns(fp.AccuracyWarning, match="V does not confine"):
        fp.quadrature(from_energy(energy), "x^2")


def test_a_comparison_of_rounding_errors_is_not_taken_for_a_narrow_feature():
    def energy(x):  # SciPy checks that the shares sum to 1.
        return -stats.dirichlet.logpdf(np.array([x[0], x[1], 1 - x[0] - x[1]]), [2, 3, 4])

    assert fp.quadrature(from_energy(energy, dim=2), "x") == pytest.approx(2 / 9, 1e-8)
