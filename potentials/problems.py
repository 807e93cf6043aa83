"""Potentials with an observable and a start, ready to run."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any

import numpy as np

from fastpost.model.potential import Potential
from fastpost.model.sde.equation import SDE
from fastpost.support.integers import arange
from fastpost.theory.gibbs import quadrature

from . import classic, fields, molecules, paper, polymers, regression, sdes

Array = np.ndarray


class Problem:
    """A `potential` with an `observable` and a start `x0`. The command line can run one.

    `exact(kT=1.0, **params)` computes the true average. It is None where there is no way to.
    That of an SDE ignores kT.

    Args:
        potential: A potential or an SDE, or a function that makes it when it is first needed.
        observable: A formula, a function, or a list of them, as for `time_average`.
        x0: The start.
        description: One line, for its repr.
        exact_by: A function like `fp.quadrature`, from which `exact` is made.
    """

    def __init__(
        self,
        potential: Potential | SDE | Callable[[], Potential | SDE],
        observable: Any,
        x0: Any,
        description: str = "",
        exact_by: Callable[..., float] | None = None,
    ) -> None:
        self.observable, self.x0, self.description = observable, x0, description
        self._potential, self._exact_by = potential, exact_by
        self.exact: Any = None if exact_by is None else self._exact

    @cached_property
    def potential(self) -> Any:
        """The potential or the SDE. If a function was given, it is called on first use."""
        return self._potential() if callable(self._potential) else self._potential

    def _exact(self, kT: float = 1.0, **params: Any) -> float:
        assert self._exact_by is not None
        return self._exact_by(self.potential.with_params(**params), self.observable, kT=kT)

    def __repr__(self) -> str:
        return f"<Problem: {self.description}>"


def _second_moment(x: Array) -> float:
    total = 0.0
    for i in range(len(x)):
        total += x[i] ** 2
    return total


def _mean_square(x: Array) -> float:
    return _second_moment(x) / len(x)


def _off_valley(x: Array) -> float:
    return (x[1] + x[0] ** 2) ** 2


def _stretch(x: Array) -> float:
    return (paper.radius(x) - 1) ** 2


def _end_to_end(x: Array) -> float:
    return (x[-2] - x[0]) ** 2 + (x[-1] - x[1]) ** 2


def _radial(V: Potential, observable: Any, kT: float) -> float:
    """The spring's average, over r = |x|, whose density has the extra factor r^(dim − 1)."""
    params = {"entropy": (V.dim - 1) * kT}
    radial = Potential.from_energy("25*(1 - x)^4 - entropy*log(x)", params=params)
    return float(quadrature(radial, observable, kT=kT, box=(0, math.inf)))


def _made_up_regression() -> Potential:
    """Forty evenly spaced cases, whose outcomes follow a logistic curve without randomness."""
    u, n = np.linspace(-2, 2, 40), arange(40)
    y = (n * 0.6180339887498949) % 1 < 1 / (1 + np.exp(-0.5 - 1.5 * u))
    return regression.logistic_regression(np.column_stack([np.ones(40), u]), y)


_HEXAGON = [0, 0, *(1.1 * f(k * math.pi / 3) for k in range(6) for f in (math.cos, math.sin))]

_ZIGZAG = (-0.8, 0, 0, 0.6, 0.8, 0, 0.8, -1)
_TABLE: dict[str, tuple[Any, ...]] = {
    "coupled-quadratic": (paper.coupled_quadratic, _second_moment, (-3, -3), "|x|^2; linear"),
    "curved-well": (paper.curved_well, _off_valley, (1, 2), "(x2 + x1^2)^2; not stiff"),
    "stiff-valley": (paper.stiff_valley, _off_valley, (1, 2, 3), "(x2 + x1^2)^2; very stiff"),
    "spring": (paper.spring, _stretch, [1] + [0] * 9, "(|x| - 1)^2, in 10 dimensions"),
    "harmonic": (classic.harmonic, _second_moment, [0], "x^2"),
    "double-well": (classic.double_well, "x^2", [1], "x^2"),
    "muller-brown": (classic.muller_brown, "y", (-0.56, 1.44), "y; mixes at kT of 10 or more"),
    "prinz": (classic.prinz, "x", [-0.74], "x, over four wells"),
    "rosenbrock": (classic.rosenbrock, "y", (1, 1), "y, along a curved valley"),
    "lennard-jones": (molecules.lennard_jones, _mean_square, _HEXAGON, "mean x_i^2, for 7 atoms"),
    "lennard-jones-fluid": (
        molecules.lennard_jones_fluid, molecules.energy_per_atom, molecules.lattice(),
        "energy per atom, 500 in a box",
    ),
    "bead-chain": (molecules.bead_chain, _end_to_end, _ZIGZAG, "end-to-end distance^2, 4 beads"),
    "kremer-grest": (
        polymers.kremer_grest, polymers.squared_gyration, polymers.coil(),
        "radius of gyration^2, 100 beads",
    ),
    "allen-cahn": (fields.allen_cahn, _mean_square, [0] * 100, "mean x_i^2, on 100 points"),
    "phi4": (fields.phi4, _mean_square, [0] * 32**2, "mean x_i^2, on a grid of 32 x 32"),
    "phi4-3d": (
        partial(fields.phi4, (8, 8, 8), -0.5), _mean_square, [0] * 8**3,
        "mean x_i^2, on a grid of 8 x 8 x 8",
    ),
    "logistic-regression": (_made_up_regression, "x2", (0, 1), "the slope, on made-up data"),
}  # fmt: skip


def _problem(name: str, potential: Any, observable: Any, x0: Any, description: str) -> Problem:
    exact_by: Any = quadrature if len(x0) <= 3 else _radial if name == "spring" else None
    return Problem(potential, observable, tuple(map(float, x0)), description, exact_by)


PROBLEMS: Mapping[str, Problem] = MappingProxyType(
    {name: _problem(name, *row) for name, row in _TABLE.items()}
)
"""The catalogue's problems, as a read-only mapping from each name to its `Problem`."""

# Each has its equation, observable, start and description, and the average for its parameters.
_SDE_TABLE: dict[str, tuple[Any, ...]] = {
    "shear-flow": (
        sdes.shear_flow, "x^2", (0, 0), "x^2, in a trap and a shear flow",
        lambda rate: 1 + rate**2 / 2,
    ),
    "active-particle": (
        sdes.active_particle, "x^2 + y^2", (0, 0, 0), "x^2 + y^2, of a swimmer in a trap",
        lambda speed, turning: 2 + speed**2 / (1 + turning),
    ),
    "logistic-growth": (
        sdes.logistic_growth, "x", (1,), "x, a population in a random environment",
        lambda growth, noise: max(0.0, 1 - noise**2 / (2 * growth)),
    ),
    "cox-ingersoll-ross": (
        sdes.cox_ingersoll_ross, "(x - level)^2", (1,), "the variance, with the noise sqrt(x)",
        lambda rate, level, noise: level * noise**2 / (2 * rate),
    ),
    "wall-particle": (sdes.wall_particle, "x", (3,), "the height above a wall", sdes.mean_height),
}  # fmt: skip


def _closed_form(formula: Callable[..., float], sde: SDE, observable: Any, kT: float) -> float:
    return float(formula(**sde.params))


SDE_PROBLEMS: Mapping[str, Problem] = MappingProxyType(
    {
        name: Problem(sde, phi, tuple(map(float, x0)), about, partial(_closed_form, formula))
        for name, (sde, phi, x0, about, formula) in _SDE_TABLE.items()
    }
)
"""The same for its SDEs. They are kept apart, since programs loop over `PROBLEMS` with a kT."""
