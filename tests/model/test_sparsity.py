"""Sparse Hessians: their patterns as they are found or given, and their values."""

import pickle

import numpy as np
import pytest
from scipy import sparse

import fastpost as fp
from fastpost import potentials
from fastpost.compiler.arrays.gather import rearranged
from fastpost.compiler.arrays.limits import budget
from fastpost.compiler.arrays.tensor import Tensor, elementwise
from fastpost.compiler.simd.layouts import Banded, Sparse
from fastpost.model.potential import hessian_layout
from fastpost.model.transforms.mobilities import check_mobility
from fastpost.model.transforms.problem import Problem
from tests import fields
from tests.common import assert_derivatives
from tests.fields import DIM, X0, grid, links, shuffled

Q, (TAILS, HEADS) = grid(10, 10), links(10, 10)
DENSE, GROUP = Q.toarray(), np.arange(300) % 97
DATA = np.cos(np.arange(300.0))


def in_a_loop(x):
    total = 0.0
    for i in range(DIM):
        total += np.cos(x[i] - x[(7 * i + 3) % DIM]) + x[i] ** 2
    return total


def hierarchical(x):
    mu, log_tau, log_sigma, theta = x[0], x[1], x[2], x[3:]
    prior = np.sum((theta - mu) ** 2) * np.exp(-2 * log_tau) / 2 + 97 * log_tau
    return prior + np.sum((DATA - theta[GROUP]) ** 2) * np.exp(-2 * log_sigma) / 2


ENERGIES = {
    "links by index": lambda x: np.sum(np.cosh(x[HEADS] - x[TAILS])),
    "a sparse product": lambda x: x @ (Q @ x) / 2 + np.sum(np.exp(x)),
    "a dense matrix with zeros": lambda x: np.sum(np.tanh(DENSE @ x) ** 2 / 9 + x**2),
    "a Python loop": in_a_loop,
    "a hierarchy": hierarchical,
}


@pytest.mark.parametrize("name", ENERGIES)
def test_the_pattern_is_found(name):
    V = fp.Potential.from_energy(ENERGIES[name], dim=DIM)
    H, layout = V.hessian(X0, sparse=True), hessian_layout(V)
    assert isinstance(layout, Sparse) and layout == Sparse(H)
    assert_derivatives(V, X0)
    np.testing.assert_array_equal(H.toarray(), V.hessian(X0))


def test_shuffled_coordinates_and_a_dense_row():
    V = shuffled()
    assert hessian_layout(V) == Sparse(sparse.csr_array(fields.hessian(X0)))
    np.testing.assert_allclose(V.hessian(X0), fields.hessian(X0), atol=1e-12)
    stiffer = pickle.loads(pickle.dumps(V)).with_params(k=3)
    np.testing.assert_allclose(stiffer.hessian(X0), fields.hessian(X0, 3), atol=1e-12)


@pytest.mark.parametrize(
    "energy",
    [lambda x: np.sum((x - x.mean()) ** 4), lambda x: np.sum(np.cumsum(x) ** 2)],
    ids=["a mean", "a recurrence"],
)
def test_a_dense_hessian_stays_dense(energy):
    assert hessian_layout(fp.Potential.from_energy(energy, dim=DIM)) == Banded.dense(DIM)


def test_bounds_and_a_diagonal_mobility_keep_the_pattern():
    V = fp.Potential.from_energy(ENERGIES["links by index"], dim=DIM, bounds={3: (-2, None)})
    changed = Problem.of(V, 1.0, check_mobility(1 + X0**2, DIM)).V
    assert hessian_layout(changed) == Sparse(Q)
    assert_derivatives(changed, X0)


def gradient(x, tails, heads, out):
    for i in range(len(x)):
        out[i] = x[i] ** 3
    for n in range(len(tails)):
        out[heads[n]] += x[heads[n]] - x[tails[n]]
        out[tails[n]] -= x[heads[n]] - x[tails[n]]


