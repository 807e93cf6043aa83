"""Reads the models of PyMC. Only reading needs it, so `program.py` does not import it."""
