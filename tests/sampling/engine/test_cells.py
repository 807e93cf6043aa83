"""Cells of draws, against NumPy's means and variances."""

import numpy as np
import pytest

from fastpost.sampling.engine.cells import pool


@pytest.mark.parametrize("values", [3, 3000], ids=["narrow", "wide"])
def test_pooled_cells_are_those_of_their_draws(values):
    draws, edges = 1e6 + np.random.default_rng(0).normal(size=(2, 20, values)), [4, 5, 9, 16]

    def cells(cuts):
        parts = np.split(draws, cuts, axis=1)
        means = np.stack([part.mean(axis=1) for part in parts], axis=1)
        return means, np.stack([part.var(axis=1) * part.shape[1] for part in parts], axis=1)

    found = pool(np.diff([0, *edges, 20]), *cells(edges), np.array([0, 3, 4]))
    np.testing.assert_allclose(found, cells([9, 16]), rtol=1e-7)