def by_entry(x, tails, heads, out):
    for i in range(out.shape[0]):
        out[i, i] = 3 * x[i] ** 2
    for n in range(len(tails)):
        i, j = tails[n], heads[n]
        out[i, i] += 1
        out[j, j] += 1
        out[i, j] -= 1
        out[j, i] -= 1


def with_a_branch(x, tails, heads, out):
    for i in range(len(out)):
        out[i, i] = 4.0
        if x[i] != 0:
            out[i, i] += 3 * x[i] ** 2
    for n in range(len(tails)):
        out[tails[n], heads[n]] = out[heads[n], tails[n]] = -1.0


def by_arrays(x, tails, heads, out):
    sites = np.arange(len(x))
    out[sites, sites] = 4 + 3 * x**2
    out[tails, heads] = out[heads, tails] = -1.0


def by_hand(hessian, sparsity=None):
    return fp.Potential(
        gradient, hessian, dim=DIM, params={"tails": TAILS, "heads": HEADS},
        sparsity=sparse.triu(Q, 1) if sparsity is None else sparsity,
    )  # fmt: skip


def returned(x, tails, heads):
    return DENSE + np.diag(3 * x**2 - 0.1)


@pytest.mark.parametrize("hessian", [by_entry, with_a_branch, by_arrays, returned, None])
def test_a_pattern_that_is_given(hessian):
    V, points = by_hand(hessian), X0 * np.linspace(-1, 1, 20)[:, None]
    expected = [returned(x, TAILS, HEADS) for x in points]
    np.testing.assert_allclose(V.hessian(X0, sparse=True).toarray(), expected[-1], atol=1e-12)
    np.testing.assert_allclose(V.hessian(points), expected, atol=1e-12)  # These are compiled.
    assert (V.sparsity != (Q != 0)).nnz == 0 and hessian_layout(V) == Sparse(Q)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: by_hand(by_entry, sparse.identity(DIM)).hessian(X0), r"\[0, 90\] is outside"),
        (lambda: by_hand(by_arrays, sparse.identity(DIM)).hessian(X0), r"\[0, 90\] is outside"),
        (lambda: by_hand(returned, sparse.identity(DIM)).hessian(X0), "not zero outside"),
        (lambda: by_hand(None, sparse.triu(Q, 2)).hessian(X0), r"entry \[0, 1\], which sparsity"),
        (lambda: by_hand(lambda x: Q).hessian(X0), "returns a sparse matrix"),
        (lambda: by_hand(None, grid(3, 3)), r"with dim=100 give \(100, 100\)"),
        (lambda: by_hand(None, np.ones(DIM)), "give a square"),
        (lambda: by_hand(None, "banded"), "give a square"),
        (lambda: fp.Potential(lambda x: x, dim=DIM, sparsity=Q, bandwidth=1), "give one"),
        (lambda: shuffled().hessian([X0, X0], sparse=True), "one at a time"),
        (lambda: potentials.allen_cahn(10**5).hessian(np.zeros(10**5)), "give sparse=True"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_any_layout_gives_a_sparse_matrix():
    for V in (potentials.allen_cahn(9), potentials.curved_well()):
        H = V.hessian(X0[: V.dim], sparse=True)
        assert isinstance(H, sparse.csr_array)
        np.testing.assert_array_equal(H.toarray(), V.hessian(X0[: V.dim]))


@pytest.mark.parametrize("shape", [(12, 12), (30, 30), (7, 7, 7)])
@budget(10_000)
def test_a_grid_with_short_sides_stays_a_loop(shape):
    """Written out, it would take minutes to compile."""
    x = Tensor.of_numbers(np.arange(np.prod(shape)), fixed=False)
    field = rearranged(x, lambda a: a.reshape(shape))
    rolled = rearranged(field, lambda a: np.roll(a, 1, 0))
    assert elementwise(lambda a, b: a - b, [field, rolled]).items.size <= 64
