"""The stand-ins for scipy.stats, against SciPy itself."""

import numpy as np
import pytest
from scipy import stats
from scipy.stats import norm

import fastpost as fp
from fastpost.compiler.arrays.distributions import CONTINUOUS, DISCRETE
from fastpost.model.observable import check_observable
from tests.common import assert_like_numpy

SHAPES = {
    "truncnorm": (-0.7, 1.9), "loguniform": (0.4, 2.2), "beta": (2.5, 1.5), "genextreme": (0.3,),
    "genpareto": (-0.3,), "bernoulli": (0.3,), "geom": (0.3,), "binom": (7, 0.3),
    "nbinom": (2.5, 0.3), "betabinom": (7, 2.5, 1.5),
}  # fmt: skip
COUNTS = ("binom", "betabinom")  # Their first shape is whole.


def shapes_of(name):
    return SHAPES.get(name, (1.7,) * getattr(stats, name).numargs)


def methods_of(name):
    density = "pmf" if name in DISCRETE else "pdf"
    closed = (CONTINUOUS.get(name) or DISCRETE[name]).logcdf is not None
    return [log + m for m in (density, "cdf", "sf")[: 3 if closed else 1] for log in ("log", "")]


@pytest.mark.parametrize("name", [*CONTINUOUS, *DISCRETE])
def test_values_inside_and_outside_the_support(name):
    family, methods, count = getattr(stats, name), methods_of(name), len(shapes_of(name))
    placed = (1,) if name in DISCRETE else (0.2, 1.3)

    def everything(x):
        return np.array([getattr(family, method)(x[0], *x[1:]) for method in methods])

    at = np.arange(-1, 10, 0.5) if name in DISCRETE else np.linspace(-4, 7, 23)
    points = np.array([(t, *shapes_of(name), *placed) for t in at])
    V = fp.Potential(lambda x: x, dim=1 + count + len(placed))
    found = check_observable(everything, V, points[5]).values(V.params, np.tile(points, (50, 1)))
    with np.errstate(all="ignore"):
        expected = np.array([everything(x) for x in points])
    np.testing.assert_allclose(found[: len(points)], expected, rtol=1e-10, atol=1e-14)


@pytest.mark.parametrize("name", [*CONTINUOUS, *DISCRETE])
def test_derivatives(name):
    family, shapes, whole = getattr(stats, name), shapes_of(name), int(name in COUNTS)
    y = family.ppf(np.linspace(0.1, 0.65, 40), *shapes)
    methods = methods_of(name)[:: 2 if name in CONTINUOUS else 9]

    def energy(x, y):
        placed = {} if name in DISCRETE else {"loc": x[-2], "scale": x[-1]}
        frozen = family(*shapes[:whole], *x[whole : len(shapes)], **placed)
        return sum(getattr(frozen, method)(y).sum() for method in methods)

    assert_like_numpy(energy, np.array([*shapes, 0.001, 1.02]), {"y": y})


PRIOR = stats.gamma(2, scale=3)
CLOUD = stats.multivariate_normal([0, 1], [[2, 0.5], [0.5, 1]])
logpdf = stats.laplace.logpdf


def correlated(x):
    return np.array([[x[0], x[2] / 9], [x[2] / 9, x[1]]])


@pytest.mark.parametrize(
    "energy",
    [
        lambda x, Y: PRIOR.logpdf(x).sum() + norm.logpdf(x[0], scale=PRIOR.mean()) + logpdf(x[1]),
        lambda x, Y: CLOUD.logpdf(x[:2]) + CLOUD.pdf(Y * x[2]).sum(),
        lambda x, Y: stats.multivariate_normal.logpdf(Y, x[:2], correlated(x)).sum(),
        lambda x, Y: stats.multivariate_normal([0, 0], x[:2]).logpdf(Y[0]),
        lambda x, Y: stats.multivariate_normal.logpdf(Y[:, 0], Y[:, 1], np.eye(50) * x[0] + x[1]),
        lambda x, Y: stats.multivariate_t.logpdf(Y, x[:2], correlated(x), df=3 + x[2]).sum(),
        lambda x, Y: stats.dirichlet.logpdf(x / x.sum(), [2, 3, 4]),
        lambda x, Y: (
            stats.dirichlet(x).logpdf(np.array([[0.2, 0.1], [0.3, 0.7], [0.5, 0.2]])).sum()
        ),
        lambda x, Y: stats.multinomial.logpmf([[1, 2, 4], [0, 7, 0]], 7, x / x.sum()).sum(),
        lambda x, Y: stats.truncnorm.logpdf(abs(Y), -x[0] / x[1], np.inf, x[0], x[1]).sum(),
        lambda x, Y: np.logaddexp(stats.expon.logpdf(Y, x[2], x[0]), norm.logpdf(Y, 0, x[1])).sum(),
    ],
    ids=lambda f: f"line {f.__code__.co_firstlineno}",
)
def test_frozen_imported_and_multivariate(energy):
    Y = np.random.default_rng(0).normal(size=(50, 2))
    assert_like_numpy(energy, np.array([0.9, 1.4, 0.6]), {"Y": Y})


def test_scipy_itself_is_left_alone():
    before = dict(vars(stats.norm)), stats.norm.logpdf.__func__
    fp.Potential.from_energy(lambda x: -stats.norm.logpdf(x[0]))
    assert (dict(vars(stats.norm)), stats.norm.logpdf.__func__) == before


def test_a_trajectory_that_leaves_the_support_fails():
    V = fp.Potential.from_energy(lambda x: -stats.expon.logpdf(x[0]))
    assert V.energy(-1) == np.inf and np.isnan(V.gradient(-1))
    with pytest.raises(fp.AccuracyWarning, match="bounds="):
        fp.sample(V, x0=1, h=0.1, steps=1000, seed=0)
    with pytest.warns(fp.AccuracyWarning), pytest.raises(fp.TrajectoryError, match="bounds="):
        fp.sample(V, x0=1, h=0.1, steps=1000, seed=0)


@pytest.mark.parametrize(
    ("energy", "message"),
    [
        (lambda x: stats.weibull_max.logpdf(x[0], 2), "Did you mean 'weibull_min'"),
        (lambda x: stats.skewnorm.cdf(x[0], 2), "only logpdf, pdf"),
        (lambda x: stats.gamma.ppf(x[0], 2), "only logpdf, pdf, logcdf"),
    ],
)
def test_the_rest_is_refused_with_its_line(energy, message):
    with pytest.raises(ValueError, match=rf"line \d+: `\(lambda x.*{message}"):
        fp.Potential.from_energy(energy, dim=1)
