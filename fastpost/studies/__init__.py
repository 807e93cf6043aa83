"""Work that takes many runs: sweeps, and the paper's experiments."""
