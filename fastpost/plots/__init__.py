"""Plots of what is known without a run. Each returns its axes, and never calls `show()`."""

from .theory import gibbs_density, variance_ratio

__all__ = ["gibbs_density", "variance_ratio"]
