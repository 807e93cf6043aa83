"""What runs is what the user wrote: it has Python's values, or it is refused."""

import math
import pickle
import threading
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import fastpost as fp
from fastpost.compiler.tracing.python import PythonFunction
from fastpost.support.errors import quietly
from tests.common import OU, assert_within, first, unwarned, warnings_of

from_energy = fp.Potential.from_energy
RUN = {"h": 0.05, "T": 2e3, "burn_in": 10, "trajectories": 16, "seed": 0}
MASKED = np.ma.masked_equal([1.0, 3.0, -99.0], -99.0)
A, B = pd.Series({"p": 1, "q": 3}), pd.Series({"q": 3, "p": 1})
RNG = np.random.default_rng(0)


def halving(x, out):
    for i in range(len(x)):
        out[i] = x[i] * (1 + 2**-i)


def test_a_negative_power_of_an_integer_is_pythons():
    V = fp.Potential(halving, dim=2)
    assert_within(result := fp.time_average(V, "x2^2", x0=[0, 0], **RUN), 2 / 3)
    assert V.vectorized
    on_worker = pickle.loads(pickle.dumps(V))
    assert fp.time_average(on_worker, "x2^2", x0=[0, 0], **RUN).mean == result.mean
    many = fp.Potential(halving, dim=2).gradient(np.ones((5000, 2)))  # Too many for Python.
    np.testing.assert_array_equal(many[-1], [2, 1.5])


def test_the_same_in_an_observable_each_time_and_in_quadrature():
    def weighted(x):
        total = 0.0
        for i in range(3):
            total += 2**-i * x[0] ** 2
        return total

    for _ in range(2):
        assert_within(fp.time_average(OU, weighted, x0=0, **RUN), 1.75)
    assert fp.quadrature(OU, weighted) == pytest.approx(1.75)


def test_the_same_in_a_sweep():
    def gradient(x, k, out):
        for i in range(2):
            out[0] += k * 2**-i * x[0]

    table = fp.sweep(
        fp.Potential(gradient, dim=1, params={"k": 1.0}), "x^2", {"k": [1, 2]}, x0=0, **RUN
    )
    assert_within(table, [2 / 3, 1 / 3])


def test_the_same_in_small_units_and_in_a_tail():
    def small(x):
        n = 1
        return 4e-21 * 2**-n * x[0] ** 2

    def tail(x):
        n = 1
        return 2**-n * (x[0] > 2.5)

    assert_within(fp.time_average(OU, [small, tail], x0=0, **RUN), [2e-21, 0.0062097 / 2])


def test_lists_that_mean_something_else_as_arrays():
    def energy(x, a, b):
        return np.sum((x[0] - np.array(a + b)) ** 2) / 2

    V = from_energy(energy, params={"a": [1, 2], "b": [3, 4]})
    assert "gets a and b as arrays" in warnings_of(fp.time_average, V, first, x0=5, **RUN)[1]
    assert_within(fp.time_average(V.with_params(a=np.array([1, 2])), first, x0=5, **RUN), 5)


def branching(x, edge, out):
    n = 1
    out[0] = x[0] * (1 + 2**-n) if x[0] < edge else x[0]


def test_what_cannot_be_compiled_rightly_is_refused():
    V = fp.Potential(branching, dim=1, params={"edge": 100})
    with pytest.raises(ValueError, match=r"`branching` gives one value in Python.*2\.0\*\*-i"):
        fp.time_average(V, first, x0=1, **RUN)
    with pytest.raises(ValueError, match="one value in Python"):  # At just one of its points.
        fp.sweep(V, first, {"edge": [-100, 100]}, x0=1, **RUN)


def test_a_difference_far_from_x0_is_warned_of():
    V = fp.Potential(branching, dim=1, params={"edge": 10})
    with pytest.warns(fp.AccuracyWarning, match=r"where trajectories ended.*one value in Python"):
        fp.time_average(V, first, x0=50, **RUN)


