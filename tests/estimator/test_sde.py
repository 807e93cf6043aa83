"""`tune` and `estimate` where they must keep the dynamics."""

import pickle

import numpy as np
import pytest
from scipy import stats

import fastpost as fp
from fastpost import potentials
from fastpost.model.transforms import generator
from fastpost.model.transforms.polynomials import Axes, monomials
from tests import torus
from tests.common import OU, assert_right, assert_within, warnings_of

CIR = potentials.cox_ingersoll_ross()


@pytest.mark.parametrize("name", potentials.SDE_PROBLEMS)
def test_the_catalogue(name):
    problem = potentials.SDE_PROBLEMS[name]
    found = fp.estimate(problem.potential, problem.observable, rtol=2e-3, seed=0)
    assert_right(found, problem.exact(), 1e-12)
    assert found.method == "post-midpoint" and np.isnan(found.kT)


def test_the_terms_of_control_variates_are_the_generator_of_each_monomial():
    sde, u = fp.SDE(torus.DRIFT, torus.THREE), np.array([[0.3, 1.2]])
    axes, basis = Axes(np.diag([2.0, 0.5]), np.eye(2), np.ones(2), (2.0,)), monomials(3, 3, (2.0,))

    def values(x):
        return basis._values(*axes.at(x, x))[0][1:, 0]

    f, step = sde.drift(u), 1e-4
    expected = (values(u + step * f) - values(u - step * f)) / (2 * step)
    for g in sde.diffusion(u[0]).T:
        expected += (values(u + step * g) - 2 * values(u) + values(u - step * g)) / (2 * step**2)
    found = generator.block_means(sde._dynamics, axes, basis, u, f, 1)
    np.testing.assert_allclose(found[:, 0], expected, atol=1e-5)


def test_noise_that_varies_on_a_torus_whose_periods_are_not_declared():
    found = fp.estimate(fp.SDE(torus.DRIFT, torus.VARYING), torus.PHI, tol=1e-3, seed=0)
    assert_right(found, -0.3583055)
    assert found.tuning["control"].gain > 10


def test_a_sheared_dumbbell_whose_centre_wanders():
    drift = ["x3 - x1 + 2*x2", "x4 - x2", "x1 - x3 + 2*x4", "x2 - x4"]
    sde = fp.SDE(drift, 2**0.5)
    assert_right(fp.estimate(sde, "(x1 - x3)^2", tol=0.01, seed=0), 1.5, 1e-9)
    found, _ = warnings_of(fp.estimate, sde, "x1^2", tol=0.01, seed=0)
    assert "nothing brings the trajectories back" in found.reason


def test_a_reaction_keeps_its_total():
    sde = fp.SDE(["2*y - x", "x - 2*y"], [[1], [-1]])
    found = fp.estimate(sde, "x", x0=[10, 20], tol=0.01, control=False, seed=0)
    assert_right(found, 20)
    assert "conserve 1 linear function" in found.explain()


def test_a_reflecting_wall_gets_no_control_variates():
    walled = fp.SDE("-1", 1, bounds=(0, None))
    found = fp.estimate(walled, "x", tol=0.005, seed=0)
    assert_right(found, 0.5)
    assert found.tuning["control"] is None
    control = fp.tune(CIR, "x", seed=0)["control"]
    with pytest.raises(ValueError, match="at its walls"):
        fp.time_average(walled, "x", x0=1, h=0.1, T=10, control=control)


def test_a_stiff_drift_gets_the_trapezoid():
    sde = fp.SDE(["-x + y/2", "1e5*(x - y)"], [1, 0])
    found = fp.estimate(sde, "x^2", tol=0.05, seed=0)
    assert_right(found, 1, 1e-4)
    assert found.method == "trapezoid"


def test_a_weakly_damped_oscillator_is_not_heated():
    found = fp.estimate(
        fp.SDE(["y", "-x - y/50"], [0, 0.2]), "x^2", tol=0.03, control=False, seed=0
    )
    assert_right(found, 1)


@pytest.mark.parametrize(
    ("drift", "diffusion", "text"),
    [
        ("0", 1, "no stationary state: nothing brings"),
        ("x", 1, "no stationary state"),
        ("1 + x^2", 1, "no stationary state"),
        ("x^3/60 - x", 1, "can escape to infinity"),
        ("0.6*x", "sqrt(1 + x^2)", "no stationary state"),
        ("x*(1 - x)", "1.6*x", "absorbing"),
        ("x*(1 - x)", "sqrt(abs(x))/2", "absorbing"),
        ("1 - x", "1.5*x", "the average does not exist"),
        ("60*(x - x^3)", 1, "different attractors"),
    ],
)
def test_it_says_where_there_is_no_average(drift, diffusion, text):
    sde = fp.SDE(drift, diffusion)
    found, _ = warnings_of(fp.estimate, sde, "x^2 + x", x0=1, tol=0.01, seed=0, max_seconds=1)
    assert not found.converged and text in found.reason


def test_a_noise_that_grows_holds_against_an_outward_drift():
    """The density is (1 + x²) to the power −0.9."""
    found = fp.estimate(fp.SDE("x/10", "sqrt(1 + x^2)"), "1/(1 + x^2)", tol=0.02, seed=0)
    assert_right(found, 4 / 9)


