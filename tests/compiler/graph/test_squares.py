"""Sums of squares that are linear in the coordinates take no loop over the rows."""

import mpmath
import numpy as np
import pytest
from scipy import stats

import fastpost as fp
from fastpost.model.potential import function_of
from tests.common import assert_like_numpy


def data(columns):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, columns))
    X[:, 1] = 2 * X[:, 0]
    return {"X": X, "y": rng.normal(size=3000), "w": rng.uniform(1, 2, 3000)}


def work(V):
    return function_of(V, "gradient").compiled(V.params).work


@pytest.mark.parametrize("columns", [3, 20, 40])
@pytest.mark.parametrize(
    "energy",
    [
        lambda x, X, y, w: -stats.norm.logpdf(y, 2 + X @ x[1:], w * 3).sum() / x[0],
        lambda x, X, y, w: (y - X @ np.exp(x[1:]) * x[0]) @ (y - X @ np.exp(x[1:]) * x[0]),
        lambda x, X, y, w: np.mean(w * (X.dot(x[1:]) - y + x[0] * np.arange(len(y)) / 999) ** 2),
        lambda x, X, y, w: np.sum(((X @ x[1:] - x[0]) * w) ** 2 / (2 * y**2 + 2) + np.log(x[0])),
    ],
)
def test_short(energy, columns):
    V = assert_like_numpy(energy, np.linspace(0.5, 0.1, columns + 1), data(columns))
    assert work(V) < 3000 * columns / 2


@pytest.mark.parametrize(
    "energy",
    [
        lambda x, X, y, w: np.sum(y * (X @ x) ** 2),
        lambda x, X, y, w: np.sum((y - np.tanh(X @ x)) ** 2),
        lambda x, X, y, w: np.sum(((X @ x)[:, None] * X * x) ** 2),
        lambda x, X, y, w: np.sum(
            np.cos(np.mean(((X @ x)[:, None] * x - y[:, None]) ** 2, axis=0))
        ),
    ],
)
def test_those_that_only_look_alike(energy):
    assert_like_numpy(energy, np.linspace(0.05, 0.1, 40), data(40))


def test_a_close_fit_to_large_numbers_keeps_its_digits():
    t = np.linspace(1e6, 1e6 + 1, 200)
    y = 3 * t + 1e-3 * np.sin(np.arange(200))
    V = fp.Potential.from_energy(lambda x: np.sum((y - x[0] - x[1] * t) ** 2))
    with mpmath.workdps(40):
        true = sum((mpmath.mpf(b) - 3 * mpmath.mpf(a)) ** 2 for a, b in zip(t, y, strict=True))
    # Each residual is rounded to 5e-10 in 1e-3. From the normal equations, no digit would be right.
    assert V.energy([0, 3]) == pytest.approx(float(true), rel=1e-5)
