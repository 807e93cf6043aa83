"""The rates of a drift: the eigenvalues of its Jacobian, which may be complex.

They come from differences over `lengths`, one for each coordinate, so that a kink counts for as
much as a step feels of it.
"""

import numpy as np

from ...compiler.tracing.function import generic_point
from ..potential import Potential
from .dynamics import drift_at, variances_at

DENSE = 32  # Up to this many coordinates, all the eigenvalues are found.
_POWER_STEPS = 12


def step_lengths(V: Potential, x: np.ndarray, h: float, sigma: float) -> np.ndarray:
    """How far a step moves each coordinate, at a usual one of these points."""
    noise = sigma * np.sqrt(h * np.median(np.nan_to_num(variances_at(V, x)), axis=0))
    return noise + h * np.median(abs(np.nan_to_num(drift_at(V, x))), axis=0)


def _usable(x: np.ndarray, lengths: np.ndarray | float) -> np.ndarray:
    return lengths + 1e-8 * abs(x).max(axis=0) + 1e-150


def jacobians(V: Potential, x: np.ndarray, lengths: np.ndarray | float) -> np.ndarray:
    """At rows of points, in units of the lengths. An entry that is not finite counts as 0."""
    lengths = _usable(x, lengths)
    ahead, behind = drift_at(
        V, x[:, None] + np.diag(lengths) * np.array([1, -1]).reshape(2, 1, 1, 1)
    )
    changes = (ahead - behind).swapaxes(1, 2) / (2 * lengths[:, None])
    return np.where(np.isfinite(changes), changes, 0.0)


def _by_power_method(V: Potential, x: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """A complex pair makes the growth alternate, so this takes its geometric mean."""
    v, f, growths = np.sin(1e3 * generic_point(V.dim) ** 2) + 0 * x, drift_at(V, x), []
    for _ in range(_POWER_STEPS + 1):
        growths.append(np.sqrt((v * v).mean(axis=1, keepdims=True)))
        v = np.nan_to_num(
            (drift_at(V, x + lengths * v / growths[-1]) - f) / lengths, posinf=0, neginf=0
        )
    return np.exp(np.log(growths[-_POWER_STEPS // 2 :]).mean(axis=0))


def rates(V: Potential, x: np.ndarray, lengths: np.ndarray | float) -> np.ndarray:
    """The moduli, in a row for each point. With many coordinates, a row has only the greatest."""
    with np.errstate(all="ignore"):
        if V.dim > DENSE:
            return _by_power_method(V, x, _usable(x, lengths))
        return abs(np.linalg.eigvals(jacobians(V, x, lengths)))
