"""What a plain run has not seen, and observables and drifts that are not what they seem."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import fastpost as fp
from fastpost.estimator.mixing import summary_of
from fastpost.model.space import Space
from fastpost.sampling.diagnostics.rays import rays_from
from fastpost.sampling.diagnostics.unseen import Survey
from fastpost.sampling.runs.keywords import check_keywords
from tests.common import OU, assert_within, square, warnings_of
from tests.traps import CHAIN, SHEAR, WIDE, gyration

RUN = {"h": 0.2, "T": 1e4, "seed": 0}
NORMAL = fp.Potential.from_energy(lambda x: x @ x / 2, dim=100)
CIRCLE = fp.Potential.from_energy("-cos(x)", periodic=(-np.pi, np.pi))
STUDENT = fp.Potential.from_energy("(nu + 1)/2*log(1 + x^2/nu)", params={"nu": 3.0})


def rays_of(V, z, lines, **options):
    settings = check_keywords(V, z[0], 0.1, 1, {"steps": 1, **options})
    with np.errstate(all="ignore"):
        return settings, rays_from(settings, settings.problem.observable("x", z[0]), z, lines)


@pytest.mark.parametrize("by_gradient", [False, True])
def test_each_family_of_lines_integrates_a_far_tail(by_gradient):
    """A normal density has the same tail on each axis, and a χ² one along the spokes."""
    V = fp.Potential.from_energy(lambda x: x @ x / 2, dim=3)
    half = np.random.default_rng(0).standard_normal((300, 3))
    V = fp.Potential(lambda x: x, dim=3) if by_gradient else V
    rays = rays_of(V, np.vstack([half, -half]), 1200)[1]
    z = rays.origin[:, None, None] + rays.offset[..., None] * rays.direction[:, None, None]
    for family, beyond, exact in [
        (1, z[..., 1] > 6, stats.norm.sf(6)),
        (-1, (z**2).sum(axis=3) > 49, stats.chi2.sf(49, 3)),
    ]:
        each = (rays.mass * beyond).sum(axis=(1, 2))[rays.family == family]
        assert abs(each.mean() - exact) < 4 * stats.sem(each) < exact


def test_the_steps_to_reach_a_node_are_its_time_of_first_passage():
    """From 0 to 4 in x²/2, that is 2,018, by quadrature of ∫ exp(y²/2) ∫ exp(−x²/2) dx dy."""
    settings, rays = rays_of(OU, np.array([[1.0], [-1.0], [0.0], [0.0]]), 200)
    with np.errstate(all="ignore"):
        steps = rays.steps_to_reach(settings, np.inf)
    x = abs(rays.origin[:, :, None] + rays.offset * rays.direction[:, :, None])
    time = np.median(0.1 * steps[abs(x - 4) < 0.05])
    assert 2018 / 1.5 < time < 2018 * 1.5


@pytest.mark.parametrize(
    ("V", "observable", "missed"),
    [
        (OU, "x^2 + 1e7*max(x - 5, 0)", 0.5346),
        (WIDE, "x^2", 1.0),
        (NORMAL, lambda x: x[0] ** 2 + 1e7 * np.maximum(x[37] - 5, 0), 0.5346),
        (OU, "exp(6*x)", np.exp(18)),
    ],
    ids=["rare term", "wide component", "one of many coordinates", "lognormal"],
)
def test_a_rare_region_that_matters_is_measured(V, observable, missed):
    text = warnings_of(fp.time_average, V, observable, x0=np.zeros(V.dim), **RUN)[1]
    size = float(re.search(r"has not seen a rare region that adds about (\S+)", text)[1])
    assert missed / 3 < size < 3 * missed


@pytest.mark.parametrize(
    ("dim", "term", "missed"),
    [
        (100, lambda x: 1e7 * np.maximum(x.sum() / 10 - 5, 0), 0.5346),
        (16, lambda x: 1e6 * (abs(x[::2].sum() - x[1::2].sum()) > 20), 2e6 * stats.norm.sf(5)),
        (16, lambda x: 1e7 * (x[3] > 3.5) * (x[8] < -3.5), 1e7 * stats.norm.sf(3.5) ** 2),
    ],
    ids=["sum", "both sides", "corner"],
)
def test_a_rare_term_that_no_axis_leads_to(dim, term, missed):
    """A few lines carry most of a corner's mass, so its size is known only roughly."""
    V = fp.Potential.from_energy(lambda x: x @ x / 2, dim=dim)
    text = warnings_of(fp.time_average, V, lambda x: x[0] ** 2 + term(x), x0=[0] * dim, **RUN)[1]
    size = float(re.search(r"has not seen a rare region that adds about (\S+)", text)[1])
    assert missed / 10 < size < 10 * missed


