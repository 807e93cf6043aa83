"""Quantities that are functions of means: `combine`, quantiles and responses."""
