"""Verlet's (1967) neighbour lists, from which a program sums over the pairs within a cutoff.

Each particle lists all its neighbours in the order of their indices, and a pair beyond the cutoff
adds exactly nothing. So a sum follows from the positions alone. It does not depend on the skin, on
when the lists were made or on the threads, and nothing of them needs to be saved.
"""
