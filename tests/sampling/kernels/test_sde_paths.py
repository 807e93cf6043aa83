"""The steps of an SDE, and of a mobility that varies: beside their twins, and their order."""

import numpy as np
import pytest

import fastpost as fp
from tests import naive, torus
from tests.common import assert_within, unwarned

pytestmark = unwarned
H, STEPS, SEED = 0.1, 24, 3
X0 = np.array([0.4, 0.9])
f = torus.in_numpy(torus.DRIFT)


def diagonal(formulas):
    return lambda x: torus.in_numpy(formulas)(x)[..., None] * np.eye(2)


def branching(x):
    """It cannot be traced, and its first entry depends on the other coordinate."""
    if x[1] > 1:
        return 1.5 + np.sin(x[1] - 1), 0.7
    return 1.5, 0.7


# For each form of noise: as it is given, and as matrices in NumPy.
NOISES = {
    "number": (0.8, diagonal(["0.8", "0.8"])),
    "constant": ([[1, 0, 0.5], [0, 0, 0.3]], torus.in_numpy([["1", "0", ".5"], ["0", "0", ".3"]])),
    "separable": (["1 + sin(x)/2", "cos(y)"], diagonal(["1 + sin(x)/2", "cos(y)"])),
    "one number that varies": ("1 + sin(x*y)/2", diagonal(["1 + sin(x*y)/2"] * 2)),
    "three": (torus.THREE, torus.in_numpy(torus.THREE)),
    "untraced": (branching, lambda x: np.array([np.diag(branching(row)) for row in x])),
}


def noises(count, noise="double"):
    """Q and the signs, as [step, trajectory, noise]."""
    xi, eta = (
        fp.standard_noise(SEED, 2, STEPS + 1, count, stream=s, noise=noise).swapaxes(0, 1)
        for s in (0, 1)
    )
    return H**0.5 * xi, np.sign(eta)


def assert_paths(model, step, Q, chi, x0=X0, **run):
    """`step(x, last bar, Q, chi)` gives the next point and the postprocessed one."""
    path, bars = [np.tile(x0, (2, 1))], [np.tile(x0, (2, 1))]
    for q, signs in zip(Q, chi, strict=True):
        new, bar = step(path[-1], bars[-1], q, signs)
        path, bars = [*path, new], [*bars, bar]
    found = fp.sample(model, x0=x0, h=H, steps=STEPS, seed=SEED, trajectories=2, **run)
    np.testing.assert_allclose(found.x, np.swapaxes(bars[1:], 0, 1), atol=1e-10)
    np.testing.assert_allclose(found.final, path[-2], atol=1e-10)


@pytest.mark.parametrize(
    ("method", "noise"),
    [("post-midpoint", noise) for noise in NOISES]
    + [("euler", "three"), ("trapezoid", "constant")],
)
def test_a_step_is_its_twin(method, noise):
    twin = {"euler": naive.maruyama, "trapezoid": naive.trapezoid}.get(method, naive.post_midpoint)
    given, g = NOISES[noise]
    sde = fp.SDE(torus.DRIFT, given)
    assert_paths(sde, lambda x, _, *Q: twin(f, g, x, H, *Q), *noises(sde.noises), method=method)


def test_a_unit_of_time_in_which_h_is_large_changes_nothing():
    run = {"x0": 0.4, "steps": 200, "seed": 0, "trajectories": 2}
    slow = fp.sample(fp.SDE("-x/1e8", "(2 + sin(x))/1e4"), h=1e6, **run)
    usual = fp.sample(fp.SDE("-x", "2 + sin(x)"), h=0.01, **run)
    np.testing.assert_allclose(slow.x, usual.x, atol=2e-3)


def test_steps_and_stages_are_reflected():
    def inside(x):
        x = np.where(x < 0.2, 0.4 - x, x)
        return np.maximum(np.where(x > 1, 2 - x, x), 0.2)

    given, g = NOISES["separable"]
    sde = fp.SDE(torus.DRIFT, given, bounds=(0.2, 1))
    assert_paths(sde, lambda x, _, *Q: naive.post_midpoint(f, g, x, H, *Q, inside), *noises(2))


@pytest.mark.parametrize("dim", [3, 40])
def test_the_trapezoid_pivots_in_a_stiff_band_that_is_not_symmetric(dim):
    """The diagonal of I − hJ/2 starts with a 0."""
    middle = np.append(2 / H, np.full(dim - 1, -30.0))
    A = np.diag(middle) + np.diag(np.full(dim - 1, 400.0), 1) - np.diag(np.full(dim - 1, 300.0), -1)

    def drift(x):
        after, before = np.append(x[1:], 0.0), np.append(0.0, x[:-1])
        return middle * x + 400 * after - 300 * before - x**3 / 10

    def step(x, _, Q, chi):
        r = x + H / 2 * (x @ A.T - x**3 / 10) + Q
        new = [
            naive.implicit(lambda z: -drift(z), lambda z: np.diag(0.3 * z**2) - A, H / 2, row)
            for row in r
        ]
        return np.array(new), x

    sde = fp.SDE(drift, 1, dim=dim)
    assert_paths(sde, step, *noises(dim), x0=np.zeros(dim), method="trapezoid")


