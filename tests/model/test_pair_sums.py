"""Sums over the pairs within a cutoff, and g(r), against a twin that visits every pair."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate
from scipy.interpolate import CubicSpline

import fastpost as fp
from fastpost import potentials
from fastpost.compiler.simd.blocks import in_blocks
from fastpost.compiler.tracing.function import Lanes
from fastpost.model.potential import function_of
from fastpost.particles import pair_sum, radial_distribution
from tests.common import assert_right, assert_within, unwarned, warnings_of

COUNT, BOX = 150, np.array([7.0, 8.0, 9.5])
RNG = np.random.default_rng(0)
SIZE, KIND = RNG.uniform(0.8, 1.2, COUNT), RNG.integers(0, 3, COUNT)
STRENGTH, DIPOLE = RNG.uniform(1, 2, (3, 3)), RNG.normal(size=(COUNT, 2))
LEFT_OUT = RNG.integers(-COUNT, COUNT, (3000, 2))
KNOTS = np.linspace(0, 1.5, 40)
TABLE = CubicSpline(KNOTS, np.cos(KNOTS) * (1.5 - KNOTS) ** 3)


def every_pair(r, box=None):
    i, j = np.triu_indices(len(r), 1)
    link = r[j] - r[i]
    link = link if box is None else link - box * np.round(link / box)
    return np.linalg.norm(link, axis=1), i, j


def naive(u, r, cutoff, box=None, exclude=()):
    d, i, j = every_pair(r, box)
    allowed = np.ones((len(r), len(r)), bool)
    for a, b in exclude:
        allowed[a, b] = allowed[b, a] = False
    near = (d < cutoff) & allowed[i, j]
    return np.sum(u(d[near], i[near], j[near]) if u.__code__.co_argcount == 3 else u(d[near]))


def soft(d):
    return (1.5 - d) ** 3


def mixed(d, i, j):
    """It tells the first of a pair from the second."""
    aligned = np.sum(DIPOLE[i] * DIPOLE[j], axis=1) + DIPOLE[j, 0]
    apart = np.where(abs(i - j) > 2, aligned, SIZE[i // 2])
    return (STRENGTH[KIND[i], KIND[j]] * SIZE[i] * STRENGTH[0][KIND[j]] + apart) * soft(d)


def plain(add, x):
    return add(lambda d: np.exp(-d) * soft(d), x.reshape(-1, 3), 1.5)


def mixture(add, x):
    return add(mixed, x.reshape(-1, 3), 1.5, BOX, LEFT_OUT)


def rods(add, x):
    """Positions and angles in turn, with a strength that is a coordinate too."""
    rows = x.reshape(-1, 3)
    angle = rows[:, 2]

    def u(d, i, j):
        return np.cos(angle[i] - 2 * angle[j] + rows[4, KIND[i] - 2]) * np.sin(x[2]) * TABLE(d)

    return add(u, rows[:, :2], 1.5, 9.0)


def piston(add, x):
    """The box is a coordinate, and two sums enter a function."""
    r, side = x[3:].reshape(-1, 3), 8 + np.tanh(x[:3])
    return np.log(add(soft, r, 1.5, side)) * add(soft, 2 * np.sin(r[:100]), 1.5)


def few(add, x):
    """So few particles visit all their pairs."""
    return add(mixed, x.reshape(-1, 3)[:20] / 3, 1.5, 3.0, [[3, 1], [0, 19], [4, 4]])


@pytest.mark.parametrize("model", [plain, mixture, rods, piston, few])
def test_values_and_derivatives(model):
    V = fp.Potential.from_energy(lambda x: model(pair_sum, x), dim=3 * COUNT)
    x, v = np.random.default_rng(1).normal(size=(2, V.dim)) * [[2 if model is plain else 9], [1]]
    assert function_of(V, "gradient").has_lists(V.params) == (model is not few)
    assert V.energy(x) == pytest.approx(model(naive, x), rel=1e-12)
    assert model(pair_sum, x) == pytest.approx(model(naive, x), rel=1e-12)
    slope = (model(naive, x + 1e-6 * v) - model(naive, x - 1e-6 * v)) / 2e-6
    assert V.gradient(x) @ v == pytest.approx(slope, rel=1e-6)
    change = np.diff(V.gradient([x - 1e-7 * v, x + 1e-7 * v]), axis=0)[0] / 2e-7
    np.testing.assert_allclose(V.hessian(x) @ v, change, atol=1e-5 * abs(change).max())


def counted(x, sides, cutoff):
    return pair_sum(
        lambda d, i, j: 1.0 + i + 2 * j, x.reshape(-1, 3), cutoff, sides, LEFT_OUT[:300]
    )


COUNTED = fp.Potential.from_energy(counted, dim=2100, params={"sides": 3 * BOX, "cutoff": 1.0})
SHAPES = {
    "gas": lambda rng: rng.uniform(-30, 30, (700, 3)),
    "droplet": lambda rng: rng.normal(size=(700, 3)),
    "sheet": lambda rng: rng.uniform(-9, 9, (700, 3)) * [1, 1, 0],
    "line": lambda rng: np.outer(rng.uniform(-50, 50, 700), [1, 1, 1]),
    "ties": lambda rng: rng.integers(-6, 6, (700, 3)) * 0.7071,
    "strays": lambda rng: rng.standard_cauchy((700, 3)) ** 2 % 1e7,
}


@settings(max_examples=40)
@given(
    st.sampled_from(list(SHAPES)), st.integers(0, 99), st.floats(0.3, 2.0),
    st.tuples(*[st.sampled_from([4.0, 13.0, 60.0, 1e30])] * 2),
)  # fmt: skip
def test_no_pair_is_missed(shape, seed, cutoff, sides):
    """The lists of one point are tried on the next: after small moves, a leap, and a collapse."""
    rng, box = np.random.default_rng(seed), np.array([*sides, 40.0])
    V, path = COUNTED.with_params(sides=box, cutoff=cutoff), [SHAPES[shape](rng)]
    for size in (0.01, 0.02, 0.03, 0.1):
        path.append(path[-1] + size * cutoff * rng.normal(size=(700, 3)))
    path.append(path[-1].copy())
    path[-1][0] = path[-1][-1] + 0.1
    path.append(path[-1] / 20)
    expected = [
        naive(lambda d, i, j: 1.0 + i + 2 * j, r, cutoff, box, LEFT_OUT[:300]) for r in path
    ]
    assert V.energy(np.reshape(path, (-1, V.dim))).tolist() == expected
    assert counted(path[-2], box, cutoff) == expected[-2]


def test_lists_follow_a_box_that_shrinks_around_the_particles():
    def energy(add, x):
        return add(soft, x[3:].reshape(-1, 3), 1.5, x[:3])

    V = fp.Potential.from_energy(lambda x: energy(pair_sum, x), dim=3 + 3 * COUNT)
    r = np.random.default_rng(2).uniform(0, 16, 3 * COUNT)
    sides = 8 * 0.99 ** np.outer(np.arange(40), [1, 0, 2])
    path = [np.append(s, r) for s in sides] + [
        np.append(s, r * np.tile(s / 8, COUNT)) for s in sides
    ]
    np.testing.assert_allclose(V.energy(path), [energy(naive, x) for x in path], rtol=1e-12)
    small = np.append([8, 2.9, 8], r)
    assert np.isnan(V.energy(small)) and np.isnan(V.gradient(small)).any()


def test_a_box_that_is_absurd_spoils_no_later_sum():
    V = fp.Potential.from_energy(
        lambda x: pair_sum(soft, x[1:].reshape(-1, 3), 1.5, x[0]), dim=1 + 3 * COUNT
    )
    r, sides = np.random.default_rng(2).normal(size=(COUNT, 3)), [np.nan, -9, np.inf, 1e305]
    found = V.energy([np.append(side, r) for bad in sides for side in (bad, 9)])
    assert np.isnan(found[:6:2]).all() and found[6] == pytest.approx(naive(soft, r, 1.5))
    np.testing.assert_allclose(found[1::2], naive(soft, r, 1.5, 9), rtol=1e-12)


@pytest.mark.parametrize("count", [COUNT, 600])
def test_a_u_that_mixes_its_pairs_is_refused(count):
    with pytest.raises(ValueError, match="treat each pair by itself"):
        fp.Potential.from_energy(
            lambda x: pair_sum(lambda d: soft(d) / len(d), x.reshape(-1, 2), 1.5), dim=2 * count
        )


def test_constant_pressure():
    """The mean of the virial pressure is the one that is applied. The last coordinate is log L."""

    def energy(x):
        side = np.exp(x[-1])
        pairs = pair_sum(soft, side * x[:-1].reshape(-1, 2), 1.5, side)
        return pairs + 0.3 * side**2 - 2 * 81 * x[-1]

    def pressure(x):
        side = np.exp(x[-1])
        virial = pair_sum(
            lambda d: 1.5 * d * (1.5 - d) ** 2, side * x[:-1].reshape(-1, 2), 1.5, side
        )
        return (80 + virial) / side**2

    V = fp.Potential.from_energy(energy, dim=161, periodic=[(0, 1)] * 160 + [None])
    assert_right(fp.estimate(V, pressure, x0=np.append(START / 30, 3), rtol=0.02, seed=0), 0.3)


def test_a_sum_is_the_same_at_every_width_and_from_any_lists():
    V = fp.Potential.from_energy(lambda x: mixture(pair_sum, x), dim=3 * COUNT)
    rng, gradient = np.random.default_rng(3), function_of(V, "gradient")
    path = rng.uniform(0, 9, V.dim) + 0.02 * rng.normal(size=(12, V.dim)).cumsum(axis=0)
    alone = [V.gradient(x) for x in path]
    np.testing.assert_array_equal(V.gradient(path), alone)
    words = gradient.recording(V.params).words(V.params)
    run = gradient.compiled(V.params).on_blocks(gradient.label, words, Lanes(4))
    np.testing.assert_array_equal(in_blocks(run, path, V.dim, 4), alone)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(V)).gradient(path), alone)


@pytest.mark.parametrize("count", [0, 1, 20, 200])
def test_leading_axes_and_particles_that_have_flown_off(count):
    r = np.random.default_rng(4).uniform(0, 5, (2, 3, count, 2))
    expected = np.array([[naive(soft, one, 1.5, 5.0) for one in row] for row in r])
    if count:
        r[0, 1, 0, 0], r[1, 2, 0, 1] = np.nan, 1e12
        expected[0, 1] = expected[1, 2] = np.nan
    np.testing.assert_allclose(pair_sum(soft, r, 1.5, 5.0), expected, rtol=1e-12)


def test_a_particle_that_has_flown_off_leaves_no_number():
    x = np.tile(np.random.default_rng(5).normal(size=COUNTED.dim), (4, 1))
    x[:3, 7] = np.nan, np.inf, 1e12
    assert np.isnan(COUNTED.energy(x)).tolist() == [True, True, True, False]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cutoff": 3.6}, "cutoff=3.6 is over half of the box's side, 7.*at most 3.5"),
        ({"cutoff": 0}, "cutoff"),
        ({"cutoff": np.inf}, "cutoff"),
        ({"cutoff": [1, 2]}, "cutoff"),
        ({"box": [7, 8]}, "box has shape"),
        ({"exclude": [[0, COUNT]]}, "exclude has the index 150"),
        ({"exclude": [0, 1, 2]}, "rows of 2 indices"),
        ({"u": 3}, "a function of the distance"),
        ({"u": lambda d, i: d}, r"takes 2 arguments.*\(d, i, j\)"),
        ({"u": lambda d: d if d < 1 else 0}, "np.where"),
        ({"u": lambda d: np.sum(soft(d))}, "one for each, with no np.sum"),
        ({"u": lambda d, i, j: ([1.0] * COUNT)[i]}, "arrays in place of lists"),
        ({"u": lambda d: None}, "one number for each"),
        ({"u": lambda d: np.stack([d, d])}, "one number for each"),
        ({"u": lambda d, i, j: SIZE[:99][j]}, "out of bounds"),
    ],
)
def test_bad_arguments(arguments, message):
    def energy(x):
        return pair_sum(r=x.reshape(-1, 3), **{"u": soft, "cutoff": 1.5, "box": BOX} | arguments)

    with pytest.raises((ValueError, TypeError, IndexError), match=message):
        energy(np.ones(3 * COUNT))
    with pytest.raises(ValueError, match=message):
        fp.Potential.from_energy(energy, dim=3 * COUNT)


def test_parameters_are_not_taken_for_indices():
    def u(d, depth, width):
        return depth * soft(d / width)

    with pytest.raises(ValueError, match=r"indices as `depth` and `width`.*lambda d"):
        fp.Potential.from_energy(
            lambda x, depth, width: pair_sum(u, x.reshape(-1, 2), 1.5),
            dim=8, params={"depth": 1.0, "width": 1.0},
        )  # fmt: skip


def test_a_crowd_is_refused_with_the_limit():
    V, x0 = potentials.lennard_jones_fluid(5000), np.random.default_rng(6).uniform(0, 1, 15_000)
    with pytest.raises(ValueError, match=r"4,999 others within 3, and the limit is 4,096.*apart"):
        fp.sample(V, x0=x0, h=1e-5, steps=2)


def discs(x, strength, lift, box):
    return strength * pair_sum(lambda d: soft(d) + lift, x.reshape(-1, 2), 1.5, box)


DISCS = fp.Potential.from_energy(discs, dim=160, params={"strength": 1.0, "lift": 0.0, "box": 30.0})
START = np.random.default_rng(7).uniform(0, 30, DISCS.dim)


def test_a_jump_at_the_cutoff_is_warned_of_only_in_an_energy():
    run = {"x0": START, "h": 1e-3, "steps": 2, "seed": 0}
    lifted = DISCS.with_params(lift=-0.003)
    for V in (lifted, lifted / 2 + lifted / 2):
        assert "where a pair passes cutoff=1.5" in warnings_of(fp.sample, V, **run)[1]
    assert "cutoff" not in warnings_of(fp.sample, lifted, method="mala", **run)[1]

    def contacts(x, box):
        return pair_sum(lambda d: 1, x.reshape(-1, 2), 1.5, box)

    assert "cutoff" not in warnings_of(fp.time_average, DISCS, contacts, **run)[1]


def test_a_new_box_is_checked_against_the_cutoff():
    with pytest.raises(ValueError, match="over half of the box"):
        fp.sample(DISCS.with_params(box=2.9), x0=START, h=1e-3, steps=2)


def second_virial(strength):
    """∫ (exp(−u) − 1) over the plane."""
    return integrate.quad(lambda d: 2 * np.pi * d * np.expm1(-strength * soft(d)), 0, 1.5)[0]


def test_a_dilute_gas_has_the_boltzmann_factor_for_its_g_of_r():
    """Three bodies change it by about the density times that integral, which is 0.3%."""
    edges, V = np.linspace(0, 2, 9), DISCS.with_params(box=240.0, strength=0.5)

    def g(x, box):
        return radial_distribution(x.reshape(-1, 2), edges, box)

    def ring(low, high):
        weight = integrate.quad(lambda d: d * np.exp(-0.5 * soft(min(d, 1.5))), low, high)[0]
        return 2 * weight / (high**2 - low**2)

    x0 = np.random.default_rng(8).uniform(0, 240, (16, V.dim))
    run = {"h": 0.01, "method": fp.BAOAB(0.9), "steps": 30_000, "trajectories": 16}
    result = warnings_of(fp.time_average, V, g, x0=x0, seed=0, **run)[0]
    assert (result.stderr < 0.05).all()
    assert_within(result, [*map(ring, edges[:-1], edges[1:])], errors=5, reference_error=0.003)
    ax = fp.plots.radial_distribution(result, edges, label="$_gas")
    np.testing.assert_array_equal(ax.containers[0][0].get_ydata(), result.mean)
    ax = fp.plots.radial_distribution(result.per_trajectory, edges)
    np.testing.assert_allclose(ax.containers[0][0].get_ydata(), result.mean)
    with pytest.raises(ValueError, match="8 values, and edges make 7 bins"):
        fp.plots.radial_distribution(result, edges[1:])


@pytest.mark.parametrize("edges", [np.linspace(0.5, 3.5, 41), np.array([0.4, 1.0, 1.2, 3.0])])
def test_g_of_r_against_a_histogram_of_all_pairs(edges):
    r = np.random.default_rng(9).normal(size=(2, COUNT, 3)) * 4
    ideal = COUNT * (COUNT - 1) / 2 * np.diff(4 / 3 * np.pi * edges**3) / BOX.prod()
    expected = np.array([np.histogram(every_pair(one, BOX)[0], edges)[0] / ideal for one in r])
    np.testing.assert_allclose(radial_distribution(r, edges, BOX), expected, rtol=1e-12)
    weights = np.cos(np.arange(expected.size)).reshape(expected.shape)
    V = fp.Potential.from_energy(
        lambda x: np.sum(weights * radial_distribution(x.reshape(r.shape), edges, BOX)), dim=r.size
    )
    assert V.energy(r.ravel()) == pytest.approx(np.sum(weights * expected), rel=1e-12)


@pytest.mark.parametrize(
    ("edges", "box", "message"),
    [
        (50, 7, "the ends of 1 to 65,536 bins"),
        ([0, 2, 1], 7, "which increase"),
        ([-1, 1], 7, "from 0 on"),
        ([0, 4], 7, r"edges\[-1\]=4 is over half"),
        ([0, 1], None, "give its side"),
    ],
)
def test_bad_bins(edges, box, message):
    with pytest.raises(ValueError, match=message):
        radial_distribution(np.ones((9, 3)), edges, box)


def test_a_response_to_a_parameter_of_u():
    """At strength 0 the gas is ideal, and d⟨S⟩/dstrength = −Var S, for S the sum of u."""
    V = DISCS.with_params(strength=1e-9)
    first, second = (
        integrate.quad(lambda d, n=n: 2 * np.pi * d * soft(d) ** n, 0, 1.5)[0] for n in (1, 2)
    )
    exact = -80 * 79 / 2 * (second / 900 - (first / 900) ** 2)

    def total(x, box):
        return pair_sum(soft, x.reshape(-1, 2), 1.5, box)

    assert_right(fp.response(V, total, "strength", x0=START, rtol=0.1, seed=0), exact)


@unwarned
def test_the_forces_of_pairs_in_a_drift():
    """Active discs, whose angles follow their positions. Euler's step without noise is exact."""

    def drift(x):
        heading = np.stack([np.cos(x[160:]), np.sin(x[160:])], axis=1).ravel()
        return np.concatenate([2 * heading - DISCS.gradient(x[:160]), np.zeros(80)])

    x0 = np.append(START / 3, np.arange(80))
    found = fp.sample(fp.SDE(drift, 0.0, dim=240), x0=x0, h=0.01, steps=1, method="euler")
    np.testing.assert_allclose(found.final.ravel(), x0 + 0.01 * drift(x0), rtol=1e-12)


def test_the_empty_core_of_a_g_of_r_is_not_warned_of_as_a_rare_event_is():
    def g(x, box):
        return {"g": radial_distribution(x.reshape(-1, 2), np.linspace(0, 2, 41), box), "n": 80}

    V, x0 = DISCS.with_params(strength=30.0), 3 * np.indices((8, 10)).T.ravel()
    run = {"x0": x0, "h": 2e-4, "method": fp.BAOAB(0.99), "T": 12, "burn_in": 1, "seed": 0}
    assert not fp.time_average(V, g, **run)["g"].mean[:5].any()
    assert (
        "never changed" in warnings_of(fp.time_average, V, [g, "V > 500"], **run | {"x0": START})[1]
    )
