"""OpenMM on alanine dipeptide and on the Lennard-Jones liquid, with each setting that may win."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import openmm

from fastpost.support.units import GAS_CONSTANT

PLATFORMS = {"Reference": {}, "CPU": {"Threads": "1"}}


def liquid(atoms: int, box: float, cutoff: float) -> Any:
    """With ε = 1 kJ/mol, σ = 1 nm and masses of 1."""
    system, pairs = openmm.System(), openmm.NonbondedForce()
    for _ in range(atoms):
        system.addParticle(1.0)
        pairs.addParticle(0.0, 1.0, 1.0)
    pairs.setNonbondedMethod(pairs.CutoffPeriodic)
    pairs.setCutoffDistance(cutoff)
    pairs.setUseDispersionCorrection(False)
    system.addForce(pairs)
    system.setDefaultPeriodicBoxVectors(*box * np.eye(3))
    return system


def steppers(
    system: Any, x: np.ndarray, gradient: np.ndarray, kT: float, dt: float
) -> dict[str, Callable[[int], None]]:
    """By their names, functions that take so many steps from `x`, where V has this gradient.

    `dt` is the step with inertia. That without has the same limit of stability.
    """
    integrators = {
        "LangevinMiddle": (openmm.LangevinMiddleIntegrator, dt),
        "Brownian": (openmm.BrownianIntegrator, dt**2 / 2),
    }
    found: dict[str, Callable[[int], None]] = {}
    for platform, name in itertools.product(PLATFORMS, integrators):
        kind, step = integrators[name]
        context = openmm.Context(
            system, kind(kT / GAS_CONSTANT, 1.0, step),
            openmm.Platform.getPlatformByName(platform), PLATFORMS[platform],
        )  # fmt: skip
        context.setPositions(x.reshape(-1, 3))
        context.setVelocitiesToTemperature(kT / GAS_CONSTANT, 1)
        forces = context.getState(getForces=True).getForces(asNumpy=True)
        error = forces.value_in_unit(forces.unit).ravel() + gradient
        assert abs(error).max() < 1e-3 * abs(gradient).max()  # The CPU platform has 32 bits.
        found[f"{platform}, {name}"] = functools.partial(_step, context)
    return found


def _step(context: Any, steps: int) -> None:
    context.getIntegrator().step(steps)
