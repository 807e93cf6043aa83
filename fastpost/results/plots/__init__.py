"""Draws results. These functions take arrays, so that results can call them."""
