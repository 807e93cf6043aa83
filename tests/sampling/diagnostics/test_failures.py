"""Runs that fail, or that finish with a number that may mislead."""

import math
import pickle
import re

import numpy as np
import pytest

import fastpost as fp
from fastpost import potentials
from tests.common import DOUBLE_WELL, OU, QUARTIC, assert_within, square, unwarned


@pytest.mark.parametrize("observable", [square, "exp(x^2)"])
@pytest.mark.parametrize("steps", [4, 1000])
def test_divergence(observable, steps):
    """After 4 steps it has not overflowed yet."""
    with pytest.raises(fp.TrajectoryError, match="smaller h") as caught:
        fp.time_average(QUARTIC, observable, x0=3, h=0.5, steps=steps, seed=0)
    error = pickle.loads(pickle.dumps(caught.value))
    assert error.trajectory == 0 and np.isfinite(error.position).all()
    if observable is square:
        assert error.reason == "diverged"
        assert re.search(r"largest stable h is about 0\.0741.*implicit method", str(error))


def test_a_divergence_later_on_names_a_step_that_works():
    run = {"x0": 0, "T": 1e4, "seed": 0, "method": "euler"}
    with pytest.raises(fp.TrajectoryError) as caught:
        fp.time_average(QUARTIC, square, h=0.4, **run)
    h = float(re.search(r"stable h is about ([\d.]+)", str(caught.value))[1])
    assert 0.005 < h < 0.3 and fp.time_average(QUARTIC, square, h=h, **run).rejected == 0


def test_an_instability_that_has_not_overflowed():
    with pytest.warns(fp.AccuracyWarning, match="unstable.*below 2"):
        fp.sample(OU, x0=1, h=2.1, steps=500, seed=0)


def test_the_radius_and_the_last_good_position():
    run = {"x0": 0, "h": 0.1, "steps": 500, "seed": 1, "trajectories": 40, "method": "euler"}
    x = fp.sample(OU, **run).x[..., 0]
    outside = abs(x) > 3
    with pytest.raises(fp.TrajectoryError) as caught:
        fp.time_average(OU, square, reject_radius=3, **run)
    n, m = np.argwhere(outside.T)[0]
    error = caught.value
    assert (error.reason, error.trajectory, error.step, error.position) == (
        "radius",
        m,
        n - 1,
        x[m, n - 1],
    )

    gone = outside.any(axis=1)
    run |= {"reject_radius": 3, "on_failure": "reject"}
    with pytest.warns(fp.AccuracyWarning) as warned:
        kept, counted = (
            fp.time_average(OU, square, **run),
            fp.histogram(OU, range=(-3, 3), bins=6, **run),
        )
    assert f"{gone.sum()} of 40 trajectories were rejected" in str(warned[0].message)
    assert kept.rejected == gone.sum() and kept.mean == pytest.approx(np.mean(x[~gone] ** 2))
    np.testing.assert_array_equal(np.isnan(kept.final[:, 0]), gone)
    np.testing.assert_allclose(counted.density, np.histogram(x[~gone], 6, (-3, 3), density=True)[0])


def test_an_ensemble_rejects_exploding_trajectories():
    with pytest.warns(fp.AccuracyWarning, match="rejected"):
        run = fp.ensemble_average(
            QUARTIC, square, x0=0, h=0.25, T=10, trajectories=20_000, seed=0, method="euler"
        )
    assert 0 < run.rejected < 5000 and 0.6 < run.mean < 1.2
    with pytest.raises(fp.TrajectoryError, match="all trajectories"):
        fp.ensemble_average(QUARTIC, square, x0=9, h=0.5, T=10, trajectories=10)


def test_an_observable_that_is_not_finite():
    run = {"x0": 1, "h": 0.1, "steps": 500, "seed": 1}
    x = fp.sample(OU, **run).x.ravel()
    with pytest.raises(fp.TrajectoryError) as caught:
        fp.time_average(OU, "log(x)", **run)
    assert (caught.value.reason, caught.value.step) == ("observable", np.argmax(x < 0))


@pytest.mark.parametrize(
    "method", ["implicit-euler", "post-jacobian", "post-implicit", "post-thermal"]
)
@pytest.mark.parametrize("kT", [1, 0])
def test_a_singular_matrix(method, kT):
    with pytest.warns(fp.AccuracyWarning, match="negative curvature"):
        run = fp.sample(DOUBLE_WELL, x0=0, h=1, steps=2000, seed=0, method=method, kT=kT)
    assert np.isfinite(run.x).all()


