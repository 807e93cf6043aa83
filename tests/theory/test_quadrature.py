import math

import numpy as np
import pytest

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
