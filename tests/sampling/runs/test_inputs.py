"""Awkward inputs to a run, each with its right result."""

import math
import pickle
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import fastpost as fp
from fastpost import potentials
from fastpost.sampling.engine.machine import memory
from tests.common import OU, assert_within, first, python, square, unwarned

READ_ONLY = np.ones(1)
READ_ONLY.flags.writeable = False


@pytest.mark.parametrize(
    "x0", [1, (1,), [[1]], np.float32(1), np.ones(1, np.int8), np.ones(4)[::4], READ_ONLY], ids=repr
)
def test_forms_of_numbers(x0):
    run = fp.time_average(
        OU, square, x0=x0, h=np.float64(0.01), steps=1e2, sigma=np.int32(0), method="EULER",
        seed=np.uint64(1), trajectories=np.int16(1),
    )  # fmt: skip
    assert run.final[0, 0] == pytest.approx(0.3660323, abs=1e-7)
    assert run.mean == pytest.approx(np.mean(0.99 ** (2 * np.arange(101))))
    assert np.all(np.asarray(x0) == 1)


@pytest.mark.parametrize(
    ("T", "h", "steps"), [(0.3, 0.1, 3), (0.07, 0.01, 7), (0.25, 0.1, 3), (1e-9, 1, 1)]
)
def test_steps_from_time(T, h, steps):
    assert fp.sample(OU, x0=0, h=h, T=T).steps == steps


@pytest.mark.parametrize("method", ["leimkuhler-matthews", "post-implicit", "post-thermal"])
def test_no_tolerance_is_absolute(method):
    length = math.sqrt(4e-21 / 1e-3)
    run = {"steps": 200, "seed": 1, "method": method}
    metres = OU.with_params(k=1e-3, cubic=1e-4 / length**2)
    small = fp.sample(metres, x0=length, h=100, kT=4e-21, **run)
    unit = fp.sample(OU.with_params(cubic=0.1), x0=1, h=0.1, **run)
    np.testing.assert_allclose(small.x / length, unit.x, atol=1e-9)


@pytest.mark.parametrize(
    ("method", "expected"),
    [("euler", 0.5263), ("implicit_euler", 0.4762), ("Leimkuhler-Matthews", 0.5)],
)
def test_temperature(method, expected):
    run = {"x0": 0, "h": 0.1, "T": 1e5, "seed": 0, "method": method}
    result = fp.time_average(OU, square, kT=0.5, **run)
    assert_within(result, expected)
    assert fp.time_average(OU, square, sigma=1, **run).mean == pytest.approx(result.mean, rel=1e-12)


