"""The error bounds that docs/potentials.md gives for special functions in lanes."""

import math

import mpmath as mp
import numpy as np
import pytest
from scipy import special

import fastpost as fp

rng = np.random.default_rng(0)
POSITIVE = np.concatenate(
    [10 ** rng.uniform(-20, 20, 150), rng.uniform(0, 14, 400), [1, 2, 1 + 1e-9, 2 - 1e-9, 8.5, 12]]
)
REAL = np.concatenate([rng.uniform(-37, 37, 250), rng.normal(size=250), POSITIVE[:150], [0]])
SMALL = REAL[abs(REAL) < 26]


def log_ndtr(x):
    return mp.log(mp.ncdf(x)) if x < 0 else mp.log1p(-mp.ncdf(-min(x, 99)))


def ndtri(p):
    return mp.findroot(lambda x: log_ndtr(x) - mp.log(p), special.ndtri(float(p)))


def erfcx(x):
    return mp.exp(x * x) * mp.erfc(x) if x < 1e9 else 1 / (x * mp.sqrt(mp.pi))


def scaled_bessel(n):
    return lambda x: mp.besseli(n, x) * mp.exp(-abs(x))


# The function, the truth, where, and its bound in units of the last place of max(|value|, floor).
CASES = {
    "expit": (special.expit, lambda x: 1 / (1 + mp.exp(-x)), REAL, 4, 0),
    "log_expit": (special.log_expit, lambda x: -mp.log1p(mp.exp(-x)), REAL, 4, 0),
    "logit": (special.logit, lambda x: mp.log(x / (1 - x)), rng.random(300), 4, 0),
    "erf": (special.erf, mp.erf, REAL, 4, 0),
    "erfc": (special.erfc, mp.erfc, SMALL, 8, 0),
    "erfcx": (special.erfcx, erfcx, np.append(SMALL, POSITIVE), 8, 0),
    "ndtr": (special.ndtr, mp.ncdf, REAL[REAL < 99], 8, 0),
    "log_ndtr": (special.log_ndtr, log_ndtr, np.append(REAL, -POSITIVE[POSITIVE < 1e9]), 8, 0),
    "ndtri": (
        special.ndtri, ndtri, np.append(rng.random(200), 10 ** -rng.uniform(0, 300, 50)), 8, 0
    ),
    "gammaln": (special.gammaln, mp.loggamma, POSITIVE, 8, 0),
    "i0": (special.i0, lambda x: mp.besseli(0, x), SMALL, 8, 0),
    "i0e": (special.i0e, scaled_bessel(0), REAL, 8, 0),
    "i1e": (special.i1e, scaled_bessel(1), REAL, 8, 0),
    "digamma": (special.digamma, mp.digamma, POSITIVE, 16, 1),
    "trigamma": (lambda x: special.polygamma(1, x), lambda x: mp.psi(1, x), POSITIVE, 8, 0),
    "betaln": (
        lambda x: special.betaln(x, 2.5),
        lambda x: mp.loggamma(x) + mp.loggamma(2.5) - mp.loggamma(x + 2.5), POSITIVE, 32, 1,
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", CASES)
def test_error_bounds(name):
    function, truth, points, bound, floor = CASES[name]
    found = fp.Potential.from_energy(lambda x: function(x[0])).energy(points)
    with mp.workdps(60):
        true = [truth(mp.mpf(x)) for x in points]
        errors = [
            float(abs(value - t) / math.ulp(max(abs(float(t)), floor, 1e-290)))
            for value, t in zip(found, true, strict=True)
        ]
    assert max(errors) <= bound, points[np.argmax(errors)]


@pytest.mark.parametrize("name", sorted(CASES.keys() - {"betaln"}))
def test_special_arguments(name):
    function, points = CASES[name][0], np.array([0, -0.5, -2.5, 1e300, np.inf, -1e3 - 0.5, np.nan])
    points = points[points != np.inf] if name == "i0" else points
    V = fp.Potential.from_energy(lambda x: function(x[0]))
    np.testing.assert_allclose(V.energy(points), function(points), rtol=1e-13, atol=1e-300)
