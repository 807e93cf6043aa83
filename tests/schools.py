"""The eight schools of Rubin (1981), with its variables by name."""

import functools

import numpy as np
from scipy import stats

import fastpost as fp
from fastpost import spaces

DATA = {
    "y": np.array([28.0, 8, -3, 7, -1, 1, 18, 12]),
    "s": np.array([15.0, 10, 16, 11, 9, 11, 10, 18]),
}
VARIABLES = {"mu": spaces.Real(), "tau": spaces.Positive(), "theta": spaces.Real(8)}


def energy(mu, tau, theta, y, s):
    prior = stats.norm.logpdf(mu, 0, 5) + stats.cauchy.logpdf(tau, 0, 5)
    return -prior - stats.norm.logpdf(theta, mu, tau).sum() - stats.norm.logpdf(y, theta, s).sum()


@functools.cache
def potential():
    return fp.Potential.from_energy(energy, variables=VARIABLES, params=DATA)


@functools.cache
def draws():
    return fp.draw(potential(), seed=0)


@functools.cache
def exact_means():
    """By a grid over mu and tau, with theta summed out."""
    y, s = DATA.values()
    mu, tau = np.linspace(-25, 35, 241)[:, None, None], (np.arange(4000)[:, None] + 0.5) / 40
    prior = stats.norm.pdf(mu, 0, 5) * stats.cauchy.pdf(tau, 0, 5)
    w = prior * stats.norm.pdf(y, mu, np.hypot(s, tau)).prod(axis=-1, keepdims=True)
    theta = (y * tau**2 + mu * s**2) / (tau**2 + s**2)
    return np.hstack([(w * v).sum(axis=(0, 1)) / w.sum() for v in (mu, tau, theta)])
