"""NumPy and SciPy on arrays that record what is done to them, as the nodes of `graph`."""
