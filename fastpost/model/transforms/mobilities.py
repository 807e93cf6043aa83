"""Makes a mobility of what a user gave, or of what a checkpoint holds."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...compiler.arrays.array import is_sparse
from ...support import checks
from ...support.blas import one_thread
from .inverse import InverseMobility
from .low_rank import LowRankMobility
from .mobility import ASYMMETRY, ArrayMobility, Mobility
from .operator import Operator, mobility_of

_MAX_DENSE = 2**15  # A sparse matrix of more rows is not made dense.


def stored_mobility(arrays: Mapping[str, np.ndarray]) -> Mobility:
    """The one that has these `arrays`."""
    if "precision" in arrays:
        return InverseMobility.restored(**arrays)
    if "directions" in arrays:
        return LowRankMobility(**arrays)
    return ArrayMobility(arrays["factor"], arrays["matrix"])


def as_given(given: Any) -> Any:
    """A checked `mobility`, as a tuning hands it back: a number, an array or an operator."""
    if given is None or isinstance(given, Operator):
        return given
    M = np.array(given.toarray() if hasattr(given, "toarray") else given, float)
    return M if M.ndim else float(M)


def check_mobility(given: Any, dim: int) -> Mobility | None:
    """What the user gave as `mobility`, or None if it changes nothing."""
    if given is None:
        return None
    wanted = f"a positive number, {dim} of them, or a positive definite {dim} × {dim} matrix"
    if isinstance(given, Operator):
        if given.shape != (dim, dim):
            raise ValueError(f"mobility has shape {given.shape}; with dim={dim} give {wanted}")
        return mobility_of(given)
    if is_sparse(given) and dim > _MAX_DENSE:
        raise ValueError(
            f"a sparse mobility is made dense, which is too large with dim={dim:,}. If this matrix "
            "is like the Hessian, give fp.Inverse of it; if it is diagonal, give its .diagonal()"
        )
    if isinstance(given, bool | np.bool_):
        raise checks.refusal("mobility", given, f"give {wanted}", TypeError)
    M = checks.real_array("mobility", given.toarray() if hasattr(given, "toarray") else given)
    if M.shape not in ((), (dim,), (dim, dim)):
        raise ValueError(f"mobility has shape {M.shape}; with dim={dim} give {wanted}")
    diagonal = M.diagonal() if M.ndim == 2 else M + np.zeros(dim)
    if not np.isfinite(M).all():
        raise ValueError(f"mobility={checks.shown(M)} is not finite; give {wanted}")
    if not (diagonal > 0).all():
        raise ValueError(f"mobility={checks.shown(M)} is not positive definite; give {wanted}")
    if M.ndim < 2 or np.count_nonzero(M) == dim:
        return None if (diagonal == 1).all() else ArrayMobility(np.sqrt(diagonal), diagonal)
    scales = np.sqrt(diagonal)
    unit = M / scales / scales[:, None]
    if (asymmetry := abs(unit - unit.T)).max() > ASYMMETRY:
        i, j = map(int, np.unravel_index(asymmetry.argmax(), M.shape))
        raise ValueError(
            f"mobility is not symmetric: entry [{i}, {j}] is {M[i, j]:.9g}, and [{j}, {i}] is "
            f"{M[j, i]:.9g}. Give the matrix itself, such as a covariance, and not its factor"
        )
    try:
        return ArrayMobility(scales[:, None] * _cholesky((unit + unit.T) / 2), M)
    except np.linalg.LinAlgError:
        raise ValueError(
            "mobility is not positive definite: scaled to a diagonal of ones, its least eigenvalue "
            f"is {np.linalg.eigvalsh(unit)[0]:.3g}. Add to its diagonal, or give that alone"
        ) from None


def _cholesky(M: np.ndarray) -> np.ndarray:
    with one_thread():
        return np.linalg.cholesky(M)
