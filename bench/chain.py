"""A free chain of 16 beads, and OpenMM on it with the fastest settings that we found.

Each bond has the energy 50 (r - 1)², and kT and the masses are 1. The observable is the squared
radius of gyration.
"""

from __future__ import annotations

import math
import time
from typing import Any

import numpy as np

BEADS, EXACT = 16, 2.78854
X0 = np.outer(np.arange(BEADS), [1.0, 0, 0]).ravel()  # A straight line.
# The relative bias is BIAS h², which OpenMM is told for free. It is from 1e9 steps or more of the
# same scheme at each of h = 0.02, 0.03, 0.04 and 0.06, and `openmm_seconds` checks it at the last.
# The bonds' lengths do not show it: they are 35 times as accurate, and it comes from their angles.
BIAS, LONGEST_STEP = 1.65, 0.06
FRICTION, INTERVAL = 0.3, 64  # The steps between observations.
PLATFORMS = [("Reference", 64), ("CPU", 1024)]  # With the chains in one System.
BURN, BATCH = 30, 200  # Lengths of time. The correlation time is about 3.


def energy(x: np.ndarray) -> Any:
    bonds = np.diff(x.reshape(-1, 3), axis=0)
    return 50 * np.sum((np.linalg.norm(bonds, axis=1) - 1) ** 2)


def gyration(x: np.ndarray) -> Any:
    r = x.reshape(-1, 3)
    return np.sum((r - r.mean(axis=0)) ** 2) / BEADS


def _context(platform: str, chains: int, h: float) -> Any:
    import openmm

    system, bonds = openmm.System(), openmm.HarmonicBondForce()
    for i in range(chains * BEADS):
        system.addParticle(1.0)
        if i % BEADS:
            bonds.addBond(i - 1, i, 1.0, 100.0)
    system.addForce(bonds)
    temperature = 1 / 0.00831446261815324  # So that kT is 1 kJ/mol.
    integrator = openmm.LangevinMiddleIntegrator(temperature, FRICTION, h)
    integrator.setRandomNumberSeed(1)
    options = {"Threads": "1"} if platform == "CPU" else {}
    context = openmm.Context(
        system, integrator, openmm.Platform.getPlatformByName(platform), options
    )
    links = np.random.default_rng(0).normal(size=(chains, BEADS, 3))
    links /= np.linalg.norm(links, axis=2, keepdims=True)
    context.setPositions(links.cumsum(axis=1).reshape(-1, 3))
    context.setVelocitiesToTemperature(temperature, 1)
    return context


def _observe(context: Any, count: int) -> tuple[np.ndarray, float]:
    """Each chain's mean relative error over so many observations, and the seconds for a step."""
    start, total = time.perf_counter(), np.zeros(1)
    for _ in range(count):
        context.getIntegrator().step(INTERVAL)
        positions = context.getState(getPositions=True).getPositions(asNumpy=True)
        x = positions.value_in_unit(positions.unit).reshape(-1, BEADS, 3)
        total = total + x.var(axis=1).sum(axis=1)
    return total / count / EXACT - 1, (time.perf_counter() - start) / count / INTERVAL / len(total)


def _run(platform: str, chains: int, h: float, batches: int) -> tuple[float, float]:
    """The relative variance of the mean times the steps, and the least seconds for a step."""
    context, count = _context(platform, chains, h), round(BATCH / h / INTERVAL)
    context.getIntegrator().step(round(BURN / h))
    runs = [_observe(context, count) for _ in range(math.ceil(batches / chains))]
    errors = np.concatenate([run[0] for run in runs])
    assert abs(errors.mean() - BIAS * h**2) <= 4 * errors.std() / math.sqrt(len(errors))
    return errors.var(ddof=1) * count * INTERVAL, min(run[1] for run in runs)


def openmm_seconds(rtol: float) -> dict[str, Any]:
    """The time on one core until |bias| + 1.96 standard errors is `rtol` of the exact value.

    The time goes as 1 / (h (rtol - BIAS h²)²), which is least when the bias is a fifth of `rtol`.
    """
    h = min(math.sqrt(rtol / 5 / BIAS), LONGEST_STEP)
    platform, chains = min(PLATFORMS, key=lambda p: _observe(_context(p[0], p[1], h), 16)[1])
    _run(platform, chains, LONGEST_STEP, 12000)  # Here the bias is 7 standard errors.
    variance, each = _run(platform, chains, h, 4000)
    steps = chains * BURN / h + variance * (1.96 / (rtol - BIAS * h**2)) ** 2
    return {
        "seconds": float(steps * each),
        "setting": f"{platform} platform, {chains} chains, step {h:.2g}, friction {FRICTION}, "
        f"observed every {INTERVAL} steps",
        "us_per_step": 1e6 * each,
    }
