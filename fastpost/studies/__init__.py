"""Studies made of many runs: sweeps, estimates to a tolerance, and the paper's experiments."""
