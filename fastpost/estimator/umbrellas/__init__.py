"""Learns an umbrella from the windows that are run under it."""
