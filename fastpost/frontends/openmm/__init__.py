"""Reads an OpenMM system into an energy that can be traced."""
