"""Small test potentials from the literature."""

from __future__ import annotations

import numpy as np
from numba import njit
from numpy.typing import ArrayLike

from fastpost.model.potential import Potential
from fastpost.support import checks

Array = np.ndarray


@njit
def _harmonic_gradient(x: Array, A: Array, out: Array) -> None:
    for i in range(len(x)):
        for j in range(len(x)):
            out[i] += A[i, j] * x[j]


@njit
def _harmonic_hessian(x: Array, A: Array, out: Array) -> None:
    for i in range(len(x)):
        for j in range(len(x)):
            out[i, j] = A[i, j]


@njit
def _harmonic_energy(x: Array, A: Array) -> float:
    total = 0.0
    for i in range(len(x)):
        for j in range(len(x)):
            total += x[i] * A[i, j] * x[j]
    return total / 2


def harmonic(A: ArrayLike = 1.0) -> Potential:
    """V = xᵀAx/2: the process of Uhlenbeck and Ornstein (1930), with covariance kT A⁻¹.

    Args:
        A: A symmetric positive definite matrix, or its diagonal, or a number.
    """
    matrix = checks.real_array("A", A)
    matrix = np.diag(matrix.ravel()) if matrix.ndim < 2 else matrix
    square = (
        matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1] > 0 and np.isfinite(matrix).all()
    )
    symmetric = square and abs(matrix - matrix.T).max() <= 1e-10 * abs(matrix).max()
    if not symmetric or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise checks.refusal("A", matrix, "give a symmetric positive definite matrix")
    functions = _harmonic_gradient, _harmonic_hessian, _harmonic_energy
    params = {"A": (matrix + matrix.T) / 2}
    return Potential(*functions, dim=len(matrix), params=params, name="harmonic")


def double_well(barrier: float = 1.0, tilt: float = 0.0) -> Potential:
    """V = barrier (x² − 1)² + tilt x, the usual model of Kramers's (1940) barrier crossing.

    Args:
        barrier: The height of the barrier between the wells at ±1, without the tilt.
        tilt: A positive tilt lowers the left well.
    """
    params = {"barrier": barrier, "tilt": tilt}
    return Potential.from_energy("barrier*(x^2 - 1)^2 + tilt*x", params=params, name="double-well")


_MULLER_BROWN = (
    # A, a, b, c, p, q
    (-200.0, -1.0, 0.0, -10.0, 1.0, 0.0),
    (-100.0, -1.0, 0.0, -10.0, 0.0, 0.5),
    (-170.0, -6.5, 11.0, -6.5, -0.5, 1.5),
    (15.0, 0.7, 0.6, 0.7, -1.0, 1.0),
)


def _muller_brown_energy(x: Array) -> float:
    total = 0.0
    for A, a, b, c, p, q in _MULLER_BROWN:
        u, v = x[0] - p, x[1] - q
        total += A * np.exp(a * u**2 + b * u * v + c * v**2)
    return total


def muller_brown() -> Potential:
    """V = Σ A exp[a(x−p)² + b(x−p)(y−q) + c(y−q)²], of Müller and Brown (1979).

    Its three wells are about 100 deep, so trajectories cross between them only at kT of 10 or more.
    """
    return Potential.from_energy(_muller_brown_energy, name="muller-brown")


def prinz() -> Potential:
    """V = 4[x⁸ + 0.8 e^(−80x²) + 0.2 e^(−80(x−½)²) + 0.5 e^(−40(x+½)²)], of Prinz et al. (2011)."""
    bumps = "0.8*exp(-80*x^2) + 0.2*exp(-80*(x - 0.5)^2) + 0.5*exp(-40*(x + 0.5)^2)"
    return Potential.from_energy(f"4*(x^8 + {bumps})", name="prinz")


def _rosenbrock_energy(x: Array, a: float, b: float) -> float:
    return np.sum((a - x[:-1]) ** 2 + b * (x[1:] - x[:-1] ** 2) ** 2)


def rosenbrock(a: float = 1.0, b: float = 100.0, dim: int = 2) -> Potential:
    """V = Σ (a − x_i)² + b(x_{i+1} − x_i²)², the curved valley of Rosenbrock (1960).

    Args:
        a: In two dimensions the minimum is at (a, a²).
        b: The stiffness of the valley's walls.
        dim: The number of coordinates, from 2 to 1,000.
    """
    return Potential.from_energy(
        _rosenbrock_energy,
        dim=checks.whole("dim", dim, 2, 1000),
        params={"a": a, "b": b},
        name="rosenbrock",
    )
