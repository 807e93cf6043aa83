"""Tuning that must keep the dynamics as they are: for an SDE, or a mobility that varies."""
