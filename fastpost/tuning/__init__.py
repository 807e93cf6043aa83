"""Chooses the keywords of a run, from pilots. No choice depends on the clock or the threads."""
