"""Tuning with many coordinates: sparse and low-rank mobilities, and their control variates."""

import functools
import gzip
import pickle
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import fastpost as fp
from fastpost import potentials
from fastpost.compiler.simd.layouts import Sparse
from fastpost.compiler.sparse.factored import factored
from fastpost.estimator.adapters import scales
from fastpost.estimator.adapters import sparse as sparse_adapter
from fastpost.estimator.probing import find_pattern
from fastpost.model.transforms.mobility import ArrayMobility
from fastpost.model.transforms.problem import Problem
from tests.common import assert_within, unwarned
from tests.estimator import made_up
from tests.fields import free_field_square, grid, laplacian, links, mean_square

DIM, SIDES, MASS2 = 600, (24, 25), 0.01
Q = grid(*SIDES, mass2=MASS2)
ZEROS, SQUARE = np.zeros(DIM), free_field_square(SIDES, MASS2)
DATA = Path(__file__).parents[1] / "data"


@functools.cache
def free_field():
    return potentials.phi4(SIDES, MASS2, 0.0)


def test_probing_finds_a_pattern_and_its_dense_rows():
    rng = np.random.default_rng(0)
    J = sparse.lil_array(sparse.random(3000, 5000, 0.001, random_state=1))
    J[7], J[:, 11] = rng.normal(size=5000), rng.normal(size=(3000, 1))
    J = sparse.csr_array(J)
    found = find_pattern(lambda x: np.tanh(J @ x.T / 99).T, rng.normal(size=5000), np.ones(5000))
    assert np.flatnonzero(found.dense).tolist() == [7]
    expected = (J != 0).multiply(~found.dense[:, None])
    assert (expected - found.entries).max() <= 0 and found.entries.nnz < 1.01 * expected.sum()


def test_probing_gives_a_dense_function_up_at_once():
    points = []
    assert not find_pattern(lambda x: points.append(len(x)) or x - x.mean(1)[:, None], ZEROS, 1.0)
    assert sum(points) < 12


def learned(gradient, u, windows=2):
    """The state after so many windows of these made-up draws."""
    state = made_up.state_of(made_up.potential(DIM, gradient))
    state = replace(state, problem=state.problem.moving(ArrayMobility.of_factor(np.ones(DIM))))
    state, note = sparse_adapter.find_sparsity(*made_up.window_of(state, u))
    for _ in range(windows):
        state, _ = scales.learn_scales(*made_up.window_of(state, u))
    return state, note


def draws_of(H):
    return made_up.normal_draws(np.linalg.inv(H), draws=33)


def test_a_sparse_hessian_with_a_dense_row_is_learned():
    H = Q + laplacian(np.arange(DIM), np.full(DIM, 300), DIM, 0.01)
    state, note = learned(lambda x: x @ H, draws_of(H.toarray()))
    assert f"sparse, with {H.nnz:,} entries" in note
    assert abs(state.problem.mobility.given.Q - H).max() < 3e-4 * abs(H).max()


def test_an_indefinite_hessian_is_damped():
    H = Q - sparse.identity(DIM)
    found = sparse_adapter._definite(H, sparse.identity(DIM), 1e-4, factored(Sparse(H), 2**20))
    least = np.linalg.eigvalsh(found.Q.toarray())[0]  # That of H is −0.99.
    assert 0.99 <= least < 16 and abs(sparse.triu(found.Q - H, 1)).max() == 0


def test_a_sparse_hessian_that_is_not_stiff_gets_its_diagonal():
    H = grid(*SIDES, mass2=20.0)
    state, _ = learned(lambda x: x @ H, draws_of(H.toarray()))
    np.testing.assert_allclose(state.problem.mobility.given, 1 / 24, rtol=1e-3)


def test_kinks_make_it_give_up():
    state, _ = learned(lambda x: x @ Q, u := draws_of(Q.toarray()))
    assert sparse_adapter.give_up_on_kinks(*made_up.window_of(state, u))[0].sparsity
    V = made_up.potential(DIM, lambda x: x @ Q + 9 * np.sign(x))
    state = replace(state, problem=Problem.of(V, 1.0).moving(state.problem.mobility))
    state, note = sparse_adapter.give_up_on_kinks(*made_up.window_of(state, u))
    assert state.sparsity is None and "kinks" in note
    assert scales.learn_scales(*made_up.window_of(state, u))[0].problem.mobility.is_diagonal


def test_a_factor_that_would_not_pay_is_passed_over():
    H = laplacian(*np.random.default_rng(0).integers(DIM, size=(2, 8 * DIM)), DIM) + Q
    state = made_up.state_of(made_up.potential(DIM, lambda x: x @ H))
    state = replace(state, problem=state.problem.moving(ArrayMobility.of_factor(np.ones(DIM))))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sparse_adapter, "MOST_ENTRIES", 10**4)
        state, note = sparse_adapter.find_sparsity(*made_up.window_of(state, draws_of(np.eye(DIM))))
    assert state.sparsity is None and "too large to pay" in note


@pytest.mark.parametrize("spikes", [[], [1e4, 300, 0.01]], ids=["none", "three"])
def test_a_dense_hessian_gets_a_low_rank_term(spikes):
    U = np.linalg.qr(np.random.default_rng(1).normal(size=(DIM, 3)))[0][:, : len(spikes)]
    widths = np.geomspace(1, 30, DIM)
    H = (np.eye(DIM) + U * (np.array(spikes) - 1) @ U.T + 1e-9) / np.outer(widths, widths)
    state, _ = learned(lambda x: x @ H, draws_of(H), windows=5)
    L = (mobility := state.problem.mobility).matrix_factor()
    assert mobility.is_diagonal == (not spikes) and np.linalg.cond(L.T @ H @ L) < 4


