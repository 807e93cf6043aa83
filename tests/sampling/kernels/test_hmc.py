"""`HMC` and "mala": against their twin and exact values, in every kind of run."""

import pickle

import numpy as np
import pytest
from scipy import special

import fastpost as fp
from fastpost.methods.parse import parse
from tests import naive
from tests.common import (
    OU,
    QUARTIC,
    SKEWED,
    SKEWED_MEAN,
    assert_within,
    coordinates,
    square,
    unwarned,
    warnings_of,
)

QUARTIC_SQUARE = 2 * special.gamma(0.75) / special.gamma(0.25)
RUN = {"x0": [1.0, 2.0], "h": 0.1, "method": fp.HMC(4, 0.5), "trajectories": 16, "seed": 3}


@unwarned
@pytest.mark.parametrize("method", [fp.HMC(1), fp.HMC(5), fp.HMC(2, 0.8)], ids=str)
@pytest.mark.parametrize("noise", ["double", "single"])
def test_the_path_is_that_of_the_twin(method, noise):
    h, kT, steps, burn = 0.25, 0.7, 60, 8
    run = RUN | {"h": h, "kT": kT, "method": method, "noise": noise}
    found = fp.sample(SKEWED, steps=steps, burn_in=burn * h, **run)
    Q, eta = (
        (2 * kT * h) ** 0.5 * fp.standard_noise(3, 16, burn + steps + 1, 2, stream=s, noise=noise)
        for s in (0, 1)
    )

    def energy(x):
        return np.exp(x[0]) - 4 * x[0] + (x[1] - 3 * x[0]) ** 2 / 50

    def g(x):
        return np.array([np.exp(x[0]) - 4, 0]) + (x[1] - 3 * x[0]) / 25 * np.array([-3, 1])

    for m in (0, 15):
        path, accepted = naive.hmc(
            energy, g, np.array(RUN["x0"]), h, Q[m], eta[m], kT, *vars(method).values()
        )
        np.testing.assert_allclose(found.x[m], path[burn:], rtol=0, atol=1e-8)
        assert 0.3 < found.acceptance[m] == accepted[burn:-1].mean() < 1


@pytest.mark.parametrize("method", ["mala", fp.HMC(3), fp.HMC(1, 0.9)], ids=str)
def test_a_long_step_has_no_bias(method):
    run = {"x0": 0, "h": 0.15, "steps": 100_000, "trajectories": 16, "burn_in": 10, "seed": 0}
    exact, _ = warnings_of(fp.time_average, QUARTIC, square, method=method, **run)
    assert_within(exact, QUARTIC_SQUARE)
    assert exact.stderr < 0.002


def test_leapfrogs_that_make_a_whole_period_still_mix():
    h = 1 - np.cos(2 * np.pi / 8)
    found = fp.time_average(OU, square, x0=0, h=h, method=fp.HMC(8), steps=20_000, seed=0)
    assert_within(found, 1.0)


def test_a_sweep_has_each_temperature_exact():
    kT = [0.5, 2.0]
    run = {"x0": 0, "h": 0.5, "steps": 5000, "trajectories": 8, "burn_in": 10, "seed": 0}
    found = fp.sweep(OU, square, {"kT": kT}, method="mala", **run)
    assert_within(found, kT)


def test_a_resumed_run_has_the_same_path_and_counts(tmp_path):
    run = RUN | {"burn_in": 5, "every": 5, "mobility": [1, 100]}
    whole = fp.sample(SKEWED, steps=2000, threads=1, **run)
    warnings_of(fp.sample, SKEWED, steps=777, checkpoint=tmp_path / "run", **run)
    resumed = fp.sample(SKEWED, steps=2000, checkpoint=tmp_path / "run", **run)
    for name in ("x", "acceptance", "divergences"):
        np.testing.assert_array_equal(getattr(resumed, name), getattr(whole, name))
    assert_within(fp.time_average(SKEWED, coordinates, steps=4000, **run), SKEWED_MEAN)


@unwarned
@pytest.mark.parametrize("suffix", ["npz", "csv", "nc"])
def test_saved_samples_keep_their_counts(tmp_path, suffix):
    found = fp.sample(SKEWED, steps=50, **RUN | {"h": 0.4})
    assert found.divergences.any()
    found.save(path := tmp_path / f"draws.{suffix}")
    for loaded in (fp.Samples.load(path), pickle.loads(pickle.dumps(found))):
        assert loaded.method == RUN["method"]
        np.testing.assert_array_equal(loaded.acceptance, found.acceptance)
        np.testing.assert_array_equal(loaded.divergences, found.divergences)


def test_other_methods_count_divergences_after_the_burn_in_and_have_no_acceptance():
    run = {"x0": 1000, "h": 0.5, "steps": 100, "trajectories": 2, "seed": 0}
    falling = warnings_of(fp.sample, OU, **run)[0]
    assert falling.acceptance is None
    assert set(falling.divergences) <= {6, 7}  # Each step halves x, and a leap is 10 or more.
    assert not fp.sample(OU, burn_in=10, **run).divergences.any()


def test_rejections_and_divergences_are_warned_of():
    run = {"x0": 0, "steps": 2000, "method": fp.HMC(8), "trajectories": 8, "seed": 0}
    assert "accepted only" in warnings_of(fp.sample, OU, h=2.5, **run)[1]
    found, text = warnings_of(fp.sample, QUARTIC, h=0.3, **run)
    assert f"{found.divergences.sum():,} of 16,000 steps diverged" in text


def test_a_jump_of_the_energy_is_weighed_right():
    V = fp.Potential.from_energy(lambda x: x[0] ** 2 / 2 + fp.where(x[0] > 0, 1.0, 0.0))
    run = {"x0": 0, "h": 0.3, "steps": 20_000, "trajectories": 8, "seed": 0}
    assert_within(fp.time_average(V, lambda x: x[0] > 0, method=fp.HMC(2), **run), 1 / (1 + np.e))


def test_what_it_cannot_do_is_refused():
    run = {"x0": 0, "h": 0.1, "steps": 10, "method": "mala"}
    with pytest.raises(ValueError, match="energy="):
        fp.sample(fp.Potential(lambda x: x, dim=1), **run)
    with pytest.raises(ValueError, match="kT above 0"):
        fp.sample(OU, kT=0, **run)
    with pytest.raises(ValueError, match="no linear theory"):
        fp.theory.variance_ratio("mala", -0.1)
    for bad in ({"leapfrogs": 0}, {"leapfrogs": 2.5}, {"persistence": 1}):
        with pytest.raises((ValueError, TypeError), match=next(iter(bad))):
            fp.HMC(**bad)


def test_its_names():
    assert "mala" not in fp.METHODS
    assert (fp.HMC(1).name, parse("MALA"), parse(repr(fp.HMC(3, 0.5)))) == (
        "mala", fp.HMC(1), fp.HMC(3, 0.5),
    )  # fmt: skip
