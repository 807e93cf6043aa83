"""The energy and its gradient must agree where trajectories go, and sound problems are let be."""

import numpy as np
import pytest
from fastpost.potentials import PROBLEMS
from scipy import integrate

import fastpost as fp
from fastpost.model.curvature import largest_curvatures
from fastpost.sampling.diagnostics import path
from tests import posteriors
from tests.common import assert_within, warnings_of

from_energy = fp.Potential.from_energy
DATA = np.random.default_rng(0).normal(size=900)


def about_energy(V, x0=None, **changes):
    """The warnings of a run that are about V. It is cheap, and need not mix."""
    run = {"h": 0.02, "steps": 2000, "trajectories": 16, "seed": 0, "on_failure": "reject"}
    x0 = np.ones(V.dim) if x0 is None else x0
    _, text = warnings_of(fp.sample, V, x0=x0, every=2000, **run | changes)
    return text if any(word in text for word in ("energy", "gradient", "Hessian")) else ""


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x^2/2 + x/abs(x)", r"jumps by 2 at x=[0.]"),
        ("8*(sqrt(x^2+y^2) - 2)^2 + (atan2(y, x) - 2.5)^2", "jumps by 31.4"),
        ("x^2/2 + floor(100*x)/100", "jumps by 0.01"),
        ("x^2/2 + tanh(1e6*x)", "within far less than a step"),
        ("x^2/2 + y^2/2 + ((x + 1)^2 + (y + 1.5)^2 < 0.3)", "jumps by 1"),
        ("x^2/2 - 30*(x > 6)", "jumps by 30 at x=[6.]"),
    ],
)
def test_jumps_whichever_function_made_them(formula, message):
    assert message in about_energy(from_energy(formula))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (lambda t: fp.where(t > 0, 0, np.nan), "undefined beyond x=[0.]"),
        (lambda t: fp.where(t > 0, 0, np.inf), "jumps by inf at x=[0.]"),
        (lambda t: 2 * (t > 0), "jumps by 2 at x=[0.]"),
    ],
    ids=["nan", "wall", "step"],
)
def test_an_energy_of_any_size_gets_the_same_warning(term, message):
    small = about_energy(from_energy(lambda x: x[0] ** 2 / 2 + term(x[0])))
    assert message in small and "bounds=" in small
    for y in (DATA, np.tile(DATA, 100)):
        V = from_energy(lambda x, y: np.hypot(1, x[0] - y).mean() + term(x[0]), params={"y": y})
        assert about_energy(V, steps=1) == small


def test_with_bounds_the_undefined_half_is_left_out():
    V = from_energy(lambda x: x[0] ** 2 / 2 + fp.where(x[0] > 0, 0, np.nan), bounds=(0, None))
    run = {"x0": 1, "h": 0.01, "T": 1e3, "burn_in": 10, "trajectories": 16, "seed": 0}
    assert_within(fp.time_average(V, "x", **run), 0.79788)


def test_a_jump_far_from_x0_in_one_of_many_coordinates():
    V = from_energy(lambda x: np.sum((x - 50) ** 2) / 2 + (x[77] > 51), dim=100)
    assert "jumps by 1" in about_energy(V)


def test_functions_written_by_hand():
    def wall(x):  # Only Python can run it.
        return integrate.quad(lambda t: t, 0, x[0])[0] if x[0] < 2 else np.inf

    assert "jumps by inf" in about_energy(fp.Potential(lambda x: x[0], energy=wall, dim=1))
    one_sided = fp.Potential(lambda x: x[0] + 1, energy=lambda x: x @ x / 2 + abs(x[0]), dim=1)
    assert "does not match the energy near x=[-" in about_energy(one_sided)


def test_an_energy_written_by_hand_is_not_tried_at_absurd_points():
    farthest = []

    def energy(x):
        farthest.append(abs(x[0]))
        return x[0] ** 2 / 2

    V = fp.Potential(lambda x: x[0], energy=energy, dim=1)
    farthest = V._functions["energy"].snapshot.function.__closure__[0].cell_contents
    assert not about_energy(V) and fp.estimate(V, "x", x0=0, tol=0.05, seed=0).converged
    assert 5 < max(farthest) < 200


