"""Funnels are found with no hint, and rescaled only where that pays."""

import numpy as np
import pytest

import fastpost as fp
from fastpost.estimator.funnels.hubs import Cloud, find_hubs
from fastpost.estimator.funnels.levels import exact_level, level_of
from fastpost.model.transforms.rescaled import parts_of
from tests import hard_posteriors
from tests.common import SKEWED, assert_right
from tests.funnels import NEAL, WALK, tuning_of, walk_means


def test_neals_funnel_and_its_neck():
    result = fp.estimate(NEAL, ["x", "x^2", "x < -5"], sd_tol=0.02, seed=0)
    assert_right(result, [0, 9, 0.0477904])
    assert "Found a funnel" in result.explain()


def test_a_walk_whose_locals_are_linked():
    assert_right(fp.estimate(WALK, sd_tol=0.02, seed=0), walk_means())


def test_a_centred_model_that_calls_scipy():
    p = hard_posteriors.load("centred")
    V = fp.Potential.from_energy(p.energy, dim=10, params=p.params, bounds=p.bounds)
    result = fp.estimate(V, sd_tol=0.02, seed=0)
    assert_right(result, p.mean, 4 * 0.01 * p.sd)
    assert parts_of(result.tuning["mobility"])[0].hubs.tolist() == [9]


def test_none_is_made_without_a_funnel_or_with_a_given_mobility():
    assert parts_of(tuning_of(SKEWED)["mobility"])[0] is None
    with pytest.warns(fp.AccuracyWarning):
        result = fp.estimate(NEAL, "x", mobility=1, tol=0.01, max_seconds=0.3, seed=0)
    assert not result.converged and "funnel, in which" not in result.explain()


def test_an_estimate_resumes_with_its_rescaling(tmp_path):
    run = {"seed": 0, "checkpoint": tmp_path / "run", "control": False}
    first, second = (fp.estimate(NEAL, "x", tol=tol, **run) for tol in (0.1, 0.02))
    assert_right(second, 0)
    assert second.steps > first.steps and "rescaled by x[0]" in str(second.tuning)


def two_groups(u):
    """The gradient for two sets of four effects, whose variances are exp(u₀) and exp(u₁)."""
    scales, effects = u[..., :2], u[..., 2:10].reshape(*u.shape[:-1], 2, 4)
    forces = np.exp(-scales)[..., None] * effects
    own = scales + 2 - (forces * effects).sum(axis=-1) / 2
    return np.concatenate([own, forces.reshape(*u.shape[:-1], 8), u[..., 10:]], axis=-1)


def test_the_hubs_are_the_scales_and_not_their_effects():
    u = np.random.default_rng(0).normal(size=(2000, 12))
    u[:, 2:10] *= np.exp(u[:, :2] / 2).repeat(4, axis=1)
    with np.errstate(all="ignore"):
        assert set(find_hubs(two_groups, Cloud.of(u, two_groups(u), 1), 1, {}, 1.0)) == {0, 1}
        assert not find_hubs(lambda u: u, Cloud.of(u, u, 1), 1, {}, 1.0)


def line_of(*entries):
    def line(s):
        rows = np.column_stack([entry(s) for entry in entries])
        return rows / abs(rows).max(axis=0), rows

    return line


def test_sums_of_powers_are_found_exactly_and_anything_else_is_interpolated():
    powers = line_of(lambda s: 3 + np.exp(-2 * s), lambda s: np.exp(s / 2))
    smooth = line_of(lambda s: 2 + np.tanh(s))
    with np.errstate(all="ignore"):
        level = exact_level(powers, 0.4, 0.5, (0.0, np.inf))
        assert sorted(level.exponents) == [-2, 0, 0.5] and level.low < -10
        assert exact_level(smooth, 0.4, 0.5, None) is None
        level = level_of(smooth, 0.4, 0.5, None)
    np.testing.assert_allclose(level.hub_at(np.array([level.low, level.high])), [-1.35, 2.15])
