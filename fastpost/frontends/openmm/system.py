"""Reads an OpenMM `System` into the terms of force_field.py, and refuses what those lack."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...model.space import MAX_DIM
from ...support import checks
from . import force_field
from .cutoffs import cutoff_terms
from .force_field import COULOMB, Term

MAX_ATOMS = MAX_DIM // 3
MOST_UNCUT = 4000  # Atoms without a cutoff. Their pairs are within the limit on rows of data.
_METHODS = "NoCutoff", "CutoffNonPeriodic", "CutoffPeriodic", "Ewald", "PME", "LJPME"
_CUTOFF = "createSystem(..., nonbondedMethod=app.CutoffPeriodic, switchDistance=...)"
_MAX_PERIODICITY = 100  # Force fields go up to 6, and the code grows with it.
_NO_CUTOFF = "createSystem(..., nonbondedMethod=app.NoCutoff)"
_AMBER = (
    "call createSystem on a force field that has only harmonic bonds and angles, periodic torsions "
    "and a NonbondedForce, such as app.ForceField('amber14-all.xml')"
)
_REMEDIES = {
    "Barostat": "leave it out, as fastpost has no pressure",
    "Thermostat": "leave it out, and give kT to each run",
    "CustomGB": "use app.ForceField('amber99sb.xml', 'amber99_obc.xml'), or for a prmtop file, "
    "createSystem(implicitSolvent=app.OBC2) without salt",
}


def _table(get: Callable[[int], Any], count: int, columns: int) -> np.ndarray:
    """Its columns, in nm, radians, elementary charges and kJ/mol."""
    md = checks.optional("openmm.unit", "openmm").md_unit_system
    rows = [
        [v.value_in_unit_system(md) if hasattr(v, "unit") else v for v in get(k)]
        for k in range(count)
    ]
    return np.array(rows, dtype=float).reshape(count, columns).T


def _check_atoms(name: str, indices: np.ndarray, atoms: int) -> np.ndarray:
    ordered = np.sort(indices, axis=0)
    wrong = (ordered[0] < 0) | (ordered[-1] >= atoms) | (np.diff(ordered, axis=0) == 0).any(axis=0)
    if wrong.any():
        row = indices.T[wrong][0].astype(np.int64).tolist()
        raise ValueError(
            f"{name} has a term on the particles {row}; give different ones, from 0 to {atoms - 1}"
        )
    return indices.T.astype(np.int64)


def _bonded(force: Any, atoms: int, noun: str, size: int, numbers: int) -> tuple[Any, ...]:
    """Rows of `size` atoms, and then a column for each number. The last is a term's strength."""
    get, count = getattr(force, f"get{noun}Parameters"), getattr(force, f"getNum{noun}s")()
    table = _table(get, count, size + numbers)
    table = table[:, table[-1] != 0]
    return _check_atoms(type(force).__name__, table[:size], atoms), *table[size:]


def _torsions(force: Any, atoms: int, box: Any) -> list[Term]:
    """All the terms k (1 + cos(nφ − phase)) of one dihedral make one Fourier series."""
    quads, n, phase, k = _bonded(force, atoms, "Torsion", 4, 3)
    if len(wrong := n[(n < 1) | (n > _MAX_PERIODICITY)]):
        raise ValueError(
            f"PeriodicTorsionForce has the periodicity {wrong[0]:g}; give 1 to {_MAX_PERIODICITY}"
        )
    quads, which = np.unique(quads, axis=0, return_inverse=True)
    at = n.astype(np.int64), which.ravel()
    a, b = np.zeros((2, at[0].max(initial=1) + 1, len(quads)))
    np.add.at(a[0], at[1], k)
    np.add.at(a, at, k * np.cos(phase))
    np.add.at(b, at, k * np.sin(phase))
    return [(force_field.torsions, (quads, a, b, box))]


