"""Descends into the wells of V, tells them apart, and weighs them."""
