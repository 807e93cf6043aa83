"""Runs: advances trajectories, checks them, and builds their results."""
