"""Checks the sparse matrices that users give."""

from typing import Any

import numpy as np

from ..compiler.arrays.array import is_sparse
from ..compiler.simd.layouts import Sparse
from ..support import checks


def square_matrix(name: str, given: Any) -> Any:
    """A copy as a `csr_array` of floats. It may be given as a dense array too."""
    from scipy.sparse import csr_array

    remedy = "give a square scipy.sparse matrix of real numbers"
    if is_sparse(given) and given.dtype.kind not in "biuf":
        raise TypeError(f"{name} holds {given.dtype} values; {remedy}")
    if not is_sparse(given):
        try:
            given = checks.real_array(name, given)
        except TypeError:
            raise checks.refusal(name, given, remedy, TypeError) from None
    if len(given.shape) != 2 or given.shape[0] != given.shape[1] or not given.shape[0]:
        raise ValueError(f"{name} has shape {given.shape}; {remedy}")
    matrix = csr_array(given, dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    return matrix


def check_sparsity(given: Any, dim: int) -> Sparse | None:
    """What the user gave as `sparsity`. An entry that is stored counts, even if it is 0."""
    if given is None:
        return None
    if (pattern := square_matrix("sparsity", given)).shape[0] != dim:
        raise ValueError(f"sparsity has shape {pattern.shape}; with dim={dim} give ({dim}, {dim})")
    return Sparse(pattern)
