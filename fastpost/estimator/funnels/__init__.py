"""Finds the hubs of a funnel, and fits the model of the Hessian that rescales it."""
