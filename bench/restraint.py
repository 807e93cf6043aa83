"""The free energy of moving a restraint on alanine dipeptide's φ, by OpenMM and pymbar.

OpenMM runs a few windows whose centres lead from one restraint to the other. pymbar discards their
starts, thins them to independent draws, and joins them by MBAR (Shirts and Chodera, 2008).
"""

from __future__ import annotations

import time
from typing import Any

import numpy as np
import openmm

import fastpost as fp
from fastpost import particles
from fastpost.support.units import GAS_CONSTANT
from tests import molecules

STIFFNESS, CENTRES = 100.0, np.radians([-80.0, -150.0])  # The first is in kJ/mol.
KT = 300 * GAS_CONSTANT
_WINDOWS = 5
# With no constraints, as in our model, 1 fs is the usual step. A draw is kept every 50 fs.
_STEP, _EVERY = 0.001, 50


def _restraint(x: Any, stiffness: float, centre: float) -> Any:
    phi = particles.dihedrals(x.reshape(-1, 3), [molecules.PHI])[0]
    return stiffness * (1 - np.cos(phi - centre))


def restrained() -> list[fp.Potential]:
    V, params = molecules.alanine(), {"stiffness": STIFFNESS, "centre": CENTRES[0]}
    first = V + fp.Potential.from_energy(_restraint, dim=V.dim, params=params)
    return [first, first.with_params(centre=CENTRES[1])]


def _angles(centre: float, picoseconds: float, seed: int) -> np.ndarray:
    """On the Reference platform, which is the fastest for so few atoms."""
    system, force = molecules.system_of(), openmm.CustomTorsionForce("k*(1 - cos(theta - c))")
    force.addGlobalParameter("k", STIFFNESS)
    force.addGlobalParameter("c", centre)
    force.addTorsion(*molecules.PHI)
    system.addForce(force)
    integrator = openmm.LangevinMiddleIntegrator(300, 1.0, _STEP)
    integrator.setRandomNumberSeed(seed)
    context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName("Reference"))
    context.setPositions(molecules.POSITIONS)
    openmm.LocalEnergyMinimizer.minimize(context)
    context.setVelocitiesToTemperature(300, seed)
    frames = []
    for _ in range(round(picoseconds / _STEP / _EVERY)):
        integrator.step(_EVERY)
        positions = context.getState(getPositions=True).getPositions(asNumpy=True)
        frames.append(positions.value_in_unit(positions.unit))
    return particles.dihedrals(np.array(frames), [molecules.PHI])[:, 0]


def by_pymbar(picoseconds: float, seed: int = 1) -> tuple[float, float, float]:
    """ΔF/kT from windows of this length, its standard error, and the seconds on one core."""
    import pymbar
    from pymbar import timeseries

    centres, kept, began = np.linspace(CENTRES[0], CENTRES[1], _WINDOWS), [], time.perf_counter()
    for k, centre in enumerate(centres):
        phi = _angles(centre, picoseconds, seed * _WINDOWS + k)
        phi = np.sin(phi[len(phi) // 50 :] - centre)
        kept.append(centre + np.arcsin(phi[timeseries.subsample_correlated_data(phi, fast=False)]))
    energies = STIFFNESS / KT * (1 - np.cos(np.concatenate(kept) - centres[:, None]))
    found = pymbar.MBAR(energies, [*map(len, kept)]).compute_free_energy_differences()
    return found["Delta_f"][0, -1], found["dDelta_f"][0, -1], time.perf_counter() - began
