"""The terms of a `NonbondedForce` that has a cutoff."""

import math
from typing import Any

import numpy as np

from ...support.errors import warn
from ...support.units import lengths
from . import force_field
from .force_field import Term

_NODES = 32  # Of Gauss's rule over the switch, whose integrand is smooth.


def _mean_over_pairs(sigma: np.ndarray, epsilon: np.ndarray, power: int) -> float:
    """That of ε σ^power over all i ≤ j, by the binomial theorem for σ = (σᵢ + σⱼ)/2."""
    moments = [np.sum(np.sqrt(epsilon) * (sigma / 2) ** k) for k in range(power + 1)]
    total = sum(math.comb(power, k) * moments[k] * moments[power - k] for k in range(power + 1))
    return float(total + np.sum(epsilon * sigma**power)) / (len(sigma) * (len(sigma) + 1))


def _dispersion(
    sigma: np.ndarray, epsilon: np.ndarray, cutoff: float, switch: float | None, volume: float
) -> float:
    """What the cutoff and the switch take from the energy of a uniform fluid."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    t, width = (nodes + 1) / 2, 0.0 if switch is None else cutoff - switch
    d, lost = cutoff - width * (1 - t), width / 2 * weights * (1 - force_field.switched(t))
    repulsion, attraction = (
        _mean_over_pairs(sigma, epsilon, n) * (cutoff ** (3 - n) / (n - 3) + lost @ d ** (2 - n))
        for n in (12, 6)
    )
    return 8 * math.pi * len(sigma) ** 2 / volume * float(repulsion - attraction)


def cutoff_terms(force: Any, table: np.ndarray, excluded: np.ndarray, box: Any) -> list[Term]:
    """`table` has the atoms' charges, σ and ε. The exceptions are a term of their own."""
    (charge, sigma, epsilon), cutoff = (
        table,
        float(lengths("the cutoff", force.getCutoffDistance())),
    )
    switch: float | None = float(lengths("the switch", force.getSwitchingDistance()))
    switch = switch if force.getUseSwitchingFunction() else None
    if switch is None and epsilon.any():
        warn(
            "OpenMM's Lennard-Jones energy jumps at the cutoff, so V has it shifted to 0 there. "
            "The forces are OpenMM's, but V is not the energy that it reports. For the same "
            "energy, give createSystem a switchDistance, or call setUseSwitchingFunction(True)"
        )
    columns = (v if np.ptp(v) else float(v[0]) for v in (charge, sigma / 2, 2 * np.sqrt(epsilon)))
    settings = cutoff, switch, force.getReactionFieldDielectric(), box
    terms: list[Term] = [(force_field.within_cutoff, (*columns, excluded, *settings))]
    if box is not None and force.getUseDispersionCorrection():
        correction = _dispersion(sigma, epsilon, cutoff, switch, math.prod(box))
        terms.append((force_field.constant, (np.array([correction]),)))
    return terms
