import pickle

import numpy as np
import pytest
from fastpost.potentials import PROBLEMS

import fastpost as fp
from fastpost.estimator.adapters import stiff
from tests.common import (
    DEEP_WELL,
    FLAT,
    OU,
    SKEWED,
    SKEWED_MEAN,
    SKEWED_SD,
    assert_within,
    coordinates,
    first,
    python,
    square,
    warnings_of,
)
from tests.sampling.engine.test_checkpoints import assert_same

SCALES, CENTRE = np.geomspace(1e-3, 1e3, 4), np.arange(1.0, 5)
CORRELATION = 0.99999 + 1e-5 * np.eye(4)
WHITENING = np.linalg.inv(np.linalg.cholesky(CORRELATION)) / SCALES


def ellipsoid(x, quartic):
    q = np.sum((WHITENING @ (x - CENTRE)) ** 2)
    return q / 2 + quartic * q**2


ELLIPSOID = fp.Potential.from_energy(ellipsoid, dim=4, params={"quartic": 0.0})


@pytest.fixture(scope="module")
def tuning():
    return fp.tune(SKEWED, coordinates, x0=[0, 0], seed=0)


@pytest.mark.parametrize("quartic", [0, 0.05])
def test_scales_and_correlations_from_a_poor_start(quartic):
    """The start is 5e5 deviations away, and the condition number is 1e17."""
    V = ELLIPSOID.with_params(quartic=quartic)
    tuning = fp.tune(V, x0=np.zeros(4), seed=0)
    values = np.linalg.eigvalsh(WHITENING @ tuning["mobility"] @ WHITENING.T)
    assert tuning["method"] == "leimkuhler-matthews" and values[-1] < 1.5 * values[0]
    assert abs((tuning["x0"] - CENTRE) @ WHITENING.T).max() < 5
    assert "correlations up to 0.9999" in str(tuning)
    assert fp.sample(V, steps=1000, seed=0, **tuning).x.shape == (32, 1001, 4)


def test_the_method_suits_what_no_mobility_can_mend():
    valley = PROBLEMS["stiff-valley"]
    assert fp.tune(valley.potential, x0=valley.x0, seed=0)["method"] == "post-thermal"
    method = fp.tune(SKEWED, x0=[0, 0], mobility=1, seed=0)["method"]
    assert isinstance(method, fp.BAOAB) and 0.9 < method.persistence < 0.995


def test_what_is_given_is_kept(tuning):
    given = {"method": "euler", "mobility": 1, "control": False, "trajectories": 70, "kT": 2}
    given["noise"] = "double"
    found = fp.tune(SKEWED, coordinates, x0=[0, 0], h=0.01, seed=0, **given)
    assert found == {**given, "h": 0.01, "control": None, "umbrella": None, "x0": found["x0"]}
    assert len(np.unique(found["x0"], axis=0)) == 70
    found = fp.tune(SKEWED, coordinates, x0=[0, 0], h=1e-3, seed=0)
    assert found["h"] == 1e-3
    np.testing.assert_allclose(1e-3 * found["mobility"], tuning["h"] * tuning["mobility"])
    again = fp.tune(SKEWED, coordinates, seed=1, **tuning)
    assert again == {**tuning, "x0": again["x0"]}


def test_a_tuning_is_a_mapping_that_prints_and_pickles(tuning):
    assert " ".join(tuning) == "x0 trajectories kT method h mobility noise control umbrella"
    assert tuning["noise"] == "single"
    assert pickle.loads(pickle.dumps(tuning)) == tuning
    assert "a full matrix" in str(tuning) and "up to degree" in str(tuning)
    with pytest.raises(TypeError):
        tuning["h"] = 1
    with pytest.raises(ValueError, match="read-only"):
        tuning["x0"][0] = 0


def test_every_kind_of_run_takes_it(tuning):
    run = {**tuning, "h": tuning["h"] / 8, "steps": 8000, "seed": 1}
    assert_within(fp.time_average(SKEWED, coordinates, **run | {"control": None}), SKEWED_MEAN)
    assert_within(
        fp.ensemble_average(SKEWED, coordinates, **run), SKEWED_MEAN, reference_error=1e-3
    )
    np.testing.assert_allclose(fp.sample(SKEWED, **run).x.std(axis=(0, 1)), SKEWED_SD, rtol=0.05)
    found = fp.histogram(SKEWED, coordinates=0, **run)
    assert found.edges[found.density.argmax()] == pytest.approx(np.log(4), abs=0.25)


def test_a_script_that_tunes_resumes_bit_for_bit(tuning, tmp_path):
    run = {"seed": 1, **tuning}
    fp.time_average(SKEWED, coordinates, steps=3000, checkpoint=tmp_path / "run", **run)
    script = """
        import fastpost as fp
        from tests.common import SKEWED, coordinates
        tuning = fp.tune(SKEWED, coordinates, x0=[0, 0], seed=0, threads=1)
        fp.time_average(SKEWED, coordinates, steps=5000, seed=1, checkpoint="run", **tuning)
    """
    python(script, cwd=tmp_path)
    resumed = fp.time_average(SKEWED, coordinates, steps=7000, checkpoint=tmp_path / "run", **run)
    assert_same(resumed, fp.time_average(SKEWED, coordinates, steps=7000, **run))
    with pytest.raises(ValueError, match="its control is"):
        run |= {"control": None}
        fp.time_average(SKEWED, coordinates, steps=7000, checkpoint=tmp_path / "run", **run)


def test_it_warns_of_what_it_cannot_mend(monkeypatch):
    monkeypatch.setattr("fastpost.estimator.tune._PATIENCE", 0)
    V = DEEP_WELL.with_params(k=-80, cubic=80)
    assert "have not mixed" in warnings_of(fp.tune, V, first, x0=1, seed=0)[1]
    assert "h=3 is unstable" in warnings_of(fp.tune, OU, x0=0, h=3, mobility=1, seed=0)[1]


@pytest.mark.parametrize(
    ("V", "observable", "options", "message"),
    [
        (FLAT, square, {}, "V is flat"),
        (OU, None, {"control": True}, "give one"),
        (OU, None, {"mobility": -1}, "mobility.*not positive definite"),
        (OU, None, {"kT": 0}, "no density"),
        (OU, None, {"trajectories": 0}, "trajectories=0"),
    ],
)
def test_bad_input(V, observable, options, message):
    with pytest.raises(ValueError, match=message):
        fp.tune(V, observable, x0=0, seed=0, **options)


def test_an_implicit_step_stays_short_of_the_slowest_mode(monkeypatch):
    """A longer one would give Laplace's approximation, at every h that an estimate compares."""
    monkeypatch.setattr(stiff, "_MOVING", np.inf)  # As when outliers hide that anything moves.
    run = {"x0": 0, "method": "post-thermal", "seed": 0}
    assert fp.tune(OU, **run)["h"] < 2
    assert "cannot show" in warnings_of(fp.tune, OU, h=100, mobility=1, **run)[1]


def test_a_step_resolves_a_mode_that_is_not_harmonic_and_no_stiffer_one():
    """y has the mean curvature 12 × 0.338 × √1e5, or about 1,300, and z has 1e8."""
    V = fp.Potential.from_energy("x^2/2 + 1e5*y^4 + 1e8*z^2/2")
    run = {"x0": [0, 0, 0], "method": "post-thermal", "mobility": 1, "seed": 0}
    assert 0.1 < 1300 * fp.tune(V, **run)["h"] < 2
