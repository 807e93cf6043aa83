"""Alanine dipeptide, longer chains of alanine, and OpenMM's Reference platform as the judge."""

import functools
from pathlib import Path

import numpy as np
import openmm
from openmm import app, unit
from scipy.spatial.transform import Rotation

import fastpost as fp

PDB = app.PDBFile(str(Path(__file__).parent / "data" / "alanine-dipeptide.pdb"))
POSITIONS = PDB.getPositions(asNumpy=True).value_in_unit(unit.nanometer)
KT = unit.MOLAR_GAS_CONSTANT_R * 300 * unit.kelvin
PHI, PSI = [4, 6, 8, 14], [6, 8, 14, 16]


def system_of(*files, **options):
    return app.ForceField(*files or ["amber99sb.xml"]).createSystem(PDB.topology, **options)


def polyalanine(residues):
    """The topology and positions, with the dipeptide's middle residue repeated along a screw."""
    before, after = POSITIONS[4:7], POSITIONS[14:17]  # C, O and N of the two peptide bonds.
    turn = Rotation.align_vectors(after - after[0], before - before[0])[0]
    (first, middle, last), topology = PDB.topology.residues(), app.Topology()
    chain, moved, positions = topology.addChain(), POSITIONS, []
    for k, residue in enumerate([first, *[middle] * residues, last]):
        if 1 < k <= residues:
            moved = turn.apply(moved - before[0]) + after[0]
        copy = topology.addResidue(residue.name, chain)
        for atom in residue.atoms():
            topology.addAtom(atom.name, atom.element, copy)
            positions.append(moved[atom.index])
    topology.createStandardBonds()
    return topology, np.array(positions)


@functools.cache
def alanine():
    return fp.Potential.from_openmm(system_of())


def reference(system, points):
    """The energies and gradients at points [point, atom, axis]."""
    platform = openmm.Platform.getPlatformByName("Reference")
    context, energies, forces = openmm.Context(system, openmm.VerletIntegrator(1), platform), [], []
    for r in points:
        context.setPositions(r)
        state = context.getState(getEnergy=True, getForces=True)
        energies.append(state.getPotentialEnergy().value_in_unit_system(unit.md_unit_system))
        forces.append(state.getForces(asNumpy=True).value_in_unit_system(unit.md_unit_system))
    return np.array(energies), -np.reshape(forces, (len(points), -1))