@pytest.mark.parametrize(
    ("centre", "params", "value"),
    [
        (lambda a, b: a.mean(), {"a": MASKED, "b": 0}, 2),
        (lambda a, b: (a * b).sum(), {"a": A, "b": B}, 10),
        (lambda a, b: (a * b).sum(), {"a": A, "b": A}, 10),
        (lambda a, b: (a * b).sum().sum(), {"a": A.to_frame(), "b": B.to_frame()}, 10),
        (lambda a, b: float((a * b).sum()), {"a": xr.DataArray(A), "b": xr.DataArray(B)}, 10),
        (lambda a, b: a.sum() / b, {"a": np.array([1, 2], dtype=np.uint8), "b": 2}, 1.5),
    ],
    ids=["mask", "series", "alike", "frames", "xarray", "bytes"],
)
def test_parameters_mean_what_they_were_given_as(centre, params, value):
    V = from_energy(lambda x, a, b: (x[0] - centre(a, b)) ** 2 / 2, params=params)
    assert V.gradient(0) == pytest.approx(-value)


@pytest.mark.parametrize(
    ("data", "y", "message"),
    [
        (lambda y: y, MASKED, "mask"),
        (lambda y: 2 * y - 1, np.array([0, 1], dtype=np.uint8), "passes it y as plain floats"),
        (lambda y: y + y, np.array([False, True]), "passes it y as plain floats"),
    ],
    ids=["mask", "overflow", "booleans"],
)
def test_or_else_they_are_refused(data, y, message):
    with pytest.raises(ValueError, match=message):
        from_energy(lambda x, y: np.sum((x[0] - data(y)) ** 2) / 2, params={"y": y})
    with pytest.raises((ValueError, TypeError), match=message):
        V = fp.Potential(lambda x, y: np.sum(x[0] - data(y)), dim=1, params={"y": y})
        fp.time_average(V, first, x0=0, **RUN)


def test_a_mask_is_not_dropped_from_a_start_or_from_new_values():
    with pytest.raises(ValueError, match="x0 has masked entries"):
        fp.sample(OU, x0=MASKED, trajectories=3, h=0.1, steps=1)
    V = from_energy(lambda x, y: (x[0] - y.mean()) ** 2, params={"y": np.ones(3)})
    with pytest.raises(ValueError, match="mask"):
        V.with_params(y=MASKED)


@pytest.mark.parametrize(
    "run",
    [
        lambda: from_energy(lambda x: (x[0] - RNG.normal()) ** 2),
        lambda: from_energy(lambda x: (x[0] - 1e-8 * np.random.normal()) ** 2),
        lambda: fp.sample(fp.Potential(lambda x: x - RNG.integers(9), dim=1), x0=0, **RUN),
        lambda: fp.sample(fp.Potential(first, energy=lambda x: RNG.normal(), dim=1), x0=0, **RUN),
        lambda: fp.time_average(OU, lambda x: x[0] + RNG.normal(), x0=0, **RUN),
        lambda: fp.time_average(OU, lambda x: x[0] + RNG.normal() > 1e3, x0=0, **RUN),
        lambda: fp.estimate(OU, [first, lambda x: x[0] + RNG.normal()], x0=0, tol=0.1),
    ],
    ids=["energy", "faint", "gradient", "unused energy", "observable", "rare", "estimate"],
)
def test_a_draw_that_would_be_frozen_is_refused(run):
    with pytest.raises(ValueError, match=r"draws random numbers, or gives two values"):
        run()


def test_real_draws_run_with_a_warning_and_each_trajectory_has_its_own():
    V = fp.Potential(lambda x: x[0] - np.random.normal(), dim=1)
    run = {"x0": 0, "h": 0.1, "steps": 50, "kT": 0, "trajectories": 64}
    samples, text = warnings_of(fp.sample, V, **run)
    assert "the seed no longer fixes the path" in text and "unstable" not in text
    assert len(np.unique(samples.final)) == 64


@unwarned
@pytest.mark.parametrize("whole", [lambda x: x[0], lambda x: np.sum(x)], ids=["lanes", "traced"])
def test_corners_of_numpy(whole):
    def corners(x):
        t = whole(x)
        return np.rint(2.5 * t), (t > 0) + (t > -1), np.copysign(t, -1.0)

    def maximum(x):
        return np.maximum(np.log(-whole(x)), 0)

    run = {"x0": 1, "h": 1e-20, "steps": 1, "kT": 0}
    np.testing.assert_array_equal(fp.time_average(OU, corners, **run).mean, [2, 1, -1])
    with pytest.raises(fp.TrajectoryError, match="observable is not finite"):
        fp.time_average(OU, maximum, **run)


