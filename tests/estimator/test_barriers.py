"""Tempering, free energies and the tempered sweep. bench/test_barriers.py takes many seeds."""

import csv
import pickle

import numpy as np
import pytest
from scipy import stats

import fastpost as fp
from fastpost import potentials
from fastpost.estimator.search import contest, deadline, loop
from tests.barriers import CIRCLE, PROFILES, RIGHT_WELL, RINGS, TILTED, exact_profile
from tests.common import assert_right, assert_within, warnings_of


def test_it_tempers_by_itself_and_says_so():
    result = fp.estimate(TILTED, "x > 0", x0=-1, rtol=0.01, seed=0)
    assert_right(result, RIGHT_WELL)
    assert "tempered" in str(result) and "tempering" in str(
        pickle.loads(pickle.dumps(result.tuning))
    )
    assert result.sd == pytest.approx(np.sqrt(RIGHT_WELL * (1 - RIGHT_WELL)), rel=0.02)
    assert result.tuning["control"]  # They cancel the noise of the crossings.
    assert_within(fp.time_average(TILTED, "x > 0", steps=2e5, seed=1, **result.tuning), RIGHT_WELL)


def test_muller_brown():
    run = {"x0": [-0.56, 1.44], "kT": 6, "rtol": [0.05, 0.01], "control": False, "seed": 0}
    result = fp.estimate(potentials.muller_brown(), ["y < 0.6", "x"], **run)
    assert_right(result, np.array([0.0017396, -0.562919]))


@pytest.mark.parametrize(
    ("a", "b", "x0"),
    [(150, 0.5, [[-1], [1]]), (25, 5, 1), (8, 4, -1)],
    ids=["high", "wrong", "rare"],
)
def test_other_double_wells(a, b, x0):
    V = TILTED.with_params(a=a, b=b)
    assert_right(fp.estimate(V, "x > 0", x0=x0, rtol=0.02, seed=0), fp.quadrature(V, "x > 0"))


def test_a_narrow_well_beyond_a_bound_is_found():
    V = fp.Potential.from_energy("20*(x - 1)^2*(x - 3)^2 + x/2", bounds=(0.8, None))
    assert_right(fp.estimate(V, "x", x0=1, rtol=0.02, control=False, seed=0), fp.quadrature(V, "x"))


def test_without_tempering_it_says_what_would_help(monkeypatch):
    monkeypatch.setattr(loop, "_PATIENCE", 2**14)
    run = {"x0": [[-1], [1]], "tol": 0.01, "seed": 0}
    assert 'umbrella="V"' in warnings_of(fp.estimate, TILTED, "x", umbrella=False, **run)[0].reason
    V = fp.Potential(lambda x: 100 * x[0] * (x[0] ** 2 - 1), dim=1)
    assert "tempering needs the energy" in warnings_of(fp.estimate, V, "x", **run)[0].reason


def test_a_time_limit_is_no_failure_of_tempering(monkeypatch):
    def begin(request):
        monkeypatch.setattr(deadline.clock, "now", lambda: np.inf)
        return tempered(request)

    tempered = contest.tempered
    monkeypatch.setattr(contest, "tempered", begin)
    result, _ = warnings_of(fp.estimate, TILTED, "x", x0=-1, tol=0.01, max_seconds=99, seed=0)
    assert "begun tempering; it ran out of time" in result.reason


def test_an_umbrella_follows_from_the_seed_alone():
    first, second = (fp.tune(TILTED, x0=-1, umbrella="V", seed=3, threads=n) for n in (1, 2))
    assert first == second != fp.tune(TILTED, x0=-1, umbrella="V", seed=4)
    assert fp.tune(TILTED, **first, seed=5)["umbrella"] is first["umbrella"]


def assert_profile(found, density):
    """`error` holds over 2.7 standard errors, so this is over four."""
    assert found.converged and found.error.max() <= 0.1 * found.kT and found.values.min() == 0
    exact = found.kT * exact_profile(found.edges, density)
    assert (abs(found.values - exact) < 1.5 * found.error).all()


@pytest.mark.parametrize("case", PROFILES)
def test_a_free_energy_matches_quadrature(case):
    V, along, x0, density = PROFILES[case]
    found = fp.free_energy(V, along, x0=x0, tol=0.05, seed=0)
    assert_profile(found, density)
    assert found.error.max() <= 0.05
    low, high = {"a coordinate": (-1.1, 1.1), "a radius": (0.9, 3.1)}.get(case, (-3.1415, 3.1415))
    assert found.edges[0] < low and found.edges[-1] > high


def test_a_given_range_is_reached_in_the_units_of_v():
    found = fp.free_energy(TILTED, "x", x0=-1, kT=2, range=(-0.5, 1.7), bins=20, seed=0)
    assert_profile(found, lambda x: np.exp(-12.5 * (x * x - 1) ** 2 - x / 4))
    assert found.values[-1] > 60


def test_a_range_beyond_what_the_variable_can_be():
    found, text = warnings_of(fp.free_energy, CIRCLE, "x", x0=1, range=(-6, 6), bins=6, seed=0)
    assert not found.converged and "2 of the 6 bins were never reached" in text
    assert np.isinf(found.values[[0, -1]]).all() and found.error[1:-1].max() <= 0.1


def test_the_range_of_an_angle_may_lie_across_the_end_of_its_period():
    V, along, x0, density = PROFILES["a periodic coordinate"]
    assert_profile(fp.free_energy(V, along, x0=x0, range=(0, 5), bins=20, seed=0), density)


