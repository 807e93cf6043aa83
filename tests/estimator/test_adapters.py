"""Each adapter on a made-up window, and the loop that runs them. Nothing here is compiled."""

import types
from dataclasses import replace

import numpy as np
import pytest

import fastpost as fp
from fastpost.compiler.simd import cache
from fastpost.estimator.adapters import (
    control,
    curvature,
    flat,
    forms,
    given,
    method,
    mixing,
    scales,
    stiff,
    umbrella,
    wells,
)
from fastpost.estimator.heating import Excursion
from fastpost.estimator.journal import Journal
from fastpost.estimator.mixing import Mixing
from fastpost.estimator.request import GiveUp
from fastpost.estimator.rivals import Rival, cheapest
from fastpost.estimator.schedule import Stage, run_schedule
from fastpost.estimator.state import Curvature
from fastpost.estimator.tolerance import Tolerance
from fastpost.estimator.umbrellas.flattening import Flattening
from fastpost.estimator.umbrellas.tempering import Tempering
from fastpost.model.variable import Variable
from tests.estimator.made_up import normal_draws, potential, quadratic, state_of, window_of

H = np.array([[4.0, 1.9], [1.9, 1.0]])
MIXED = Mixing(steps=128, rate=0.5, times=40, own_times=40)
DOUBLE_WELL = potential(1, lambda x: 100 * x * (x * x - 1), lambda x: 25 * (x * x - 1) ** 2)


@pytest.fixture(autouse=True)
def nothing_compiled(monkeypatch):
    monkeypatch.setattr(cache, "stage", None)
    with np.errstate(all="ignore"):  # As in `tune`.
        yield


def in_equilibrium(H, **given):
    return window_of(state_of(quadratic(H), **given), normal_draws(np.linalg.inv(H)))


def judged(state, u, every=2):
    state, window = window_of(state, u, every)
    state = replace(state, observed=window.observe(state.request.phi))
    return mixing.judge_mixing(state, window)[0], window


def test_h_is_the_least_of_its_limits_and_a_state_never_changes():
    state = state_of(quadratic(H), greatest=2)
    shorter = state.limited("bias", 0.1).limited("growth", 0.2)
    assert (shorter.h, shorter.limit, state.h, state.limit) == (0.1, "bias", 1 / 3, "stability")
    assert shorter.limited("bias", np.inf).h == 0.2
    with pytest.raises(AttributeError):
        state.u = None


def test_inertia_keeps_its_friction_as_h_changes():
    state = replace(state_of(quadratic(H)), friction=0.5)
    for h in (0.02, 0.005):
        persistence = state.limited("bias", h).method.persistence
        assert -np.log(persistence) / np.sqrt(2 * h) == pytest.approx(0.5, rel=1e-3)


def test_a_rival_must_clearly_beat_the_best_simpler_one():
    best, note = cheapest([Rival("a", 100), Rival("b", 90), Rival("c", 70), Rival("d", 60)])
    assert best.name == "c" and note.startswith("Chose c.") and "d 60" in note


def test_the_loop_runs_stages_in_order_and_goes_back_when_told():
    seen = []

    def record(name):
        def adapter(state, window):
            seen.append((name, state.windows))
            again = name == "c" and seen.count(("c", 0)) == 1
            return state.redoing("a") if again else state, f"{name} saw window {state.windows}."

        return adapter

    schedule = [
        Stage("a", adapters=[record("a")], done=lambda s: s.windows == 1, final=[record("end")]),
        Stage("b", adapters=[record("b")], wanted=lambda state: False),
        Stage("c", adapters=[record("c")]),
    ]
    pilots = types.SimpleNamespace(journal=Journal(lambda texts: None))
    assert run_schedule(schedule, state_of(quadratic(H)), pilots).finished == {"a", "b", "c"}
    assert seen == [("a", 0), ("a", 1), ("end", 0), ("c", 0)] * 2
    assert [phase.name for phase in pilots.journal.phases] == ["start", "a", "c", "a", "c"]


