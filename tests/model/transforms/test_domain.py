"""Bounded and periodic coordinates, against closed forms from scipy.stats."""

import math
import pickle
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from scipy import integrate, special, stats

import fastpost as fp
from fastpost.model.transforms.problem import Problem
from fastpost.theory.gibbs import Marginal
from tests.common import assert_derivatives, assert_within, unwarned

from_energy = fp.Potential.from_energy
BOUNDS = [(0, None), (0, 1), (-0.5, 2), (None, 1)]
X0 = [1, 0.5, 0.5, 0]
RUN = {"x0": X0, "h": 0.01, "T": 400, "burn_in": 10, "trajectories": 32, "seed": 0}


def four(x):
    """Gamma, beta, a normal between two ends, and one below an end."""
    return -stats.gamma.logpdf(x[0], 3) - stats.beta.logpdf(x[1], 2, 5) + x[2:] @ x[2:] / 2


def moments(x):
    return np.concatenate([x, x**2])


def densities(kT):
    s = math.sqrt(kT)
    return [
        stats.gamma(1 + 2 / kT, scale=kT), stats.beta(1 + 1 / kT, 1 + 4 / kT),
        stats.truncnorm(-0.5 / s, 2 / s, scale=s), stats.truncnorm(-np.inf, 1 / s, scale=s),
    ]  # fmt: skip


def exact(kT):
    return [density.moment(n) for n in (1, 2) for density in densities(kT)]


V = from_energy(four, dim=4, bounds=BOUNDS)
GAMMA = from_energy("x - 2*log(x)", bounds=(0, None))
ROTOR = from_energy("-k*cos(x)", params={"k": 2}, periodic=(-math.pi, math.pi))
COSINE = special.i1(2) / special.i0(2)


@pytest.mark.parametrize("kT", [1, 0.5])
@pytest.mark.parametrize("method", ["leimkuhler-matthews", "post-implicit"])
def test_means_and_variances(method, kT):
    assert_within(fp.time_average(V, moments, method=method, kT=kT, **RUN), exact(kT))


@pytest.mark.parametrize("method", ["leimkuhler-matthews", "post-implicit"])
def test_a_sweep_over_temperatures(method):
    table = fp.sweep(V, moments, {"kT": [1, 0.5, 2]}, method=method, **RUN)
    assert_within(table, [exact(kT) for kT in (1, 0.5, 2)])


@unwarned
@pytest.mark.parametrize("method", fp.METHODS)
def test_every_method_runs_on_the_changed_energy(method):
    by_hand = from_energy("exp(x) - 2*x - 0.7*x")
    run = {"h": 0.05, "steps": 40, "kT": 0.7, "seed": 1, "method": method}
    found, expected = fp.sample(GAMMA, x0=math.e, **run), fp.sample(by_hand, x0=1, **run)
    np.testing.assert_allclose(found.x, np.exp(expected.x), rtol=1e-6)
    np.testing.assert_allclose(found.final, np.exp(expected.final), rtol=1e-6)


