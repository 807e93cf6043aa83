"""A catalogue of potentials and SDEs, written as a user would write them. All run in lanes."""

from .classic import double_well, harmonic, muller_brown, prinz, rosenbrock
from .fields import allen_cahn, phi4
from .molecules import bead_chain, lattice, lennard_jones, lennard_jones_fluid
from .paper import coupled_quadratic, curved_well, spring, stiff_valley
from .polymers import coil, kremer_grest
from .problems import PROBLEMS, SDE_PROBLEMS, Problem
from .regression import logistic_regression
from .sdes import active_particle, cox_ingersoll_ross, logistic_growth, shear_flow, wall_particle

__all__ = [
    "PROBLEMS",
    "SDE_PROBLEMS",
    "Problem",
    "active_particle",
    "allen_cahn",
    "bead_chain",
    "coil",
    "coupled_quadratic",
    "cox_ingersoll_ross",
    "curved_well",
    "double_well",
    "harmonic",
    "kremer_grest",
    "lattice",
    "lennard_jones",
    "lennard_jones_fluid",
    "logistic_growth",
    "logistic_regression",
    "muller_brown",
    "phi4",
    "prinz",
    "rosenbrock",
    "shear_flow",
    "spring",
    "stiff_valley",
    "wall_particle",
]
