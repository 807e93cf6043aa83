"""Compiles formulas and Python functions to vector code. It knows nothing of sampling."""
