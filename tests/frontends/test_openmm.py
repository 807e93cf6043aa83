import functools
import pickle
import sys

import mdtraj
import numpy as np
import openmm
import pytest
from openmm import app, unit

import fastpost as fp
from fastpost import particles, potentials
from fastpost.model.geometry import box_of
from tests.common import python, unwarned
from tests.molecules import KT, PDB, POSITIONS, alanine, reference, system_of

SITE = functools.partial(openmm.TwoParticleAverageSite, 1, 2, 0.5, 0.5)
OBC, WET = ("amber99sb.xml", "amber99_obc.xml"), ("amber99sb.xml", "tip3p.xml")
RUN = {"h": 1e-7, "steps": 4, "seed": 0}


def assert_like_openmm(system, start, spreads=(0.003, 0.03, 0.1)):
    rng = np.random.default_rng(0)
    points = start + np.repeat(spreads, 4)[:, None, None] * rng.normal(size=(12, *start.shape))
    V, (energies, gradients) = fp.Potential.from_openmm(system), reference(system, points)
    np.testing.assert_allclose(V.energy(points), energies, rtol=1e-10)
    errors = abs(V.gradient(points) - gradients).max(axis=1)
    assert (errors < 1e-10 * abs(gradients).max(axis=1)).all()


@pytest.mark.parametrize(
    "files", [["amber99sb.xml"], ["amber14-all.xml"], ["amber99sb.xml", "amber99_obc.xml"]], ids=str
)
def test_force_fields(files):
    assert_like_openmm(system_of(*files), POSITIONS)


def bare(atoms, *forces):
    system = openmm.System()
    for _ in range(atoms):
        system.addParticle(1.0)
    for force in forces:
        system.addForce(force)
    return system


def test_a_system_built_by_hand():
    """Any phase and periodicity, exceptions in either order, buried atoms, and empty forces."""
    rng, torsions = np.random.default_rng(1), openmm.PeriodicTorsionForce()
    pairs, solvent = openmm.NonbondedForce(), openmm.GBSAOBCForce()
    for n in (2, 1, 3, 3, 7):
        torsions.addTorsion(*rng.permutation(5)[:4].tolist(), n, rng.uniform(-3, 3), rng.normal())
        pairs.addParticle(rng.normal(), 0.5 * unit.angstrom, n * unit.kilocalorie_per_mole)
        solvent.addParticle(rng.normal(), 0.03 + 0.06 * n, 0.9)
    pairs.addException(4, 1, 0.3, 0.2, 2.0)
    pairs.addException(2, 3, 0, 1, 0)
    solvent.setSoluteDielectric(2)
    solvent.setSurfaceAreaEnergy(5)
    system = bare(5, torsions, pairs, solvent, openmm.HarmonicBondForce(), openmm.CMMotionRemover())
    assert_like_openmm(system, 0.15 * rng.normal(size=(5, 3)))


@functools.cache
def solvated():
    model = app.Modeller(PDB.topology, PDB.positions)
    model.addSolvent(app.ForceField(*WET), boxSize=openmm.Vec3(1.9, 2.1, 2.3))
    return model.topology, np.array(model.positions.value_in_unit(unit.nanometer))


def water(method=app.CutoffPeriodic, shear=0.0, **options):
    options = {"rigidWater": False, "nonbondedCutoff": 0.6, "switchDistance": 0.5} | options
    system = app.ForceField(*WET).createSystem(solvated()[0], nonbondedMethod=method, **options)
    system.setDefaultPeriodicBoxVectors([1.9, 0, 0], [shear, 2.1, 0], [0, 0, 2.3])
    return system


def test_a_box_of_water_in_a_reaction_field():
    """With the switch and the dispersion correction. Bonds and exceptions cross the box too."""
    system, r = water(), solvated()[1]
    for force in system.getForces():
        if hasattr(force, "setUsesPeriodicBoundaryConditions"):
            force.setUsesPeriodicBoundaryConditions(True)
        if isinstance(force, openmm.NonbondedForce):
            force.setExceptionsUsePeriodicBoundaryConditions(True)
            force.setReactionFieldDielectric(12)
    assert_like_openmm(system, r % [1.9, 2.1, 2.3], spreads=(0.001, 0.003, 0.01))


