"""`fp.SDE` and a mobility that varies: their forms, their refusals, and every kind of run."""

import pickle
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from scipy import stats

import fastpost as fp
from fastpost import potentials
from tests.common import OU, assert_within, unwarned, warnings_of

CIR, SHEAR = potentials.cox_ingersoll_ross(), potentials.shear_flow()
RUN = {"x0": 1, "h": 0.02, "T": 2000, "burn_in": 5, "trajectories": 32, "seed": 0}


def filled(x, rate, out):
    out[0], out[1] = -x[0] + rate * x[1], -x[1]


@pytest.mark.parametrize(
    "drift", [["-x + rate*y", "-y"], filled, lambda x, rate: (rate * x[1] - x[0], -x[1])]
)
def test_a_drift_in_any_form(drift):
    sde = fp.SDE(drift, 1, params={"rate": 2}, dim=2 if drift is filled else None)
    assert (sde.dim, sde.noises) == (2, 2)
    np.testing.assert_allclose(sde.drift([[1, 2], [0, 1]]), [[3, -2], [2, -1]])
    np.testing.assert_allclose(sde.with_params(rate=0).drift([1, 2]), [-1, -2])


@pytest.mark.parametrize(
    ("diffusion", "at_2_3"),
    [
        (2, [[2, 0], [0, 2]]),
        ([1, 0], [[1, 0], [0, 0]]),
        (np.array([[1], [2]]), [[1], [2]]),
        (["x", 0], [[2, 0], [0, 0]]),
        ([["x", "y", 1], [0, "x*y", 0]], [[2, 3, 1], [0, 6, 0]]),
        (lambda x: x[0], [[2, 0], [0, 2]]),
        (lambda x: np.outer(x, [1, 2, 3]), [[2, 4, 6], [3, 6, 9]]),
    ],
)
def test_a_diffusion_in_any_form(diffusion, at_2_3):
    np.testing.assert_allclose(fp.SDE(["-x", "-y"], diffusion).diffusion([2, 3]), at_2_3)


@pytest.mark.parametrize(
    ("dim", "g"),
    [
        (2, lambda x: np.array([[x[0] * x[1], 1, np.sin(x[1])], [x[0] ** 2, x[1], 0]])),
        (2, lambda x: np.sin(x[0] * x[1])),
        (3, lambda x: np.sin(x) * np.roll(x, 1)),
        (50, lambda x: np.sin(x)),
        (50, lambda x: x * np.append(x[1:], 1.0)),
        (50, lambda x: np.sin(x @ x)),
    ],
)
def test_stratonovich_adds_half_of_each_column_along_itself(dim, g):
    sde, x = fp.SDE(lambda x: -x, g, dim=dim, stratonovich=True), np.linspace(0.2, 1.1, dim)
    columns = enumerate(sde.diffusion(x).T * 1e-6)
    added = sum((sde.diffusion(x + v) - sde.diffusion(x - v))[:, a] / 4e-6 for a, v in columns)
    np.testing.assert_allclose(sde.drift(x), added - x, atol=1e-7)


@pytest.mark.parametrize("name", potentials.SDE_PROBLEMS)
def test_the_catalogue_has_its_exact_values(name):
    problem = potentials.SDE_PROBLEMS[name]
    run = RUN | {"x0": problem.x0, "burn_in": 100, "T": 5000}
    assert_within(fp.time_average(problem.potential, problem.observable, **run), problem.exact())


def test_the_height_above_the_wall_is_that_of_its_gibbs_density():
    V = fp.Potential.from_energy("0.7*x + 9*exp(-x)", bounds=(0, None))
    found = potentials.SDE_PROBLEMS["wall-particle"].exact(weight=0.7, repulsion=9)
    assert found == pytest.approx(fp.quadrature(V, "x"))


def test_a_histogram_and_samples_have_no_temperature(tmp_path):
    counted = fp.histogram(CIR, bins=8, range=(0.6, 1.4), **RUN)
    expected = np.diff(stats.gamma.cdf(counted.edges, 16, scale=1 / 16)) / 0.1
    np.testing.assert_allclose(counted.density, expected, atol=0.02)  # Five standard errors.
    assert np.isfinite(counted.free_energy()).all() and "kT" not in str(counted)
    samples = fp.sample(CIR, every=50, **RUN | {"T": 200})
    for name in ("a.npz", "a.csv"):
        samples.save(tmp_path / name)
        again = fp.Samples.load(tmp_path / name)
        assert np.isnan(again.kT) and again.method == "post-midpoint"
        np.testing.assert_array_equal(again.x, samples.x)


@pytest.mark.parametrize("keywords", [{}, {"along": "2*x"}])
def test_a_histogram_ends_at_the_wall(keywords):
    run = {"x0": 3, "h": 0.05, "T": 1e3, "trajectories": 16, "seed": 0, **keywords}
    assert np.min(fp.histogram(potentials.wall_particle(), **run).edges) == 0


def test_a_sweep_varies_a_parameter_of_the_noise_in_the_lanes():
    problem, run = potentials.SDE_PROBLEMS["cox-ingersoll-ross"], RUN | {"trajectories": 8}
    table = fp.sweep(CIR, problem.observable, {"noise": [0.3, 0.6]}, exact=problem.exact, **run)
    np.testing.assert_allclose(table.exact, [0.0225, 0.09])
    assert_within(table, table.exact)