STUDENT = fp.Potential.from_energy("(n + 1)/2*log(1 + x^2/n)", params={"n": 5.0})


@pytest.mark.parametrize("ends", [(-3, 3), None])
def test_a_tail_that_falls_like_a_power_is_not_followed_far(ends):
    assert_profile(fp.free_energy(STUDENT, "x", x0=0, range=ends, seed=0), stats.t(5).pdf)


def test_a_variable_that_is_only_counted_needs_no_variance():
    found = fp.free_energy(STUDENT.with_params(n=2), "x", x0=0, range=(-3, 3), seed=0)
    assert_profile(found, stats.t(2).pdf)


def test_a_tail_too_heavy_for_an_umbrella_is_named(monkeypatch):
    monkeypatch.setattr(loop, "_PATIENCE", 2**10)
    found, text = warnings_of(fp.free_energy, STUDENT.with_params(n=1), "x", x0=0, seed=0)
    assert not found.converged and "give umbrella=False" in text


def test_a_variable_that_misses_the_barrier(monkeypatch):
    monkeypatch.setattr(loop, "_PATIENCE", 2**16)
    found, text = warnings_of(fp.free_energy, RINGS, "atan2(y, x)", x0=[0.5, 0.9], seed=0)
    assert not found.converged and "a barrier that atan2(y, x) misses" in text
    assert np.isinf(found.error).all() and "not converged" in found.plot().get_title()


def test_two_components_with_their_table_and_plot(tmp_path):
    along, V = ["sqrt(x^2 + y^2)", "atan2(y, x)"], RINGS.with_params(a=8.0, b=3.0)
    found = fp.free_energy(V, along, x0=[0.5, 0.9], bins=(12, 10), tol=0.2, seed=0)
    radial = exact_profile(found.edges[0], lambda r: r * np.exp(-8 * ((r - 1) * (r - 3)) ** 2))
    angular = exact_profile(found.edges[1], lambda t: np.exp(-3 * np.cos(3 * t) - np.sin(t)))
    exact, kept = radial[:, None] + angular, np.isfinite(found.values)
    assert found.converged and kept[exact < 10].all() and found.error[kept].max() <= 0.2
    assert (abs(found.values - exact) < 1.5 * found.error)[kept].all()
    assert found.plot().get_ylabel() == along[1]
    np.testing.assert_array_equal(found.to_xarray()["free_energy"], found.values)
    found.to_csv(tmp_path / "F.csv")
    with (tmp_path / "F.csv").open(encoding="utf-8") as file:
        row = list(csv.DictReader(file))[13]
    assert (float(row["s2_low"]), float(row["error"])) == (found.edges[1][3], found.error[1, 3])


def test_a_tempered_sweep_over_20_temperatures(tmp_path):
    over, observable = {"kT": np.geomspace(1, 30, 20)}, ["x > 0", "x^2"]
    run = {"umbrella": "V", "x0": -1, "h": 1e-3, "checkpoint": tmp_path / "sweep", "seed": 0}
    fp.sweep(TILTED, observable, over, T=500, **run)
    exact = [fp.quadrature(TILTED, observable, kT=kT) for kT in over["kT"]]
    table = fp.sweep(TILTED, observable, over, T=1500, exact=exact, **run)
    assert_within(table, exact)
    assert table.stderr[:, 0].max() < 0.01
    with pytest.raises(ValueError, match="its list of temperatures"):
        fp.sweep(TILTED, observable, {"kT": np.linspace(1, 30, 20)}, T=1500, **run)


@pytest.mark.parametrize("temperatures", [[0.1, 1], [1000, 1]])
def test_a_tempered_sweep_is_right_whatever_its_other_temperatures(temperatures):
    table = fp.sweep(TILTED, "x", {"kT": temperatures}, umbrella="V", x0=-1, steps=1e5, seed=0)
    assert abs(table.mean[1] - fp.quadrature(TILTED, "x")) < 4 * table.stderr[1]
    with pytest.raises(ValueError, match="split the sweep"):
        fp.sweep(TILTED, "x", {"kT": [*temperatures, 1e-4]}, umbrella="V", x0=-1, steps=1)


def test_a_tempered_sweep_needs_no_step_size_and_takes_other_axes():
    over = {"b": [0.0, 1.0], "sigma": [2.0, 1.5]}
    table = fp.sweep(TILTED, "x", over, umbrella="V", x0=-1, steps=50_000, seed=0)
    exact = [
        [fp.quadrature(TILTED.with_params(b=b), "x", sigma=s) for s in (2, 1.5)] for b in (0, 1)
    ]
    assert_within(table, exact)
    run = {"umbrella": "V", "x0": -1, "steps": 20_000, "seed": 0}
    table, _ = warnings_of(fp.sweep, TILTED, "x", {"a": [-1.0, 5.0]}, **run)
    assert table.status[0] != "ok" == table.status[1]
    with pytest.raises(ValueError, match='give "V" for tempering'):
        fp.sweep(TILTED, "x", over, umbrella="x", x0=-1, steps=10)


@pytest.mark.parametrize(
    "bad", [{"tol": 0}, {"bins": 0}, {"bins": [2, 2]}, {"bins": 10**6}, {"range": (1, 0)}]
)
def test_bad_input(bad):
    with pytest.raises(ValueError, match="give"):
        fp.free_energy(TILTED, "x", x0=-1, **bad)
