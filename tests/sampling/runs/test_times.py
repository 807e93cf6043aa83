"""Time correlations and first passages."""

import csv
import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import special, stats

import fastpost as fp
from fastpost import potentials
from tests.common import OU, assert_within, unwarned, warnings_of

SHEAR = potentials.shear_flow()
RUN = {"x0": [0, 0], "h": 0.05, "T": 4000, "burn_in": 10, "max_lag": 14, "seed": 0}
PASSAGE = {"x0": 0, "h": 0.01, "trajectories": 2000, "seed": 0}


@pytest.fixture(scope="module")
def sheared():
    return fp.correlation(SHEAR, ["x", "1e6 + y"], **RUN)


def test_the_covariances_of_a_shear_flow(sheared):
    t = sheared.t
    exact = np.column_stack([(3 + 2 * t) * np.exp(-t), np.exp(-t)])
    assert t[-1] == pytest.approx(14) and (abs(sheared.values - exact) < 4.5 * sheared.stderr).all()
    assert_within(sheared.integral, [5, 1])
    assert_within(sheared.integral["x"], 5)
    # The error bar is neither too wide nor too narrow: 32 trajectories give it to 13%.
    scatter = sheared.integral.per_trajectory.std(axis=0, ddof=1) / 32**0.5
    np.testing.assert_allclose(sheared.integral.stderr, scatter, rtol=0.5)