def _particles(force: Any, atoms: int) -> np.ndarray:
    if (count := force.getNumParticles()) != atoms:
        raise ValueError(
            f"{type(force).__name__} has {count} particles, and the system {atoms}; add them all"
        )
    return _table(force.getParticleParameters, atoms, 3)


def _listed_pairs(pairs: np.ndarray, table: np.ndarray, box: Any) -> Term:
    """`table` has the product of the charges, σ and ε for each pair."""
    charges, sigma, epsilon = table
    coefficients = np.array([COULOMB * charges, 4 * epsilon * sigma**12, 4 * epsilon * sigma**6])
    kept = coefficients.any(axis=0)
    return force_field.nonbonded, (pairs[kept], *coefficients[:, kept], box)


def _nonbonded(force: Any, atoms: int, box: Any) -> list[Term]:
    charge, sigma, epsilon = own = _particles(force, atoms)
    exceptions = _table(force.getExceptionParameters, force.getNumExceptions(), 5)
    excluded = _check_atoms("NonbondedForce", exceptions[:2], atoms)
    if force.getNonbondedMethod() != force.NoCutoff:
        their_box = box if force.getExceptionsUsePeriodicBoundaryConditions() else None
        listed = _listed_pairs(excluded, exceptions[2:], their_box)
        return [listed, *cutoff_terms(force, own, excluded, box)]
    i, j = np.triu_indices(atoms, 1)
    table = np.array(
        [charge[i] * charge[j], (sigma[i] + sigma[j]) / 2, np.sqrt(epsilon[i] * epsilon[j])]
    )
    low, high = np.sort(excluded).T
    table[:, low * (2 * atoms - low - 3) // 2 + high - 1] = exceptions[2:]
    return [_listed_pairs(np.stack([i, j], axis=1), table, None)]


def _generalised_born(force: Any, atoms: int, box: Any) -> list[Term]:
    solute, solvent = 1 / np.array([force.getSoluteDielectric(), force.getSolventDielectric()])
    tension = _table(lambda _: [force.getSurfaceAreaEnergy()], 1, 1).item()
    arguments = *_particles(force, atoms), float(solute - solvent), tension
    return [(force_field.generalised_born, arguments)]


# Each takes a force, the number of atoms, and the sides of the box if the force is periodic.
_READERS: dict[str, Callable[[Any, int, Any], list[Term]]] = {
    "HarmonicBondForce": lambda f, n, box: [
        (force_field.bonds, (*_bonded(f, n, "Bond", 2, 2), box))
    ],
    "HarmonicAngleForce": lambda f, n, box: [
        (force_field.bends, (*_bonded(f, n, "Angle", 3, 2), box))
    ],
    "PeriodicTorsionForce": _torsions,
    "NonbondedForce": _nonbonded,
    "GBSAOBCForce": _generalised_born,
}


def _unknown(forces: list[Any]) -> list[str]:
    """Those that share a remedy are named together."""
    names: dict[str, list[str]] = {}
    for name in sorted({type(force).__name__ for force in forces}.difference(_READERS)):
        remedy = next((text for word, text in _REMEDIES.items() if word in name), _AMBER)
        names.setdefault(remedy, []).append(name)
    return [f"{' and '.join(group)}: {remedy}" for remedy, group in names.items()]


def _faults_of(force: Any, atoms: int) -> list[str]:
    if (name := type(force).__name__) not in _READERS:
        return []
    if not hasattr(force, "NoCutoff"):
        return []
    method = next(m for m in _METHODS if getattr(force, m, None) == force.getNonbondedMethod())
    if method == "NoCutoff" and atoms > MOST_UNCUT:
        return [
            f"a {name} that visits all pairs of {atoms:,} atoms: give 1 to {MOST_UNCUT:,}, or use "
            f"{_CUTOFF} and no implicit solvent"
        ]
    if name != "NonbondedForce":
        jumps = f"a {name} with a cutoff, at which its energy jumps: use {_NO_CUTOFF}"
        return [jumps] * (method != "NoCutoff")
    offsets = force.getNumParticleParameterOffsets() + force.getNumExceptionParameterOffsets()
    faults = {
        f"{method}, which is an Ewald sum: use {_CUTOFF}, for a reaction field": (
            "Cutoff" not in method
        ),
        "parameter offsets: add them to the parameters themselves": offsets,
        "its direct space left out: call setIncludeDirectSpace(True)": (
            not force.getIncludeDirectSpace()
        ),
    }
    return [f"a {name} with {text}" for text, present in faults.items() if present]


def _box_vectors(system: Any) -> np.ndarray:
    return _table(system.getDefaultPeriodicBoxVectors().__getitem__, 3, 3).T


def _faults(system: Any, forces: list[Any]) -> list[str]:
    every = range(system.getNumParticles())
    sites = sum(map(system.isVirtualSite, every))
    masses = _table(lambda i: [system.getParticleMass(i)], len(every), 1)[0]
    massless = sum(not masses[i] and not system.isVirtualSite(i) for i in every)
    counts = {
        "constraints: use createSystem(..., constraints=None, rigidWater=False)": (
            system.getNumConstraints()
        ),
        "virtual sites: call createSystem on a force field without them, such as 'tip3p.xml' for "
        "water": sites,
        "particles without mass, which OpenMM holds still: give them a mass": massless,
    }
    found = [f"{count} {text}" for text, count in counts.items() if count] + _unknown(forces)
    vectors = _box_vectors(system)
    if any(f.usesPeriodicBoundaryConditions() for f in forces) and np.tril(vectors, -1).any():
        found.append("a triclinic box: make it rectangular, as addSolvent(boxShape='cube') does")
    return [
        *dict.fromkeys(
            found + [fault for force in forces for fault in _faults_of(force, len(every))]
        )
    ]


def _check_with_openmm(system: Any) -> None:
    """OpenMM checks a system's parameters only when it makes a context for it."""
    openmm = checks.optional("openmm", "openmm")
    platform = openmm.Platform.getPlatformByName("Reference")
    try:
        openmm.Context(system, openmm.VerletIntegrator(1.0), platform)
    except openmm.OpenMMException as error:
        raise ValueError(f"OpenMM itself refuses this system ({error}); mend that") from None


def read_system(system: Any) -> tuple[Callable[[Any], Any], int]:
    """Its energy, as a function that can be traced, and the number of its atoms."""
    if not isinstance(system, checks.optional("openmm", "openmm").System):
        remedy = "give an openmm.System, as from app.ForceField(...).createSystem(pdb.topology)"
        raise checks.refusal("system", system, remedy, TypeError)
    if not 0 < (atoms := system.getNumParticles()) <= MAX_ATOMS:
        raise ValueError(f"the system has {atoms:,} particles; give 1 to {MAX_ATOMS:,}")
    forces = [force for force in system.getForces() if type(force).__name__ != "CMMotionRemover"]
    if faults := _faults(system, forces):
        raise ValueError(f"fastpost cannot take this system. It has {'. It has '.join(faults)}")
    sides = tuple(_box_vectors(system).diagonal().tolist())
    boxes = [sides if force.usesPeriodicBoundaryConditions() else None for force in forces]
    with np.errstate(all="ignore"):
        read = [
            _READERS[type(f).__name__](f, atoms, box) for f, box in zip(forces, boxes, strict=True)
        ]
    _check_with_openmm(system)
    for force, own in zip(forces, read, strict=True):
        if not all(
            np.isfinite(a).all() for _, arguments in own for a in arguments if a is not None
        ):
            raise ValueError(f"{type(force).__name__} has a number that is not finite; mend it")
    if not (terms := [term for own in read for term in own if np.size(term[1][0])]):
        raise ValueError("the system has no forces; add some, or make it with createSystem")
    return force_field.energy_of(terms), atoms