def test_a_sweep_warns_of_the_points_that_have_the_jump():
    V = from_energy("(x - 30)^2/2 + (x > 30)*max(0, k*(2 - k)*(k - 1)^2)*9", params={"k": 0})
    run = {"x0": 0, "h": 0.1, "T": 1e3, "burn_in": 20, "seed": 0}
    table, _ = warnings_of(fp.sweep, V, "x", {"k": [0, 0.5, 1, 2]}, **run)
    assert ["jumps" in " ".join(texts) for texts in table.warnings] == [False, True, False, False]


def test_every_point_of_a_sweep_is_checked_where_it_ends():
    V = fp.Potential(lambda x: 1 - 20 / x[0], energy=lambda x: x[0] - 20 * np.log(x[0]), dim=1)
    steps = [0.5, 38, 0.51, 0.52, 0.53, 0.54, 0.55, 0.56, 0.57]  # The second gets no pilot.
    table, _ = warnings_of(fp.sweep, V, "x", {"h": steps}, x0=20, T=2e5, trajectories=4, seed=0)
    assert ["undefined" in str(texts) for texts in table.warnings] == [h == 38 for h in steps]


def test_a_sweep_checks_each_window_and_blames_no_other():
    V = from_energy("(x - a)^2/2 + 2*(x > 35)", params={"a": 0})
    run = {"x0": 0, "h": 0.1, "T": 200, "burn_in": 20, "seed": 0}
    for centres in (np.arange(5, 400, 10), [-45, 35, 105]):
        table, _ = warnings_of(fp.sweep, V, "x", {"a": centres}, **run)
        doubted = [a for a, t in zip(centres, table.warnings, strict=True) if "jump" in str(t)]
        assert doubted == [35]


def test_what_was_within_reach_at_one_temperature_need_not_be_at_another():
    V = from_energy("x^2/2 + 2*(x > 10)")
    assert about_energy(V, kT=20) and not about_energy(V, kT=0.1)


def test_a_repeated_call_searches_nothing_and_still_warns(monkeypatch):
    V = from_energy("(x - 30)^2/2 + (x > 30)")
    first = about_energy(V)
    monkeypatch.setattr(path, "find_jump", None)
    assert "jumps" in first and about_energy(V, seed=1) == first


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("abs(x) + max(0, 30*y)^2 + y^2 + 50*max(abs(x - y) - 1, 0)", {}),
        ("x^2/2 + abs(x - floor(x) - 0.5) + min(1, max(0, 40*x))", {}),
        ("x^2/2 + sqrt(abs(x)) - 0.1*log(abs(x - 0.3))", {}),
        ("1e14 + x^2/2 + 0.3*cos(100*x) + sin(x)/x", {}),
        ("x - 20*log(x)", {}),
        ("((x + 1e8)^2 - 2e8*x - 1e16)/2", {}),
        ("0.9*log(x) + 0.9*log(1 - x)", {"bounds": (0, 1)}),
        ("-2*cos(x)", {"periodic": (-3.14159, 3.14159)}),
    ],
)
def test_kinks_cusps_poles_and_ripples_are_no_jumps(formula, options, monkeypatch):
    monkeypatch.setattr(path, "_SECONDS", 100)  # The search is whole, and the same on any machine.
    V = from_energy(formula, **options)
    for h in (1e-6, 1e-4):
        assert not about_energy(V, np.full(V.dim, 0.5), h=h, steps=20_000)


@pytest.mark.parametrize("name", PROBLEMS)
def test_no_problem_of_the_catalogue_is_doubted(name):
    problem = PROBLEMS[name]
    curvature = largest_curvatures(problem.potential, np.array([problem.x0], float), 1e-6).max()
    assert not about_energy(problem.potential, problem.x0, h=0.01 / max(curvature, 10))


@pytest.mark.parametrize("name", posteriors.MODELS)
def test_no_posterior_is_doubted(name):
    model = posteriors.load(name)
    V = from_energy(model.energy, dim=len(model.x0), params=model.params, bounds=model.bounds)
    assert not about_energy(V, model.x0, h=1e-10)
    if name != "schools":  # Its reference means are of other coordinates.
        assert not about_energy(V, model.mean, h=1e-8)