def test_a_cutoff_without_a_box():
    options = {"nonbondedMethod": app.CutoffNonPeriodic, "nonbondedCutoff": 0.5}
    assert_like_openmm(system_of(switchDistance=0.4, **options), POSITIONS)


def test_without_a_switch_the_forces_are_openmms_and_the_energy_is_shifted():
    pairs, r = openmm.NonbondedForce(), potentials.lattice(256, 0.5).reshape(-1, 3)
    for _ in r:
        pairs.addParticle(0, 1, 1)
    pairs.setNonbondedMethod(pairs.CutoffPeriodic)
    pairs.setCutoffDistance(2.0)
    system, r = bare(256, pairs), r + 0.1 * np.random.default_rng(2).normal(size=r.shape)
    system.setDefaultPeriodicBoxVectors(*8 * np.eye(3))
    with pytest.warns(fp.AccuracyWarning, match="shifted.*switchDistance"):
        V = fp.Potential.from_openmm(system)
    (energy,), (gradient,) = reference(system, [r])
    shift = np.count_nonzero(particles.distances(r, box=8) < 2) * 4 * (2.0**-12 - 2.0**-6)
    assert V.energy(r) == pytest.approx(energy - shift, rel=1e-12)
    np.testing.assert_allclose(V.gradient(r), gradient, atol=1e-9)
    assert box_of(V).tolist() == [8, 8, 8]


def changed(change, **options):
    system = system_of(**options)
    forces = {type(force).__name__: force for force in system.getForces()}
    change(system, forces["NonbondedForce"], forces["HarmonicBondForce"])
    return system


