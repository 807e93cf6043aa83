import math

import mpmath
import numpy as np
import pytest

import fastpost as fp
from fastpost.compiler.tracing.function import Lanes
from fastpost.model.observable import check_observable

ULP = {"sin": 2, "cos": 2, "exp": 2, "expm1": 2, "log": 2, "log1p": 2}
ULP |= {"tan": 4, "sinh": 4, "cosh": 4, "tanh": 4, "log2": 4, "log10": 4}
ULP |= {"arcsin": 4, "arccos": 4, "arctan": 4}
V = fp.Potential(lambda x: x[0], dim=1)


def elementary(x):
    t = x[0]
    return (
        math.sin(t), np.cos(t), math.exp(t), np.expm1(t), np.log(t), np.log1p(t),
        np.tan(t), np.sinh(t), math.cosh(t), np.tanh(t), np.log2(t), np.log10(t),
        np.arcsin(t), np.arccos(t), math.atan(t),
    )  # fmt: skip


def operators(x):
    t = x[0]
    total = 0.0
    total += t > 0.5
    return (
        t**2, t**-3, abs(t) ** 2.5, abs(t) ** 0.3, 2.0**t, t % 0.7, min(t, 0.2), max(t, -1, 0.1),
        fp.where((t > 0) & (t < 1), t, 2), total, np.arctan(t), math.erf(t), np.logaddexp(0.0, t),
        np.sign(t), np.floor(t), np.hypot(t, 2.0), 1 - t * t, t * 3 - 1,
    )  # fmt: skip


def in_lanes(function, points):
    phi = check_observable(function, V, np.array([0.5]))
    assert phi.routine(V.params, Lanes(8)).obstacle is None
    return phi.values(V.params, points[:, None])


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    near_zeros = np.pi / 2 * rng.integers(1, 10**8, 200)
    sizes = 10.0 ** np.concatenate([rng.uniform(-320, 308, 400), rng.uniform(-3, 3, 1200)])
    points = np.concatenate(
        [sizes * rng.choice([-1, 1], 1600), near_zeros, rng.uniform(0.5, 2, 400)]
    )
    points = np.concatenate([points, [708.5, 709.7, -708.5, -744.0, -750.0]])
    points = np.concatenate([points, np.outer([1, -1], 1 - np.logspace(-16, 0, 100)).ravel()])
    return points, in_lanes(elementary, points)


@pytest.mark.parametrize("name", ULP)
def test_error_bounds(table, name):
    points, values = table[0], table[1][:, list(ULP).index(name)]
    with np.errstate(all="ignore"):
        rounded = getattr(np, name)(points)
    finite = np.isfinite(rounded)
    np.testing.assert_array_equal(values[~finite], rounded[~finite])
    function = getattr(mpmath, name.replace("arc", "a"), lambda t: mpmath.log(t, 2))
    with mpmath.workdps(40):
        for t, value in zip(points[finite], values[finite], strict=True):
            true = function(mpmath.mpf(max(t, -1e4) if name.startswith("exp") else t))
            assert abs(value - true) <= ULP[name] * mpmath.mpf(math.ulp(float(true))), t


def test_special_arguments():
    points = np.tile([0.0, -0.0, 1.0, -1.0, np.inf, -np.inf, np.nan, 5e-324], 300)
    with np.errstate(all="ignore"):
        expected = np.transpose([getattr(np, name)(points) for name in ULP])
    np.testing.assert_allclose(in_lanes(elementary, points), expected, rtol=1e-15, atol=1e-323)


def test_arctan2():
    rng, plane = np.random.default_rng(2), fp.Potential(lambda x: x, dim=2)
    edges = [0.0, -0.0, 1.0, -1.0, 1.7e308, -1.7e308, 5e-324, 1e-310, np.inf, -np.inf, np.nan]
    edges = np.reshape(np.meshgrid(edges, edges), (2, -1)).T
    points = rng.normal(size=(3000, 2)) * 10 ** rng.choice([0, 0, 0, 3, 150, -150.0], (3000, 2))
    phi = check_observable(lambda x: math.atan2(x[0], x[1]), plane, np.ones(2))
    found = phi.values(plane.params, np.concatenate([points, edges]))[:, 0]
    np.testing.assert_allclose(found[3000:], np.arctan2(*edges.T), rtol=1e-15)
    with mpmath.workdps(40):
        for point, value in zip(points, found, strict=False):
            true = mpmath.atan2(*point)
            assert abs(value - true) <= 4 * mpmath.mpf(math.ulp(float(true))), point


def test_operators_mean_what_they_do_in_python():
    points = np.random.default_rng(1).normal(size=2000) * 3
    expected = [operators(np.array([t])) for t in points]
    np.testing.assert_allclose(in_lanes(operators, points), expected, rtol=1e-14, atol=1e-15)