@pytest.mark.parametrize("dim", [6, 48])
def test_derivatives_in_free_coordinates(dim):
    bounds, periodic = [*BOUNDS, None, None] * (dim // 6), {dim - 1: (1, 1 + 2 * math.pi)}
    chain = from_energy(
        lambda x: np.sum(np.cos(np.diff(x))), dim=dim, bounds=bounds, periodic=periodic
    )
    u, change = np.sin(np.arange(dim)), Problem.of(chain, 0.7)
    free, x = change.V, change.to_user(u)
    slopes = (change.to_user(u + 1e-6) - change.to_user(u - 1e-6)) / 2e-6
    assert free.energy(u) == pytest.approx(chain.energy(x) - 0.7 * np.log(abs(slopes)).sum())
    assert_derivatives(free, u)
    np.testing.assert_allclose(change.to_free(x)[:-1], u[:-1], atol=1e-14)


def test_a_gradient_by_hand_that_runs_lane_by_lane():
    def gradient(x, out):
        if x[0] <= 0:
            raise RuntimeError
        out[0] = 1 - 2 / x[0]

    by_hand = fp.Potential(gradient, dim=1, bounds={0: (0, math.inf)})
    assert_within(fp.time_average(by_hand, "x", **RUN | {"x0": 1}), 3)


def test_mass_against_a_bound_where_x_rounds_to_it():
    """One part in 40 of this density lies within a float of 1."""
    piled = from_energy(lambda x: -stats.beta.logpdf(x[0], 2, 0.1), bounds=(0, 1))
    run = {"x0": 0.5, "h": 0.1, "T": 2e4, "burn_in": 1e3, "trajectories": 32, "seed": 0}
    result = fp.time_average(piled, ["x", "x < 1", "x > 1 - 1e-12"], **run)
    assert result.mean[1] == 1
    errors = (result.mean - [2 / 2.1, 1, stats.beta.cdf(1e-12, 0.1, 2)])[::2] / result.stderr[::2]
    assert abs(errors).max() < 4


@unwarned
def test_users_see_their_own_coordinates():
    samples = fp.sample(V, **RUN | {"T": 20, "burn_in": 0}, postprocess=False)
    np.testing.assert_allclose(samples.x[0, 0], X0, atol=1e-15)
    np.testing.assert_array_equal(samples.x[:, -1], samples.final)
    counted = fp.histogram(V, coordinates=1, bins=10, **RUN)
    assert counted.edges[0] == 0 and counted.edges[-1] <= 1
    chances = np.diff(densities(1)[1].cdf(counted.edges))
    np.testing.assert_allclose(counted.density * np.diff(counted.edges), chances, atol=0.01)
    ensemble = fp.ensemble_average(V, moments, **RUN | {"T": 10, "trajectories": 4000})
    assert_within(ensemble, exact(1))
    with pytest.raises(fp.TrajectoryError, match="observable is not finite") as caught:
        fp.time_average(GAMMA, "log(x - 1)", **RUN | {"x0": 2})
    assert 0 < caught.value.position[0] <= 1


def test_estimates_and_exact_values():
    assert fp.estimate(GAMMA, "x", x0=1, tol=0.02, seed=0).mean == pytest.approx(3, abs=0.04)
    assert fp.quadrature(GAMMA, "x", kT=2) == pytest.approx(4)
    assert fp.quadrature(GAMMA, "x", box=(-5, 1)) == pytest.approx(
        stats.gamma(3).expect(lambda x: x, ub=1, conditional=True)
    )
    assert fp.quadrature(from_energy("x^2/2", bounds=(0, None)), "x") == pytest.approx(0.7978845608)
    assert fp.quadrature(from_energy("0*x", bounds=(1, 3)), "x^2") == pytest.approx(13 / 3)
    assert fp.quadrature(from_energy("x + log(x)/2", bounds=(0, None)), "x") == pytest.approx(0.5)
    endless = fp.theory.stationary_average(GAMMA, "x", method="leimkuhler-matthews", h=0.01)
    assert endless == pytest.approx(3, abs=1e-3)


def test_a_periodic_coordinate():
    run = RUN | {"x0": 10, "h": 0.02}
    assert_within(
        fp.time_average(ROTOR, ["cos(x)", "x^2"], **run), fp.quadrature(ROTOR, ["cos(x)", "x^2"])
    )
    assert fp.quadrature(ROTOR, "cos(x)") == pytest.approx(COSINE)
    tilted = from_energy("-cos(x - 1)", periodic=(0, math.tau))
    expected = integrate.quad(lambda x: x * stats.vonmises.pdf(x, 1, 1), 0, math.tau)[0]
    assert fp.quadrature(tilted, "x") == pytest.approx(expected)
    result = fp.estimate(ROTOR, "cos(x)", x0=0, tol=0.005, seed=0)
    assert result.converged and result.mean == pytest.approx(COSINE, abs=0.01)
    samples = fp.sample(ROTOR, **run)
    assert -math.pi <= samples.x.min() < -3 and 3 < samples.x.max() < math.pi
    assert abs(samples.final).max() <= math.pi
    counted = fp.histogram(ROTOR, **run)
    assert (counted.edges[0], counted.edges[-1], counted.outside) == (-math.pi, math.pi, 0)


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: from_energy("cos(x)", periodic=(0, 3)), "period 3 in x.0."),
        (lambda: from_energy("cos(x) + x/20", periodic=(0, math.tau)), "x.0."),
        (lambda: from_energy("cos(x) + cos(y) + sin(z/2)", periodic=(0, math.tau)), "x.2."),
        (lambda: from_energy("cos((x - y)/2)", periodic=(0, math.tau)), "period 6.28"),
        (
            lambda: from_energy("cos(n*x)", params={"n": 2}, periodic=(0, math.pi)).with_params(
                n=3
            ),
            "x.0.",
        ),
        (
            lambda: fp.Potential(lambda x: math.sin(x[0]) + 0.1, dim=1, periodic=(0, math.tau)),
            "x.0.",
        ),
    ],
)
def test_a_period_that_the_potential_lacks(make, name):
    with pytest.raises(ValueError, match=f"does not have the .*{name}"):
        make()


