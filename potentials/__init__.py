"""A catalogue of potentials, written as a user would write them."""

from .paper import coupled_quadratic, curved_well, spring, stiff_valley
from .problems import PROBLEMS, Problem

__all__ = ["PROBLEMS", "Problem", "coupled_quadratic", "curved_well", "spring", "stiff_valley"]
