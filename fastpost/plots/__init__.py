"""Plots that are no result's own. Each returns its axes, and never calls `show()`."""

from .particles import radial_distribution
from .theory import gibbs_density, variance_ratio

__all__ = ["gibbs_density", "radial_distribution", "variance_ratio"]
