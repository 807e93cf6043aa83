"""Steps that are unstable and yet cannot overflow, divergences that come back, and bounds."""

import re

import numpy as np
import pytest
from scipy import special

import fastpost as fp
from fastpost import particles
from fastpost.sampling.engine import segments
from fastpost.sampling.engine.executors import advance_to_end
from fastpost.sampling.engine.run import Run
from fastpost.sampling.engine.sinks import PathSink
from fastpost.sampling.kernels.block import LAST_LEAP, LEAPS
from fastpost.sampling.runs.keywords import check_keywords
from tests.common import (
    DOUBLE_WELL,
    OU,
    QUARTIC,
    assert_within,
    bytes_in_cycles,
    square,
    warnings_of,
)

ANGLE = fp.Potential.from_energy("-A*cos(x)", params={"A": 20.0}, periodic=(-np.pi, np.pi))
BETA = fp.Potential.from_energy(
    "(1 - a)*log(x) + (1 - b)*log(1 - x)", params={"a": 201.0, "b": 201.0}, bounds=(0, 1)
)
# A narrow spike in a parabola, which throws the few steps that land on its sides.
SPIKE = fp.Potential.from_energy("x^2/2 + 3*exp(-((x - 3)/0.01)^2)")


def discs(x):
    return 50 * (np.maximum(1 - particles.distances(x.reshape(-1, 2), box=3.0), 0) ** 2).sum()


DISCS = fp.Potential.from_energy(discs, dim=18)
GRID = np.stack(np.meshgrid([0.0, 1, 2], [0.0, 1, 2]), axis=-1).ravel()


@pytest.mark.parametrize(
    ("V", "observable", "x0", "stable", "unstable", "exact"),
    [
        (BETA, "(x - 0.5)^2", 0.5, 0.002, [0.022, 0.05], 1 / (4 * 403)),
        (ANGLE, "cos(x)", 0, 0.01, [0.11], special.i1e(20) / special.i0e(20)),
        (ANGLE.with_params(A=100), "cos(x)", 0, 0.002, [0.05], special.i1e(100) / special.i0e(100)),
        (DISCS, "V", GRID, 0.002, [0.012, 0.03], None),
    ],
    ids=["bounds", "period", "steep period", "box"],
)
def test_an_unstable_step_that_cannot_overflow(V, observable, x0, stable, unstable, exact):
    run = {"x0": x0, "steps": 20_000, "seed": 0}
    for h in unstable:
        assert f"h={h} is unstable" in warnings_of(fp.time_average, V, observable, h=h, **run)[1]
    right = fp.time_average(V, observable, h=stable, burn_in=100 * stable, **run)
    if exact:
        assert_within(right, exact)


@pytest.mark.parametrize("kind", [fp.sample, fp.histogram, fp.ensemble_average])
def test_every_kind_of_run_has_its_temperature_taken(kind):
    observable = ["cos(x)"] * (kind is fp.ensemble_average)
    run = {"x0": 0, "h": 0.11, "steps": 300, "trajectories": 64, "seed": 0}
    assert "configurational temperature" in warnings_of(kind, ANGLE, *observable, **run)[1]


def test_a_stabilised_method_with_too_few_stages():
    V, run = ANGLE.with_params(A=200), {"x0": 1.2, "h": 0.05, "T": 100, "seed": 0}
    assert "unstable" in warnings_of(fp.time_average, V, "cos(x)", method=fp.PSKRock(2), **run)[1]
    assert "unstable" not in warnings_of(fp.time_average, V, "cos(x)", method="psk-rock", **run)[1]


def test_the_temperature_is_that_of_theory():
    """Euler's method gives a parabola the variance 1 / (1 − h/2), which is 5 here."""
    run = {"x0": 0, "steps": 1000, "method": "euler", "seed": 0}
    text = warnings_of(fp.time_average, OU, square, h=1.6, **run)[1]
    measured = float(re.search(r"temperature of ([\d.]+) kT", text)[1])
    assert abs(measured / 5 - 1) < 4 * np.sqrt(2 * 2.1 / 512)  # 512 draws, each worth 1/2.1.
    fp.time_average(OU, square, h=0.6, **run)
    fp.time_average(OU, square, **run | {"h": 1.9, "method": "leimkuhler-matthews"})


def test_one_unstable_angle_among_many():
    V = fp.Potential.from_energy(
        lambda x: -22 * np.cos(x[77]) - 4 * np.cos(x).sum(), dim=200, periodic=(-np.pi, np.pi)
    )
    text = warnings_of(fp.sample, V, x0=np.zeros(200), h=0.08, steps=100, seed=0)[1]
    assert "configurational temperature" in text


def test_a_cycle_without_noise():
    run = {"x0": 0.1, "steps": 200, "kT": 0}
    assert "unstable" in warnings_of(fp.sample, ANGLE, h=0.11, **run)[1]
    assert abs(fp.sample(ANGLE, h=0.09, **run).final) < 1e-9


