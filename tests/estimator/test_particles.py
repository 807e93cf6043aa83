"""Free molecules and boxes, whose coordinates never mix."""

import numpy as np
import pytest
from scipy import integrate

import fastpost as fp
from fastpost import particles, potentials
from fastpost.model.geometry import full_space
from fastpost.model.symmetry import particles_of
from tests.common import warnings_of
from tests.molecules import KT, PDB, POSITIONS, alanine

SIDE = 3.0


def chain(x, k, hump, trap):
    """Each bond has wells at the lengths 1 and 2 if there is a hump, and only the first if not."""
    r = particles.distances(x.reshape(-1, 3), [[0, 1], [1, 2]])
    return np.sum(k * (r - 1) ** 2 + hump * ((r - 1) * (r - 2)) ** 2) + trap * x[0] ** 2


def span(x):
    return particles.distances(x.reshape(-1, 3), [0, 2]) ** 2


def mirrored(x):
    return np.sin(particles.dihedrals(x.reshape(-1, 3), [4, 6, 8, 14])) > 0.7


def soft(r):
    return 3 * np.exp(-8 * r**2)


def pair(x, sides):
    return soft(particles.distances(x.reshape(-1, 2), box=sides)).sum()


def line(x, density):
    return soft(particles.distances(x[:, None], box=len(x) / density) / 3).sum()


def dimers(x):
    """Their bonds know of no box."""
    return pair(x, SIDE) + np.sum(particles.distances(x.reshape(-1, 2), [[0, 1], [2, 3]]))


def channel(x):
    """A box along one axis, with two deep wells across it."""
    return pair(x, [SIDE, 1e3]) + 20 * np.sum((x[1::2] ** 2 - 1) ** 2)


CHAIN = fp.Potential.from_energy(chain, dim=9, params={"k": [20, 2e3], "hump": 0.0, "trap": 0.0})
STRAIGHT = np.outer([0, 1, 2], [1.0, 0, 0]).ravel()
PAIR = fp.Potential.from_energy(pair, dim=4, params={"sides": [SIDE, 4.0]})


def assert_right(result, exact):
    """`error` holds two standard errors, so this is four."""
    assert result.converged and abs(result.mean - exact) < result.error + 2 * result.stderr


@pytest.mark.parametrize(
    ("V", "box"),
    [
        (CHAIN, [np.inf] * 3),
        (PAIR, [SIDE, 4]),
        (potentials.lennard_jones_fluid(8, 1 / 8, 2), [4] * 3),
        (fp.Potential.from_energy(line, dim=6, params={"density": 1.5}), [4]),
        (fp.Potential.from_energy(dimers, dim=8), [SIDE] * 2),
        (fp.Potential.from_energy(channel, dim=4, periodic={0: (0, SIDE), 2: (0, SIDE)}), None),
        (CHAIN.with_params(trap=1e-3), None),
        (potentials.lennard_jones(), None),
    ],
)
def test_what_moves_freely_is_recognised(V, box):
    found = particles_of(V, 1.5 * np.random.default_rng(0).normal(size=(4, V.dim)))
    assert found is None if box is None else found.box == pytest.approx(box)


def test_a_free_chain():
    """Its bonds are independent, so the mean square of its span is the sum of theirs."""
    variances = 1 / (2 * CHAIN.params["k"])
    exact = np.sum((1 + 6 * variances + 3 * variances**2) / (1 + variances))
    result = fp.estimate(CHAIN, span, x0=STRAIGHT, rtol=0.02, seed=0)
    assert_right(result, exact)
    M = result.tuning["mobility"]
    M = np.diag(M) if M.ndim == 1 else M
    np.testing.assert_allclose(M, np.kron(M[::3, ::3], np.eye(3)), atol=1e-12)  # It may turn.
    draws = fp.sample(CHAIN, steps=40_000, every=40, seed=1, **result.tuning)  # No warning.
    assert np.ptp(draws.x[..., 0]) > 10
    text = warnings_of(fp.histogram, CHAIN, steps=40_000, seed=1, **result.tuning, range=(0, 1))[1]
    assert "drift freely" in text
    with pytest.raises(ValueError, match="V is flat"):
        fp.tune(CHAIN, "x1", x0=STRAIGHT, seed=0)


def test_a_molecule_that_stays_in_wells_of_its_own(ticks):
    V = CHAIN.with_params(k=[0, 2e3], hump=400)
    starts = [STRAIGHT, np.outer([0, 2, 3], [1.0, 0, 0]).ravel()]
    run = {"x0": starts, "rtol": 0.05, "umbrella": False, "seed": 0, "max_seconds": 4}
    result, text = warnings_of(fp.estimate, V, span, **run)
    assert not result.converged and "not mixed" in text


def test_what_a_molecule_never_did_is_not_called_rare():
    def stretched(x):
        return span(x) > 16

    result = warnings_of(fp.estimate, CHAIN, stretched, x0=STRAIGHT, tol=0.01, seed=0)[0]
    assert not result.converged and "no trajectory has reached" in result.reason


def mean_pair_energy(area):
    """Their energy is 0 long before the box ends."""

    def ring(f):
        return integrate.quad(lambda r: 2 * np.pi * r * f(soft(r)), 0, SIDE / 2)[0]

    return ring(lambda u: u * np.exp(-u)) / (area + ring(lambda u: np.expm1(-u)))


