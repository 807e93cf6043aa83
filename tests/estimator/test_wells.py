"""Starts: descents from bad ones and from none, and the weighing of the wells that they reach."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import fastpost as fp
from fastpost.estimator.wells.basins import wells_from
from fastpost.estimator.wells.descent import Descent
from fastpost.estimator.wells.typical import typical_point
from tests.common import (
    DEEP_WELL,
    SKEWED,
    SKEWED_MEAN,
    SKEWED_SD,
    assert_right,
    unwarned,
    warnings_of,
)
from tests.funnels import NEAL


def two_normals(x, share, width):
    """The standard one is at (−8, −8). The other has this share and width, and is at (8, 8)."""
    first = np.log1p(-share) - np.sum((x + 8) ** 2) / 2
    return -np.logaddexp(first, np.log(share / width**2) - np.sum((x - 8) ** 2) / (2 * width**2))


TWO = fp.Potential.from_energy(two_normals, dim=2, params={"share": 1e-12, "width": 1.0})


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


def test_descents_reach_scipys_minimum_from_astronomical_energies():
    descent = Descent(SKEWED, np.array([[300.0, 5], [-40, 900], [1, 1], [800, 0]]), 1.0)
    while descent.going.any() and descent.rounds < 500:
        descent.advance()
    least = optimize.minimize(SKEWED.energy, [1, 1], jac=SKEWED.gradient).fun
    assert descent.at_bottom.tolist() == [True, True, True, False]  # The last one overflows.
    np.testing.assert_allclose(descent.energy[:3], least, atol=1e-3)


@pytest.mark.parametrize("x0", [None, [200, -1e6]])
def test_an_estimate_from_a_bad_start_or_none(x0):
    result = fp.estimate(SKEWED, x0=x0, sd_tol=0.02, seed=0)
    assert result.converged and np.all(abs(result.mean - SKEWED_MEAN) < 0.04 * SKEWED_SD)


def test_tune_and_free_energy_need_no_start():
    assert fp.tune(SKEWED, seed=0)["x0"].shape == (32, 2)
    assert fp.free_energy(SKEWED, "x", range=(1, 2), bins=4, tol=0.2, seed=0).converged


def test_a_potential_that_is_undefined_near_0_asks_for_a_start():
    V = fp.Potential.from_energy("x - 3*sqrt(x - 50)")
    with pytest.raises(ValueError, match=r"no start was found.*Give x0"):
        fp.tune(V, seed=0)


def test_a_start_is_taken_from_before_the_neck_of_a_funnel():
    path = np.array([[3.0, 90, 90], [1, 1, 1], [-4, 0, 0], [-9, 0, 0]])
    assert NEAL.energy(path).argmin() == 3 and typical_point(NEAL, path, 1.0)[0] == 1


@pytest.mark.parametrize(("share", "width"), [(0.3, 1), (1e-6, 0.001), (0.9, 3)])
def test_wells_are_weighed_by_their_depth_and_their_width(share, width):
    V, starts = TWO.with_params(share=share, width=width), np.array([[-9.0, -7], [8, 8.001]])
    wells = wells_from(V, starts, 1.0, known=2)
    for well in wells:
        exact = np.log(2 * np.pi * (share if well.bottom[0] > 0 else 1 - share))
        assert well.weight.least == pytest.approx(exact, abs=0.01) and exact < well.weight.most
    assert len(wells) == 2


def cored(x, width):
    """The well at 1.5 has 30% of the weight, and 1e-4 of that is in a core of this width."""
    parts = (0.7, -1.5, 0.1), (0.3 * 0.9999, 1.5, 0.2), (0.3e-4, 1.5, width)
    logs = [np.log(share) + stats.norm.logpdf(x, mean, sd).sum() for share, mean, sd in parts]
    return -special.logsumexp(np.array(logs))


@pytest.mark.parametrize(("dim", "width"), [(2, 1e-4), (20, 0.06)])
def test_a_wide_well_is_not_weighed_by_its_narrow_core(dim, width):
    V = fp.Potential.from_energy(cored, dim=dim, params={"width": width})
    (well,) = wells_from(V, np.full((1, dim), 1.5 + width), 1.0)
    assert well.weight.least == pytest.approx(np.log(0.3), abs=0.05)


def test_a_false_well_is_left_and_listed():
    result = fp.estimate(TWO, "x1", x0=[[8, 8], [-8, -8]], tol=0.02, seed=0)
    assert result.converged and abs(result.mean + 8) < 0.04 and not result.tuning["umbrella"]
    text = " ".join(result.explain().split())
    assert "Left 1 well that cannot matter: x=[8, 8], whose bottom is +27.6 kT" in text
    assert 16e-12 < result.parts["wells"] < 1e-3 * 0.02


def test_a_well_that_rounding_makes_is_left():
    """Far out, the terms of this beta-binomial cancel, and leave errors of 1e15 kT."""

    def energy(x, k=np.array([3, 9, 12, 20, 7, 25, 14])):  # noqa: B008
        a, b = np.exp(x[0]), np.exp(x[0] + x[1])
        above = special.gammaln(k + a) + special.gammaln(30 - k + b) + special.gammaln(a + b)
        below = special.gammaln(a) + special.gammaln(b) + special.gammaln(30 + a + b)
        return 1.5 * np.hypot(1, x[0]) + x[1] ** 2 / 2 - np.sum(above) + len(k) * below

    V = fp.Potential.from_energy(energy, dim=2)
    starts = np.array([[1.0, 0.0], *([far, 0.3] for far in range(50, 70, 2))])
    assert V.energy(starts).min() < -1e6
    assert all(well.bottom[0] < 40 for well in wells_from(V, starts, 1.0))


def test_a_start_at_the_very_bottom_of_a_far_well_is_kept():
    V = TWO.with_params(share=0.5)
    wells = wells_from(V, np.array([[8.0, 8], [-8, -8]]), 1.0, known=2)
    assert sorted((well.members.tolist(), well.is_minimum) for well in wells) == [
        ([0], True),
        ([1], True),
    ]


def test_a_start_on_a_ridge_does_not_join_the_wells_beside_it():
    wells = wells_from(DEEP_WELL, np.array([[0.0], [-2], [0.5]]), 1.0, known=1)
    assert sorted(round(well.bottom[0], 2) for well in wells) == [-1, 1]


def test_a_start_in_a_false_well_is_left():
    result = fp.estimate(TWO, "x1", x0=[8, 8], tol=0.02, seed=0)
    assert result.converged and abs(result.mean + 8) < 0.04
    assert "x0 leads to no well that matters" in result.explain()


@unwarned
@pytest.mark.parametrize(("observable", "tol"), [("x1", 1e-6), ("x1 + 1e9*(x1 > 11)", 0.1)])
def test_a_light_well_is_kept_if_it_matters_to_the_tolerance(observable, tol, ticks):
    V = TWO.with_params(share=1e-6)
    result = fp.estimate(V, observable, x0=[-8, -8], tol=tol, seed=0, max_seconds=1)
    assert "started in 2 wells" in result.explain() and not result.converged


def test_a_tighter_tolerance_weighs_the_wells_of_a_checkpoint_again(tmp_path):
    V, run = TWO.with_params(share=2e-4), {"seed": 0, "checkpoint": tmp_path / "run"}
    loose, tight = (fp.estimate(V, "x1 > 0", tol=tol, **run) for tol in (0.05, 5e-5))
    assert loose.converged and loose.mean == 0 and loose.error > 2e-4
    assert_right(tight, 2e-4)


def mixture(x, y):
    return x @ x / 200 - special.logsumexp(stats.norm.logpdf(y[:, None], x), axis=1).sum()


def test_swapped_labels_are_doubted_unless_a_start_or_the_observable_settles_them():
    y = np.repeat([-3.0, 3.0], 20) + np.tile(np.linspace(-1, 1, 20), 2)
    V, run = fp.Potential.from_energy(mixture, dim=2, params={"y": y}), {"tol": 0.02, "seed": 0}
    for options in ({}, {"observable": "x1 > 3.3"}, {"x0": [0, 0]}):
        result, text = warnings_of(fp.estimate, V, **run, **options)
        assert not result.converged and "labels are swapped" in text
    given = fp.estimate(V, x0=[-1, 1], **run)
    assert given.converged and np.all(abs(given.mean - [-3, 3]) < 0.04)
    assert fp.estimate(V, "x1*x2", **run).converged
