"""The logarithm of a partition function, from a run on a bridge between two densities."""
