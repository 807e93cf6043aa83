"""LU factorisation of a symmetric matrix in its form L D Lᵀ, in whichever layout it has.

A call in a kernel goes to banded_lu.py or to sparse_lu.py, by the type of the matrix. `solver` is
the job's. The matrices are positive definite at every solution that we accept, so there is no
pivoting.
"""

from collections.abc import Callable
from typing import Any

from ...compiler.simd.compiler import chosen
from ...compiler.simd.views import View
from . import banded_lu, sparse_lu


def _by_layout(name: str) -> Callable[..., Any]:
    def choose(*arguments: Any) -> Any:
        matrix = next(argument for argument in arguments if isinstance(argument, View))
        return getattr(sparse_lu if matrix.band is None else banded_lu, name)

    return chosen(choose)


# (solver, A, shift, t, like) factors shift I + tA in place, and gives its least pivot and trace.
# `like` is any vector of that dim. The least pivot is NaN if the diagonal is not finite. A pivot
# that is not positive is replaced by one that is, which keeps Newton going downhill.
factor = _by_layout("factor")
# (solver, A, v) overwrites v with A⁻¹v, for a factored A.
substitute = _by_layout("substitute")
# (solver, A, v) overwrites v with L⁻ᵀv, where LLᵀ is the Cholesky factorisation of a factored A.
whiten = _by_layout("whiten")
# (A) gives the first entry of the diagonal.
corner = _by_layout("corner")
# (source, mask, target) copies the factors in the lanes of the mask, and leaves all else.
copy_factors = _by_layout("copy_factors")
