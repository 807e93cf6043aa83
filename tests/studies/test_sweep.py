import csv
import itertools
import pickle

import numpy as np
import pytest

import fastpost as fp
from fastpost import potentials
from tests.common import OU, QUARTIC, assert_within, square, unwarned

RUN = {"x0": 0, "T": 2000, "trajectories": 10, "seed": 0, "burn_in": 10}


def test_a_grid_has_its_axes_in_order():
    over = {"kT": [0.5, 1, 2], "method": ["euler", "Implicit_Euler"], "k": [1, 2], "h": [0.2, 0.4]}
    table = fp.sweep(OU, square, over, exact=lambda kT, k: kT / k, **RUN)
    grid = itertools.product(*over.values())
    expected = [kT / k * fp.theory.variance_ratio(method, -h * k) for kT, method, k, h in grid]
    assert_within(table, np.reshape(expected, (3, 2, 2, 2)))
    assert table.error[2, 0, 1, 0] == table.mean[2, 0, 1, 0] - 1 and (table.status == "ok").all()
    assert (
        table.to_xarray()["mean"].sel({"kT": 2, "method": "implicit-euler", "k": 1, "h": 0.4})
        == table.mean[2, 1, 0, 1]
    )
    assert len(str(pickle.loads(pickle.dumps(table))).splitlines()) == 25


@unwarned
def test_points_have_their_own_noise_and_are_plain_runs():
    run = {"x0": 1, "h": 0.1, "steps": 100, "seed": 1}
    table = fp.sweep(OU, square, {"k": [1, 1, 1]}, trajectories=4, **run)
    each = fp.time_average(OU, square, trajectories=12, **run).per_trajectory
    np.testing.assert_allclose(table.mean, each.reshape(3, 4).mean(axis=1), rtol=1e-12)


def branching(x, k, scale, n):
    total = 0.0
    for _ in range(n):
        total += k * scale[0] * x[0] if k > 0 else 0.0
    return total


def test_parameters_that_cannot_differ_between_lanes():
    V = fp.Potential(branching, dim=1, params={"k": 1.0, "scale": [1.0], "n": 1})
    table = fp.sweep(V, "k*x^2", {"n": [1, 2], "scale": [[1], [0.5]], "k": [1, 3]}, h=0.1, **RUN)
    assert_within(table, np.array([[1, 2], [0.5, 1]])[..., None])


def test_ensembles_of_several_observables():
    run = {"x0": 1, "h": 0.1, "steps": 5, "trajectories": 4000, "seed": 0, "method": "euler"}
    table = fp.sweep(OU, ["x", "2*x"], {"sigma": [1, 2, 3]}, estimator="ensemble", **run)
    assert table.mean.shape == (3, 2)
    assert_within(table, [0.9**5, 2 * 0.9**5])


def test_a_failed_point_is_recorded_and_warnings_are_summed_once():
    with pytest.warns(fp.AccuracyWarning) as warned:
        table = fp.sweep(QUARTIC, square, {"kT": [1, 1e4, 2e4, 0.5]}, h=0.02, **RUN)
    assert list(table.status) == ["ok", "diverged", "diverged", "ok"]
    assert list(np.isnan(table.mean)) == [False, True, True, False]
    assert len(warned) == 1 and "2 like this" in str(warned[0].message)
    assert "smaller h" in table.warnings[1][0] and table.warnings[0] == ()


def test_orders():
    over = {"method": ["implicit-euler", "post-noise", "trapezoid"], "h": [0.4, 0.3, 0.2]}
    table = fp.sweep(OU, square, over, exact=1, **RUN | {"T": 4e5})
    with pytest.warns(fp.AccuracyWarning, match="too few.*for trapezoid;"):
        orders = table.order()
    h = np.array(over["h"])
    for k, method in enumerate(over["method"][:2]):
        truth = np.polyfit(np.log(h), np.log(abs(fp.theory.variance_ratio(method, -h) - 1)), 1)[0]
        error = np.linalg.norm(table.stderr[k] / table.error[k]) / np.log(2)
        assert abs(orders[method] - truth) < 4 * error
    assert np.isnan(orders["trapezoid"])


