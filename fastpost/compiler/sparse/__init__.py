"""Sparse symmetric matrices: their orderings and colourings, and LDLᵀ in lanes."""
