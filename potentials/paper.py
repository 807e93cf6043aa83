"""The four test problems of Vilmart (2014, section 5), with derivatives written by hand."""

from __future__ import annotations

import math

import numpy as np
from numba import njit

from fastpost.model.potential import Potential

Array = np.ndarray


@njit
def _quadratic_energy(x: Array, eps: float) -> float:
    return x[0] ** 2 / 2 + x[1] ** 2 / (2 * eps) + x[0] * x[1] / 4


@njit
def _quadratic_gradient(x: Array, eps: float, out: Array) -> None:
    out[0] = x[0] + x[1] / 4
    out[1] = x[1] / eps + x[0] / 4


@njit
def _quadratic_hessian(x: Array, eps: float, out: Array) -> None:
    out[0, 0] = 1.0
    out[0, 1] = out[1, 0] = 0.25
    out[1, 1] = 1 / eps


def coupled_quadratic(eps: float = 1.0) -> Potential:
    """V = x₁²/2 + x₂²/(2ε) + x₁x₂/4, the linear problem. It is stiff for small ε.

    Args:
        eps: The ε of the formula.
    """
    functions = _quadratic_gradient, _quadratic_hessian, _quadratic_energy
    return Potential(*functions, dim=2, params={"eps": eps}, name="coupled-quadratic")


@njit
def _well_energy(x: Array) -> float:
    u = x[1] + x[0] ** 2
    return (1 - x[0] ** 2) ** 2 + x[1] ** 4 - x[0] + x[0] * math.cos(x[1]) + u**2


@njit
def _well_gradient(x: Array, out: Array) -> None:
    u = x[1] + x[0] ** 2
    out[0] = -4 * x[0] * (1 - x[0] ** 2) - 1 + 4 * x[0] * u + math.cos(x[1])
    out[1] = 4 * x[1] ** 3 + 2 * u - x[0] * math.sin(x[1])


@njit
def _well_hessian(x: Array, out: Array) -> None:
    u = x[1] + x[0] ** 2
    out[0, 0] = -4 + 20 * x[0] ** 2 + 4 * u
    out[0, 1] = out[1, 0] = 4 * x[0] - math.sin(x[1])
    out[1, 1] = 12 * x[1] ** 2 + 2 - x[0] * math.cos(x[1])


def curved_well() -> Potential:
    """V = (1−x₁²)² + x₂⁴ − x₁ + x₁ cos x₂ + (x₂+x₁²)², two wells that are not stiff."""
    return Potential(_well_gradient, _well_hessian, _well_energy, dim=2, name="curved-well")


@njit
def _valley_energy(x: Array, K: float) -> float:
    soft = (1 - x[0] ** 2) ** 2 + x[1] ** 4 - x[0] + x[2] * math.cos(x[1])
    return soft + K * (x[1] + x[0] ** 2) ** 2 + 1e6 * (x[0] - x[2]) ** 2 / 2


@njit
def _valley_gradient(x: Array, K: float, out: Array) -> None:
    u, w = x[1] + x[0] ** 2, 1e6 * (x[0] - x[2])
    out[0] = -4 * x[0] * (1 - x[0] ** 2) - 1 + 4 * K * x[0] * u + w
    out[1] = 4 * x[1] ** 3 + 2 * K * u - x[2] * math.sin(x[1])
    out[2] = math.cos(x[1]) - w


@njit
def _valley_hessian(x: Array, K: float, out: Array) -> None:
    u = x[1] + x[0] ** 2
    out[0, 0] = -4 + (12 + 8 * K) * x[0] ** 2 + 4 * K * u + 1e6
    out[0, 1] = out[1, 0] = 4 * K * x[0]
    out[0, 2] = out[2, 0] = -1e6
    out[1, 1] = 12 * x[1] ** 2 + 2 * K - x[2] * math.cos(x[1])
    out[1, 2] = out[2, 1] = -math.sin(x[1])
    out[2, 2] = 1e6


def stiff_valley(K: float = 100.0) -> Potential:
    """V = (1−x₁²)² + x₂⁴ − x₁ + x₃ cos x₂ + K(x₂+x₁²)² + 10⁶(x₁−x₃)²/2, a narrow, curved valley.

    Args:
        K: The stiffness of the curved valley.
    """
    functions = _valley_gradient, _valley_hessian, _valley_energy
    return Potential(*functions, dim=3, params={"K": K}, name="stiff-valley")


@njit
def radius(x: Array) -> float:
    total = 0.0
    for i in range(len(x)):
        total += x[i] ** 2
    return math.sqrt(total)


@njit
def _spring_energy(x: Array) -> float:
    return 25 * (1 - radius(x)) ** 4


@njit
def _spring_gradient(x: Array, out: Array) -> None:
    r = radius(x)
    tension = 100 * (r - 1) ** 3 / r
    for i in range(len(x)):
        out[i] = tension * x[i]


@njit
def _spring_hessian(x: Array, out: Array) -> None:
    r = radius(x)
    tension = 100 * (r - 1) ** 3 / r
    radial = (300 * (r - 1) ** 2 - tension) / r**2
    for i in range(len(x)):
        for j in range(len(x)):
            out[i, j] = radial * x[i] * x[j]
        out[i, i] += tension


def spring(dim: int = 10) -> Potential:
    """V = 25(1−|x|)⁴, whose density lies near the unit sphere.

    Args:
        dim: The number of coordinates.
    """
    return Potential(_spring_gradient, _spring_hessian, _spring_energy, dim=dim, name="spring")