def matrix_mobility(x):
    return np.array([[2 + np.cos(x[1]), np.sin(x[0]) / 2], [np.sin(x[0]) / 2, 1 + x[0] ** 2 / 9]])


@pytest.mark.parametrize(
    ("mobility", "as_matrix"),
    [
        (matrix_mobility, matrix_mobility),
        (
            ["2 + sin(x + y)", "1 + y^2/9"],
            lambda x: np.diag([2 + np.sin(sum(x)), 1 + x[1] ** 2 / 9]),
        ),
        (lambda x: 2 + np.sin(x[0] * x[1]), lambda x: (2 + np.sin(x[0] * x[1])) * np.eye(2)),
    ],
    ids=["matrix", "diagonal", "number"],
)
def test_pvd_2_is_its_twin(mobility, as_matrix):
    V, kT = fp.Potential.from_energy(torus.ENERGY), 0.7

    def force(x):
        """The divergence is by complex steps."""
        slopes = [
            as_matrix(x + 1e-30j * unit)[:, j].imag * 1e30 for j, unit in enumerate(np.eye(2))
        ]
        return -as_matrix(x) @ V.gradient(x) + kT * sum(slopes)

    def step(x, last, Q, chi):
        return naive.pvd_2(
            lambda x: np.array([*map(force, x)]),
            lambda x: np.linalg.cholesky([2 * kT * as_matrix(row) for row in x]),
            x, last, H, Q, chi,
        )  # fmt: skip

    assert_paths(V, step, *noises(2), mobility=mobility, kT=kT)


def test_brownian_dynamics_has_the_same_steps_as_its_sde():
    V, run = fp.Potential.from_energy("x^2/2 + y^4/4"), {"x0": X0, "h": H, "steps": 50, "seed": 1}
    own = fp.sample(V, method="post-midpoint", kT=2, **run)
    np.testing.assert_allclose(own.x, fp.sample(fp.SDE(["-x", "-y^3"], 2), **run).x, atol=1e-12)
    plain = fp.sample(V, mobility=[1, 2], **run)
    np.testing.assert_allclose(fp.sample(V, mobility=[1, 2], method="pvd-2", **run).x, plain.x)


def test_the_bias_of_post_midpoint_is_that_of_the_reference():
    g = diagonal(["2**0.5"] * 2)
    assert torus.exact(f, g) == pytest.approx(-0.3668152, abs=1e-7)
    biases = [
        torus.under(naive.post_midpoint, f, g, h) + 0.3668152 for h in (0.2, 0.1, 0.05, 0.025)
    ]
    np.testing.assert_allclose(biases, [-6.65e-3, -1.70e-3, -4.28e-4, -1.07e-4], rtol=4e-3)
    sde = fp.SDE(torus.DRIFT, 2**0.5, periodic=torus.PERIOD)
    run = fp.time_average(sde, torus.PHI, x0=X0, h=0.2, T=1e5, burn_in=9, trajectories=32, seed=0)
    assert_within(run, -0.3668152 - 6.65e-3)
    assert run.stderr < 6.65e-3 / 8


def test_with_noise_that_varies_too():
    g = torus.in_numpy(torus.VARYING)
    assert torus.exact(f, g) == pytest.approx(-0.3583055, abs=1e-7)
    assert torus.under(naive.post_midpoint, f, g, 0.05) + 0.3583055 == pytest.approx(
        -3.8e-4, rel=0.05
    )


def test_three_noises_that_do_not_commute_have_order_two_only_with_all_their_signs():
    g = torus.in_numpy(torus.THREE)

    def order(step):
        coarse, fine = (torus.under(step, f, g, h) - torus.exact(f, g) for h in (0.004, 0.002))
        return np.log2(coarse / fine)

    def without_areas(f, g, x, h, Q, chi):
        """J_ab loses its random part."""
        G, move = g(x), (h / 2) ** 0.5 * naive.times(g(x), chi)
        y = x + naive.increment(g, x, h, Q, 0 * chi) - naive.times(G, Q)
        y = y + naive.times(g(x + move) + g(x - move), Q) / 2
        return y + h * f(bar := y + h / 2 * f(y)), bar

    assert order(naive.post_midpoint) == pytest.approx(2, abs=0.02)
    assert order(without_areas) < 1.3


def test_a_mobility_that_varies_keeps_the_gibbs_density():
    G = np.array(torus.VARYING, dtype=object)
    M = [[f"({G[i, 0]}*{G[j, 0]} + {G[i, 1]}*{G[j, 1]})/2" for j in (0, 1)] for i in (0, 1)]
    V = fp.Potential.from_energy(torus.ENERGY, periodic=torus.PERIOD)
    run = {"x0": X0, "h": 0.05, "T": 2e4, "burn_in": 9, "trajectories": 32, "seed": 0}
    found = fp.time_average(V, torus.PHI, mobility=M, **run)
    assert found.method == "pvd-2"
    assert_within(found, -0.6888896)
