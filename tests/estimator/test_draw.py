"""`draw`, and `unbiased=True`."""

import numpy as np
import pytest
from scipy import special, stats

import fastpost as fp
from fastpost.sampling.diagnostics.ranks import effective_sizes
from tests.barriers import TILTED
from tests.common import (
    OU,
    SKEWED,
    SKEWED_MEAN,
    SKEWED_SD,
    assert_right,
    assert_within,
    warnings_of,
)
from tests.funnels import NEAL


def arviz_sizes(x):
    import arviz

    tails = [arviz.ess(v, method="tail", prob=(0.05, 0.95)) for v in np.moveaxis(x, 2, 0)]
    return np.minimum([arviz.ess(v, method="bulk") for v in np.moveaxis(x, 2, 0)], tails)


def assert_share(events, exact, ess):
    assert abs(events.mean() - exact) < 4 * np.sqrt(exact * (1 - exact) / ess)


def test_the_sizes_are_those_of_arviz_even_with_no_moments():
    x = fp.sample(OU, x0=0, h=0.2, steps=4000, trajectories=8, burn_in=5, seed=0).x
    x = np.dstack([x, stats.cauchy.ppf(special.ndtr(x))])
    np.testing.assert_allclose(effective_sizes(x), arviz_sizes(x), rtol=0.1)


def test_the_draws_reach_the_neck_of_a_funnel_and_are_few():
    found = fp.draw(NEAL, ess=8000, seed=0)
    assert arviz_sizes(found.x).min() > 0.9 * 8000 and found.x[..., 0].size < 7 * 8000
    assert_share(found.x[..., 0] < -5, special.ndtr(-5 / 3), 8000)
    assert isinstance(found.method, fp.HMC) or found.method == "mala"
    assert found.acceptance.min() > 0.5 and not found.divergences.any()


def test_quantiles_are_right_and_follow_from_the_seed():
    found = fp.draw(SKEWED, ess=20_000, seed=0)
    for share in (0.01, 0.5, 0.99):
        assert_share(found.x[..., 0] < np.log(stats.gamma(4).ppf(share)), share, 20_000)
    np.testing.assert_array_equal(fp.draw(SKEWED, ess=20_000, seed=0, threads=1).x, found.x)


def test_draws_from_two_wells_need_no_weights():
    found = fp.draw(TILTED, x0=-1, seed=0)
    assert found.weights is None
    assert_share(found.x > 0, fp.quadrature(TILTED, "x > 0"), 1000)


def test_a_checkpoint_goes_on_to_a_larger_size(tmp_path):
    run = {"seed": 0, "trajectories": 8, "checkpoint": tmp_path / "run"}
    first, again, more = (fp.draw(SKEWED, ess=ess, **run) for ess in (500, 500, 4000))
    np.testing.assert_array_equal(first.x, again.x)
    assert more.steps > 4 * first.steps and arviz_sizes(more.x).min() > 0.9 * 4000


def test_it_says_when_time_runs_out(ticks):
    with pytest.raises(TimeoutError, match="max_seconds"):
        fp.draw(SKEWED, max_seconds=0.01, seed=0)
    found, text = warnings_of(fp.draw, SKEWED, ess=1e7, max_seconds=3, seed=0)
    assert "of the 10,000,000 effective ones" in text and np.isfinite(found.x).all()


def slope(x):
    return x


def test_a_gradient_alone_needs_unbiased_false():
    V = fp.Potential(slope, dim=1)
    with pytest.raises(ValueError, match="energy"):
        fp.draw(V, seed=0)
    found = fp.draw(V, unbiased=False, seed=0)
    assert found.acceptance is None
    assert_share(found.x > 1, special.ndtr(-1), 1000)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"ess": 0}, "ess"),
        ({"ess": 1e12}, "at most"),
        ({"ess": np.nan}, "ess"),
        ({"unbiased": "yes"}, "unbiased"),
        ({"method": "euler"}, "unbiased=False"),
        ({"kT": 0}, "kT"),
    ],
)
def test_bad_input(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        fp.draw(SKEWED, **options)


def test_an_unbiased_estimate_has_only_noise():
    result = fp.estimate(SKEWED, sd_tol=0.01, unbiased=True, seed=0)
    assert result.converged and not np.any(result.parts["bias"])
    assert_right(result, SKEWED_MEAN)
    np.testing.assert_allclose(result.sd, SKEWED_SD, rtol=0.1)


def test_an_unbiased_tuning_serves_a_long_run_and_keeps_a_given_method():
    tuning = fp.tune(SKEWED, unbiased=True, control=False, seed=0)
    assert_within(fp.time_average(SKEWED, "x", steps=50_000, seed=1, **tuning), SKEWED_MEAN[0])
    tuning = fp.tune(SKEWED, method=fp.HMC(3, 0.5), seed=0)
    assert tuning["method"] == fp.HMC(3, 0.5)
    assert 0.6 < fp.sample(SKEWED, steps=2000, seed=1, **tuning).acceptance.mean() < 0.99
