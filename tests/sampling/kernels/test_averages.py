"""Long runs against values that were computed apart from this package."""

import numpy as np
import pytest
from fastpost.potentials import PROBLEMS

import fastpost as fp
from fastpost import potentials
from tests.common import OU, assert_within, square, unwarned

pytestmark = unwarned
STEP = {"curved-well": 0.05, "stiff-valley": 0.02, "spring": 0.05}
# From long runs of bench/yardstick.c, with their standard errors.
YARDSTICK = {
    ("curved-well", "implicit-euler"): (0.33327, 0.00014),
    ("curved-well", "trapezoid"): (0.38036, 0.00014),
    ("curved-well", "post-jacobian"): (0.33402, 0.00015),
    ("curved-well", "post-implicit"): (0.37804, 0.00015),
    ("stiff-valley", "implicit-euler"): (0.0011069, 0.0000005),
    ("stiff-valley", "post-jacobian"): (0.0028480, 0.0000027),
    ("stiff-valley", "post-implicit"): (0.0022637, 0.0000010),
    ("spring", "implicit-euler"): (0.14607, 0.00005),
    ("spring", "trapezoid"): (0.15202, 0.00005),
    ("spring", "post-jacobian"): (0.13621, 0.00005),
    ("spring", "post-implicit"): (0.15735, 0.00005),
}
# From the linear theory, at h = 0.5, for ε = 1 and 1e-6.
LINEAR = {
    "implicit-euler": (1.7323308, 0.8000001),
    "post-noise": (2.3313283, 1.5999991),
    "post-jacobian": (1.8319958, 0.8889441),
    "post-implicit": (2.1061927, 0.9863546),
}
WIDE = {"trajectories": 128, "seed": 0, "burn_in": 20}


@pytest.mark.parametrize(("name", "method"), YARDSTICK)
def test_nonlinear_problems(name, method):
    p, steps = PROBLEMS[name], 10_000 if name == "spring" else 60_000
    run = fp.time_average(
        p.potential, p.observable, x0=p.x0, h=STEP[name], steps=steps, method=method, **WIDE
    )
    assert_within(run, YARDSTICK[name, method][0], reference_error=YARDSTICK[name, method][1])


@pytest.mark.parametrize("method", LINEAR)
def test_linear_problem(method):
    p = PROBLEMS["coupled-quadratic"]
    for eps, expected in zip((1, 1e-6), LINEAR[method], strict=True):
        V = p.potential.with_params(eps=eps)
        run = fp.time_average(V, p.observable, x0=p.x0, h=0.5, steps=1e5, method=method, **WIDE)
        assert_within(run, expected)


@pytest.mark.parametrize(
    ("method", "h", "expected"),
    [
        ("post-thermal", 0.4, 0.9128719), ("post-thermal", 0.2, 0.9059967),
        ("post-thermal", 0.1, 0.9034874), ("post-thermal", 0.05, 0.9027249),
        (fp.PSKRock(3), 0.4, 0.9021609), (fp.PSKRock(3), 0.2, 0.9025434),
        (fp.PSKRock(3), 0.1, 0.9025015), (fp.PSKRock(3), 0.05, 0.9024607),
    ],
    ids=str,
)  # fmt: skip
def test_one_dimension(method, h, expected):
    V = fp.Potential.from_energy("x^2/2 + 0.4*sin(1.5*x + 0.3)")
    assert_within(
        fp.time_average(V, "x^2 + x", x0=0, h=h, steps=4e5, method=method, **WIDE), expected
    )


BAOAB_ROWS = {  # At h = 0.2, 0.1, 0.05 and 0.025, from the transfer operator, good to 1e-6.
    0: (0.901493, 0.902193, 0.902378, 0.902424),
    0.5: (0.898903, 0.901215, 0.902054, 0.902327),
    0.9: (0.896059, 0.899354, 0.901029, 0.901811),
}


@pytest.mark.parametrize("persistence", BAOAB_ROWS)
def test_baoab_in_one_dimension(persistence):
    V, method = fp.Potential.from_energy("x^2/2 + 0.4*sin(1.5*x + 0.3)"), fp.BAOAB(persistence)
    for h, expected in zip((0.2, 0.1, 0.05, 0.025), BAOAB_ROWS[persistence], strict=True):
        run = fp.time_average(V, "x^2 + x", x0=0, h=h, steps=1e6, method=method, **WIDE)
        assert_within(run, expected)