def test_the_mobility_is_the_inverse_hessian_for_any_draws():
    state, window = window_of(state_of(quadratic(H)), 50 + normal_draws(np.diag([1e-4, 9])))
    learned, note = scales.learn_scales(state, window)
    np.testing.assert_allclose(learned.problem.mobility.given, np.linalg.inv(H), rtol=1e-6)
    assert "a full matrix" in note and state.problem.mobility is None


def test_after_a_divergence_the_step_only_doubles():
    state, window = in_equilibrium(1e-6 * H)
    learned = scales.learn_scales(replace(state, trust=1.0), window)[0]
    assert learned.h * learned.problem.mobility.extremes[1] == pytest.approx(2 * state.h)


def test_the_step_is_a_third_of_the_stable_one():
    state, window = in_equilibrium(H)
    measured = curvature.measure_curvature(state, window)[0]
    least, greatest = np.linalg.eigvalsh(H)
    assert measured.h == pytest.approx(2 / 3 / greatest, rel=1e-6)
    # A variance from 16 × 65 draws has a relative standard error of 4.4%, and this is four.
    assert measured.curvature.least == pytest.approx(least, rel=0.18)


def test_a_curvature_with_a_tail_shortens_the_step():
    state = replace(state_of(quadratic(H)), curvature=Curvature(1, 1 / 25, 0.01))
    assert curvature.allow_for_tail(state, None)[0].h == pytest.approx(0.6 * state.h)
    assert curvature.allow_for_tail(state_of(quadratic(H)), None)[1] == ""


def test_a_flat_direction_is_found_and_an_observable_that_follows_it_is_refused(monkeypatch):
    V = quadratic([[1, -1], [-1, 1]])
    state, window = window_of(state_of(V, phi=lambda x: x[:, 0]), normal_draws(np.eye(2)))
    state, note = flat.find_symmetry(state, window)
    np.testing.assert_allclose(abs(state.symmetry.flat), [[0.5**0.5]] * 2)
    assert "flat in 1 direction" in note
    with pytest.raises(GiveUp, match=r"flat in the direction \[1., 1.\]"):
        flat.refuse_drifting_observable(state, window)


@pytest.mark.parametrize(("least", "name"), [(0.1, "leimkuhler-matthews"), (0.01, "BAOAB")])
def test_slow_motion_gets_inertia(least, name):
    state, window = in_equilibrium(np.eye(2), least=least)
    chosen = method.choose_method(state, window)[0]
    assert str(chosen.method).startswith(name)
    assert chosen.friction == (pytest.approx(least**0.5) if name == "BAOAB" else np.inf)


def test_only_local_stiffness_gets_an_implicit_method():
    """Both have a slow mode. In the second it does not show in the Hessian, as in a double well."""
    for stiffness, name in ((1e6, "post-thermal"), (1, "BAOAB")):
        state, window = in_equilibrium(np.diag([stiffness, 1]), greatest=1e6, mobility=1)
        state = replace(state, finished=frozenset({"scales", "other wells"}))
        chosen = method.choose_method(state, window)[0]
        assert str(chosen.method).startswith(name)
        assert ("other wells" in chosen.finished) == (name == "BAOAB")


def implicit(H, h, **given):
    state = state_of(quadratic(H), greatest=np.max(H), **given)
    limits = {"the slowest mode": h, "stiff modes": np.inf}
    return replace(state, integrator=fp.METHODS["post-thermal"], limits=limits)


def test_an_implicit_method_with_short_steps_gives_way():
    H = np.diag([1e4, 1])
    for h, stays in ((0.1, True), (1e-4, False)):
        state, window = window_of(implicit(H, h), normal_draws(np.linalg.inv(H)))
        assert method.reconsider_implicit(state, window)[0].method.implicit == stays


