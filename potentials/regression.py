"""Bayesian posteriors. At kT = 1 the Gibbs density is the posterior itself."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastpost.model.potential import Potential, known_functions
from fastpost.support import checks

Array = np.ndarray


def _energy(x: Array, X: Array, y: Array, prior: float) -> Any:
    score = X @ x
    return np.sum(np.logaddexp(0.0, score) - y * score) + np.sum((x / prior) ** 2) / 2


def _hessian(x: Array, X: Array, prior: float) -> Any:
    """It takes half the work of the derived one."""
    variance = (1 - np.tanh(X @ x / 2) ** 2) / 4
    return (X.T * variance) @ X + np.eye(len(x)) / prior**2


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
    V = Potential.from_energy(_energy, dim=cases.shape[1], params=params)
    derived: Any = known_functions(V)
    return Potential(
        **derived, hessian=_hessian, dim=V.dim, params=V.params, name="logistic-regression"
    )
