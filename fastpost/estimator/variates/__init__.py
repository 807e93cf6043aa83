"""Fits control variates to a window."""
