"""`tune`, and all that computes a quantity to a tolerance."""
