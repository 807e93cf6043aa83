"""Expressions with loops: how they are built, differentiated, and put in order for compiling."""
