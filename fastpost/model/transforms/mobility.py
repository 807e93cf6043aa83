"""A mobility M = LLᵀ, as a problem in the coordinates z = L⁻¹u.

Plain Brownian dynamics in z, on the energy V(Lz), is du = −M∇V dt + σL dW. The gradient in z is
Lᵀ∇V, and the Hessian is LᵀHL. A diagonal L keeps the Hessian's band.
"""

from __future__ import annotations

import functools
import hashlib
from typing import Any

import numpy as np

from ...compiler.simd.compiler import kernel
from ...compiler.simd.fill import clear
from ...compiler.simd.memory import integers_at
from ...compiler.simd.records import Table
from ...compiler.simd.scratch import keep, scratch
from ...compiler.simd.views import address_of, size_of, view_at
from ...compiler.tracing.function import Function, Lanes, Routine, band_entries
from ...compiler.tracing.own import Own
from ...compiler.tracing.parameters import Parameters
from ...compiler.tracing.pipeline import Pipeline
from ...support import checks
from ...support.blas import one_thread
from ..potential import Potential, function_of
from .matrix import group_size, multiplier, packed

_ASYMMETRY = 1e-8  # In units of √(M_ii M_jj). An inverse that NumPy computed may have so much.


def check_mobility(given: Any, dim: int) -> Mobility | None:
    """What the user gave as `mobility`, or None if it changes nothing."""
    if given is None:
        return None
    wanted = f"a positive number, {dim} of them, or a positive definite {dim} × {dim} matrix"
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
        return None if (diagonal == 1).all() else Mobility(np.sqrt(diagonal), diagonal)
    scales = np.sqrt(diagonal)
    unit = M / scales / scales[:, None]
    if (asymmetry := abs(unit - unit.T)).max() > _ASYMMETRY:
        i, j = map(int, np.unravel_index(asymmetry.argmax(), M.shape))
        raise ValueError(
            f"mobility is not symmetric: entry [{i}, {j}] is {M[i, j]:.9g}, and [{j}, {i}] is "
            f"{M[j, i]:.9g}. Give the matrix itself, such as a covariance, and not its factor"
        )
    try:
        return Mobility(scales[:, None] * _cholesky((unit + unit.T) / 2), M)
    except np.linalg.LinAlgError:
        raise ValueError(
            "mobility is not positive definite: scaled to a diagonal of ones, its least eigenvalue "
            f"is {np.linalg.eigvalsh(unit)[0]:.3g}. Add to its diagonal, or give that alone"
        ) from None


def _cholesky(M: np.ndarray) -> np.ndarray:
    with one_thread():
        return np.linalg.cholesky(M)