def test_the_derivative_of_copysign():
    V = from_energy(lambda x: math.copysign(x[0], x[1]))
    points = [[2, 3], [2, -3], [-2, 3], [-2, -3]]
    np.testing.assert_array_equal(V.gradient(points), [[1, 0], [-1, 0], [-1, 0], [1, 0]])


@unwarned
@pytest.mark.parametrize(
    "observable",
    [
        lambda x: (x[0] + 1e8) * (x[0] - 1e8) - (x[0] * x[0] - 1e16),
        lambda x: math.sin(x[0]) ** 2 + math.cos(x[0]) ** 2 - 1,
        lambda x: 1 - math.erf(x[0] + 5.5),
    ],
    ids=["cancelling", "identity", "tail"],
)
def test_rounding_is_no_difference(observable):
    assert abs(fp.time_average(OU, observable, x0=0.1, h=0.01, steps=10, seed=0).mean) < 4


def test_a_repeated_call_compares_nothing_again(monkeypatch):
    V = fp.Potential(lambda x: x[0], dim=1)
    fp.time_average(V, first, x0=0, **RUN)
    monkeypatch.setattr(PythonFunction, "interpret", None)
    assert_within(fp.time_average(V, first, x0=0, **RUN | {"seed": 1}), 0)


@pytest.mark.parametrize(
    ("energy", "message"),
    [
        (lambda x: np.sum(x**2) + math.tua, "AttributeError.*tua"),
        (lambda x: x[0] + {}["k"], "KeyError: 'k'"),
        (lambda x: x[5] + float("one"), "ValueError: could not convert"),
        (lambda x: x @ x if x[0] > 0 else 0, "it branches on a coordinate"),
    ],
)
def test_an_energy_that_raises_shows_its_own_error(energy, message):
    with pytest.raises(ValueError, match=rf"line \d+: `\(lambda x.*{message}"):
        from_energy(energy)


def test_one_that_only_lacks_its_length_asks_for_dim():
    with pytest.raises(ValueError, match="give dim"):
        from_energy(lambda x: x @ np.eye(5) @ x)


def test_our_probes_pass_on_no_warning_of_others():
    def energy(x):
        warnings.warn("a library's own", RuntimeWarning, stacklevel=1)
        return np.exp(x[0] ** 2) - np.log(x[0] + 9)

    with np.errstate(all="warn"):
        V, text = warnings_of(from_energy, energy)
        by_hand = fp.Potential(lambda x: np.sinh(x), energy=lambda x: np.cosh(x[0]), dim=1)
        for potential in (V, by_hand):
            text += warnings_of(fp.estimate, potential, "x", x0=0, tol=0.05, seed=0)[1]
    assert not text


def test_probing_silences_no_other_thread():
    with pytest.warns(UserWarning, match="heard"), quietly():
        thread = threading.Thread(target=warnings.warn, args=["heard"])
        thread.start()
        thread.join()


def test_a_number_where_python_has_none_is_warned_of():
    V = from_energy(lambda x: x[0] ** 2 / 2 + 0 * np.log(x[0]))
    _, text = warnings_of(fp.time_average, V, "x", x0=0.1, **RUN)
    assert "the energy gives nan in Python, but" in text and "Give bounds=" in text


def test_the_same_only_where_trajectories_ended():
    V = from_energy(lambda x: (x[0] + 9) ** 2 / 2 + 0 * np.log(x[0]))
    _, text = warnings_of(fp.time_average, V, "x", x0=9, **RUN)
    assert "where trajectories ended, the energy gives nan in Python" in text


def test_the_same_in_an_observable():
    def by_tracing(x):
        return np.sum(np.array([0, 1]) * np.r_[np.sqrt(x), x])

    _, text = warnings_of(fp.time_average, OU, by_tracing, x0=0.1, **RUN)
    assert "gives nan in Python" in text


@pytest.mark.parametrize(
    "term",
    [
        lambda t: np.log(1 + np.exp(800 + t)),
        lambda t: -stats.laplace.logpdf(800, -t),
        lambda t: t + fp.where(t > 99, math.sqrt(t - 99), 0),
    ],
    ids=["overflow", "underflow in SciPy", "an error in a branch that is not taken"],
)
def test_a_value_that_only_python_loses_is_not_warned_of(term):
    V = from_energy(lambda x: x[0] ** 2 / 2 + term(x[0]))
    assert_within(fp.time_average(V, "x", x0=0, **RUN), -1)
