"""Landscapes with deep wells, and their exact free energies, for tests and benchmarks."""

import functools

import numpy as np

import fastpost as fp

TILTED = fp.Potential.from_energy("a*(x^2 - 1)^2 + b*x", params={"a": 25.0, "b": 0.5})
RIGHT_WELL = 0.270478  # The share of x > 0 in it, by quadrature.
# Two rings, each with three wells. Its radius and its angle are independent.
RINGS = fp.Potential.from_energy(
    "a*(sqrt(x^2 + y^2) - 1)^2*(sqrt(x^2 + y^2) - 3)^2 + b*cos(3*atan2(y, x)) + sin(atan2(y, x))",
    params={"a": 15.0, "b": 1.0},
)
CIRCLE = fp.Potential.from_energy("8*cos(2*x) + 2*sin(x)", periodic=(-np.pi, np.pi))

# For each: the potential, the variable, x0, and the variable's density.
PROFILES = {
    "a coordinate": (TILTED, "x", -1, lambda x: np.exp(-25 * (x * x - 1) ** 2 - x / 2)),
    "a radius": (
        RINGS, "sqrt(x^2 + y^2)", [0.5, 0.9], lambda r: r * np.exp(-15 * ((r - 1) * (r - 3)) ** 2)
    ),
    "an angle in the plane": (
        RINGS.with_params(a=2.0, b=7.0), "atan2(y, x)", [0.5, 0.9],
        lambda t: np.exp(-7 * np.cos(3 * t) - np.sin(t)),
    ),
    "a periodic coordinate": (CIRCLE, "x", 1, lambda t: np.exp(-8 * np.cos(2 * t) - 2 * np.sin(t))),
}  # fmt: skip


def exact_profile(edges, density):
    """In kT, from the mean density in each bin, by Gauss's rule."""
    nodes, weights = np.polynomial.legendre.leggauss(24)
    means = density(edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2) @ weights
    return np.log(means.max() / means)


@functools.cache
def flattened():
    return fp.tune(TILTED, x0=-1, umbrella="x", seed=0)