@unwarned
def test_the_path_is_the_same_in_segments_across_a_resume_and_in_another_process(tmp_path):
    run = {"x0": 1, "h": 0.05, "seed": 4, "every": 1000}
    whole = fp.sample(CIR, steps=200_000, **run)
    fp.sample(CIR, steps=9000, checkpoint=tmp_path / "run.npz", **run)
    with ProcessPoolExecutor(1, get_context("fork")) as pool:
        again = fp.sample(CIR, steps=200_000, checkpoint=tmp_path / "run.npz", executor=pool, **run)
    np.testing.assert_array_equal(again.x, whole.x)
    np.testing.assert_array_equal(fp.sample(CIR, steps=30_000, **run).x, whole.x[:, :31])
    other = fp.SDE(["rate*(level - x)"], ["noise*x"], params=CIR.params, bounds=(0, None))
    with pytest.raises(ValueError, match="another diffusion"):
        fp.sample(other, steps=300_000, checkpoint=tmp_path / "run.npz", **run)


def test_it_pickles():
    sde = fp.SDE(lambda x: -np.sin(x), lambda x: 2 + np.cos(x), dim=1, periodic=(0, 2 * np.pi))
    again = pickle.loads(pickle.dumps(sde))
    assert repr(again) == repr(sde) and again.diffusion(0.0) == 3


def test_a_step_under_a_square_root_fails_or_is_reflected_with_a_warning():
    reaching = {"drift": "1 - x", "diffusion": "3*sqrt(x)"}
    with pytest.raises(fp.TrajectoryError, match=r"square root\. Give the SDE bounds="):
        fp.time_average(fp.SDE(**reaching), "x", **RUN)
    walled = fp.SDE(**reaching, bounds=(0, None))
    assert "were reflected" in warnings_of(fp.time_average, walled, "x", **RUN)[1]
    dying = fp.SDE("x*(1 - x)", "sqrt(x)", bounds=(0, None))
    assert "is absorbing" in warnings_of(fp.time_average, dying, "x", **RUN)[1]


def test_an_unstable_step_is_named():
    with pytest.raises(fp.TrajectoryError, match="Give h below 2, or use 'trapezoid'"):
        fp.time_average(SHEAR.with_params(rate=0), "x", **RUN | {"x0": [0, 0], "h": 5, "T": 1e4})


@pytest.mark.parametrize(
    ("make", "text"),
    [
        (lambda: fp.SDE(lambda x: -x, 1), "give dim"),
        (lambda: fp.SDE(["-x", "-z"], 1), "coordinate number 3, but dim=2"),
        (lambda: fp.SDE(["-x"], 1, dim=2), "a list of 2 formulas"),
        (lambda: fp.SDE(["-x", "-y"], [1, 2, 3]), "diffusion has shape"),
        (lambda: fp.SDE(["-x", "-y"], [["x", 1], [1]]), "rows of one length"),
        (lambda: fp.SDE("-x", np.nan), "finite"),
        (
            lambda: fp.SDE("sin(x)", "x", periodic=(0, 2 * np.pi)),
            "diffusion does not have the period",
        ),
        (lambda: fp.SDE(OU, 1), "is a potential"),
        (lambda: fp.time_average(CIR, "x", kT=2, **RUN), "an SDE has no kT"),
        (lambda: fp.time_average(CIR, "x", mobility=2, **RUN), "cannot take a mobility"),
        (lambda: fp.time_average(CIR, "x", method="baoab", **RUN), "'post-midpoint' or 'euler'"),
        (lambda: fp.time_average(CIR, "x", method="trapezoid", **RUN), "diffusion varies"),
        (lambda: fp.time_average(CIR, "x", **RUN | {"x0": -1}), "outside its bounds"),
        (lambda: fp.time_average(CIR, "V", **RUN), "no energy"),
        (lambda: fp.sweep(CIR, "x", {"kT": [1, 2]}, **RUN), "an SDE has no kT"),
        (lambda: fp.quadrature(CIR, "x"), "is an SDE"),
        (lambda: fp.response(CIR, "x", "rate", tol=1), "is an SDE"),
        (lambda: fp.log_partition(CIR, tol=1), "is an SDE"),
        (lambda: fp.draw(CIR), "unbiased=False"),
        (lambda: fp.time_average(OU, "x", mobility="x - 2", **RUN), "not positive definite"),
        (lambda: fp.time_average(OU, "x", mobility=["x", "x"], **RUN), "of shape"),
        (lambda: fp.time_average(OU, "x", mobility="1", method="baoab", **RUN), "'pvd-2'"),
        (lambda: fp.free_energy(OU, "x", mobility="1", tol=1), "cannot vary"),
    ],
)
def test_bad_input(make, text):
    with pytest.raises((ValueError, TypeError), match=text):
        make()


def test_a_mobility_that_is_a_factor_or_that_branches_is_refused():
    V, run = fp.Potential.from_energy("x^2 + y^2"), RUN | {"x0": [1, 1]}
    with pytest.raises(ValueError, match="not symmetric"):
        fp.sample(V, mobility=[["1", "0"], ["x", "1"]], **run)
    with pytest.raises(ValueError, match="cannot derive the divergence"):
        fp.sample(V, mobility=lambda x: 1 if x[0] > 0 else 2, **run)


def test_a_mobility_that_varies_with_named_bounded_variables_at_several_temperatures():
    V = fp.Potential.from_energy("tau", variables={"tau": fp.spaces.Positive()})
    over, run = {"kT": [0.5, 2]}, RUN | {"trajectories": 8, "burn_in": 20}
    table = fp.sweep(V, "tau", over, mobility=lambda tau: 1 / (1 + tau), **run)
    assert_within(table, over["kT"])
