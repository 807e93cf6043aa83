"""One trajectory takes a loop's rows as its lanes, and must still equal many, bit for bit."""

import numpy as np
import pytest
from scipy import special

import fastpost as fp
from fastpost import particles
from fastpost.compiler.simd import cache
from fastpost.model.potential import function_of
from tests import shortcuts
from tests.common import assert_same_in_one_lane

RNG = np.random.default_rng(0)
X, GROUP = RNG.normal(size=(301, 45)), RNG.integers(40, size=301)
KIND, BONDS = RNG.integers(3, size=43), RNG.integers(43, size=(77, 1)) + np.arange(2)


def pairs_with_kinds(x):
    """Each kind of pair has a strength of its own, so two pairs may add to one place."""
    r, (i, j) = particles.distances(x[:129].reshape(-1, 3), box=7.0), np.triu_indices(43, 1)
    return np.sum(x[129:][KIND[i] + KIND[j]] / (1 + r**2))


CASES = {
    "a long sum": (3, lambda x: np.sum(np.logaddexp(0, X[:, :3] @ x))),
    "a short sum": (2, lambda x: np.sum(np.cos(X[:39, 0] * x[0] + x[1]) * np.exp(x[0] * x[1]))),
    "loops within rows": (45, lambda x: np.sum(special.expit(X @ x))),
    "groups": (41, lambda x: np.sum(np.tanh(x[GROUP] + x[40] * X[:, 0]))),
    "squares": (26, lambda x: np.sum((X[:, :25] @ x[:25] - X[:, 30]) ** 2) * np.exp(x[25])),
    "neighbours": (50, lambda x: np.sum(np.diff(x) ** 4) + np.sum(np.cumsum(x) ** 2)),
    "pairs": (86, lambda x: np.sum(np.exp(-particles.distances(x.reshape(-1, 2))))),
    "pairs with kinds": (134, pairs_with_kinds),
    "bonds": (132, lambda x: np.sum(particles.distances(x.reshape(-1, 3), BONDS) ** 3)),
}


@pytest.mark.parametrize("name", CASES)
def test_one_lane_gives_what_many_do(name):
    dim, energy = CASES[name]
    V, x = fp.Potential.from_energy(energy, dim=dim), np.random.default_rng(1).normal(size=dim)
    assert_same_in_one_lane(V, x, "gradient", *["hessian"] * (name in ("pairs", "a long sum")))


@pytest.mark.parametrize("name", CASES)
def test_unoptimised_code_gives_the_same_bits(name, monkeypatch):
    """Most tests of tracing and of derivatives rely on this."""
    dim, energy = CASES[name]
    V, x = fp.Potential.from_energy(energy, dim=dim), np.random.default_rng(1).normal(size=dim)
    compiled = function_of(V, "gradient").compiled(V.params)
    expected = V.gradient(x)
    shortcuts.leave_values_unoptimised(monkeypatch)
    np.testing.assert_array_equal(V.gradient(x), expected)
    assert any(key.startswith(f"program unoptimised {compiled.key}") for key in cache._loaded)
