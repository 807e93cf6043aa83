"""Discretised fields."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastpost.model.derivatives import MAX_DIM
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


def phi4(shape: Sequence[int] = (32, 32), mass2: float = -1.0, coupling: float = 1.0) -> Potential:
    """V = Σ (x_i − x_j)²/2 over links + Σ (mass2 x_i²/2 + coupling x_i⁴/4), on a periodic grid.

    This is the φ⁴ field of Ginzburg and Landau. With `coupling=0` it is the free field, which
    needs a `mass2` above 0. `x.reshape(shape)` is the field, and its Hessian is sparse.

    Args:
        shape: The number of sites along each axis, of which there are one to four.
        mass2: The squared mass. The field orders if this is far enough below 0.
        coupling: The weight of the quartic term.
    """
    if np.ndim(shape) != 1 or not 1 <= len(shape) <= 4:
        raise checks.refusal("shape", shape, "give one to four sides, such as (32, 32)")
    sides = tuple(checks.whole("shape", side, 2, MAX_DIM) for side in shape)
    if (sites := math.prod(sides)) > MAX_DIM:
        raise ValueError(f"shape={sides} has {sites:,} sites, over the limit of {MAX_DIM:,}")

    def energy(x: Array, mass2: float, coupling: float) -> Any:
        field = x.reshape(sides)
        links = sum(np.sum((np.roll(field, 1, axis) - field) ** 2) for axis in range(len(sides)))
        return links / 2 + np.sum(mass2 * x**2 / 2 + coupling * x**4 / 4)

    params = {"mass2": mass2, "coupling": coupling}
    return Potential.from_energy(energy, dim=sites, params=params, name="phi4")