@pytest.mark.parametrize("periodic", [None, [(0, SIDE), (0, 4)] * 2])
def test_a_pair_in_a_box(periodic):
    V = fp.Potential.from_energy(pair, dim=4, params=PAIR.params, periodic=periodic)
    assert_right(
        fp.estimate(V, "V", x0=[0, 0, 1, 1], rtol=0.03, seed=0), mean_pair_energy(4 * SIDE)
    )


def by_hand(x, side):
    d = x[:2] - x[2:]
    return soft(np.linalg.norm(d - side * np.round(d / side)) * 4 / side)


@pytest.mark.parametrize(
    "energy",
    [
        lambda x: by_hand(x, 1.0),
        lambda x: soft(4 * particles.distances(x.reshape(-1, 2), box=1.0)).sum(),
    ],
)
def test_a_box_of_side_one_converges_as_a_larger_one_does(energy):
    """A factor of 1 leaves no trace in an expression. The exact value is that for side 4."""
    result = fp.estimate(
        fp.Potential.from_energy(energy, dim=4), "V", x0=[0, 0, 0.3, 0.3], rtol=0.03, seed=0
    )
    assert_right(result, mean_pair_energy(16))
    assert "periodic box of 1 × 1" in result.explain()


def test_only_a_molecule_from_a_force_field_has_a_limit_of_heat():
    assert (full_space(alanine()).most_heat, full_space(CHAIN).most_heat) == (3, np.inf)
    assert (full_space(PAIR).axes, full_space(PAIR).sides) == (2, (SIDE, 4))
    fluid = potentials.lennard_jones_fluid(8, 1 / 8, 2)
    assert full_space(fluid.with_params(box=5.0)).sides == (5,)


def test_an_observable_that_forgets_the_box():
    with pytest.raises(ValueError, match="Give box="):
        fp.tune(PAIR, lambda x: pair(x, None), x0=[0, 0, 1, 1], seed=0)


def test_wells_across_a_channel():
    run = {"x0": [[0, 1, 1, 1], [0, -1, 1, -1]], "h": 2e-3, "steps": 10**5, "every": 100}
    V = fp.Potential.from_energy(channel, dim=4)
    assert "not mixed" in warnings_of(fp.sample, V, trajectories=2, seed=0, **run)[1]


def test_a_gas_that_starts_without_any_force():
    V, x0 = potentials.lennard_jones_fluid(2, 0.004, 2.5), potentials.lattice(2, 0.004)
    assert not V.gradient(x0).any()
    assert abs(fp.tune(V, x0=x0, kT=1.5, seed=0)["x0"]).max() < 1e4


def test_alanine_dipeptide():
    """Hydrogens are held less than carbons, and the virial theorem holds."""
    V = alanine()
    tuning = fp.tune(V, x0=PDB.positions, kT=KT, seed=0)
    assert isinstance(tuning["method"], fp.BAOAB) and tuning["mobility"].shape == (66,)
    by_atom = tuning["mobility"].reshape(POSITIONS.shape)
    assert np.ptp(by_atom, axis=1).max() == 0 and by_atom[1, 0] > 2 * by_atom[4, 0]
    with pytest.warns(fp.AccuracyWarning, match="bias of the tuned step is unknown"):
        x = fp.sample(V, steps=80_000, every=40, seed=1, **tuning).x
    centred = x - np.tile(x.reshape(*x.shape[:2], 22, 3).mean(axis=2), 22)
    virial = (centred * V.gradient(x)).sum(axis=2).mean(axis=1) / tuning["kT"]
    assert abs(virial.mean() - 63) < 4 * virial.std(ddof=1) / np.sqrt(len(virial))
    text = warnings_of(fp.time_average, V, mirrored, steps=100, seed=1, **tuning)[1]
    assert "never changed" in text


def test_a_polymer_with_neighbour_lists_takes_few_trajectories_and_exact_steps():
    """Its repulsion is all but 0, so each bond has the density r² exp(−V) by itself."""
    bonds = np.arange(69)[:, None] + np.arange(2)

    def lengths(x):
        return particles.distances(x.reshape(-1, 3), bonds)

    def energy(x):
        touch = particles.pair_sum(lambda d: 1e-9 * (1 - d) ** 2, x.reshape(-1, 3), 1.0)
        return touch + 200 * np.sum((lengths(x) - 1) ** 2)

    V = fp.Potential.from_energy(energy, dim=210)
    result = fp.estimate(
        V, lambda x: np.sum((x[-3:] - x[:3]) ** 2), x0=potentials.coil(70), rtol=0.1, seed=0
    )
    moments = [
        integrate.quad(lambda r, n=n: r**n * np.exp(-200 * (r - 1) ** 2), 0, 2)[0] for n in (2, 4)
    ]
    assert_right(result, 69 * moments[1] / moments[0])
    assert result.trajectories == 8 and isinstance(result.method, fp.HMC)


def test_a_sum_over_near_pairs_that_forgets_the_box():
    """Once the particles have drifted apart, it is 0 with or without a shift by the box."""

    def overlaps(x, side=None):
        return particles.pair_sum(lambda d: 5 * (1 - d) ** 2, x.reshape(-1, 3), 1.0, side)

    V = fp.Potential.from_energy(lambda x: overlaps(x, 8.0), dim=300)
    x0 = potentials.lattice(100, 100 / 512) + 8 * np.arange(300)
    result = warnings_of(fp.estimate, V, overlaps, x0=x0, tol=0.1, seed=0)[0]
    assert "Give box=" in result.reason
