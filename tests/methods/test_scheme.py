"""A user's own method."""

import pickle

import numpy as np
import pytest

import fastpost as fp
from fastpost import potentials
from tests.common import DOUBLE_WELL, OU, assert_right, assert_within, unwarned

RUN = {"x0": 0.5, "h": 0.1, "steps": 40, "seed": 2}


def midpoint(x, f, h, Q):
    y = x + Q
    bar = y + h / 2 * f(y)
    return y + h * f(bar), bar


def tamed(x, f, h, Q):
    for _ in range(2):
        force = f(x)
        x += h / 2 * force / (1 + h * np.linalg.norm(force))
    return x + Q, x


MIDPOINT = fp.Scheme(midpoint)


@unwarned
def test_its_path_is_that_of_python():
    x, found = np.array([0.5]), fp.sample(DOUBLE_WELL, method=fp.Scheme(tamed), **RUN)
    for xi, bar in zip(fp.standard_noise(2, 1, 41, 1)[0], found.x[0], strict=True):
        x, expected = tamed(x, lambda y: y - y**3, 0.1, 0.2**0.5 * xi)
        assert bar == pytest.approx(expected, abs=1e-12)


@unwarned
def test_it_serves_an_sde_with_constant_noise():
    sde, run = potentials.shear_flow(), RUN | {"x0": [1, 0]}
    np.testing.assert_allclose(fp.sample(sde, method=MIDPOINT, **run).x, fp.sample(sde, **run).x)


def test_theory_knows_it_as_it_knows_the_built_in_one():
    own, known, z = fp.theory.linear(MIDPOINT), fp.theory.linear("post-midpoint"), [-1.5, -1e-9]
    for name in "ABCDR":
        np.testing.assert_allclose(getattr(own, name)(z), getattr(known, name)(z))
    assert own.order == known.order == 2 and fp.theory.variance_ratio(MIDPOINT, -2.1) == np.inf
    found = [
        fp.theory.stationary_average(OU, "x^2", method=method, h=0.5)
        for method in (MIDPOINT, "post-midpoint")
    ]
    A, C = 1 - 0.5 + 0.125, 0.75
    np.testing.assert_allclose(found, C * C / (1 - A * A))
    assert fp.theory.variance_ratio(MIDPOINT, -0.5) == pytest.approx(found[0])


def test_a_sweep_shows_the_bias_that_theory_gives_and_an_estimate_bounds_it():
    steps = [0.8, 0.4]
    run = {"x0": 0, "T": 2e4, "trajectories": 32, "seed": 0, "method": MIDPOINT}
    table = fp.sweep(OU, "x^2", {"h": steps}, exact=1, **run)
    assert_within(table, fp.theory.variance_ratio(MIDPOINT, -np.array(steps)))
    assert_right(fp.estimate(OU, "x^2", method=MIDPOINT, control=False, tol=0.02, seed=0), 1)


@unwarned
def test_its_results_are_stored_and_its_checkpoint_knows_its_step(tmp_path):
    found = fp.sample(OU, method=MIDPOINT, checkpoint=tmp_path / "run.npz", **RUN)
    assert pickle.loads(pickle.dumps(found)).method == MIDPOINT
    found.save(tmp_path / "x.csv")
    assert fp.Samples.load(tmp_path / "x.csv").method == "Scheme('midpoint')"
    with pytest.raises(ValueError, match="scheme's step"):
        other = fp.Scheme(tamed, name="midpoint")
        fp.sample(OU, method=other, checkpoint=tmp_path / "run.npz", **RUN)


@pytest.mark.parametrize(
    ("step", "text"),
    [
        ("euler", "give a function"),
        (lambda x, f, h: x, "four arguments"),
        (lambda x, f, h, Q: x + h * f(x) + Q, "two points"),
        (lambda x, f, h, Q: (x + Q, x[0]), "has shape"),
        (lambda x, f, h, Q: (x + Q if x[0] > 0 else x, x), "cannot compile"),
        (lambda x, f, h, Q: (x + np.random.normal(), x), "random"),
        (lambda x, f, h, Q: (x + sum(f(x) for _ in range(99)), x), "over 64 times"),
    ],
)
def test_bad_steps(step, text):
    with pytest.raises((ValueError, TypeError), match=text):
        fp.sample(OU, method=fp.Scheme(step), **RUN)


@pytest.mark.parametrize(
    "step",
    [
        lambda x, f, h, Q: (x + h * f(x) + 2**0.5 * Q, x),
        lambda x, f, h, Q: (x - h * f(x) + Q, x),
        lambda x, f, h, Q: (x, x + h * f(x) + Q),
    ],
    ids=["the noise scaled again", "the force reversed", "the results swapped"],
)
def test_a_step_that_follows_other_dynamics_is_refused(step):
    with pytest.raises(ValueError, match="not consistent"):
        fp.sample(fp.SDE("-x", 1), x0=0, h=0.1, steps=9, method=fp.Scheme(step))
