"""What is simulated: potentials, their parameters, and observables."""
