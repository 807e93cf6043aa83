"""OpenMM's well-tempered metadynamics on the angle φ of alanine dipeptide, on one core.

Its own estimate is the bias at the end, whose hills are noise. It does better with the weights of
Tiwary and Parrinello (2015) on each point that it has visited, so it is given those.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import openmm
from openmm import app, unit

from tests.molecules import KT, PDB, PHI, system_of

from .molecules import PLATFORMS

_KT = KT.value_in_unit(unit.kilojoule_per_mole)
_GRID = 128


@dataclass(frozen=True)
class Setting:
    """None that was tried did better than the defaults. Masses change no average."""

    platform: str = "Reference"
    femtoseconds: float = 2.5
    hydrogen_mass: float = 4.0
    friction: float = 0.3  # In 1/ps.
    bias_factor: float = 40.0
    height: float = 1.2  # In kJ/mol.
    width: float = 0.3
    every: int = 200  # Steps between hills.


class Metadynamics:
    def __init__(self, setting: Setting, seed: int) -> None:
        system = system_of(hydrogenMass=setting.hydrogen_mass * unit.amu)
        angle = openmm.CustomTorsionForce("theta")
        angle.addTorsion(*PHI)
        variable = app.BiasVariable(angle, -math.pi, math.pi, setting.width, True, _GRID)
        self.setting, kelvin = setting, 300 * unit.kelvin
        height = setting.height * unit.kilojoule_per_mole
        self.bias = app.Metadynamics(
            system, [variable], kelvin, setting.bias_factor, height, setting.every
        )
        integrator = openmm.LangevinMiddleIntegrator(
            kelvin, setting.friction, setting.femtoseconds / 1000
        )
        integrator.setRandomNumberSeed(seed + 1)
        platform = openmm.Platform.getPlatformByName(setting.platform)
        self.simulation = app.Simulation(
            PDB.topology, system, integrator, platform, PLATFORMS[setting.platform]
        )
        self.simulation.context.setPositions(PDB.positions)
        self.simulation.minimizeEnergy()

    def step(self, steps: int) -> None:
        self.bias.step(self.simulation, steps)

    def visits(self, steps: int) -> Any:
        """A row (φ, weight) for each hill."""
        rows, gamma, grid = [], self.setting.bias_factor, np.linspace(-math.pi, math.pi, _GRID)
        for _ in range(steps // self.setting.every):
            F = self.bias.getFreeEnergy().value_in_unit(unit.kilojoule_per_mole) / _KT
            self.step(self.setting.every)
            (phi,) = self.bias.getCollectiveVariables(self.simulation)
            offset = np.logaddexp.reduce(-F) - np.logaddexp.reduce(-F / gamma)
            rows.append([phi, math.exp(-(1 - 1 / gamma) * np.interp(phi, grid, F) - offset)])
        return np.array(rows)


def odds_and_variance(visits: Any, steps: int, blocks: int) -> tuple[float, float]:
    """−log of the odds of φ > 0, and its variance times the steps, from these blocks."""
    phi, weight = visits.T
    sides = np.stack([weight * (phi > 0), weight * (phi <= 0)]).reshape(2, blocks, -1).mean(axis=2)
    right, left = sides / sides.mean(axis=1, keepdims=True)
    odds = -math.log(sides[0].sum() / sides[1].sum())
    return odds, float((right - left).var(ddof=1) * steps / blocks)