def correlated(x):
    """An autoregression whose every coordinate has the variance 1."""
    return x[0] ** 2 / 2 + np.sum((x[1:] - 0.8 * x[:-1]) ** 2) / 0.72


def wide_on_the_diagonal(x):
    t2 = x.sum() ** 2 / len(x)
    return (x @ x - t2) / 2 - np.logaddexp(np.log(0.9999) - t2 / 2, np.log(1e-6) - t2 / 2e4)


@pytest.mark.parametrize(
    ("energy", "observable", "missed"),
    [
        (correlated, lambda x: x[0] ** 2 + 1e7 * np.maximum(x[6] - 5, 0), 0.5346),
        (wide_on_the_diagonal, lambda x: x.sum() ** 2 / len(x), 1.0),
    ],
)
def test_a_rare_region_that_the_density_reaches_along_no_axis(energy, observable, missed):
    V = fp.Potential.from_energy(energy, dim=16)
    text = warnings_of(fp.time_average, V, observable, x0=np.zeros(16), **RUN | {"h": 0.1})[1]
    size = float(re.search(r"has not seen a rare region that adds about (\S+)", text)[1])
    assert missed / 3 < size < 3 * missed


@pytest.mark.parametrize(
    ("V", "observable", "text"),
    [
        (OU, "1/x^2", "does not exist: the observable has a pole of order 2 at x=[0]"),
        (OU, ["x", "1/(x - 2.5)"], "has a pole of order 1 at x=[2.5]"),
        (OU, "abs(x)^-0.7", "can be trusted: the observable has a pole of order 0.7 "),
        (CIRCLE, "tan(x)", "does not exist: the observable has a pole of order 1 "),
        (OU, ["log(abs(x))", "1/(x - 7)", "1/(1e-3 + x^2)", "(x - sin(x))/x^3"], ""),
    ],
)
def test_poles_of_the_observable(V, observable, text):
    found = warnings_of(fp.time_average, V, observable, x0=1, **RUN)[1]
    assert text in found and bool(found) == bool(text)


def test_a_pole_at_which_the_density_vanishes_does_no_harm():
    """x² has the χ² distribution with 7 degrees."""
    V = fp.Potential.from_energy("x^2/2 - 3*log(x^2)")
    run = {"x0": 2, "h": 0.01, "T": 2e3, "seed": 0}
    assert_within(fp.time_average(V, "1/x^2", **run), 1 / 5)


def test_a_region_that_was_due_is_still_missed_if_the_sd_shows_no_visit():
    """It has the mass 1e-7 and the value 1e7, and a run should reach it every 1e5 steps."""
    one, size = np.ones((1, 1)), np.full((1, 1), 1e7)
    seen = Survey(1e5 * one[0], 1e-7 * one[0], size, size, one, np.array([0]), one, Space(1))
    quiet = summary_of(np.random.default_rng(0).standard_normal((1000, 1, 1)))
    assert seen.beyond(quiet, 1e7) == pytest.approx(1)
    assert seen.beyond(replace(quiet, sd=size[0] / 1e7**0.5), 1e7) < 1e-40


def test_the_same_region_does_no_harm_if_it_is_small_or_seen():
    assert_within(fp.time_average(OU, "x^2 + 1e3*max(x - 5, 0)", x0=0, **RUN), 1)
    seen = fp.time_average(OU, "x^2 + 1e3*max(x - 3, 0)", x0=0, **RUN | {"T": 1e6})
    assert_within(seen, 1 + 1e3 * (stats.norm.pdf(3) - 3 * stats.norm.sf(3)))


def test_every_point_of_a_sweep_is_surveyed_once_one_is_in_doubt():
    over = {"k": np.linspace(0.9, 1.1, 9)}
    found = warnings_of(fp.sweep, OU, "x^2 + 1e7*max(x - 5, 0)", over, x0=0, **RUN)[0]
    assert all("rare region" in str(texts) for texts in found.warnings[:7])


@pytest.mark.parametrize("event", ["x > 5", "(4.5 < x)*(x < 5)", "(-6.1 < x)*(x < -6)", "x > 80"])
def test_an_event_that_was_never_seen(event):
    result, text = warnings_of(fp.time_average, OU, event, x0=0, **RUN | {"T": 1e3})
    assert result.mean == 0 and text.count("never changed") == 1


