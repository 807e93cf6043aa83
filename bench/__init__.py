"""Benchmarks. `python -m bench` runs them and rewrites the figures in docs/."""
