"""Plots. Each takes `ax=None`, gives the axes, and never calls `show()`. matplotlib loads late."""

from .theory import gibbs_density, variance_ratio

__all__ = ["gibbs_density", "variance_ratio"]
