"""The parts of an estimate's error, and the verdict on a round, from made-up numbers."""

import re

import numpy as np
import pytest
from scipy import stats

import fastpost as fp
from fastpost.estimator.request import GiveUp
from fastpost.estimator.search.error import (
    Bias,
    Ladder,
    noise_part,
    slow_bias,
    unseen_part,
    wells_part,
)
from fastpost.estimator.search.measurement import Done, Longer, Measurement, Shrink, verdict_on
from fastpost.estimator.tolerance import Tolerance
from fastpost.sampling.engine.cells import Cells
from tests.barriers import TILTED
from tests.common import SKEWED, warnings_of

SIZES = np.array([4.0, 2, 1])[:, None, None]


def noise(values=1, scale=1e-4):
    return np.random.default_rng(0).normal(scale=scale, size=(3, 32, values))


@pytest.mark.parametrize("bias", [SIZES**2, SIZES, SIZES**2 / -2 + 1.5 * SIZES])
def test_a_bias_of_one_is_found_at_order_two_or_one(bias):
    """The last has the same value in the two finer runs."""
    found = Ladder(2, 2).bias(bias + noise(), reported=2)
    assert found.size == pytest.approx(1, abs=0.01) and found.least <= found.size


def test_a_bias_that_falls_slowly_is_not_taken_for_a_small_one():
    for power in (0.5, 1, 2):
        found = Ladder(2, 2).bias(SIZES**power + noise(), reported=2, resolved=False)
        assert found.size == pytest.approx(1, abs=0.01)
    assert slow_bias(noise() - noise().mean(axis=1, keepdims=True), 2) == 0


@pytest.mark.parametrize("bias", [0, 1, 3])
def test_the_bound_holds_and_is_tight_for_runs_that_have_parted(bias):
    """Each of 4,000 values is one trial, with a bias of order two in standard errors.

    A tight bound would give the true error a median of 0.34 of it. Runs that have parted are the
    worst case, and may get half of that.
    """
    stderr = 1 / np.sqrt(32)
    each = bias * stderr * SIZES**2 + noise(4000, 1.0)
    found = Ladder(2, 2).bias(each, reported=2)
    error = found.size + noise_part(each[2].std(axis=0, ddof=1) * stderr, found, 32, 0.975)
    shares = abs(each[2].mean(axis=0)) / error
    assert (shares < 1).mean() > 0.95 - 4 * np.sqrt(0.05 * 0.95 / 4000) and np.median(shares) > 0.17


@pytest.mark.parametrize("bias", [0, 0.3, 1, 5])
def test_bias_and_noise_together_are_a_quantile_of_the_folded_normal(bias):
    one = np.ones(1)
    error = bias + noise_part(
        one, Bias(bias * one, 0 * one, 0 * one, True, bias * one), 10**6, 0.975
    )
    assert 1 - 1e-9 <= error / stats.foldnorm(bias).ppf(0.95) < 1.01


def test_unseen_events_count_only_where_noise_does_not():
    means, ones = np.resize([-1.0, 1.0], (32, 1)), np.ones(1)
    assert unseen_part(0 * means, 0 * ones, 0.003 * ones) == pytest.approx(0.003)
    assert unseen_part(means, 0.4 * ones, 0.003 * ones) < 2e-5
    means[0] = 100
    assert unseen_part(means, 0.4 * ones, 0.003 * ones) > 100 / 32


def test_offsets_that_last_are_a_part_of_their_own():
    series = np.random.default_rng(0).normal(size=(32, 64, 2))
    series[::2, :, 1] += 6
    part = wells_part(Cells(0, 64, 0, series, 0 * series))
    assert part[0] == 0 and 3 < part[1] < 3.5


def verdict(noise, bias, least=0.0, fixed_h=None, **more):
    one = np.ones(1)
    parts = {"noise": noise * one, "bias": bias * one, "wells": 0 * one}
    found = Measurement(one, 10 * one, one, parts, least * one, 10 * one, 10 * one, **more)
    return verdict_on(found, Tolerance.of((), tol=1, rtol=None, sd_tol=None), fixed_h)


def test_verdicts():
    assert verdict(0.6, 0.3) == Done() != verdict(0.6, 0.3, mixed=False)
    assert verdict(2, 0.3) == Longer(pytest.approx(4.4))
    assert verdict(0.1, 1, least=0.8).factor == pytest.approx(2)
    assert isinstance(verdict(0.1, 1, least=0.8, mixed=False), Longer)
    assert isinstance(verdict(30, 20, mixed=False), Shrink)
    with pytest.raises(GiveUp, match=r"bias of h=0\.5"):
        verdict(0.1, 2, least=1.5, fixed_h=0.5)


def test_the_parts_add_up_to_the_error_and_are_printed():
    result = fp.estimate(SKEWED, "x1", x0=[0, 0], sd_tol=0.01, seed=0)
    assert [*result.parts] == ["noise", "bias", "unseen", "wells"]
    np.testing.assert_allclose(sum(result.parts.values()), result.error, rtol=1e-15)
    np.testing.assert_array_equal(result.parts["bias"], result.bias)
    line = str(result).splitlines()[0]
    error, *parts = map(float, re.findall(r"(?:± |noise |bias |unseen )([\d.e+-]+)", line))
    assert len(parts) == 3 and sum(parts) == pytest.approx(error, rel=0.1)  # Each has two digits.


def phases(result):
    return re.findall(r"(?m)^(\S.*) \([\d.e-]+ s\)$", result.explain())


def test_results_explain_themselves(ticks):
    result = fp.estimate(TILTED, "x > 0", x0=-1, rtol=0.05, seed=0, max_seconds=np.inf)
    found = phases(result)
    assert found.index("other wells") < found.index("tempering: equilibrium") < len(found) - 1
    assert found[-1] == "measuring" and result.tuning.explain() == result.explain()
    text = " ".join(result.explain().split())
    assert "limited by stability" in text and f"After {result.steps:,} steps" in text
    assert f"at h={result.h:.3g}" in text
    assert phases(fp.tune(SKEWED, x0=[0, 0], seed=0))[-2:] == ["equilibrium", "bias"]
    assert "Learned the umbrella" in fp.free_energy(TILTED, "x", x0=-1, tol=1, seed=0).explain()
    late = warnings_of(fp.estimate, SKEWED, x0=[0, 0], tol=1e-9, max_seconds=1, seed=0)[0]
    assert "ran out of time" in " ".join(late.explain().split())