@unwarned
def test_every_averages_the_points_that_sample_keeps(tmp_path):
    run = {"x0": 1, "h": 0.1, "burn_in": 0.3, "seed": 1, "trajectories": 3, "every": 7}
    for steps in (1000, 1001):
        x = fp.sample(OU, steps=steps, **run).x
        found = fp.time_average(OU, square, steps=steps, checkpoint=tmp_path / "run", **run)
        np.testing.assert_allclose(found.per_trajectory, (x**2).mean(axis=(1, 2)), rtol=1e-12)
    table = fp.sweep(OU, square, {"kT": [1]}, steps=1001, **run)
    assert table.mean[0] == pytest.approx(found.mean, rel=1e-12)
    with pytest.raises(ValueError, match="its every is 7, not"):
        fp.time_average(OU, square, steps=2000, checkpoint=tmp_path / "run", **run | {"every": 1})
    with pytest.raises(ValueError, match="every=0 will not do"):
        fp.time_average(OU, square, steps=10, **run | {"every": 0})


FIXED = [name for name in fp.METHODS if name != "psk-rock"]  # That one chooses its own stages.


@pytest.mark.parametrize("method", [*FIXED, fp.PSKRock(2), fp.LinearCorrected("euler", 3)], ids=str)
def test_sampled_variances_are_those_of_the_theory(method):
    for h in (0.5, 1.5):
        run = fp.time_average(OU, square, x0=0, h=h, steps=3e4, method=method, **WIDE)
        assert_within(run, fp.theory.variance_ratio(method, -h))


@pytest.mark.parametrize(("name", "h"), [("stiff-valley", 0.05), ("curved-well", 0.4)])
def test_newton_does_not_fail(name, h):
    """Plain Newton fails in some of these steps. bench/ runs 1e8 of each."""
    p = PROBLEMS[name]
    run = fp.time_average(
        p.potential,
        p.observable,
        x0=p.x0,
        h=h,
        steps=8e4,
        method="post-implicit",
        trajectories=128,
        seed=0,
    )
    assert run.rejected == 0 and np.isfinite(run.mean)


def test_every_solution_is_a_local_minimum():
    V, h = PROBLEMS["curved-well"].potential, 0.4
    x = fp.sample(
        V, x0=[1, 2], h=h, steps=2000, method="implicit-euler", trajectories=128, seed=1
    ).x
    Q = (2 * h) ** 0.5 * fp.standard_noise(1, 128, 2000, 2)
    np.testing.assert_allclose(x[:, 1:] + h * V.gradient(x[:, 1:]), x[:, :-1] + Q, atol=1e-10)
    assert np.linalg.eigvalsh(np.eye(2) + h * V.hessian(x[:, 1:])).min() > 0


@pytest.mark.parametrize("h", [0.1, 10])
def test_post_thermal_is_exact_for_a_rotated_stiff_quadratic(h):
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    stiffness = np.array([1, 1e4, 1e8])
    V = potentials.harmonic(rotation * stiffness @ rotation.T)
    W = (rotation * stiffness**0.5).T

    def covariance(x):
        return np.outer(W @ x, W @ x)

    run = fp.time_average(
        V, covariance, x0=[0, 0, 0], h=h, steps=2e4, method="post-thermal", **WIDE
    )
    assert_within(run, np.eye(3))


@pytest.mark.parametrize(
    ("K", "exact"), [(100, (0.00499031049, 0.429775853)), (1e4, (4.9999052e-5, 0.4281666))]
)
def test_post_thermal_on_the_stiff_valley(K, exact):
    V, phi = potentials.stiff_valley(K), ["(y + x^2)^2", "x^2"]
    run = fp.time_average(V, phi, x0=[1, 2, 3], h=0.02, steps=3e5, method="post-thermal", **WIDE)
    assert np.all(abs(run.mean - exact) + 2 * run.stderr < np.multiply(exact, (0.01, 0.02)))


@pytest.mark.parametrize(("method", "expected"), [("post-thermal", -0.5), ("post-implicit", 0.0)])
def test_the_entropic_force(method, expected):
    V = fp.Potential.from_energy("x^2/2 + 1e6*exp(x)*y^2/2")
    run = fp.time_average(V, "x", x0=[0, 0], h=0.1, steps=3e4, method=method, **WIDE)
    assert abs(run.mean - expected) + 4 * run.stderr < 0.02