def test_a_flat_direction_of_a_field_is_pinned():
    V, (i, j) = free_field().with_params(mass2=0.0), links(*SIDES)
    found = fp.estimate(V, lambda x: np.mean((x[i] - x[j]) ** 2), x0=ZEROS, rtol=0.002, seed=0)
    assert found.converged and isinstance(found.tuning["mobility"], fp.Inverse)
    assert abs(found.mean - (DIM - 1) / len(i)) < 2 * found.error  # By equipartition.


def test_allen_cahn():
    V = potentials.allen_cahn(999, dx=0.01)
    found = fp.estimate(V, mean_square, x0=np.zeros(999), rtol=0.02, seed=0)
    assert found.converged and abs(found.mean - 0.593552) < 2 * found.error
    assert isinstance(found.tuning["mobility"], fp.Inverse) and found.steps < 10_000
    assert "with a mobility" in str(found) and "The Hessian is sparse" in found.explain()


def moments(x):
    return np.concatenate([x[::7], x[1::50] ** 2, np.array([np.mean(x * x), np.mean(x)])])


MOMENTS = np.concatenate([ZEROS[::7], ZEROS[1::50] + SQUARE, [SQUARE, 0]])


@functools.cache
def tuning():
    return fp.tune(free_field(), moments, x0=ZEROS, seed=0)


def test_control_variates_leave_no_noise_in_a_normal_field():
    """They must hold under any multiple of the mobility, and with none."""
    run = {**pickle.loads(pickle.dumps(tuning())), "steps": 2000, "seed": 1}
    assert tuning()["control"].degree == 2 and "inverse of a sparse matrix" in str(tuning())
    scaled = run | {"h": run["h"] / 8, "mobility": 8 * run["mobility"]}
    plain = fp.time_average(free_field(), moments, **run | {"control": None})
    for found in (fp.time_average(free_field(), moments, **r) for r in (run, scaled)):
        assert (found.stderr < plain.stderr / 100).all()
        assert_within(found, MOMENTS, errors=5.0)


@unwarned
def test_control_variates_keep_the_mean_of_another_density():
    """Each site is the logarithm of a Gamma(4) number, and the mobility does not suit V."""
    V = fp.Potential.from_energy(lambda x: np.sum(np.exp(x) - 4 * x), dim=DIM)
    run = {**tuning(), "x0": ZEROS + 1, "mobility": fp.Inverse(grid(*SIDES, mass2=4.0)), "h": 0.05}
    sinks = {}
    for control in (run["control"], None):
        sinks[bool(control)] = fp.time_average(
            V, moments, steps=4000, burn_in=30, seed=1, **run | {"control": control}
        )
    assert_within(sinks[True], sinks[False].mean, 5.0, sinks[False].stderr)
    assert (sinks[True].mean != sinks[False].mean).any()


@pytest.mark.parametrize("seed", range(3))
def test_a_rare_term_is_found_among_many_coordinates(seed):
    """No draw reaches the term, whose mean is 10¹⁰ (φ(5.5) − 5.5 Φ(−5.5)) = 33."""
    V = fp.Potential.from_energy(lambda x: np.sum(x**2) / 2, dim=600)
    x0 = np.random.default_rng(seed).normal(size=(32, 600))
    run = {"h": 0.5, "steps": 400, "trajectories": 32, "seed": seed}

    def rare(x):
        return x[0] + 1e10 * np.maximum(np.sum(x[:400]) / 20 - 5.5, 0)

    with pytest.warns(fp.AccuracyWarning, match="rare region"):
        fp.time_average(V, rare, x0=x0, **run)


@unwarned
def test_a_tuned_checkpoint_resumes_with_its_own_tuning(tmp_path):
    run = {"steps": 64, "seed": 1, "checkpoint": tmp_path / "run"}
    fp.time_average(free_field(), moments, **run | {"steps": 20}, **tuning())
    other = fp.Tuning({**tuning(), "x0": tuning()["x0"] / 2, "mobility": 1.0, "control": None})
    resumed = fp.time_average(free_field(), moments, **run, **other)
    whole = fp.time_average(free_field(), moments, **run | {"checkpoint": None}, **tuning())
    np.testing.assert_allclose(resumed.mean, whole.mean, rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(resumed.stderr, whole.stderr, rtol=1e-3)


def test_an_estimate_goes_on_from_its_checkpoint(tmp_path):
    call = functools.partial(fp.estimate, free_field(), mean_square, x0=ZEROS, seed=0)
    first = call(rtol=0.02, checkpoint=tmp_path / "run")
    again = call(rtol=0.02, checkpoint=tmp_path / "run")
    assert again.mean == first.mean and again.tuning["mobility"] == first.tuning["mobility"]
    assert first.converged and abs(first.mean - SQUARE) < 2 * first.error


def stored_run(tuning, **run):
    """tests/data has the first 8 steps of this run, and the pickle of its tuning."""
    return fp.time_average(free_field(), mean_square, seed=0, **run, **tuning)


@unwarned
def test_stored_files_of_release_0_3_0(tmp_path):
    tuning, low_rank = pickle.loads(gzip.decompress((DATA / "sparse.pickle.gz").read_bytes()))
    np.testing.assert_allclose(tuning["mobility"].Q.toarray(), Q.toarray(), rtol=2e-4)
    np.testing.assert_allclose(low_rank @ np.ones(3), [4.0, 4.0, 9.0])
    file = shutil.copy(DATA / "checkpoint-v3-sparse.npz", tmp_path)
    other = fp.Tuning({**tuning, "x0": tuning["x0"] / 2, "mobility": 1.0, "control": None})
    assert stored_run(other, steps=16, checkpoint=file).mean == pytest.approx(SQUARE, rel=1e-5)
