"""What is simulated: potentials, observables and the coefficients of methods."""
