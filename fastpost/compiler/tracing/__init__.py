"""Formulas and Python functions in; derivatives and compiled functions out."""