@unwarned
@pytest.mark.parametrize("bad", [math.inf, -math.inf, math.nan])
def test_a_hessian_that_is_not_finite(bad):
    def later(x, infinite, out):
        out[0, 0] = fp.where(x[0] > 1, 1.0, infinite[0] * infinite[1])

    infinite = [math.inf, 0.0 if math.isnan(bad) else math.copysign(1, bad)]
    V = fp.Potential(lambda x: x[0], later, dim=1, params={"infinite": infinite})
    run = {"h": 0.1, "steps": 100, "seed": 0, "method": "implicit-euler"}
    with pytest.raises(ValueError, match="not finite at x0"):
        fp.sample(V, x0=0, **run)
    with pytest.raises(fp.TrajectoryError) as caught:
        fp.sample(V, x0=3, **run)
    assert caught.value.reason == "newton"


@pytest.mark.parametrize(
    ("gradient", "hessian", "energy", "message"),
    [
        (lambda x: -x, None, lambda x: x @ x / 2, "a force"),
        (lambda x: x, None, lambda x: x @ x, "does not match the energy"),
        (lambda x: -x, lambda x: np.eye(2), None, "is the gradient a force"),
        (
            lambda x: x + x[::-1] / 2,
            lambda x: np.array([[1, 0.5], [0, 1]]),
            None,
            r"entry \[1, 0\]",
        ),
    ],
)
def test_functions_that_do_not_match(gradient, hessian, energy, message):
    V = fp.Potential(gradient, hessian, energy, dim=2)
    with pytest.raises(fp.AccuracyWarning, match=message):  # The tests raise warnings.
        fp.sample(V, x0=[0, 0], h=0.01, steps=1, method="trapezoid")


def test_frozen_modes():
    p, stiff = potentials.PROBLEMS["stiff-valley"], OU.with_params(k=1e4)
    run = {"h": 0.02, "steps": 100, "seed": 0}
    for V, x0, method in [
        (p.potential, p.x0, "post-implicit"),
        (stiff, 0, "implicit-euler"),
        (stiff.with_params(cubic=1), 0, "trapezoid"),
    ]:
        with pytest.warns(
            fp.AccuracyWarning, match=r"frozen: h λ_max is (200|4e\+04).*post-thermal"
        ):
            fp.sample(V, x0=x0, method=method, **run)
    for V, method in [(stiff, "trapezoid"), (stiff, "post-thermal"), (OU, "post-implicit")]:
        assert fp.sample(V, x0=0, method=method, **run).rejected == 0  # And no warning.


def test_linear_corrected_warns_unless_the_potential_is_quadratic():
    with pytest.warns(fp.AccuracyWarning, match="not quadratic"):
        fp.sample(QUARTIC, x0=0, h=0.01, steps=1, method=fp.LinearCorrected("euler", 3))


def test_psk_rock_chooses_its_stages_and_names_those_that_would_do():
    V, run = OU.with_params(k=300), {"x0": 0, "h": 0.1, "steps": 1e4, "seed": 0}
    chosen = fp.time_average(V, square, method="psk-rock", **run)
    assert 30 < 1.93 * chosen.method.stages**2 < 4 * 30
    assert_within(chosen, fp.theory.variance_ratio(chosen.method, -30) / 300)
    with pytest.raises(fp.TrajectoryError, match=rf"stages={chosen.method.stages}\)"):
        fp.time_average(V, square, method=fp.PSKRock(2), **run)
    with pytest.warns(fp.AccuracyWarning, match="distorted"):
        fp.sample(OU.with_params(k=1e5), method="psk-rock", **run)


def test_post_thermal_warns_of_a_stiff_mode_that_is_not_harmonic():
    with pytest.warns(fp.AccuracyWarning, match="not harmonic"):
        fp.sample(
            OU.with_params(k=1e6, cubic=1e12), x0=0, h=0.1, steps=10, seed=0, method="post-thermal"
        )


def test_a_step_out_of_the_domain():
    V, run = fp.Potential.from_energy("x - 2*log(x)"), {"x0": 1, "h": 0.2, "T": 1e5, "seed": 0}
    with pytest.raises(fp.TrajectoryError, match="bounds="):
        fp.time_average(V, "x", **run)
    assert fp.sample(V, method="implicit-euler", **run).x.min() > 0
    by_hand = fp.Potential(lambda x: 1 - 2 / x[0], energy=lambda x: x[0] - 2 * np.log(x[0]), dim=1)
    with pytest.warns(fp.AccuracyWarning) as warned:
        fp.sample(by_hand, **run)
    assert "energy is undefined" in str(warned[0].message)


def test_a_force_in_place_of_the_gradient_is_suspected():
    with pytest.raises(fp.TrajectoryError, match=r"seems stable.*wrong sign"):
        fp.time_average(OU.with_params(k=-1), square, x0=0, h=0.05, T=2e4, seed=1)
