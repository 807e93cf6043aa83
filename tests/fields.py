"""Sparse matrices and fields that several tests share."""

import functools

import numpy as np
from scipy import sparse

import fastpost as fp


def links(*sides):
    """The two ends of each link of a periodic grid."""
    sites = np.arange(np.prod(sides)).reshape(sides)
    others = [np.roll(sites, 1, axis).ravel() for axis in range(len(sides))]
    return np.tile(sites.ravel(), len(sides)), np.concatenate(others)


def laplacian(i, j, dim, weights=1.0):
    """The Hessian of Σ weights (x_i − x_j)²/2."""
    A = sparse.csr_array((weights * np.ones(len(i)), (i, j)), shape=(dim, dim))
    A = A + A.T
    return sparse.csr_array(sparse.diags(A.sum(axis=1)) - A)


def grid(*sides, mass2=0.1):
    dim = int(np.prod(sides))
    return sparse.csr_array(laplacian(*links(*sides), dim) + mass2 * sparse.identity(dim))


def free_field_square(sides, mass2):
    """The mean of x² in the free field, by its Fourier modes."""
    waves = np.meshgrid(*(2 - 2 * np.cos(2 * np.pi * np.arange(n) / n) for n in sides))
    return np.mean(1 / (mass2 + sum(waves)))


def mean_square(x):
    return np.mean(x * x)


# A periodic grid of 9 × 11 whose sites are shuffled. One more coordinate is linked to them all.
DIM, HUB = 100, 37
SITES = np.delete(np.random.default_rng(0).permutation(DIM), 0)
SITES[SITES == HUB] = np.random.default_rng(0).permutation(DIM)[0]
TAILS, HEADS = (SITES[ends] for ends in links(9, 11))
X0 = np.sin(np.arange(DIM) ** 2.0) / 2


def energy(x, k):
    stretch = x[HEADS] - x[TAILS]
    return np.sum(np.cosh(stretch)) + k * np.sum(x**4) / 4 + np.sum((x[SITES] - x[HUB]) ** 2) / 20


def gradient(x, k=1.0):
    pull, tied = np.sinh(x[HEADS] - x[TAILS]), (x - x[HUB]) / 10
    found = k * x**3 + np.bincount(HEADS, pull, DIM) - np.bincount(TAILS, pull, DIM) + tied
    found[HUB] -= tied.sum()
    return found


def hessian(x, k=1.0):
    H = laplacian(HEADS, TAILS, DIM, np.cosh(x[HEADS] - x[TAILS]))
    return (H + laplacian(SITES, np.full(len(SITES), HUB), DIM, 0.1)).toarray() + np.diag(
        3 * k * x**2
    )


@functools.cache
def shuffled():
    return fp.Potential.from_energy(energy, dim=DIM, params={"k": 1.0})
