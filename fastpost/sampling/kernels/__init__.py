"""The time-stepping loops, as `@njit` kernels for any number of lanes."""