def with_offset(system, pairs, bonds):
    pairs.addGlobalParameter("on", 1)
    pairs.addParticleParameterOffset("on", 0, 1, 0, 0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: system_of(constraints=app.HBonds), "12 constraints.*constraints=None, rigidWater"),
        (lambda: water(app.PME), "PME, which is an Ewald sum.*app.CutoffPeriodic"),
        (lambda: water(app.Ewald), "Ewald, which is an Ewald sum"),
        (lambda: water(app.LJPME), "LJPME, which is an Ewald sum"),
        (lambda: water(rigidWater=True), "constraints"),
        (lambda: water(shear=0.1), "a triclinic box"),
        (lambda: system_of(*OBC, nonbondedMethod=app.CutoffNonPeriodic), "GBSAOBCForce with a cut"),
        (lambda: system_of("amber99sb.xml", "implicit/obc2.xml"), "CustomGBForce.*amber99_obc"),
        (lambda: bare(4, openmm.CMAPTorsionForce(), openmm.RBTorsionForce()), "CMAP.*RBTorsion"),
        (lambda: bare(4, openmm.MonteCarloBarostat(1, 300)), "MonteCarloBarostat.*leave it out"),
        (lambda: changed(lambda s, p, b: s.setVirtualSite(0, SITE())), "1 virtual site"),
        (lambda: changed(lambda s, p, b: s.setParticleMass(0, 0)), "without mass"),
        (lambda: changed(lambda s, p, b: p.setIncludeDirectSpace(False)), "direct space"),
        (lambda: changed(with_offset), "parameter offsets"),
        (lambda: changed(lambda s, p, b: s.addParticle(1)), "22 particles, and the system 23"),
        (lambda: changed(lambda s, p, b: b.addBond(0, 22, 1, 1)), r"particles \[0, 22\]"),
        (lambda: changed(lambda s, p, b: b.addBond(0, 1, np.nan, 1)), "not finite"),
        (lambda: bare(2), "no forces"),
        (lambda: bare(4001, openmm.NonbondedForce()), "4,001 atoms: give 1 to 4,000.*Cutoff"),
        (lambda: PDB, "give an openmm.System"),
    ],
)  # fmt: skip
def test_the_rest_is_refused_by_name(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fp.Potential.from_openmm(make())


@unwarned
def test_units():
    V, kT = alanine(), 2.494338785445972
    expected = fp.sample(V, x0=POSITIONS.ravel(), kT=kT, trajectories=2, **RUN).x
    in_angstrom = PDB.getPositions(asNumpy=True).in_units_of(unit.angstrom)
    for x0, given in [
        (PDB.positions, KT),
        (in_angstrom, KT.in_units_of(unit.kilocalorie_per_mole)),
        ([in_angstrom, PDB.positions], unit.BOLTZMANN_CONSTANT_kB * 300 * unit.kelvin),
    ]:
        found = fp.sample(V, x0=x0, kT=given, trajectories=2, **RUN)
        assert found.kT == pytest.approx(kT, rel=1e-12)
        np.testing.assert_allclose(found.x, expected, atol=1e-12)
    assert V.energy(in_angstrom) == pytest.approx(V.energy(POSITIONS.ravel()), rel=1e-12)
    np.testing.assert_allclose(particles.distances(in_angstrom), particles.distances(POSITIONS))
    table = fp.sweep(V, "x1", {"kT": [KT, 2 * KT]}, x0=PDB.positions, **RUN)
    assert table.axes["kT"] == pytest.approx((kT, 2 * kT))


@pytest.mark.parametrize(
    "run",
    [
        lambda V, **k: fp.sample(V, **RUN, **k),
        lambda V, **k: fp.sweep(V, "V", {"h": [1e-7]}, steps=2, **k),
        lambda V, **k: fp.estimate(V, "V", tol=1, **k),
        fp.tune,
    ],
)
def test_a_temperature_is_required(run):
    with pytest.raises(ValueError, match=r"needs a temperature.*2\.494 at 300 K"):
        run(alanine(), x0=PDB.positions)
    with pytest.raises(ValueError, match="not an energy"):
        run(alanine(), x0=PDB.positions, kT=300 * unit.kelvin)
    with pytest.raises(fp.AccuracyWarning, match="kT=300 is 36,082 K"):
        run(alanine(), x0=PDB.positions, kT=300)


def test_a_saved_potential_needs_no_openmm(tmp_path):
    (tmp_path / "V").write_bytes(pickle.dumps((alanine(), np.asarray(POSITIONS))))
    script = """
        import pickle, sys
        sys.modules["openmm"] = None
        import fastpost as fp
        V, r = pickle.load(open("V", "rb"))
        print(V.energy(r))
        for call in (lambda: fp.tune(V, x0=r), lambda: fp.Potential.from_openmm(None)):
            try:
                call()
            except (ValueError, ImportError) as error:
                print(error)
    """
    energy, *errors = python(script, cwd=tmp_path).splitlines()
    assert float(energy) == alanine().energy(POSITIONS)
    assert "needs a temperature" in errors[0] and "fastpost[openmm]" in errors[1]


@unwarned
def test_to_mdtraj(monkeypatch):
    draws = fp.sample(alanine(), x0=PDB.positions, kT=KT, trajectories=2, **RUN)
    for topology in (PDB.topology, mdtraj.Topology.from_openmm(PDB.topology)):
        frames = draws.to_mdtraj(topology, trajectory=1)
        np.testing.assert_allclose(frames.xyz.reshape(5, 66), draws.x[1], atol=1e-7)
    phi = particles.dihedrals(draws.x.reshape(2, 5, 22, 3), [[4, 6, 8, 14]])
    np.testing.assert_allclose(mdtraj.compute_phi(frames)[1], phi[1], atol=1e-4)
    assert np.array_equal(frames.time, draws.t)
    with pytest.raises(ValueError, match="has 3 atoms"):
        draws.to_mdtraj(frames.topology.subset([0, 1, 2]))
    with pytest.raises(TypeError, match=r"pdb\.topology"):
        draws.to_mdtraj(PDB)
    with pytest.raises(ValueError, match="trajectory=2"):
        draws.to_mdtraj(PDB.topology, 2)
    draws.final[0] = np.nan
    with pytest.raises(ValueError, match=r"rejected, so give one of \[1\]"):
        draws.to_mdtraj(PDB.topology)
    monkeypatch.setitem(sys.modules, "mdtraj", None)
    with pytest.raises(ImportError, match=r"fastpost\[mdtraj\]"):
        draws.to_mdtraj(PDB.topology, 1)


SPRINGS = fp.Potential.from_energy("(x - c[0])^2 + (y - c[1])^2", params={"c": [0.0, 1.0]})
STEP = {"x0": [0, 0], **RUN}
TAKE_ARRAYS = {
    "params": lambda a: fp.Potential.from_energy("c[0]*x^2", params={"c": a}),
    "params in a list": lambda a: fp.Potential.from_energy("x^2", params={"c": [(a, a)]}),
    "with_params": lambda a: SPRINGS.with_params(c=a),
    "x": SPRINGS.energy,
    "x0": lambda a: fp.sample(SPRINGS, x0=[a], **RUN),
    "mobility": lambda a: fp.tune(SPRINGS, x0=[0, 0], mobility=a),
    "histogram": lambda a: fp.histogram(SPRINGS, range=a, **STEP),
    "free_energy": lambda a: fp.free_energy(SPRINGS, "x", x0=[0, 0], range=[a]),
    "tol": lambda a: fp.estimate(SPRINGS, ["x", "y"], x0=[0, 0], tol=a),
    "over": lambda a: fp.sweep(SPRINGS, "x", {"c": [a]}, **STEP),
    "exact": lambda a: fp.sweep(SPRINGS, ["x", "y"], {"kT": [1]}, exact=lambda: a, **STEP),
    "box": lambda a: fp.quadrature(SPRINGS, "x", box=a),
}


@pytest.mark.parametrize("name", TAKE_ARRAYS)
def test_no_unit_is_dropped_from_an_array(name):
    for given in (np.array([10.0, 20.0]) * unit.angstrom, unit.Quantity([10, 20], unit.degree)):
        with pytest.raises(ValueError, match=f"is in {given.unit}.*value_in_unit"):
            TAKE_ARRAYS[name](given)


def test_numbers_and_bounds_take_no_units():
    ends = np.array([10.0, 20.0]) * unit.angstrom
    for options in ({"bounds": ends}, {"periodic": {0: tuple(ends)}}, {"params": {"c": ends[0]}}):
        with pytest.raises((TypeError, ValueError), match=next(iter(options))):
            fp.Potential.from_energy("cos(x)", **options)
    with pytest.raises(ValueError, match="bounds is in angstrom; give plain numbers"):
        fp.Potential.from_energy("x^2", bounds=[tuple(ends)])
    for name in ("h", "sigma"):
        with pytest.raises(TypeError, match="not a number"):
            fp.sweep(SPRINGS, "x", {name: ends}, **STEP | {"h": None} if name == "h" else STEP)


def test_no_unit_is_dropped_from_an_array_that_an_energy_refers_to():
    r = np.array([10.0, 20.0]) * unit.angstrom
    for energy in (lambda x: np.sum((x - r) ** 2), lambda x: x @ r, lambda x: x[0] / r[0]):
        with pytest.raises(ValueError, match=r"is in angstrom.*value_in_unit"):
            fp.Potential.from_energy(energy, dim=2).gradient([1, 1])
    converted = fp.Potential.from_energy(lambda x: x @ (r / unit.nanometer), dim=2)
    np.testing.assert_allclose(converted.gradient([1, 1]), [1, 2])


def test_arrays_in_openmms_own_units_pass():
    V = SPRINGS.with_params(c=np.array([1.0, 2.0]) * unit.nanometer)
    assert V.energy(np.array([1, 5]) * unit.nanometer) == 9


def with_solvent(*parameters):
    solvent = openmm.GBSAOBCForce()
    for _ in range(2):
        solvent.addParticle(*parameters)
    return bare(2, solvent)


@pytest.mark.parametrize(
    "make",
    [
        lambda: changed(lambda s, p, b: [p.setParticleParameters(i, 0, 1, -1) for i in range(22)]),
        lambda: changed(lambda s, p, b: p.setParticleParameters(0, 0, -0.3, 1)),
        lambda: changed(lambda s, p, b: p.addException(0, 21, 0, 0.3, -1)),
        lambda: changed(lambda s, p, b: [p.addException(0, 21, 0, 1, 0), b.addBond(0, 99, 1, 0)]),
        lambda: changed(lambda s, p, b: b.addBond(0, 1, -0.1, 1)),
        lambda: with_solvent(0.1, 0.15, -0.8),
        lambda: with_solvent(0.1, -0.15, 0.8),
    ],
    ids=["epsilon", "sigma", "exception", "idle bond", "length", "scale", "radius"],
)
def test_what_openmm_refuses_is_refused(make):
    with pytest.raises(ValueError, match="OpenMM itself refuses"):
        fp.Potential.from_openmm(make())
