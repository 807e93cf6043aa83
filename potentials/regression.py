"""Bayesian posteriors. At kT = 1 the Gibbs density is the posterior itself."""

from __future__ import annotations

import math

import numpy as np
from numba import njit
from numpy.typing import ArrayLike

from fastpost.model.potential import Potential
from fastpost.support import checks

Array = np.ndarray


@njit
def _score(x: Array, X: Array, n: int) -> float:
    total = 0.0
    for i in range(len(x)):
        total += X[n, i] * x[i]
    return total


@njit
def _chance(score: float) -> float:
    return 0.5 + 0.5 * math.tanh(score / 2)


@njit
def _gradient(x: Array, X: Array, y: Array, prior: float, out: Array) -> None:
    for i in range(len(x)):
        out[i] = x[i] / prior**2
    for n in range(len(X)):
        residual = _chance(_score(x, X, n)) - y[n]
        for i in range(len(x)):
            out[i] += residual * X[n, i]


@njit
def _hessian(x: Array, X: Array, prior: float, out: Array) -> None:
    for n in range(len(X)):
        p = _chance(_score(x, X, n))
        for i in range(len(x)):
            weight = p * (1 - p) * X[n, i]
            for j in range(i + 1):
                out[i, j] += weight * X[n, j]
    for i in range(len(x)):
        out[i, i] += 1 / prior**2
        for j in range(i):
            out[j, i] = out[i, j]


@njit
def _energy(x: Array, X: Array, y: Array, prior: float) -> float:
    total = 0.0
    for i in range(len(x)):
        total += (x[i] / prior) ** 2 / 2
    for n in range(len(X)):
        score = _score(x, X, n)
        total += np.logaddexp(0.0, score) - y[n] * score
    return total


def logistic_regression(X: ArrayLike, y: ArrayLike, prior: float = 10.0) -> Potential:
    """V = Σ [log(1 + e^s) − y s] + |x|²/(2 prior²), with s = Xx: the model of Cox (1958).

    Args:
        X: A row for each case. Include a column of ones for an intercept.
        y: 0 or 1 for each case.
        prior: The standard deviation of each coefficient's normal prior.
    """
    cases, outcomes = checks.real_array("X", X), checks.real_array("y", y)
    if cases.ndim != 2 or outcomes.shape != cases.shape[:1] or not np.isfinite(cases).all():
        raise ValueError(
            f"X has shape {cases.shape} and y has shape {outcomes.shape}; "
            "give a finite matrix X, and a y for each of its rows"
        )
    if not np.isin(outcomes, (0, 1)).all():
        raise checks.refusal("y", outcomes, "give only 0 and 1")
    params = {"X": cases, "y": outcomes, "prior": checks.real("prior", prior, above=0)}
    return Potential(
        _gradient, _hessian, _energy, dim=cases.shape[1], params=params, name="logistic-regression"
    )