def _times(L: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Without BLAS, which would round a point differently by how many come with it."""
    return L * x if L.ndim == 1 else np.einsum("ij,...j->...i", L, np.ascontiguousarray(x))


class _Product(Function):
    """Ax, where a vector A stands for a diagonal matrix."""

    def __init__(self, A: np.ndarray) -> None:
        super().__init__("observable", "the mobility", len(A), (len(A),))
        self.A = A

    def sources(self) -> list[Any]:
        return []

    def work(self, params: Parameters) -> float:
        return self.A.size / 4 + 2 * self.dim

    def values(self, params: Parameters, points: np.ndarray) -> np.ndarray:
        return _times(self.A, points)

    def pullback(self, params: Parameters) -> Function:
        back = _Product(np.ascontiguousarray(self.A.T))
        return Pipeline(back, 2 * self.dim, [(back, self.dim)])

    def key(self, params: Parameters, lanes: Lanes) -> str:
        return f"product {self.dim} {self.out_shape}"

    def table(self, params: Parameters, lanes: Lanes) -> Table:
        return packed(self.A, group_size(len(self.A)))

    def routine(self, params: Parameters, lanes: Lanes) -> Routine:
        multiply = multiplier(lanes.width, group_size(self.dim))
        return Routine(
            kernel(lambda x, table, rows, out: multiply(table, address_of(x), address_of(out), 1))
        )


@functools.lru_cache(maxsize=16)
def _in_band(dim: int, band: int) -> Own:
    """From a dense matrix to the entries that are stored of a banded one."""

    def stored(dense: Any) -> Any:
        i, j, position = band_entries(dim, band)
        found = np.zeros_like(dense, shape=size_of(dim, band))
        found[position] = dense[i * dim + j]
        return found

    return Own(stored)


class _Congruence(_Product):
    """AHAᵀ as a dense matrix, from the stored entries of a Hessian H."""

    def __init__(self, A: np.ndarray, band: int) -> None:
        super().__init__(A)
        self.dim, self.shape, self.band = size_of(len(A), band), A.shape, len(A) - 1
        i, j, self.stored = band_entries(len(A), band)
        self.places, self.given_band = i * len(A) + j, band

    @property
    def out_shape(self) -> tuple[int, int | None]:
        return len(self.A), self.band

    def work(self, params: Parameters) -> float:
        return len(self.A) ** 3 / 2

    def values(self, params: Parameters, points: np.ndarray) -> np.ndarray:
        H = np.zeros((len(points), self.A.size))
        H[:, self.places] = points[:, self.stored]
        return (self.A @ H.reshape(-1, *self.shape) @ self.A.T).reshape(H.shape)

    def pullback(self, params: Parameters) -> Function:
        back, given = _Congruence(self.A.T, len(self.A) - 1), self.dim + self.size
        last = _in_band(len(self.A), self.given_band).of(back.size, params, self.label)
        return Pipeline(last, given, [(back, self.dim), (last, given)])

    def key(self, params: Parameters, lanes: Lanes) -> str:
        return f"congruence {self.dim} {self.shape} {len(self.places)}"

    def table(self, params: Parameters, lanes: Lanes) -> Table:
        return Table([super().table(params, lanes), self.stored, self.places])

    def routine(self, params: Parameters, lanes: Lanes) -> Routine:
        dim, count, width = len(self.A), len(self.places), lanes.width
        multiply, lane_at = multiplier(width, group_size(dim)), view_at(width, 1)
        new_matrix, lane = scratch(width, dim * dim), 8 * width

        @kernel
        def congruence(x: Any, table: int, rows: int, out: Any) -> None:
            words, half = integers_at(table), new_matrix()
            A, stored, places = words[0], integers_at(words[1]), integers_at(words[2])
            whole = address_of(out)
            clear(out)
            for k in range(count):
                lane_at(whole, places[k])[0] = x[stored[k]]
            for source, target in ((whole, address_of(half)), (address_of(half), whole)):
                for i in range(dim):  # Each row times A becomes a column.
                    multiply(A, source + lane * dim * i, target + lane * i, dim)
            keep(half)

        return Routine(congruence)


class Mobility:
    """The change of coordinates u = Lz.

    `factor` is L, which is lower triangular, and `given` is M. A vector stands for a diagonal.
    """

    def __init__(self, factor: np.ndarray, given: np.ndarray) -> None:
        self.factor, self.given, self.dim = factor, given, len(factor)
        self.function: Function = _Product(factor)  # `to_user`, for kernels.

    @property
    def dense(self) -> bool:
        return self.factor.ndim == 2

    @property
    def diagonal(self) -> np.ndarray:
        return self.factor.diagonal() if self.dense else self.factor

    @functools.cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.given.tobytes()).hexdigest()

    @functools.cached_property
    def extremes(self) -> tuple[float, float]:
        """The least and the greatest eigenvalue of M. Rounding would hide the least in M itself."""
        if not self.dense:
            return float(self.given.min()), float(self.given.max())
        inverse = self.to_free(np.eye(self.dim))
        return float(np.linalg.norm(inverse, 2) ** -2), float(np.linalg.norm(self.factor, 2) ** 2)

    def matrix_factor(self) -> np.ndarray:
        return self.factor if self.dense else np.diag(self.factor)

    def to_user(self, z: np.ndarray) -> np.ndarray:
        return _times(self.factor, z)

    def to_free(self, u: np.ndarray) -> np.ndarray:
        """By substitution, which treats each point alike."""
        z = u / self.diagonal
        for i in range(1, self.dim if self.dense else 0):
            z[..., i] -= _times(self.factor[i : i + 1, :i], z[..., :i])[..., 0] / self.diagonal[i]
        return z

    def transformed(self, V: Potential, role: str, params: Parameters) -> Function:
        """The function with this role, in z."""
        dim, own, L = self.dim, function_of(V, role), self.factor
        steps = [(self.function, 0), (own, dim)]
        if role == "gradient":
            steps.append((_Product(np.ascontiguousarray(L.T)), 2 * dim))
        elif role == "hessian" and self.dense:
            steps.append((_Congruence(L.T, own.band or 0), 2 * dim))
        elif role == "hessian":
            i, j, position = band_entries(dim, own.band or 0)
            weights = np.zeros(own.size)
            weights[position] = L[i] * L[j]
            steps.append((_Product(weights), 2 * dim))
        return Pipeline(own, dim, steps)