@pytest.mark.parametrize(
    ("over", "message"),
    [
        ({"kt": [1]}, "unknown axis"),
        ({"kT": []}, "empty"),
        ({}, "give a dict"),
        ({"kT": 1}, "give a list"),
        ({"kT": itertools.count(1)}, "10,000"),
        ({"kT": range(1, 200), "k": range(200)}, "10,000"),
        ({"kT": [1, -1]}, "kT=-1"),
        ({"kT": [1], "sigma": [1]}, "only one"),
        ({"h": [0.1]}, "both an axis and a keyword"),
    ],
)
def test_bad_grids(over, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fp.sweep(OU, square, over, x0=0, h=0.1, steps=1e15)


def test_formula_text_stays_text_in_a_table(tmp_path):
    table = fp.sweep(OU, ["-x^2", "+x"], {"k": [1]}, h=0.1, **RUN)
    table.to_csv(tmp_path / "table.csv")
    with (tmp_path / "table.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["observable"] for row in rows] == ["'-x^2", "'+x"]
    assert float(rows[0]["mean"]) == table.mean[0, 0] < 0 and rows[0]["seed"] == "0"


def test_a_parameter_that_the_gradient_forgets():
    V = fp.Potential(
        lambda x: x[0], energy=lambda x, k: k * x[0] ** 2 / 2, dim=1, params={"k": 1, "a": 1}
    )
    with pytest.warns(fp.AccuracyWarning, match="does not match"):
        assert "does not match" in fp.sweep(V, square, {"k": [1, 10]}, h=0.1, **RUN).warnings[1][0]
    with pytest.raises(ValueError, match="uses the axis 'a'"):
        fp.sweep(V, square, {"a": [1, 2]}, h=0.1, **RUN)


@unwarned
@pytest.mark.parametrize("name", ["mean", "error", "status", "observable", "seed", "x0", "T"])
def test_a_parameter_may_have_the_name_of_a_column_or_a_keyword(name, tmp_path):
    scope = {}
    exec(f"def energy(x, {name}): return (x[0] - {name})**2 / 2", scope)
    V = fp.Potential.from_energy(scope["energy"], params={name: 0.0})
    table = fp.sweep(V, ["x", "x^2"], {name: [1.0, 3.0]}, h=0.5, **RUN)
    assert_within(table, [[1, 2], [3, 10]])
    table.to_csv(tmp_path / "table.csv")
    header, *rows = csv.reader((tmp_path / "table.csv").read_text("utf-8").splitlines())
    assert len(set(header)) == len(header) and [row[0] for row in rows[::2]] == ["1.0", "3.0"]
    assert [float(row[header.index("mean")]) for row in rows] == table.mean.ravel().tolist()
    data = table.to_xarray()
    assert data[data["mean"].dims[0]].values.tolist() == [1, 3]
    np.testing.assert_array_equal(data["mean"], table.mean)
    printed = str(table).splitlines()[0].split()
    assert len(set(printed)) == len(printed) and table.plot().get_xlabel() == name


@unwarned
def test_a_tempered_sweep_takes_no_parameter_for_a_keyword():
    V = fp.Potential.from_energy("(x - noise)^2/2", params={"noise": 0.0})
    table = fp.sweep(V, "x", {"noise": [1.0, 3.0]}, umbrella="V", x0=0, steps=5000, seed=0)
    assert_within(table, [1, 3])


@unwarned
def test_exact_gets_the_parameters_that_are_not_swept():
    run = {"x0": 1, "steps": 1, "seed": 0}
    table = fp.sweep(OU.with_params(k=4), square, {"h": [0.1]}, exact=lambda kT, k: kT / k, **run)
    assert table.exact == 0.25
    problem = potentials.PROBLEMS["double-well"]
    V = problem.potential.with_params(barrier=3)
    table = fp.sweep(V, "x^2", {"h": [0.01]}, exact=problem.exact, **run)
    assert table.exact == fp.quadrature(V, "x^2") != problem.exact()
    with pytest.raises(TypeError, match="exact takes 'kk', which is neither"):
        fp.sweep(OU, square, {"h": [0.1]}, exact=lambda kk: kk, **run)
    with pytest.raises(ValueError, match="exact gives 2 values, but the observable has 1"):
        fp.sweep(OU, square, {"h": [0.1]}, exact=lambda: [1, 2], **run)
