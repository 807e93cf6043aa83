"""Umbrellas that are made by hand, against SciPy's splines and plain NumPy."""

import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy.interpolate import BSpline

import fastpost as fp
from fastpost.model.transforms.mobilities import check_mobility
from fastpost.model.transforms.problem import Problem
from fastpost.model.transforms.spline import Axis, Spline
from fastpost.model.transforms.umbrella import Umbrella
from fastpost.model.variable import Variable
from fastpost.model.wraps import periods_of
from tests import naive
from tests.barriers import RIGHT_WELL, TILTED, flattened
from tests.common import OU, assert_derivatives, assert_within, unwarned, warnings_of

DATA = Path(__file__).parents[2] / "data"
RNG = np.random.default_rng(0)
LINE, RING = Axis(-1.0, 0.5, 8), Axis(-np.pi, np.pi / 3, 6, periodic=True)
PLANE = fp.Potential.from_energy("x^2/2 + (y - x^2/4)^2", bounds={1: (-2, None)})


def basis(axis, s, order=0):
    """By SciPy: the weight of each cell's coefficient at each s."""
    cells = np.arange(-8 * axis.count, 9 * axis.count)
    owners = cells % axis.count if axis.periodic else cells.clip(0, axis.count - 1)
    knots = axis.low + axis.spacing * (np.arange(cells[0] - 2, cells[-1] + 3) + 0.5)
    return BSpline(knots, np.eye(axis.count)[owners], 3)(s, order)


def by_hand(V, variable, *axes):
    coefficients = -np.random.default_rng(1).uniform(size=[axis.count for axis in axes])
    return Umbrella(
        Variable.of("umbrella", variable, V, np.ones(V.dim)), Spline(axes, coefficients)
    )