@pytest.mark.parametrize(
    ("h", "correlation", "growth"),
    [(0.2, 0.8, 4 / 3), (0.2, 0.999, 4), (1e-3, 0.8, 4)],
    ids=["all moves", "the coordinates are slow", "the coordinates hide a slow mode"],
)
def test_an_implicit_step_grows_until_the_slowest_mode_moves(h, correlation, growth):
    """The least curvature is 1, so a step covers h of that mode's relaxation time."""
    u = normal_draws(np.eye(2), 257, correlation)
    state, window = window_of(implicit(np.eye(2), h), u, every=1)
    longer = stiff.lengthen_step(state, window)[0]
    assert longer.h == pytest.approx(growth * h) and stiff.settled(longer) == (growth < 2)


def test_an_implicit_step_is_cut_for_singular_equations_and_for_the_slowest_mode():
    state, window = window_of(implicit(np.eye(2), 10), normal_draws(np.eye(2)), near_singular=0.1)
    assert stiff.avoid_singularity(state, window)[0].h == 5
    assert stiff.resolve_slowest_mode(state, window)[0].h == 0.1


def test_an_anharmonic_stiff_mode_is_resolved():
    V = potential(1, lambda x: 4e4 * x**3, hessian=lambda x: 12e4 * x * x)
    state = replace(implicit(np.eye(1), 1), problem=state_of(V).problem)
    state, window = window_of(state, np.full((32, 2, 1), 0.02))
    assert stiff.resolve_anharmonic(state, window)[0].h == pytest.approx(2 / 48 / 1.5)
    state, window = window_of(implicit(1e4 * np.eye(1), 1), np.full((32, 2, 1), 0.02))
    assert stiff.resolve_anharmonic(state, window)[0].h == 1


@pytest.mark.parametrize(("correlation", "dense"), [(0.0, False), (0.99, True)])
def test_a_full_mobility_is_kept_only_where_it_pays(correlation, dense):
    sizes = np.geomspace(1, 30, 16)
    covariance = (correlation + (1 - correlation) * np.eye(16)) * np.outer(sizes, sizes)
    state, window = in_equilibrium(np.linalg.inv(covariance))
    state = replace(scales.learn_scales(state, window)[0], mixing=MIXED)
    assert forms.choose_form(state, window)[0].problem.mobility.is_diagonal != dense


def test_mixing_needs_16_correlation_times_and_windows_grow_until_then():
    state = state_of(quadratic(1))
    assert mixing.is_over(judged(state, normal_draws(1))[0])
    slow, window = judged(state, normal_draws(1, correlation=0.95))
    assert not mixing.is_over(slow) and "have not mixed" in mixing.obstacle(slow)
    assert mixing.lengthen_window(slow, window)[0].steps >= 2 * window.steps
    assert mixing.is_over(replace(slow, request=replace(slow.request, patience=window.steps)))


def test_trajectories_that_stay_in_different_wells_call_for_tempering():
    u = np.resize([-1, 1], (32, 1, 1)) + normal_draws(0.005)
    assert mixing.should_temper(judged(state_of(DOUBLE_WELL), u, every=64)[0])
    assert not mixing.should_temper(judged(state_of(DOUBLE_WELL, umbrella=False), u, every=64)[0])


def test_heated_trajectories_start_in_the_other_well_and_not_far_above_it():
    state = replace(state_of(DOUBLE_WELL, greatest=200), u=np.full((32, 1), -1.0))
    cooled = np.array([[-1.0]] * 14 + [[1.0], [3.0]])
    found, note = wells.start_in_other_wells(state, Excursion(cooled, state.u[:1]))
    assert set(found.u[:16, 0]) == {-1} and set(found.u[16:, 0]) == {-1, 1} and "Dropped 1" in note