def test_a_geometric_brownian_motion_that_dies_out_does_not_escape():
    found, _ = warnings_of(fp.estimate, fp.SDE("x/10", "0.8*x"), "x", x0=1, tol=0.01, seed=0)
    assert "absorbing" in found.reason and "escape" not in found.reason


def test_a_narrow_dip_of_the_noise_is_resolved():
    sde, x = fp.SDE("-x", "1 - 0.7*exp(-200*(x - 1)^2)"), np.linspace(-5, 5, 200_001)
    a = sde.diffusion(x[:, None]).ravel() ** 2
    density = np.exp(np.cumsum(-2 * x / a) * (x[1] - x[0])) / a
    exact = density[abs(x - 1) < 0.1].sum() / density.sum()
    assert_right(fp.estimate(sde, "abs(x - 1) < 0.1", tol=0.01, seed=0), exact)
    assert "passes over" in warnings_of(fp.estimate, sde, "x", h=0.2, tol=0.1, seed=0)[1]


def test_a_noise_that_jumps_is_a_doubt():
    found, text = warnings_of(fp.estimate, fp.SDE("-x", "1 + (x > 0)"), "x > 0", tol=0.1, seed=0)
    assert not found.converged and "the diffusion jumps" in text


def test_an_event_beside_a_wall_that_reflected_steps_keep_away_from():
    sde = fp.SDE("0.25 - x", "sqrt(x)", bounds=(0, None))
    found = fp.estimate(sde, "x < 0.02", tol=0.04, seed=0)
    assert_right(found, stats.gamma(0.5, scale=0.5).cdf(0.02))


@pytest.mark.parametrize(
    ("drift", "observable", "exact"),
    [(["-sign(x)"], "abs(x)", 0.5), (["x < y", "y <= x"], "abs(x - y)", 1)],
)
def test_a_drift_that_is_constant_in_pieces_restores(drift, observable, exact):
    assert_right(fp.estimate(fp.SDE(drift, 1), observable, rtol=0.03, seed=0), exact, 1e-12)


def test_a_slow_manifold_is_no_attractor():
    """In Van der Pol's oscillator, friction takes out the energy that the noise puts in."""
    found = fp.estimate(
        fp.SDE(["y", "(1 - x^2)*y - x"], [0, 0.5]), "(x^2 - 1)*y^2", tol=0.02, seed=0
    )
    assert_right(found, 0.125, 1e-9)


def test_a_mobility_that_varies_is_not_challenged_by_hmc():
    V = fp.Potential.from_energy("x^4/4 - x^2/2")
    found = fp.estimate(V, "x^2", mobility="2 + sin(x)", rtol=3e-3, seed=0)
    assert_right(found, fp.quadrature(V, "x^2"))


def test_a_start_that_is_absorbing_and_a_step_out_of_the_domain():
    found, _ = warnings_of(fp.estimate, potentials.logistic_growth(), "x", x0=0, tol=0.01)
    assert "absorbing state" in found.reason
    with pytest.raises(fp.TrajectoryError, match="Give the SDE bounds="):
        fp.estimate(fp.SDE("1 - x", "3*sqrt(x)"), "x", tol=0.01, seed=0)


def test_functions_of_means_quantiles_and_a_resume(tmp_path):
    run = {"seed": 0, "control": False}
    variance = run | {"combine": lambda m: m[1] - m[0] ** 2, "checkpoint": tmp_path / "a.npz"}
    fp.estimate(CIR, ["x", "x^2"], tol=3e-3, **variance)
    found = fp.estimate(CIR, ["x", "x^2"], tol=1e-3, **variance)
    assert_right(found, 0.0625)
    assert "Resumed" in found.explain()
    assert_right(fp.quantiles(CIR, "x", 0.9, tol=0.01, **run), stats.gamma.ppf(0.9, 16) / 16)


def test_a_tuning_runs():
    tuning = fp.tune(CIR, seed=0)
    assert tuning["kT"] is None and "kT" not in str(tuning)
    assert_within(fp.time_average(CIR, "x", T=500, seed=0, **tuning), 1)


def test_an_angle_that_fills_its_circle_is_not_taken_for_bias():
    """Each run of the ladder would else cut the circle at a place of its own."""
    assert fp.tune(potentials.active_particle(), seed=0)["h"] > 0.05


def test_a_mobility_that_varies_is_kept_and_pickles():
    found = fp.estimate(OU, "cos(x)", mobility=lambda x: 2 + np.sin(x[0]), tol=2e-3, seed=0)
    assert_right(found, np.exp(-0.5))
    again = fp.time_average(OU, "cos(x)", T=500, seed=1, **pickle.loads(pickle.dumps(found)).tuning)
    assert found.method == again.method == "pvd-2"
    assert_within(again, np.exp(-0.5), reference_error=1e-3)


def test_a_drift_that_is_passed_as_a_gradient_gets_a_pointer():
    V = fp.Potential(lambda x: (x[0] - 2 * x[1], x[1]), dim=2)
    found, text = warnings_of(fp.estimate, V, "y^2", x0=[0, 0], tol=0.02, seed=0)
    assert_right(found, 1)
    assert "fp.SDE" in text