def test_a_spline_is_scipys():
    s, spline = RNG.uniform(-9, 9, (200, 2)), Spline((LINE, RING), RNG.normal(size=(8, 6)))
    orders = (0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (1, 1), (0, 2)
    expected = [
        np.einsum(
            "ni,ij,nj->n", basis(LINE, s[:, 0], a), spline.coefficients, basis(RING, s[:, 1], b)
        )
        for a, b in orders
    ]
    np.testing.assert_allclose(spline.derivatives(0, 1, 2).values({}, s).T, expected, atol=1e-12)


@unwarned
def test_an_implicit_path_with_bounds_and_a_mobility_and_its_weights():
    umbrella, M = by_hand(PLANE, ["V", lambda x: np.arctan2(x[1], x[0])], LINE, RING), [2.0, 0.5]

    def B(x):
        s = basis(LINE, PLANE.energy(x)), basis(RING, np.arctan2(x[..., 1], x[..., 0]))
        return np.einsum("...i,ij,...j->...", s[0], umbrella.spline.coefficients, s[1])

    problem, x0 = Problem.of(PLANE, 0.7, check_mobility(M, 2), umbrella), np.array([1.0, 0.5])
    V, z0 = problem.V, problem.to_free(x0)
    assert V.energy(z0) == pytest.approx(PLANE.energy(x0) + B(x0) - 0.7 * np.log(x0[1] + 2))
    assert_derivatives(V, z0)
    found = fp.sample(
        PLANE, x0=x0, h=0.01, steps=30, kT=0.7, method="implicit-euler", mobility=M, seed=0,
        umbrella=umbrella,
    )  # fmt: skip
    Q = np.sqrt(2 * 0.7 * 0.01) * fp.standard_noise(0, 1, 31, 2)[0]
    path = naive.theta_family(V.gradient, V.hessian, z0, 0.01, Q, Q, 1, 0, 0, 0)[1]
    np.testing.assert_allclose(found.x[0], problem.to_user(path), atol=1e-9)
    weights = np.exp(B(found.x) / 0.7)
    np.testing.assert_allclose(found.weights, weights / weights.sum(), rtol=1e-9)


def test_every_kind_of_run_has_the_weights_of_the_samples():
    run = {**flattened(), "steps": 60_000, "seed": 1}
    draws = fp.sample(TILTED, **run)
    x, w = draws.x[..., 0], draws.weights
    average = fp.time_average(TILTED, ["x > 0", "x"], **run)
    np.testing.assert_allclose(average.mean, [w[x > 0].sum(), (w * x).sum()], rtol=1e-9)
    np.testing.assert_allclose(average.per_trajectory.mean(axis=0), average.mean)
    variance = (w * (x - average.mean[1]) ** 2).sum()
    assert average.ess[1] == pytest.approx(variance / average.stderr[1] ** 2)
    counts = fp.histogram(TILTED, bins=20, range=(-1.1, 1.1), **run)
    np.testing.assert_allclose(
        counts.density, np.histogram(x, 20, (-1.1, 1.1), weights=w)[0] / 0.11
    )
    assert counts.outside == pytest.approx(w[abs(x) > 1.1].sum())
    last, _ = warnings_of(fp.ensemble_average, TILTED, ["x > 0", "x"], **run)
    assert last.mean[1] == pytest.approx(np.average(x[:, -1], weights=w[:, -1]))


def test_the_error_bar_is_the_scatter_of_independent_runs():
    """With 60 runs, their scatter is known to 9%."""
    run = {**flattened(), "steps": 50_000}
    found = [fp.time_average(TILTED, ["x > 0", "x"], seed=seed, **run) for seed in range(60)]
    means, errors = np.array([[a.mean[0], a.stderr[0]] for a in found]).T
    assert abs(np.log(means.std(ddof=1) / errors.mean())) < 4 * 0.092
    assert abs(means.mean() - RIGHT_WELL) < 4 * errors.mean() / np.sqrt(60)


def test_an_umbrella_serves_other_parameters_and_temperatures():
    run = {**flattened(), "kT": None, "steps": 200_000, "seed": 0}
    table = fp.sweep(TILTED, "x", {"kT": [1.0, 2.0], "b": [0.0, 1.0]}, **run)
    exact = [[fp.quadrature(TILTED.with_params(b=b), "x", kT=T) for b in (0, 1)] for T in (1, 2)]
    assert_within(table, exact)


@pytest.mark.parametrize("kind", ["average", "sample", "histogram"])
def test_a_few_huge_weights_are_warned_of(kind):
    """The umbrella digs a hole of 16 kT, so that most of the true mass is never reached."""
    umbrella = by_hand(TILTED, "x", Axis(0.0, 0.5, 8))
    umbrella.spline.coefficients[:] = -np.clip(LINE.centres + 1, 0, 3) * 6
    V = TILTED.with_params(a=0.02, b=0)
    run = {"x0": 3, "h": 0.01, "steps": 50_000, "trajectories": 32, "umbrella": umbrella, "seed": 0}
    call = {"average": lambda V, **k: fp.time_average(V, "x", **k)}.get(kind) or getattr(fp, kind)
    assert "huge weights dominate" in warnings_of(call, V, **run)[1]


@unwarned
def test_weights_that_are_all_tiny_keep_their_ratios():
    found = fp.sample(TILTED, steps=10, seed=0, **{**flattened(), "x0": 0.0, "kT": 0.02})
    assert found.weights.sum() == pytest.approx(1)


@pytest.mark.parametrize("kind", [fp.histogram, fp.time_average])
def test_a_checkpoint_knows_its_umbrella(kind, tmp_path):
    arguments, name = ((TILTED,), "density") if kind is fp.histogram else ((TILTED, "x"), "mean")
    run = {**flattened(), "seed": 1} | ({"range": (-2, 2)} if kind is fp.histogram else {})
    saved = {**pickle.loads(pickle.dumps(run)), "checkpoint": tmp_path / "run"}
    kind(*arguments, steps=50_000, **saved)
    with ThreadPoolExecutor(2) as pool:
        resumed = kind(*arguments, steps=60_000, executor=pool, **saved)
    whole = kind(*arguments, steps=60_000, **run)
    np.testing.assert_array_equal(resumed.final, whole.final)
    np.testing.assert_allclose(getattr(resumed, name), getattr(whole, name), rtol=1e-10)
    with pytest.raises(ValueError, match=r"its umbrella is \w+, not None"):
        kind(*arguments, steps=70_000, **{**saved, "umbrella": None})


@unwarned
def test_a_checkpoint_of_format_version_2(tmp_path):
    umbrella = pickle.loads((DATA / "umbrella.pickle").read_bytes())
    run = {"x0": -1, "h": 1e-3, "steps": 50, "trajectories": 32, "range": (-2, 0), "seed": 7}
    path = shutil.copy(DATA / "checkpoint-v2-histogram.npz", tmp_path)
    resumed = fp.histogram(TILTED, bins=8, umbrella=umbrella, checkpoint=path, **run)
    whole = fp.histogram(TILTED, bins=8, umbrella=umbrella, **run)
    np.testing.assert_allclose(resumed.density, whole.density, rtol=1e-10)


def test_a_histogram_of_any_variable():
    run = {"x0": 0, "h": 0.1, "steps": 5000, "trajectories": 32, "seed": 0}
    x = fp.sample(OU, **run).x.ravel()
    found = fp.histogram(OU, along=["x^2", "atan2(sin(3*x), cos(3*x))"], bins=[5, 4], **run)
    np.testing.assert_allclose(found.edges[1][[0, -1]], [-np.pi, np.pi])
    assert 0 <= found.edges[0][0] < 1e-6
    expected = np.histogram2d(x * x, np.angle(np.exp(3j * x)), found.edges, density=True)[0]
    np.testing.assert_allclose(found.density, expected * (1 - found.outside))
    assert found.to_xarray()["density"].dims == ("s1", "s2") and "bins of x^2 and" in str(found)


@pytest.mark.parametrize(
    ("formula", "period", "ragged"),
    [
        ("atan2(y, x)*180/pi", (-180, 180), False), ("x/3 - floor(x/3)", (0, 1), False),
        ("1/(x - y)", None, False), ("log(x^2)", None, False), ("tanh(50*x) + abs(y)", None, False),
        ("floor(x)", None, True), ("x + atan2(y, x)", None, True),
    ],
)  # fmt: skip
def test_angles_are_recognised(formula, period, ragged):
    V, x = fp.Potential.from_energy("x^2 + y^2"), np.array([0.3, 2.0])
    function = Variable.of("along", formula, V, x).function(V)
    assert periods_of(function, V, x) == ([period and pytest.approx(period)], ragged)


def branching(x):
    return x[0] if x[0] > 0 else 2 * x[0]


@pytest.mark.parametrize(
    ("V", "umbrella", "reason"),
    [
        (fp.Potential(lambda x: x[0], dim=1), "V", "tempering.* needs the energy"),
        (TILTED, ["x", "x^2", "x^3"], "3 components"),
        (TILTED, 0, "give a formula"),
        (TILTED, True, "give a formula"),
        (TILTED, "V/2", "V alone"),
        (TILTED, branching, "gradient of its variable"),
        (TILTED, "x + floor(3*x)", "would jump"),
        (TILTED, "log(x)", "not finite"),
        (TILTED, "0*x", "never changes"),
    ],
)
def test_variables_that_are_refused(V, umbrella, reason):
    with pytest.raises((ValueError, TypeError), match=reason):
        fp.tune(V, x0=-1, umbrella=umbrella, seed=0)


@pytest.mark.parametrize(
    ("V", "changes", "reason"),
    [
        (TILTED, {"umbrella": "x"}, "fp.tune"),
        (TILTED, {"kT": 0}, "needs a density"),
        (PLANE, {"x0": [0, 0]}, "learned for dim=1"),
        (TILTED, {"along": "x", "coordinates": 0}, "only one"),
        (TILTED, {"along": 0}, "give a formula"),
    ],
)
def test_runs_that_are_refused(V, changes, reason):
    with pytest.raises((ValueError, TypeError), match=reason):
        fp.histogram(V, steps=10, **{**flattened(), **changes})
