import math

import numpy as np
import pytest
from scipy.linalg import solve_discrete_lyapunov

import fastpost as fp
from fastpost import theory
from tests.common import OU, QUARTIC, square

V = fp.Potential.from_energy("x^2/2 + 0.4*sin(1.5*x + 0.3)")
EXACT = 0.9024398758
# At h = 0.4, 0.2, 0.1 and 0.05, from transfer operators computed apart from this package.
TABLE = {
    "euler": (1.1962468, 1.0285455, 0.9613028, 0.9309365),
    "leimkuhler-matthews": (0.8995183, 0.9014925, 0.9021928, 0.9023776),
    "post-drift": (0.8641666, 0.8929396, 0.9001034, 0.9018619),
    "implicit-euler": (0.7226224, 0.8035707, 0.8502957, 0.8756172),
    "trapezoid": (0.9097736, 0.9043907, 0.9029353, 0.9025642),
    "post-noise": (0.9756479, 0.9233860, 0.9081073, 0.9039193),
    "post-jacobian": (0.8021084, 0.8674344, 0.8916972, 0.8994217),
    "post-implicit": (0.8978100, 0.9024586, 0.9027249, 0.9025612),
}
MISPRINTS = [fp.Theta(0, a=0.25, c=0.5), fp.Theta(0, a=0.5, b=0.25)]
THREE_QUARTERS = [fp.Theta.order_two(0.75, 0.5, root) for root in (1, -1)]


@pytest.mark.parametrize("method", TABLE)
def test_stationary_averages(method):
    found = [
        theory.stationary_average(V, "x^2 + x", method=method, h=h) for h in (0.4, 0.2, 0.1, 0.05)
    ]
    np.testing.assert_allclose(found, TABLE[method], rtol=0, atol=1e-6)


@pytest.mark.parametrize("method", [*TABLE, *THREE_QUARTERS, *MISPRINTS], ids=str)
def test_orders_free_of_noise(method):
    order = 1 if method in ("euler", "implicit-euler", *MISPRINTS) else 2
    coarse, fine = (
        theory.stationary_average(V, "x^2 + x", method=method, h=h) - EXACT for h in (0.01, 0.005)
    )
    assert math.log2(coarse / fine) == pytest.approx(order, abs=0.1)
    m = fp.METHODS.get(method, method)
    assert np.allclose(theory.order_conditions(m.theta, m.a, m.b, m.c), 0) == (order == 2)


@pytest.mark.parametrize(
    ("potential", "run"),
    [
        (OU, {"method": "euler", "h": 2.5}),
        (QUARTIC, {"method": "euler", "h": 0.5}),
        (OU, {"method": "psk-rock", "h": 0.1}),
    ],
)
def test_no_stationary_average(potential, run):
    with pytest.raises(ValueError, match=r"explodes|θ family"):
        theory.stationary_average(potential, square, **run)


@pytest.mark.parametrize(
    ("method", "order", "a_stable", "l_stable"),
    [
        ("euler", 1, False, False),
        ("leimkuhler-matthews", math.inf, False, False),
        ("post-drift", 2, False, False),
        ("trapezoid", math.inf, True, False),
        ("implicit-euler", 1, True, True),
        ("post-noise", 2, True, False),
        ("post-jacobian", 2, True, False),
        ("post-implicit", 3, True, True),
        ("post-thermal", math.inf, True, True),
        ("psk-rock", 2, False, False),
        ("baoab", math.inf, False, False),
        (fp.Theta(0.4), 1, False, False),
        (fp.LinearCorrected("euler", 5), 5, False, False),
    ],
    ids=str,
)
def test_linear_analysis(method, order, a_stable, l_stable):
    linear, z = theory.linear(method), -np.array([0.1, 0.7, 1.9])
    assert (linear.order, linear.a_stable, linear.l_stable) == (order, a_stable, l_stable)
    np.testing.assert_allclose(linear.R(z), -2 * z * linear.B(z) ** 2 / (1 - linear.A(z) ** 2))
    ratio = theory.variance_ratio(method, z)
    np.testing.assert_allclose(ratio, linear.R(z) * linear.C(z) ** 2 - 2 * z * linear.D(z) ** 2)
    assert np.allclose(ratio, 1) == (order == math.inf)


@pytest.mark.parametrize("c", [0, 0.5, 0.99])
def test_baoab_against_the_matrix_of_its_step(c):
    linear, fresh = theory.linear(fp.BAOAB(c)), (1 - c * c) ** 0.5 / 2
    for z in (-0.001, -0.3, -1.9, -2.1):
        step, noise = np.array([[1 + z, c * (2 + z)], [z, c * (1 + z)]]), np.array([2 + z, 1 + z])
        assert linear.decay(z) == pytest.approx(abs(np.linalg.eigvals(step)).max())
        assert (linear.decay(z) < 1) == (z > -2)
        if z > -2:  # In units of the exact variance, Q has the variance −2z.
            S = solve_discrete_lyapunov(step, -2 * z * fresh**2 * np.outer(noise, noise))
            bar = np.array([1, c]) @ S @ [1, c] - 2 * z * fresh**2
            assert (S[0, 0], bar) == pytest.approx((linear.R(z), theory.variance_ratio("baoab", z)))
    assert theory.linear("euler").decay(-1.5) == 0.5


@pytest.mark.parametrize("bad", [1, -0.1, math.nan, "0.9"])
def test_a_persistence_is_below_one(bad):
    with pytest.raises((ValueError, TypeError), match="persistence="):
        fp.BAOAB(bad)


def test_instability_and_stiff_limits():
    assert list(theory.variance_ratio("euler", [0, -1, -2, -3, 0.1])) == [1, 2, *[math.inf] * 3]
    # What a very stiff mode keeps, in units of σ²h.
    assert theory.variance_ratio("post-jacobian", -1e9) / 2e9 == pytest.approx(0.0429, abs=1e-4)
    assert theory.variance_ratio("post-noise", -1e9) / 2e9 == pytest.approx(0.5)


def test_eulers_polynomial():
    np.testing.assert_allclose(theory.linear_postprocessor("euler", 3), [1, 1 / 4, -1 / 32])
