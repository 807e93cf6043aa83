"""Error bars, and a file for each family of warnings and failures. Nothing here starts a run."""
