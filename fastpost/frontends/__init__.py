"""The ways in: the command line, and the models of other programs."""
