"""Runs a tuned problem until its error is within a tolerance."""
