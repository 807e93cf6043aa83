"""A mobility M = LLᵀ, as a problem in the coordinates z = L⁻¹u.

Plain Brownian dynamics in z, on the energy V(Lz), is du = −M∇V dt + σL dW. The gradient in z is
Lᵀ∇V, and the Hessian is LᵀHL. A diagonal L keeps the Hessian's layout, and any other fills it.
"""

from __future__ import annotations

import functools
import hashlib
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ...compiler.simd.layouts import Banded
from ...compiler.tracing.function import Function
from ...compiler.tracing.moved import in_layout
from ...compiler.tracing.parameters import NO_PARAMETERS, Parameters
from ...compiler.tracing.pipeline import Pipeline
from ..potential import Potential, function_of, hessian_layout
from .products import Congruence, Product, times

ASYMMETRY = 1e-8  # In units of √(M_ii M_jj). An inverse that NumPy computed may have so much.
_MAX_FILLED = 2048  # Up to so many coordinates, an operator is made a dense matrix for a Hessian.


class Mobility(ABC):
    """The change of coordinates u = Lz. Its methods take points along their last axis.

    Attributes:
        given: M, as users see it.
        function: z ↦ Lz, for kernels.
        transposed: g ↦ Lᵀg, for kernels.
        is_diagonal: Whether it moves each coordinate by itself.
        is_array: Whether `given` is an array, and not an `Operator`.
    """

    dim: int
    given: Any
    function: Function
    transposed: Function
    is_diagonal = is_array = False

    @property
    @abstractmethod
    def arrays(self) -> dict[str, np.ndarray]:
        """All that determines it, as a checkpoint stores it."""

    @property
    @abstractmethod
    def variances(self) -> np.ndarray:
        """The diagonal of M."""

    @property
    @abstractmethod
    def finest(self) -> float:
        """About the least distance that a unit of any coordinate of z stands for."""

    @property
    @abstractmethod
    def extremes(self) -> tuple[float, float]:
        """About the least and the greatest eigenvalue of M."""

    @property
    @abstractmethod
    def log_volume(self) -> float:
        """log det L."""

    @abstractmethod
    def to_free(self, u: np.ndarray) -> np.ndarray:
        """L⁻¹u. Like `to_user`, it rounds each point alike, however many come with it."""

    def to_user(self, z: np.ndarray) -> np.ndarray:
        return self.function.values(NO_PARAMETERS, z.reshape(-1, self.dim)).reshape(z.shape)

    def to_slopes(self, g: np.ndarray) -> np.ndarray:
        """Lᵀg, which is a gradient in z."""
        return self.transposed.values(NO_PARAMETERS, g.reshape(-1, self.dim)).reshape(g.shape)

    def of_window(self, values: np.ndarray, slopes: bool = False) -> np.ndarray:
        """`to_user` or `to_slopes` of many points, which may round by how many there are."""
        return self.to_slopes(values) if slopes else self.to_user(values)

    @functools.cached_property
    def digest(self) -> str:
        return hashlib.sha256(b"".join(a.tobytes() for a in self.arrays.values())).hexdigest()

    def matrix_factor(self) -> np.ndarray:
        """L, as a dense matrix."""
        return self.to_user(np.eye(self.dim)).T

    def transformed(self, V: Potential, role: str, params: Parameters) -> Function:
        """The function with this role, in z."""
        dim, own, last = self.dim, function_of(V, role), []
        if role == "gradient":
            last = [self.transposed]
        elif role == "hessian" and self.is_diagonal:
            (i, j, position), L = hessian_layout(V).entries, self.to_user(np.ones(dim))
            weights = np.zeros(own.size)
            weights[position] = L[i] * L[j]
            last = [Product(weights)]
        elif role == "hessian":
            if dim > _MAX_FILLED and not self.is_array:
                raise ValueError(
                    f"this mobility makes the Hessian dense, which with dim={dim:,} is too large "
                    "for an implicit method; use an explicit one, or give it a diagonal mobility"
                )
            own, last = in_layout(own, Banded.dense(dim)), [Congruence(self.matrix_factor().T)]
        return Pipeline(own, dim, [(self.function, 0), (own, dim), *((f, 2 * dim) for f in last)])


class ArrayMobility(Mobility):
    """`factor` is a lower triangular L, and `given` is M. A vector stands for a diagonal."""

    is_array = True

    def __init__(self, factor: np.ndarray, given: np.ndarray) -> None:
        self.factor, self.given, self.dim = factor, given, len(factor)
        self.function, self.is_diagonal = Product(factor), factor.ndim == 1
        self.transposed = Product(np.ascontiguousarray(factor.T))
        self._diagonal = factor if self.is_diagonal else factor.diagonal()

    @classmethod
    def of_factor(cls, factor: np.ndarray) -> ArrayMobility:
        return cls(factor, factor @ factor.T if factor.ndim == 2 else factor * factor)

    @classmethod
    def of_root(cls, root: np.ndarray) -> ArrayMobility:
        """M = RRᵀ, for a square R that need not be triangular."""
        upper = np.asarray(np.linalg.qr(root.T, "r"))
        return cls.of_factor(np.ascontiguousarray(upper.T * np.sign(upper.diagonal())))

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        return {"matrix": self.given, "factor": self.factor}

    @property
    def variances(self) -> np.ndarray:
        return self.given if self.is_diagonal else self.given.diagonal()

    @property
    def finest(self) -> float:
        return float(self._diagonal.min())

    @property
    def log_volume(self) -> float:
        return float(np.log(self._diagonal).sum())

    @functools.cached_property
    def extremes(self) -> tuple[float, float]:  # type: ignore[override]
        """Rounding would hide the least in M itself."""
        if self.is_diagonal:
            return float(self.given.min()), float(self.given.max())
        inverse = self.to_free(np.eye(self.dim))
        return float(np.linalg.norm(inverse, 2) ** -2), float(np.linalg.norm(self.factor, 2) ** 2)

    def matrix_factor(self) -> np.ndarray:
        return np.diag(self.factor) if self.is_diagonal else self.factor

    def to_user(self, z: np.ndarray) -> np.ndarray:
        return times(self.factor, z)

    def to_free(self, u: np.ndarray) -> np.ndarray:
        z = u / self._diagonal
        for i in range(1, 0 if self.is_diagonal else self.dim):
            z[..., i] -= times(self.factor[i : i + 1, :i], z[..., :i])[..., 0] / self._diagonal[i]
        return z

    def of_window(self, values: np.ndarray, slopes: bool = False) -> np.ndarray:
        if self.is_diagonal:
            return values * self.factor
        return values @ (self.factor if slopes else self.factor.T)
