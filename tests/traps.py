"""Problems whose answers look right, and are not unless a check sees through them."""

import numpy as np

import fastpost as fp

# 0.9999 N(0, 1) + 0.0001 N(0, 100²).
WIDE = fp.Potential.from_energy(
    lambda x: -np.logaddexp(np.log(0.9999) - x[0] ** 2 / 2, np.log(1e-6) - x[0] ** 2 / 2e4)
)
# A shear flow, which is no gradient. It has ⟨x²⟩ = 3, ⟨xy⟩ = 1 and ⟨y²⟩ = 1.
SHEAR = fp.Potential(lambda x: np.array([x[0] - 2 * x[1], x[1]]), dim=2)
CHAIN = fp.Potential.from_energy(
    lambda x: -5 * np.cos(0.2 * np.pi * np.diff(x)).sum(), dim=6, periodic=(0, 10)
)


def gyration(x):
    return ((x - x.mean()) ** 2).mean()
