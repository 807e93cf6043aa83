"""Takes trajectories from step n to step m."""