@unwarned
@pytest.mark.parametrize(("lags", "every"), [(5, 1), (70, 3)])
def test_they_are_those_of_the_samples_across_a_resume(lags, every, tmp_path):
    run = {"x0": [1, 0], "h": 0.05, "seed": 1, "every": every, "trajectories": 32}
    own = run | {"max_lag": 0.05 * lags * every, "checkpoint": tmp_path / "run.npz"}
    fp.correlation(SHEAR, ["x", "1e6 + y"], steps=501, **own)
    found = fp.correlation(SHEAR, ["x", "1e6 + y"], steps=3000, **own)
    x = fp.sample(SHEAR, steps=3000, **run).x
    origins = np.arange(0, x.shape[1] - lags, max(1, (lags + 1) // 32))
    later = x[:, origins[:, None] + np.arange(lags + 1)]
    later = later - later.mean(axis=(0, 1))
    np.testing.assert_allclose(found.values, (later * later[:, :, :1]).mean(axis=(0, 1)), atol=1e-8)


def test_a_lag_that_is_too_short_or_too_coarse_is_warned_of():
    def text(**changes):
        return warnings_of(fp.correlation, SHEAR, ["x", "1e6 + y"], **RUN | changes)[1]

    assert "has not died out" in text(max_lag=2)
    assert "falls too fast" in text(every=20)
    assert "Give a smaller h" in text(h=0.9)


def test_a_variance_that_is_lost_in_rounding_or_in_a_tail_is_warned_of():
    run = RUN | {"x0": 0, "h": 0.01, "T": 2000, "burn_in": 50}
    assert "rounding" in warnings_of(fp.correlation, fp.SDE("1e8 - x", 1), "x", **run)[1]
    heavy = fp.SDE("-x", "sqrt(2 + 2*x^2)")
    assert "rare excursion" in warnings_of(fp.correlation, heavy, "x", **run)[1]


def test_a_correlation_is_exported(sheared, tmp_path):
    sheared.to_csv(tmp_path / "c.csv")
    rows = list(csv.DictReader((tmp_path / "c.csv").read_text().splitlines()))
    assert [float(row["covariance"]) for row in rows] == sheared.values.T.ravel().tolist()
    assert sheared.to_xarray()["covariance"].sel(observable="x", t=0) == sheared.values[0, 0]
    assert len(sheared.plot(Figure().subplots()).get_legend().texts) == 2
    assert str(pickle.loads(pickle.dumps(sheared))) == str(sheared)


def test_the_bridge_takes_away_the_lateness_of_a_count_of_steps():
    found = fp.first_passage(OU, "x - 2", **PASSAGE | {"trajectories": 100_000})
    assert_within(found, 10.4284)
    assert found.stderr < 0.004 * 10.4284
    # A level with no slope has no bridge.
    counted, text = warnings_of(fp.first_passage, OU, "(x > 2) - 0.5", **PASSAGE)
    assert "no slope" in text and counted.mean - 2 * counted.stderr > 1.05 * 10.4284


def test_the_times_of_a_drifting_particle_are_exact_at_a_long_step():
    """With a noise that is a matrix, and a level that is slanted."""
    sde = fp.SDE(["1", "0"], [[0.6, 0.3], [0.2, -0.9]])
    found = fp.first_passage(sde, "x + y - 3", **PASSAGE | {"x0": [0, 0], "h": 0.1})
    assert stats.kstest(found.times, stats.invgauss(1 / 3, scale=9).cdf).pvalue > 1e-3
    assert abs(found.final.sum(axis=1) - 3).max() < 1.5


def test_a_barrier_with_a_mobility():
    V = fp.Potential.from_energy("2*(x^2 - 1)^2")
    found = fp.first_passage(V, "x - 1", mobility=4, **PASSAGE | {"x0": -1, "h": 0.0005})
    assert_within(found, 5.129285 / 4)


def test_those_that_have_not_passed_are_inf_and_go_on_from_a_checkpoint(tmp_path):
    run = PASSAGE | {"checkpoint": tmp_path / "run.npz"}
    early, text = warnings_of(fp.first_passage, OU, "x - 2", T=5, **run)
    whole = fp.first_passage(OU, "x - 2", threads=1, **PASSAGE)
    assert "have not passed by T=5" in text and early.mean == np.inf
    np.testing.assert_array_equal(early.times, np.where(whole.times <= 5, whole.times, np.inf))
    np.testing.assert_array_equal(fp.first_passage(OU, "x - 2", **run).times, whole.times)
    for result in (early, whole):
        assert result.plot(Figure().subplots()).get_yscale() == "log"


@pytest.mark.parametrize("level", [np.pi, 2 * np.pi])
def test_a_periodic_coordinate_is_not_wrapped_before_its_passage(level):
    rotor = fp.SDE("1", 0.5, periodic=(-np.pi, np.pi))
    assert_within(fp.first_passage(rotor, f"x - {level}", **PASSAGE), level)


@pytest.mark.parametrize(
    ("model", "until", "text"),
    [
        (OU, "0.1^2 - (x - 2)^2", "far from linear"),
        (OU, "(x - 2)^3", "far from linear"),
        (fp.SDE("0", 1, bounds=(-1, 1)), "x - 1", "Drop that bound"),
        (fp.SDE("0.02", 1), "x - 0.5", "may be infinite"),
    ],
)
def test_a_passage_that_may_mislead_is_warned_of(model, until, text):
    assert text in warnings_of(fp.first_passage, model, until, **PASSAGE | {"trajectories": 200})[1]


def test_the_time_to_extinction():
    """For f = −x and g = √x, it is ∫₀¹ e²ʸ 2 E₁(2y) dy = γ + ln 2 + e² E₁(2)."""
    dying = fp.SDE("-x", "sqrt(x)", bounds=(0, None))
    found = fp.first_passage(dying, "-x", **PASSAGE | {"x0": 1, "h": 0.002})
    assert_within(found, np.euler_gamma + np.log(2) + np.exp(2) * special.exp1(2))


def test_what_fails_only_beyond_the_level_has_passed():
    sde = fp.SDE("1 + x^4", 0.1)
    assert np.isfinite(fp.first_passage(sde, "x - 1.5", **PASSAGE).times).all()
    with pytest.raises(fp.TrajectoryError):
        fp.first_passage(sde, "-x - 1.5", **PASSAGE)


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda: fp.first_passage(OU, "2 - x", **PASSAGE), "change its sign"),
        (lambda: fp.first_passage(OU, "x > 2", **PASSAGE), "must be below 0"),
        (lambda: fp.first_passage(OU, ["x - 2", "-x - 2"], **PASSAGE), "their maximum"),
        (lambda: fp.first_passage(OU, "x - 2", burn_in=1, **PASSAGE), "drop burn_in"),
        (lambda: fp.first_passage(OU, "x - 2", method="baoab", **PASSAGE), "true clock"),
        (lambda: fp.correlation(SHEAR, "x", **RUN | {"T": 20}), "over half of the run"),
        (
            lambda: fp.correlation(SHEAR, "x", **RUN | {"T": 1e9, "max_lag": 1e6, "every": 1}),
            "limit",
        ),
        (
            lambda: fp.correlation(
                fp.Potential.from_energy("x + y", bounds=(-1, None)), "x", **RUN
            ),
            "lost with bounds",
        ),
    ],
)
def test_bad_input(call, text):
    with pytest.raises(ValueError, match=text):
        call()


def test_a_tuning_serves_only_if_it_has_kept_the_clock():
    V = fp.Potential.from_energy("x^2/2 + y^2")
    with pytest.raises(ValueError, match="Tune with mobility=1"):
        fp.correlation(V, "x", T=100, max_lag=9, **fp.tune(V, seed=0))
    found = fp.correlation(SHEAR, "y", T=2000, max_lag=9, seed=1, **fp.tune(SHEAR, seed=0))
    assert_within(found.integral, 1, reference_error=0.005)