@pytest.mark.parametrize(
    ("changes", "message"),
    [({name: bad}, f"{name}=") for name in ("h", "T", "trajectories") for bad in (0, -1, math.nan)]
    + [
        ({"h": "0.1"}, "not a number"),
        ({"T": math.inf}, "T=inf"),
        ({"T": 1e300}, "limit"),
        ({"T": None, "steps": 2.5}, "whole number"),
        ({"T": None, "steps": 2**60}, "whole number from 1 to"),
        ({"steps": 5}, "exactly one"),
        ({"T": None}, "exactly one"),
        ({"kT": 1, "sigma": 1}, "only one"),
        ({"kT": -1}, "kT=-1"),
        ({"burn_in": -1}, "burn_in=-1"),
        ({"method": "post-implict"}, "Did you mean 'post-implicit'"),
        ({"x0": [1, 2]}, "shape"),
        ({"x0": math.nan}, "x0=nan"),
        ({"x0": 1j}, "real number"),
        ({"seed": -1}, "seed=-1"),
        ({"seed": 1.5}, "seed=1.5"),
        ({"threads": 0}, "threads=0"),
        ({"on_failure": "skip"}, "'reject'"),
        ({"reject_radius": 0.5}, "excludes x0"),
        ({"trajectories": 10**12}, "fewer trajectories"),
        ({"burnin": 1}, "Did you mean 'burn_in'"),
        ({"executor": 4}, "executor=4"),
    ],
    ids=str,
)
def test_bad_settings(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fp.time_average(OU, square, **{"x0": 1, "h": 0.1, "T": 1} | changes)


def test_an_implicit_method_with_no_hessian_to_be_had():
    V = fp.Potential(lambda x: x if x[0] > 0 else 2 * x, dim=1)
    with pytest.raises(ValueError, match=r"no Hessian.*explicit method"):
        fp.sample(V, x0=1, h=0.1, T=1, method="trapezoid")


def test_post_thermal_refuses_a_large_dense_system():
    V = fp.Potential.from_energy(lambda x: np.sum(x**2) + np.sum(x) ** 4, dim=300)
    with pytest.raises(ValueError, match=r"Hessian is dense.*psk-rock"):
        fp.sample(V, x0=np.zeros(300), h=0.1, T=1, method="post-thermal")


def test_a_start_where_the_gradient_is_undefined():
    with pytest.raises(ValueError, match="x0"):
        fp.sample(potentials.spring(), x0=np.zeros(10), h=0.01, T=1)


def test_a_sample_larger_than_memory_names_the_every_that_fits():
    with pytest.raises(ValueError, match="every=") as caught:
        fp.sample(OU, x0=0, h=0.1, steps=1e14)
    every = int(re.search(r"every=(\d+)", str(caught.value))[1])
    assert 0.9 < 16 * 1e14 / every / memory() <= 1


@unwarned
def test_the_three_estimators_see_one_path():
    run = {"x0": [[1], [2], [3]], "h": 0.1, "trajectories": 3, "seed": 4, "method": "post-implicit"}
    whole = fp.sample(OU, steps=1037, **run)
    run |= {"steps": 1000, "burn_in": 3.7}
    x = whole.x[:, 37:, 0]
    average, ensemble = fp.time_average(OU, square, **run), fp.ensemble_average(OU, square, **run)
    np.testing.assert_allclose(average.per_trajectory, np.mean(x**2, axis=1), rtol=1e-13)
    assert ensemble.mean == pytest.approx(np.mean(x[:, -1] ** 2), rel=1e-13)
    assert ensemble.stderr == pytest.approx(np.std(x[:, -1] ** 2, ddof=1) / 3**0.5)
    thinned = fp.sample(OU, every=7, **run)
    np.testing.assert_array_equal(thinned.x[..., 0], x[:, ::7])
    np.testing.assert_allclose(thinned.t, 0.7 * np.arange(143))
    for result in (average, ensemble, thinned):
        np.testing.assert_array_equal(result.final, whole.final)
        assert str(pickle.loads(pickle.dumps(result))) == str(result)


def test_a_large_ensemble():
    run = fp.ensemble_average(
        OU, first, x0=2, h=0.1, steps=10, trajectories=100_003, seed=0, method="euler"
    )
    assert_within(run, 2 * 0.9**10)


def test_a_drawn_seed_repeats_the_run():
    a, b = (fp.sample(OU, x0=0, h=0.1, steps=5) for _ in range(2))
    assert a.seed != b.seed
    np.testing.assert_array_equal(
        fp.sample(OU, x0=0, h=0.1, steps=5, seed=a.seed, method=a.method).x, a.x
    )


def test_python_threads_at_once():
    def run(seed):
        return fp.time_average(
            OU, square, x0=0, h=0.1, steps=1e5, trajectories=128, seed=seed, threads=2
        ).final

    with ThreadPoolExecutor(2) as pool:
        futures = [pool.submit(run, seed) for seed in (1, 2)]
        alone = [run(1), run(2)]
    np.testing.assert_array_equal([future.result() for future in futures], alone)


@pytest.mark.parametrize("layer", ["default", "workqueue"])
def test_a_forked_pool_after_a_run(layer):
    script = f"""
        import multiprocessing, numba, fastpost as fp
        from tests.common import OU, square
        numba.config.THREADING_LAYER = {layer!r}
        def run(seed):
            keywords = dict(x0=0, h=0.1, steps=1e5, trajectories=128, seed=seed, threads=2)
            return fp.time_average(OU, square, **keywords).final.sum()
        here = [run(1), run(2)]
        with multiprocessing.get_context("fork").Pool(2) as pool:
            print(pool.map(run, [1, 2]) == here)
    """
    assert python(script).strip() == "True"


STEPS = {"x0": 1, "h": 0.1, "steps": 3, "seed": 0}
FLAGS = {
    "postprocess": lambda v: fp.sample(OU, postprocess=v, **STEPS),
    "progress": lambda v: fp.sample(OU, progress=v, **STEPS),
    "jacobian": lambda v: fp.Theta(1, jacobian=v),
    "fresh_noise": lambda v: fp.Theta(1, fresh_noise=v),
    "resample": lambda v: fp.sample(OU, **STEPS).to_mdtraj(None, resample=v),
    "free_energy": lambda v: fp.histogram(OU, range=(-9, 9), **STEPS).plot(free_energy=v),
    "control": lambda v: fp.estimate(OU, square, x0=0, tol=1, control=v),
}


@unwarned
@pytest.mark.parametrize("name", FLAGS)
def test_a_flag_takes_no_text_and_no_function(name):
    for value in ("False", "", np.exp, [False]):
        with pytest.raises((TypeError, ValueError), match=f"{name}=.* will not do"):
            FLAGS[name](value)


@unwarned
def test_a_flag_takes_0_and_1():
    paths = [FLAGS["postprocess"](v).x.tolist() for v in (False, 0, np.False_, True, 1, np.int8(1))]
    assert paths[0] == paths[1] == paths[2] != paths[3] == paths[4] == paths[5]
    assert fp.Theta(1, jacobian=1, fresh_noise=0) == fp.Theta(1, jacobian=True)
