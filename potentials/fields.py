"""Discretised fields."""

from __future__ import annotations

from typing import Any

import numpy as np

from fastpost.model.potential import Potential, known_functions
from fastpost.support import checks

Array = np.ndarray


def _energy(x: Array, kappa: float, dx: float) -> Any:
    slopes = x[0] ** 2 + x[-1] ** 2 + np.sum(np.diff(x) ** 2)
    return kappa * slopes / (2 * dx) + dx * np.sum((x**2 - 1) ** 2) / 4


def allen_cahn(points: int = 100, kappa: float = 1.0, dx: float = 0.1) -> Potential:
    """V = Σ dx [kappa ((x_{i+1} − x_i)/dx)²/2 + (x_i² − 1)²/4], with x = 0 beyond both ends.

    This is the energy of Allen and Cahn (1979) on a line. Its Hessian is tridiagonal.

    Args:
        points: The number of grid points, which is `dim`.
        kappa: The weight of the field's slope.
        dx: The distance between grid points.
    """
    points, params = checks.whole("points", points, 1, 2**20), {"kappa": kappa, "dx": dx}
    derived: Any = known_functions(Potential.from_energy(_energy, dim=points, params=params))
    return Potential(**derived, dim=points, params=params, bandwidth=1, name="allen-cahn")
