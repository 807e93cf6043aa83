"""A catalogue of potentials, written as a user would write them. All run in lanes."""

from .classic import double_well, harmonic, muller_brown, prinz, rosenbrock
from .fields import allen_cahn, phi4
from .molecules import bead_chain, lattice, lennard_jones, lennard_jones_fluid
from .paper import coupled_quadratic, curved_well, spring, stiff_valley
from .problems import PROBLEMS, Problem
from .regression import logistic_regression

__all__ = [
    "PROBLEMS",
    "Problem",
    "allen_cahn",
    "bead_chain",
    "coupled_quadratic",
    "curved_well",
    "double_well",
    "harmonic",
    "lattice",
    "lennard_jones",
    "lennard_jones_fluid",
    "logistic_regression",
    "muller_brown",
    "phi4",
    "prinz",
    "rosenbrock",
    "spring",
    "stiff_valley",
]