def test_periods_that_it_has():
    assert from_energy("abs(sin(x)) + y^2", periodic={0: (0, 3.14159)}).periodic == {
        0: (0, 3.14159)
    }
    assert fp.Potential(lambda x: np.sign(np.sin(x)), dim=2, periodic=(0, math.tau)).bounds == {}
    assert from_energy("0*x + y^2", periodic=[(0, 1), None]).periodic == {0: (0, 1)}


@pytest.mark.parametrize(
    ("domain", "message"),
    [
        ({"bounds": (1, 0)}, "low end that is below"),
        ({"bounds": (0, math.nan)}, "low end that is below"),
        ({"bounds": [(0, 1)]}, "with dim=2"),
        ({"bounds": {2: (0, 1)}}, "an index in bounds=2"),
        ({"bounds": {"x": (0, 1)}}, "an index in bounds='x'"),
        ({"bounds": {0: 1}}, r"bounds\[0\]=1"),
        ({"bounds": {1: (0, 1), -1: (0, 2)}}, "twice"),
        ({"bounds": (0, 1e300)}, "None for no end"),
        ({"periodic": (0, None)}, "two finite ends"),
        ({"bounds": (0, 1), "periodic": {1: (0, 1)}}, r"x\[1\] is both"),
    ],
)
def test_bad_domains(domain, message):
    with pytest.raises((ValueError, TypeError), match=message):
        from_energy("0*x*y", **domain)


def test_every_form_of_bounds():
    forms = [(0, None), [(0, None)] * 2, {0: [0, np.inf], -1: (0, None)}, np.array([0, np.inf])]
    for bounds in forms:
        assert from_energy("x + y", bounds=bounds).bounds == dict.fromkeys((0, 1), (0, math.inf))
    assert from_energy("x + y", bounds=[None, None]).bounds == {}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x0": [1, 1, 0, 0]}, r"x0 has x\[1\] = 1, which is on its bounds \(0, 1\)"),
        ({"x0": [X0, [1, 0.5, 0, 2]], "trajectories": 2}, r"x\[3\] = 2 in row 1, which is outside"),
        ({"reject_radius": 9}, "reject_radius cannot be used with bounds"),
    ],
)
def test_runs_that_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        fp.sample(V, **RUN | changes)


@unwarned
def test_checkpoints_executors_and_pickles(tmp_path):
    run = {"x0": 1, "h": 0.05, "seed": 0, "trajectories": 3, "method": "post-implicit"}
    whole, path = fp.sample(GAMMA, steps=50, **run).x, tmp_path / "run.npz"
    fp.sample(GAMMA, steps=20, checkpoint=path, **run)
    with pytest.raises(ValueError, match="another potential: its bounds"):
        fp.sample(from_energy("x - 2*log(x)", bounds=(0, 99)), steps=50, checkpoint=path, **run)
    again = pickle.loads(pickle.dumps(GAMMA))
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        resumed = fp.sample(again, steps=50, checkpoint=path, executor=pool, **run)
    np.testing.assert_array_equal(resumed.x, whole)


def test_the_energy_as_an_observable():
    assert_within(fp.time_average(ROTOR, "V + x/9", **RUN | {"x0": 0}), -2 * COSINE)
    table = fp.sweep(ROTOR, "V", {"k": [1, 2]}, **RUN | {"x0": 0})
    assert_within(table, [-k * special.i1(k) / special.i0(k) for k in (1, 2)])
    by_hand = fp.Potential(lambda x: x[0], energy=lambda x: x[0] ** 2 / 2, dim=1)
    assert fp.quadrature(by_hand, ["V", "V^2"]) == pytest.approx([0.5, 0.75])
    assert fp.quadrature(from_energy("x^2", params={"V": 7}), "V") == pytest.approx(7)
    with pytest.raises(ValueError, match="has no energy"):
        fp.time_average(fp.Potential(lambda x: x[0], dim=1), "V", **RUN | {"x0": 0})
    with pytest.raises(ValueError, match="'V' is an unknown name"):
        from_energy("x + V")


def test_exact_densities_for_plots():
    V = from_energy("x + log(x)/2 - cos(y)", bounds={0: (0, None)}, periodic={1: (0, math.tau)})
    x = np.array([-1, 0.01, 0.5, 3])
    found = np.exp(-Marginal(V, 1, [0]).free_energy(x[:, None]))
    np.testing.assert_allclose(found, stats.gamma(0.5).pdf(x), rtol=1e-7)
    ax = fp.plots.gibbs_density(V, coordinates=1)
    np.testing.assert_allclose(ax.lines[0].get_xdata()[[0, -1]], [0, math.tau])
