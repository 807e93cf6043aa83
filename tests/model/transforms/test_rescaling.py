"""The rescaling of a funnel, beside its formula in NumPy, and in every kind of run."""

import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import fastpost as fp
from fastpost.model.transforms.problem import Problem
from fastpost.model.transforms.rescaled import parts_of
from tests.common import SKEWED, assert_derivatives, assert_within, coordinates, unwarned
from tests.funnels import NEAL, WALK, Y, tuning_of, walk_means

DATA = Path(__file__).parents[2] / "data"


def twin(rescaling, z):
    """u = r + Q⁻¹b + L⁻ᵀz, and Σ log L_ii, with dense matrices."""
    dim, order = len(z), rescaling.order
    origin, rate, A, B, C, low, high = rescaling.levels.T
    e = np.exp(rate * (z[rescaling.hubs] - origin))
    features = np.exp(rescaling.exponents @ np.clip(np.log((A + B * e) / (1 + C * e)), low, high))
    lower, (k, i, j) = np.zeros((dim + 1, dim)), rescaling.terms.T
    np.add.at(lower, (i, j), rescaling.weights * features[k])
    Q, b = lower[:-1] + np.tril(lower[:-1], -1).T, lower[-1]
    L, u = np.linalg.cholesky(Q[np.ix_(order, order)]), rescaling.centre + np.linalg.solve(Q, b)
    u[order] += np.linalg.solve(L.T, z[order])
    return u, np.log(L.diagonal()).sum()


@pytest.fixture
def rescaling():
    return parts_of(tuning_of(WALK)["mobility"])[0]


def test_the_map_and_the_energy_are_those_of_the_twin(rescaling):
    problem = Problem.of(WALK, 1.7, rescaling=rescaling)
    points = np.random.default_rng(0).normal(size=(11, 7)) * [3, *[1] * 6]
    for z, u in zip(points, rescaling.to_user(points), strict=True):
        expected, logarithm = twin(rescaling, z)
        np.testing.assert_allclose(u, expected, rtol=1e-9, atol=1e-12)
        energy = problem.unscaled.energy(u) + 1.7 * logarithm
        assert problem.V.energy(z) == pytest.approx(energy, rel=1e-9)
    np.testing.assert_allclose(problem.to_free(problem.to_user(points)), points, atol=1e-8)
    assert_derivatives(problem.V, points[0])


def test_locals_that_are_normal_given_the_hub_become_standard_and_independent_of_it(rescaling):
    z = np.random.default_rng(0).normal(size=(5, 7))
    z[:, 0] = [-9, -3, 0, 1, 3]  # No draw has been near the first and the last.
    slopes = Problem.of(WALK, 1.0, rescaling=rescaling).V.gradient(z)
    np.testing.assert_allclose(slopes[:, 1:], z[:, 1:], atol=1e-5)


@unwarned
def test_it_holds_for_other_data_and_temperatures_and_an_implicit_method():
    run = {**tuning_of(WALK, unbiased=True), "steps": 2000, "burn_in": 20, "seed": 1}
    other = fp.time_average(WALK.with_params(y=Y + 0.5), coordinates, **run)
    assert_within(other, walk_means(Y + 0.5))
    run = {**tuning_of(NEAL), "steps": 4000, "burn_in": 20, "seed": 1, "h": 0.2, "kT": None}
    kT = np.array([0.8, 1.2])
    assert_within(fp.sweep(NEAL, "x", {"kT": kT}, **run), 9 * (kT - 1))
    assert_within(fp.time_average(NEAL, "x^2", **run | {"method": "trapezoid"}), 9)


def test_results_are_in_the_users_coordinates():
    run = {**tuning_of(NEAL), "steps": 4000, "seed": 1}
    assert_within(fp.time_average(NEAL, ["V", "y^2*exp(-x)"], **run), [1.5, 1])
    x, y, _ = np.moveaxis(fp.sample(NEAL, **run).x, 2, 0)
    assert stats.kstest((y * np.exp(-x / 2))[:, ::20].ravel(), "norm").pvalue > 1e-4
    counted = fp.histogram(NEAL, bins=4, range=(-12, 12), **run)
    np.testing.assert_allclose(counted.density, np.histogram(x, 4, (-12, 12))[0] / x.size / 6)


@unwarned
def test_a_pickle_a_checkpoint_and_an_executor_give_the_same_path(tmp_path):
    tuning, run = tuning_of(WALK), {"every": 5, "seed": 1}
    whole = fp.sample(WALK, steps=200, threads=1, **run, **tuning)
    copy = pickle.loads(pickle.dumps(tuning))
    assert copy == tuning
    fp.sample(WALK, steps=75, checkpoint=tmp_path / "run", **run, **copy)
    with ThreadPoolExecutor(2) as pool:
        run |= {"checkpoint": tmp_path / "run", "executor": pool}
        np.testing.assert_array_equal(fp.sample(WALK, steps=200, **run, **copy).x, whole.x)


def stored_run(tuning, **run):
    """tests/data has the first 8 steps of this run, and the pickle of its tuning."""
    return fp.sample(WALK, seed=0, **run, **tuning)


@unwarned
def test_stored_files_of_release_0_3_0(tmp_path):
    tuning = pickle.loads((DATA / "rescaled.pickle").read_bytes())
    file = shutil.copy(DATA / "checkpoint-v3-rescaled.npz", tmp_path)
    other = fp.Tuning({**tuning, "x0": tuning["x0"] / 2, "mobility": 1.0})
    resumed, whole = stored_run(other, steps=16, checkpoint=file), stored_run(tuning, steps=16)
    np.testing.assert_allclose(resumed.x, whole.x, atol=1e-8)
    np.testing.assert_array_equal(resumed.acceptance, whole.acceptance)


def test_to_numpy_it_is_a_mobility_that_needs_no_rescaling():
    M = np.asarray(tuning_of(NEAL)["mobility"])
    assert M.shape == (3, 3) and M[0, 0] == pytest.approx(9, rel=0.01)
    assert np.linalg.eigvalsh(M).min() > 0 and "rescaled by x[0]" in str(tuning_of(NEAL))


def test_another_potential_and_damaged_parts_are_refused(rescaling):
    with pytest.raises(ValueError, match=r"rescales 3 coordinates.*tune again"):
        fp.sample(SKEWED, x0=[0, 0], h=0.1, steps=1, mobility=tuning_of(NEAL)["mobility"])
    for damage in ({"terms": rescaling.terms + 1}, {"hubs": rescaling.hubs + 7}):
        with pytest.raises(ValueError, match="do not fit"):
            replace(rescaling, **damage)
