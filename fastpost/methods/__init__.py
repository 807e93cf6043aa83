"""Methods as data: their names and coefficients. `fastpost.kernels` holds their steps."""