@pytest.mark.parametrize(
    ("nu", "observable", "text"),
    [
        (3, "x^4", "does not exist"),
        (1, "x", "does not exist"),
        (5, "x^2", "finite variance"),
        (7, "x^2", ""),
        (1, "1/(1 + x^2)", ""),
    ],
)
def test_heavy_tails(nu, observable, text):
    run = RUN | {"T": 1e6 if nu == 1 else 1e5, "x0": 0}
    found = warnings_of(fp.time_average, STUDENT.with_params(nu=nu), observable, **run)[1]
    assert text in found and ("too heavy" in found) == bool(text) == bool(found)


def test_a_tail_that_is_heavy_only_along_the_radius():
    V = fp.Potential.from_energy(lambda x: 16 * np.log1p(x @ x / 2), dim=30)  # Two degrees.
    text = warnings_of(fp.time_average, V, square, x0=np.zeros(30), **RUN | {"h": 0.02})[1]
    assert "does not exist" in text


def test_control_variates_that_add_noise_are_dropped_and_a_shift_is_warned_of():
    """Far along a banana, a polynomial of high degree is huge."""
    V = fp.Potential.from_energy("x^2/2 + 2*(y - x^2)^2")
    tuning = fp.tune(V, "y", x0=[0, 0], seed=0)
    for steps in (2000, 200_000):
        result, text = warnings_of(fp.time_average, V, "y", steps=steps, seed=0, **tuning)
        if not text:
            assert_within(result, 1, reference_error=0.005)
    assert not text
    control = fp.tune(OU, square, x0=0, seed=0)["control"]
    run = {"x0": 0, "h": 0.8, "T": 1e4, "method": "euler", "control": control, "seed": 0}
    assert "move a mean from 1.6" in warnings_of(fp.time_average, OU, square, **run)[1]


def test_an_observable_that_is_torn_at_the_end_of_a_period():
    run = {"x0": np.full(CHAIN.dim, 5.0), "h": 0.05, "T": 1e4, "seed": 0}
    for torn in (gyration, "x - y", "abs(x - y) < 1"):
        assert "jumps at the period's end" in warnings_of(fp.time_average, CHAIN, torn, **run)[1]
    whole = ["x", "x > 3", "abs(x - 5) < 1", "(x > 3)*(y > 4)", "x*y", "cos(0.2*pi*(x - y))"]
    assert fp.time_average(CHAIN, whole, **run | {"T": 1e5}).rejected == 0  # And no warning.


def test_a_drift_that_is_no_gradient_is_right_unless_its_dynamics_are_changed():
    run = {"x0": [0, 0], "h": 0.005, "T": 4000, "seed": 0}
    assert_within(fp.time_average(SHEAR, ["x^2", "x*y", "y^2"], **run), [3, 1, 1])
    assert_within(fp.time_average(SHEAR, "x^2", mobility=2, **run), 3)
    for change in ({"mobility": [1, 3]}, {"method": fp.BAOAB(0.5)}):
        assert "no gradient" in warnings_of(fp.time_average, SHEAR, "x^2", **run, **change)[1]


def test_a_matrix_that_is_symmetric_only_to_rounding_gives_a_gradient():
    A = np.linalg.inv(0.999 + 1e-3 * np.eye(20) + 1e-4 * np.diag(np.sin(np.ones(20).cumsum())))
    V = fp.Potential(lambda x, A: A @ x, dim=20, params={"A": A})
    assert (A != A.T).any()
    assert fp.sample(V, x0=np.zeros(20), h=1e-4, steps=10, method="baoab", seed=0).rejected == 0


def test_an_ensemble_has_seen_what_its_start_or_its_burn_in_gave_it():
    x0 = np.random.default_rng(0).standard_normal(4096)
    run = {"h": 1e-4, "steps": 1, "trajectories": len(x0), "seed": 0}
    assert_within(fp.ensemble_average(OU, square, x0=x0, **run), 1)
    assert_within(fp.ensemble_average(OU, square, x0=0, **run | {"h": 0.01, "burn_in": 10}), 1)
    rare = "x^2 + 1e7*max(x - 5, 0)"
    assert "rare region" in warnings_of(fp.ensemble_average, OU, rare, x0=x0, **run)[1]


def test_each_seed_is_judged_by_its_own_error_bar():
    """About one run in three meets the rare region, and then has an error bar to match."""
    V, rare = OU.with_params(), "x^2 + 1e5*max(x - 4.2, 0)"
    exact = 1 + 1e5 * (stats.norm.pdf(4.2) - 4.2 * stats.norm.sf(4.2))
    for seed in range(12):
        result, text = warnings_of(fp.time_average, V, rare, x0=0, h=0.2, T=5e3, seed=seed)
        assert text or abs(result.mean - exact) < 4 * result.stderr
