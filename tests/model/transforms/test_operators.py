"""Mobilities that are not stored as arrays: the inverse of a sparse matrix, and a low-rank term."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse

import fastpost as fp
from fastpost import potentials
from fastpost.compiler.simd.layouts import Sparse
from fastpost.compiler.sparse.factored import in_order
from fastpost.model.transforms import inverse
from fastpost.model.transforms.low_rank import LowRank
from fastpost.model.transforms.operator import floor_of, mobility_of
from tests import naive
from tests.common import assert_within, unwarned
from tests.fields import DIM, X0, free_field_square, gradient, grid, hessian, mean_square, shuffled

Q, H = grid(10, 10, mass2=1.0), 0.05
RUN = {"x0": X0, "h": H, "steps": 8, "seed": 1, "trajectories": 3, "threads": 1}
NOISE = (2 * H) ** 0.5 * fp.standard_noise(1, 3, 9, DIM)[2]
S, U = 0.3 + X0**2, np.linalg.qr(np.random.default_rng(0).normal(size=(DIM, 5)))[0].T
RATIOS = np.array([0.01, 0.2, 2, 3, 4])
OPERATORS = {
    "inverse": lambda: (fp.Inverse(Q), np.linalg.inv(Q.toarray())),
    "low rank": lambda: (
        LowRank(S, U, RATIOS), np.outer(S, S) * (np.eye(DIM) + U.T * (RATIOS - 1) @ U)
    ),
}  # fmt: skip


@pytest.fixture(params=OPERATORS)
def both(request):
    return OPERATORS[request.param]()


def test_it_is_the_matrix(both):
    M, dense = both
    block = np.cos(np.arange(3.0 * DIM)).reshape(DIM, 3)
    stack = np.stack([block, -2 * block])
    for found, expected in [
        (M.toarray(), dense), (np.asarray(M), dense), (M.diagonal(), dense.diagonal()),
        (M @ X0, dense @ X0), (X0 @ M, X0 @ dense), (M @ block, dense @ block), (M[2], dense[2]),
        (M @ stack, dense @ stack), (M[-1, 3], dense[-1, 3]), (M[1:3, 4], dense[1:3, 4]),
        ((np.float64(3) * M).toarray(), 3 * dense), ((M / 4).toarray(), dense / 4),
    ]:  # fmt: skip
        np.testing.assert_allclose(found, expected, atol=1e-12)
    assert pickle.loads(pickle.dumps(M)) == M != 2 * M and M.shape == (DIM, DIM)
    (least, greatest), values = mobility_of(M).extremes, np.linalg.eigvalsh(dense)
    assert least <= values[0] * (1 + 1e-9) and greatest == pytest.approx(values[-1], rel=0.01)
    np.testing.assert_allclose(mobility_of(M).to_free(mobility_of(M).to_user(X0)), X0, atol=1e-12)


def test_its_floor_is_a_diagonal_just_below_it(both):
    M, dense = both
    scales = floor_of(M) ** -0.5
    assert 1 - 1e-9 <= np.linalg.eigvalsh(scales[:, None] * dense * scales)[0] < 1.1


def test_a_row_takes_no_dense_matrix():
    assert fp.Inverse(4 * sparse.identity(40_000))[7, 7] == 0.25


@unwarned
def test_euler_takes_the_step_of_the_equation(both):
    (M, dense), L = both, mobility_of(both[0]).matrix_factor()
    np.testing.assert_allclose(L @ L.T, dense, atol=1e-12)
    x = fp.sample(shuffled(), method="euler", mobility=M, **RUN).x[2]
    expected = x - H * np.array([dense @ gradient(v) for v in x]) + NOISE @ L.T
    np.testing.assert_allclose(x, [X0, *expected[:-1]], atol=1e-12)


@unwarned
def test_an_implicit_method_takes_it_as_a_dense_matrix():
    L = mobility_of(M := fp.Inverse(Q)).matrix_factor()
    twin = naive.theta_family(
        lambda z: L.T @ gradient(L @ z), lambda z: L.T @ hessian(L @ z) @ L,
        np.linalg.solve(L, X0), H, NOISE, NOISE, 1, 0, 0, 0,
    )[1]  # fmt: skip
    found = fp.sample(shuffled(), method="implicit-euler", mobility=M, **RUN).x[2]
    np.testing.assert_allclose(found, twin @ L.T, atol=1e-9)


def test_every_kind_of_run_on_the_free_field():
    """With its own Hessian, the default method has no bias at any stable step."""
    V, exact = potentials.phi4((10, 10), 0.01, 0.0), free_field_square((10, 10), 0.01)
    M = fp.Inverse(V.hessian(X0, sparse=True))
    run = {"x0": X0, "h": 0.5, "mobility": M, "seed": 0, "burn_in": 20, "trajectories": 16}
    average = fp.time_average(V, mean_square, steps=2000, **run)
    assert_within(average, exact)
    with ThreadPoolExecutor(1) as pool:
        sent = fp.time_average(V, mean_square, steps=2000, executor=pool, **run)
    assert sent.mean == pytest.approx(average.mean, rel=1e-12)
    assert_within(fp.sweep(V, mean_square, {"kT": [1, 2]}, steps=2000, **run), [exact, 2 * exact])
    x = fp.sample(V, steps=2000, **run).x
    found = fp.histogram(V, coordinates=7, bins=4, range=(-9, 9), steps=2000, **run)
    np.testing.assert_allclose(found.density, np.histogram(x[..., 7], found.edges, density=True)[0])


@unwarned
def test_a_checkpoint_knows_it(both, tmp_path):
    M, run = both[0], RUN | {"checkpoint": tmp_path / "run", "method": "euler"}
    fp.sample(shuffled(), mobility=M, **run | {"steps": 3})
    with pytest.raises(ValueError, match="its mobility is"):
        fp.sample(shuffled(), mobility=2 * M, **run)
    whole = fp.sample(shuffled(), mobility=M, **run | {"checkpoint": None})
    np.testing.assert_array_equal(fp.sample(shuffled(), mobility=M, **run).x, whole.x)


@unwarned
def test_a_checkpoint_keeps_the_order_that_another_scipy_chose(tmp_path):
    theirs = inverse.InverseMobility(fp.Inverse(Q).Q, in_order(Sparse(Q), np.arange(DIM))).given
    run = RUN | {"checkpoint": tmp_path / "run", "method": "euler"}
    fp.sample(shuffled(), mobility=theirs, **run | {"steps": 3})
    whole = fp.sample(shuffled(), mobility=theirs, **run | {"checkpoint": None})
    np.testing.assert_array_equal(fp.sample(shuffled(), mobility=fp.Inverse(Q), **run).x, whole.x)


@pytest.mark.parametrize("form", [sparse.coo_matrix, sparse.lil_array, sparse.dia_array, np.array])
def test_any_format_will_do_and_is_copied(form):
    given = form(Q.toarray().astype(int))
    M = fp.Inverse(given)
    given *= 2
    M.Q.data[:] = 0
    assert fp.Inverse(Q) == M


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fp.Inverse(grid(10, 10, mass2=0.0)), "singular, or not positive definite"),
        (lambda: fp.Inverse(grid(10, 10, mass2=-0.5)), "singular, or not positive definite"),
        (lambda: fp.Inverse(-Q), r"entry \[0, 0\] is -5"),
        (lambda: fp.Inverse(sparse.tril(Q)), "not symmetric.*both triangles"),
        (lambda: fp.Inverse(Q * np.inf), "not finite"),
        (lambda: fp.Inverse(Q * 1j), "holds complex128"),
        (lambda: fp.Inverse(Q[:5]), r"shape \(5, 100\)"),
        (lambda: fp.Inverse(None), "give a square scipy.sparse matrix"),
        (lambda: fp.Inverse(Q) * -1, "factor of a mobility"),
        (lambda: fp.Inverse(Q) @ np.ones(3), "do not fit"),
        (lambda: fp.sample(shuffled(), mobility=fp.Inverse(grid(3, 3)), **RUN), "with dim=100"),
        (
            lambda: fp.sample(
                potentials.allen_cahn(3000), x0=np.zeros(3000), h=0.1, steps=1, method="trapezoid",
                mobility=fp.Inverse(grid(3000)),
            ),
            "makes the Hessian dense",
        ),
    ],
)  # fmt: skip
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_factor_that_would_not_fit_is_refused(monkeypatch):
    monkeypatch.setattr(inverse, "MAX_ENTRIES", 500)
    with pytest.raises(ValueError, match="over 500 entries"):
        fp.Inverse(Q)