def test_a_ladder_of_temperatures_gets_the_free_energies_of_theory():
    """With V = |x|²/2 in 8 dimensions, g_k = −4 log(kT_k), for energies from 0."""
    state = state_of(quadratic(np.eye(8)))
    state = replace(
        state, request=replace(state.request, variable=Variable.energy(state.problem.V))
    )
    state, window = judged(state, normal_draws(np.eye(8), 257))
    learner = umbrella.learn_umbrella(state, window)[0].learner
    heat = 2 ** (np.arange(len(learner.g)) / np.ceil(1.5 * learner.spread))
    assert isinstance(learner, Tempering) and len(heat) > 2 and state.learner is None
    exact = -4 * np.log(heat[1]) + learner.origin * (1 - 1 / heat[1])
    # The second rung has over 3,000 effective draws, so four standard errors are under 0.07.
    assert learner.g[1] - learner.g[0] == pytest.approx(exact, abs=0.07)


def test_tempering_that_has_lost_the_deepest_well_is_doubted():
    state = state_of(DOUBLE_WELL)
    learner = Tempering(Variable.energy(DOUBLE_WELL))
    for centre, lost in ((1.0, False), (0.0, True)):
        state, window = judged(state, centre + normal_draws(0.005, 257))
        learner = learner.learn(window, state.mixing, state.observed)[0]
        assert (
            bool(umbrella.check_deepest_well(replace(state, learner=learner), window)[0].doubts)
            == lost
        )


def test_a_rivals_doubts_count_only_once_it_has_won():
    warned, doubtful = [], state_of(quadratic(1)).doubting(["h is unstable"])
    journal = Journal(warned.extend)
    for prefix, expected in (("rival: ", []), ("", ["h is unstable"])):
        journal.prefix = prefix
        journal.reach(doubtful)
        assert warned == expected


def test_an_umbrella_fills_the_well_that_a_window_has_seen():
    V = quadratic(1)
    state, window = judged(state_of(V), normal_draws(1, 257))
    # The energy serves as a variable that needs no tracing. Its density is that of χ²/2.
    first = Flattening(Variable.energy(V), periods=(None,))
    learner, B = first.learn(window, state.mixing, state.observed)
    low, high = B.spline.derivatives(0).values(V.params, np.array([[1.0], [3.0]]))[:, 0]
    assert low - high == pytest.approx(2 + np.log(3) / 2, abs=0.6)  # Four standard errors.
    assert (first.rounds, first.landscape, learner.rounds) == (0, None, 1)


def test_control_variates_cancel_the_noise_of_a_square_if_the_goal_repays_them():
    state, _ = judged(state_of(quadratic(1), phi=lambda x: x[:, 0] ** 2), normal_draws(1))

    def aiming(tol):
        tolerance = Tolerance.of((), tol=tol, rtol=None, sd_tol=None)
        return replace(state, request=replace(state.request, tolerance=tolerance))

    assert control.may_pay(aiming(1e-4)) and not control.may_pay(aiming(0.1))
    state = replace(aiming(1e-4), effort=replace(control._first_effort(aiming(1e-4)), degree=2))
    fitted = control.fit_control(*window_of(state, normal_draws(1)))[0].control
    assert fitted.degree == 2 and fitted.gain > 1e9


def test_a_given_step_is_kept_and_doubted_if_it_is_unstable():
    for h, doubts in ((1.9, 0), (2.1, 1)):
        kept = given.keep_given_step(state_of(quadratic(1), h=h, mobility=1), None)[0]
        assert (kept.h, len(kept.doubts)) == (h, doubts)


@pytest.mark.parametrize("per_doubling", [5, 10, 11, 13])
def test_a_ladder_ends_at_its_goal_however_it_is_climbed(per_doubling):
    """With these numbers of rungs, rounding could put the last one on either side of the goal."""
    first = Tempering(Variable.energy(DOUBLE_WELL), goal=16, spread=(per_doubling - 0.5) / 1.5)
    energy = np.random.default_rng(0).exponential(0.1, 1000)
    for known in range(1, 4 * per_doubling + 1):
        learner = replace(first, g=np.zeros(known))
        for _ in range(6):
            learner = learner.climbed(energy, np.zeros(1000))
        assert len(learner.g) == 4 * per_doubling + 1 and learner.settled