def test_a_sweep_says_which_points_are_unstable():
    over, run = {"h": [0.01, 0.11, 0.02], "A": [5.0, 10, 15, 21, 22]}, {"x0": 0, "steps": 5000}
    found = warnings_of(fp.sweep, ANGLE, "cos(x)", over, seed=0, **run)[0]
    unstable = np.vectorize(lambda texts: "unstable" in str(texts))(found.warnings)
    assert unstable[1, 3:].all() and not unstable[::2].any() and not unstable[1, :2].any()


@pytest.mark.parametrize("method", ["leimkuhler-matthews", fp.BAOAB(0.8)])
def test_a_fall_from_a_far_start_is_no_divergence(method):
    run = {"x0": 1e6, "h": 0.05, "seed": 0, "method": method}
    assert_within(fp.time_average(OU, square, T=1000, burn_in=30, **run), 1)
    assert fp.sample(OU, steps=1 if isinstance(method, fp.BAOAB) else 20, **run).final > 1e5


def test_a_kink_is_no_instability():
    V = fp.Potential.from_energy("abs(x)")
    assert fp.time_average(V, "x^2", x0=0, h=0.5, T=1e4, seed=0).mean < 3


def last_rows(steps, sink):
    run = Run([check_keywords(SPIKE, 0, 0.1, 1, {"steps": steps, "seed": 0})], sink)
    advance_to_end([run])
    return run.state


@pytest.mark.parametrize("least", [segments.MIN_STEPS, np.inf], ids=["segments", "serial"])
def test_leaps_are_those_of_the_path(monkeypatch, least):
    monkeypatch.setattr(segments, "MIN_STEPS", least)
    state = last_rows(500_000, PathSink(1, 500_000, 1, raw=True))
    (leaps,) = np.nonzero(np.diff(state.tally.path.ravel()) ** 2 > (4 + 100) * 0.2)
    assert len(leaps) > 10
    assert state.rows[0, [LEAPS, LAST_LEAP]].tolist() == [len(leaps), leaps[-1]]


def test_a_divergence_that_comes_back_is_counted_across_a_checkpoint(tmp_path):
    run = {"x0": 0, "h": 0.1, "seed": 0}
    whole = warnings_of(fp.time_average, SPIKE, square, steps=200_000, **run)[1]
    for steps in (100_000, 200_000):
        run["checkpoint"] = tmp_path / "run.npz"
        resumed = warnings_of(fp.time_average, SPIKE, square, steps=steps, **run)[1]
    assert "diverged without overflowing" in whole and resumed == whole


def test_a_failed_run_leaves_no_cycle_that_holds_it():
    def fail():
        with pytest.raises(fp.TrajectoryError):
            fp.sample(QUARTIC, x0=3, h=0.5, steps=1e6, seed=0)

    assert bytes_in_cycles(fail) < 100_000  # Its draws take 8 MB.


def test_mass_beyond_a_bound_in_a_plain_run():
    V, run = BETA.with_params(a=1, b=0.1), {"x0": 0.5, "h": 0.3, "trajectories": 32, "seed": 0}
    text = warnings_of(fp.time_average, V, "log(1 - x)", T=1e5, burn_in=1e3, **run)[1]
    assert "cut off at a bound" in text and "nearer to 1" in text
    assert_within(fp.time_average(V, "x", T=2e4, burn_in=1e3, **run | {"h": 0.1}), 1 / 1.1)
    assert "cut off at a bound" in warnings_of(fp.sample, V, T=2e3, every=100, **run)[1]


def test_mass_beyond_one_bound_is_not_laid_to_the_other():
    """Floats reach far nearer to 0 than to 1, so log x loses nothing."""
    V, run = BETA.with_params(a=0.05, b=0.05), {"x0": 0.5, "h": 0.5, "trajectories": 32, "seed": 0}
    result = fp.time_average(V, "log(x)", T=2e5, burn_in=1e4, **run)
    assert_within(result, special.digamma(0.05) - special.digamma(0.1))


@pytest.mark.parametrize("bounds", [(-1e20, 1e20), (-1e18, None), (None, 1e17)])
def test_bounds_so_far_away_that_x_has_no_digits_left(bounds):
    V = fp.Potential.from_energy("(x - 0.3)^2/2", bounds=bounds)
    for call in (fp.tune, lambda *a, **k: fp.time_average(*a, h=0.1, T=1, **k)):
        with pytest.raises(ValueError, match=r"the bounds \(.*\) of x\[0\].*give None"):
            call(V, "x", x0=0)


@pytest.mark.parametrize(("h", "method"), [(2.05, "euler"), (2.5, "euler"), (9, fp.PSKRock(2))])
@pytest.mark.parametrize("kT", [1, 0])
def test_an_explosion_from_a_far_start_is_no_fall(h, method, kT):
    run = {"x0": 100, "h": h, "method": method, "steps": 5, "kT": kT, "seed": 0}
    assert "unstable" in warnings_of(fp.sample, OU, **run)[1]


def test_a_short_path_down_a_hill_is_no_divergence():
    assert fp.sample(OU.with_params(k=-1), x0=1, h=0.5, steps=5, seed=0).rejected == 0
    assert fp.sample(DOUBLE_WELL, x0=1e-3, h=0.1, steps=200, kT=0).final == pytest.approx(1)
