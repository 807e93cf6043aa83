"""Orderings, colourings and the sparse LDLᵀ, against NumPy's dense algebra."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from fastpost.compiler.simd.layouts import Sparse
from fastpost.compiler.sparse import ordering
from fastpost.compiler.sparse.colouring import symmetric_colouring
from fastpost.compiler.sparse.factor import Factor, Indefinite
from fastpost.compiler.sparse.factored import factored, in_order
from tests.fields import grid, laplacian


def random_matrix(dim, count, hubs, seed):
    """It is positive definite, with so many random links and so many rows that are full."""
    rng = np.random.default_rng(seed)
    i, j = rng.integers(dim, size=(2, count))
    i = np.concatenate([i, np.repeat(rng.integers(dim, size=hubs), dim)])
    j = np.concatenate([j, np.tile(np.arange(dim), hubs)])
    H = laplacian(i, j, dim, rng.uniform(0.1, 2, len(i))) + sparse.diags(rng.uniform(0.1, 1, dim))
    return sparse.csr_array(H)


matrices = st.builds(
    random_matrix, st.integers(1, 150), st.integers(0, 300), st.integers(0, 2), st.integers(0, 99)
)


@settings(max_examples=40)
@given(matrices, st.booleans())
def test_it_is_choleskys_factor_in_its_order(Q, shuffled):
    dim, pattern = Q.shape[0], Sparse(Q)
    order = np.random.default_rng(0).permutation(dim)
    layout = in_order(pattern, order) if shuffled else factored(pattern, 2**20)
    factor, order, back = Factor(Q, layout), layout.order, np.argsort(layout.order)
    C = np.linalg.cholesky(Q.toarray()[order][:, order])
    L, v = (C / C.diagonal())[back][:, back], np.random.default_rng(1).normal(size=(5, dim))
    assert layout.size == np.count_nonzero(C)
    np.testing.assert_allclose(factor.scales, 1 / C.diagonal()[back], rtol=1e-10)
    for operation, matrix in {
        "shared forward": np.linalg.inv(L), "shared backward": np.linalg.inv(L.T),
        "transposed product": L.T,
    }.items():  # fmt: skip
        np.testing.assert_allclose(factor.applied(operation, v), v @ matrix.T, atol=1e-9)
    np.testing.assert_allclose(factor.inverse_diagonal(), np.linalg.inv(Q.toarray()).diagonal())


@settings(max_examples=40)
@given(matrices)
def test_the_colours_give_every_entry(Q):
    layout = Sparse(Q)
    colouring, (i, j, _) = symmetric_colouring(layout), layout.entries
    passes = Q @ (colouring.colours[:, None] == np.arange(colouring.turns))
    np.testing.assert_allclose(passes[colouring.rows, colouring.passes], Q.toarray()[i, j])


def test_dense_rows_cost_little():
    dim, chain = 2000, np.arange(1999)
    hubs = np.repeat([0, 700], dim), np.tile(np.arange(dim), 2)
    pattern = Sparse(laplacian(chain, chain + 1, dim) + laplacian(*hubs, dim))
    layout = factored(pattern, 2**20)
    assert layout.size <= 4 * dim and set(layout.order[-2:]) == {0, 700}
    assert symmetric_colouring(pattern).turns == 5


def test_the_fill_of_a_grid_is_that_of_superlu_in_any_order():
    Q = grid(32, 32)
    theirs = sparse.linalg.splu(sparse.csc_matrix(Q), permc_spec="MMD_AT_PLUS_A").L.nnz
    order = np.random.default_rng(0).permutation(1024)
    assert factored(Sparse(Q), 2**20).size == theirs
    assert factored(Sparse(Q[order][:, order]), 2**20).size < 1.3 * theirs
    assert factored(Sparse(Q), theirs - 1) is None


def test_a_hopeless_graph_is_never_ordered_whole(monkeypatch):
    """To order this one would take minutes."""
    sizes, order = [], ordering._minimum_degree
    monkeypatch.setattr(ordering, "_minimum_degree", lambda p: sizes.append(p.shape[0]) or order(p))
    assert factored(Sparse(random_matrix(100_000, 500_000, 0, 0)), 2**22) is None
    assert max(sizes) <= 25_000


@pytest.mark.parametrize("mass2", [0.0, -1e-3, np.nan])
def test_a_matrix_that_is_not_definite(mass2):
    with pytest.raises(Indefinite):
        Factor(grid(7, 9, mass2=mass2), factored(Sparse(grid(7, 9)), 2**20))


def test_a_pickle_keeps_its_order():
    layout = in_order(Sparse(grid(5, 6)), np.arange(30)[::-1])
    assert pickle.loads(pickle.dumps(layout)).digest == layout.digest
    with pytest.raises(ValueError, match="no permutation"):
        in_order(layout.matrix, np.zeros(30, np.int64))
