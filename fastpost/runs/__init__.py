"""Runs: their settings, the driver of the kernels, error bars and results."""
