"""Discretised fields."""

from __future__ import annotations

import numpy as np
from numba import njit

from fastpost.model.potential import Potential
from fastpost.support import checks

Array = np.ndarray


@njit
def _gradient(x: Array, kappa: float, dx: float, out: Array) -> None:
    n, coupling = len(x), kappa / dx
    for i in range(n):
        left = x[i - 1] if i > 0 else 0.0
        right = x[i + 1] if i < n - 1 else 0.0
        out[i] = coupling * (2 * x[i] - left - right) + dx * (x[i] ** 3 - x[i])


@njit
def _hessian(x: Array, kappa: float, dx: float, out: Array) -> None:
    coupling = kappa / dx
    for i in range(len(x)):
        out[i, i] = 2 * coupling + dx * (3 * x[i] ** 2 - 1)
        if i > 0:
            out[i, i - 1] = out[i - 1, i] = -coupling


@njit
def _energy(x: Array, kappa: float, dx: float) -> float:
    slopes, wells = x[0] ** 2 + x[-1] ** 2, 0.0
    for i in range(len(x)):
        wells += (x[i] ** 2 - 1) ** 2 / 4
        if i > 0:
            slopes += (x[i] - x[i - 1]) ** 2
    return kappa * slopes / (2 * dx) + dx * wells


def allen_cahn(points: int = 100, kappa: float = 1.0, dx: float = 0.1) -> Potential:
    """V = Σ dx [kappa ((x_{i+1} − x_i)/dx)²/2 + (x_i² − 1)²/4], with x = 0 beyond both ends.

    This is the energy of Allen and Cahn (1979) on a line. Its Hessian is tridiagonal.

    Args:
        points: The number of grid points, which is `dim`.
        kappa: The weight of the field's slope.
        dx: The distance between grid points.
    """
    return Potential(
        _gradient,
        _hessian,
        _energy,
        dim=checks.whole("points", points, 1, 2**20),
        params={"kappa": kappa, "dx": dx},
        bandwidth=1,
        name="allen-cahn",
    )
