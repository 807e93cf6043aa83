"""Two funnels with exact values, which several tests share with their tunings."""

import functools

import numpy as np

import fastpost as fp

# x is normal with the variance 9 kT. Given that, y and z have the variance kT exp(x).
# So at any kT, x has the mean 9 (kT − 1).
NEAL = fp.Potential.from_energy("x^2/18 + x + exp(-x)*(y^2 + z^2)/2")
Y = np.array([0.3, -1.1, 0.6, 1.9, 1.2, 0.1])


def walk(x, y):
    """A random walk with steps of the unknown sd x[0], which is seen with errors of sd 1."""
    scale, steps = x[0], np.diff(x[1:], prepend=0.0)
    prior = scale**2 / 2 + len(y) * np.log(scale) + steps @ steps / (2 * scale**2)
    return prior + np.sum((y - x[1:]) ** 2) / 2


WALK = fp.Potential.from_energy(walk, dim=7, params={"y": Y}, bounds={0: (0, None)})


def walk_means(y=Y):
    """The walk is normal given its scale, which leaves one integral."""
    scales, n = np.linspace(0, 8, 4001)[:, None, None], len(y)
    prior = scales**2 * (1 + np.minimum.outer(range(n), range(n)))
    solved = np.linalg.solve(prior + np.eye(n), y[None, :, None])
    logs = scales.ravel() ** 2 + np.linalg.slogdet(prior + np.eye(n))[1] + solved[..., 0] @ y
    weights = np.exp(-logs / 2) * np.where(scales.ravel() > 0, 1, 0.5)
    return weights @ np.hstack([scales[:, 0], (prior @ solved)[..., 0]]) / weights.sum()


@functools.cache
def tuning_of(V, **options):
    return fp.tune(V, seed=0, control=False, **options)
