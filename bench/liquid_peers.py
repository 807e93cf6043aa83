"""LAMMPS and GROMACS on the Lennard-Jones liquid, with Langevin dynamics on one core.

Each is found on the PATH, as `lmp` and `gmx`. Units are ε = σ = m = 1, which to GROMACS are kJ/mol,
nm and u.
"""

from __future__ import annotations

import os
import re
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fastpost.support.units import GAS_CONSTANT

SKINS = 0.2, 0.25, 0.3, 0.4  # LAMMPS gets the best of these. GROMACS chooses its own.


@dataclass(frozen=True)
class Liquid:
    """Positions `r` in a cube, and the dynamics that take them on."""

    r: np.ndarray
    box: float
    cutoff: float
    kT: float
    dt: float
    friction: float


def is_installed(program: str) -> bool:
    return shutil.which(program) is not None


def _run(folder: Path, *command: str) -> str:
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "GMX_MAXBACKUP": "-1"}
    done = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, check=True
    )
    return done.stdout


def _lammps(folder: Path, liquid: Liquid, skin: float, commands: str) -> str:
    sides = "".join(f"0 {liquid.box!r} {a}lo {a}hi\n" for a in "xyz")
    rows = (f"{n} 1 {x} {y} {z}\n" for n, (x, y, z) in enumerate(liquid.r % liquid.box, 1))
    head = f"A liquid\n\n{len(liquid.r)} atoms\n1 atom types\n{sides}\nAtoms\n\n"
    (folder / "data").write_text(head + "".join(rows))
    (folder / "script").write_text(f"""
        units lj
        read_data data
        mass 1 1.0
        velocity all create {liquid.kT} 1
        pair_style lj/cut/opt {liquid.cutoff}
        pair_coeff 1 1 1.0 1.0
        neighbor {skin} bin
        neigh_modify delay 0 every 1 check yes
        atom_modify sort 100 0.0
        fix 1 all nve
        fix 2 all langevin {liquid.kT} {liquid.kT} {1 / liquid.friction} 1
        timestep {liquid.dt}
        {commands}
    """)
    return _run(folder, "lmp", "-in", "script", "-log", "none")


def lammps_seconds(folder: Path, liquid: Liquid, steps: int, skin: float) -> float:
    """Those of its loop alone, by its own clock."""
    output = _lammps(folder, liquid, skin, f"run {steps}")
    return float(re.findall(r"Loop time of (\S+)", output)[-1])


def lammps_g(folder: Path, liquid: Liquid, bins: int, steps: int, blocks: int) -> np.ndarray:
    """g(r) up to the cutoff, as [block, bin]. A block more comes first, and is dropped."""
    each = steps // blocks
    commands = f"""
        run {each}
        reset_timestep 0
        compute g all rdf {bins}
        fix 3 all ave/time 10 {each // 10} {each} c_g[2] file g mode vector format " %.9g"
        run {steps}
    """
    _lammps(folder, liquid, SKINS[0], commands)
    return np.loadtxt(folder / "g").reshape(blocks, bins + 1, 2)[:, 1:, 1]


def gromacs_seconds(folder: Path, liquid: Liquid, steps: int) -> float:
    """Those of the second half of twice as many steps, by its own clock."""
    rows = (
        f"{n % 100_000:5}LJ      LJ{n % 100_000:5}{x:8.3f}{y:8.3f}{z:8.3f}\n"
        for n, (x, y, z) in enumerate(liquid.r % liquid.box, 1)
    )
    sides = f"{liquid.box:10.5f}" * 3
    (folder / "conf.gro").write_text(f"A liquid\n{len(liquid.r)}\n{''.join(rows)}{sides}\n")
    topology = (
        "[ defaults ]\n1 2\n[ atomtypes ]\nLJ 1.0 0.0 A 1.0 1.0\n[ moleculetype ]\nLJ 0\n"
        "[ atoms ]\n1 LJ 1 LJ LJ 1 0.0\n[ system ]\nA liquid\n[ molecules ]\n"
    )
    (folder / "topol.top").write_text(f"{topology}LJ {len(liquid.r)}\n")
    kelvin = liquid.kT / GAS_CONSTANT
    settings = {
        "integrator": "sd", "dt": liquid.dt, "nsteps": 2 * steps, "rvdw": liquid.cutoff,
        "rcoulomb": liquid.cutoff, "tc-grps": "System", "tau-t": 1 / liquid.friction,
        "ref-t": kelvin, "gen-vel": "yes", "gen-temp": kelvin, "nstcalcenergy": -1, "nstenergy": 0,
        "nstlog": 0, "comm-mode": "None",
    }  # fmt: skip
    (folder / "grompp.mdp").write_text("".join(f"{k} = {v}\n" for k, v in settings.items()))
    _run(folder, "gmx", "grompp", "-maxwarn", "2")
    _run(folder, "gmx", "mdrun", "-nt", "1", "-nb", "cpu", "-resethway", "-noconfout")
    return float(re.findall(r"Time:\s+\S+\s+(\S+)", (folder / "md.log").read_text())[-1])
