"""Three models' log evidence by dynesty (Speagle, 2020) and nautilus (Lange, 2023), on one core.

Each gets a likelihood and a prior transform that numba has compiled, outside its time. nautilus
runs to the tolerance, at 95%. dynesty's time is extrapolated from a looser one, as its error falls
with the square root of its live points.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import njit
from scipy import special, stats
from threadpoolctl import threadpool_limits

import fastpost as fp
from fastpost import spaces
from tests import posteriors, schools

Array = np.ndarray
TOLERANCE = 0.01
_STDERR = TOLERANCE / 1.96
_LOG_ROOT = math.log(2 * math.pi) / 2


class Model(NamedTuple):
    """`prior` takes rows of the unit cube to rows of parameters, and `likelihood` takes those."""

    V: fp.Potential
    prior: Callable[[Array], Array]
    likelihood: Callable[[Array], Array]


def _half_cauchy(u: Array) -> Array:
    return np.tan(math.pi / 2 * u)


def regression() -> Model:
    """`kidiq`, with proper priors: 3 parameters and 434 rows."""
    iq, y = (posteriors.load("kidiq").params[name] * 1.0 for name in ("iq", "y"))

    def energy(a: Any, b: Any, sigma: Any) -> Any:
        prior = stats.norm.logpdf(a, 0, 50) + stats.norm.logpdf(b, 0, 1)
        prior += stats.cauchy.logpdf(sigma, 0, 10) + math.log(2)
        return -prior - stats.norm.logpdf(y, a + b * iq, sigma).sum()

    def prior(u: Array) -> Array:
        return np.column_stack([special.ndtri(u[:, :2]) * [50, 1], 10 * _half_cauchy(u[:, 2])])

    @njit(fastmath=True)
    def likelihood(x: Array) -> Array:
        found = np.empty(len(x))
        for n in range(len(x)):
            squares = 0.0
            for i in range(len(y)):
                squares += (y[i] - x[n, 0] - x[n, 1] * iq[i]) ** 2
            found[n] = -squares / (2 * x[n, 2] ** 2) - len(y) * (math.log(x[n, 2]) + _LOG_ROOT)
        return found

    variables = {"a": spaces.Real(), "b": spaces.Real(), "sigma": spaces.Positive()}
    return Model(fp.Potential.from_energy(energy, variables=variables), prior, likelihood)


def hierarchy() -> Model:
    """The eight schools: 10 parameters. The cube is in the form that is not centred, as is V."""
    y, s = schools.DATA.values()

    def energy(mu: Any, tau: Any, z: Any) -> Any:
        prior = stats.norm.logpdf(mu, 0, 5) + stats.cauchy.logpdf(tau, 0, 5) + math.log(2)
        return -prior - stats.norm.logpdf(z).sum() - stats.norm.logpdf(y, mu + tau * z, s).sum()

    def prior(u: Array) -> Array:
        return special.ndtri(u[:, :1]) * 5 + 5 * _half_cauchy(u[:, 1:2]) * special.ndtri(u[:, 2:])

    constant = -float(np.sum(np.log(s) + _LOG_ROOT))

    @njit(fastmath=True)
    def likelihood(theta: Array) -> Array:
        return constant - (((theta - y) / s) ** 2).sum(axis=1) / 2

    variables = {"mu": spaces.Real(), "tau": spaces.Positive(), "z": spaces.Real(8)}
    return Model(fp.Potential.from_energy(energy, variables=variables), prior, likelihood)


def logistic() -> Model:
    """A logistic regression on made-up data: 30 parameters and 500 rows."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((500, 30))
    X *= np.where(rng.random(500) < special.expit(X @ rng.normal(0, 0.4, 30)), 1, -1)[:, None]

    def energy(x: Any) -> Any:
        return np.logaddexp(0, -X @ x).sum() - stats.norm.logpdf(x).sum()

    @njit(fastmath=True)
    def likelihood(x: Array) -> Array:
        scores, found = x @ X.T, np.zeros(len(x))
        for n in range(len(x)):
            product = 1.0  # One logarithm then serves all 500 rows.
            for score in scores[n]:
                found[n] += min(score, 0.0)
                product *= 1.0 + math.exp(-abs(score))
            found[n] -= math.log(product)
        return found

    return Model(fp.Potential.from_energy(energy, dim=30), special.ndtri, likelihood)


MODELS = {"regression": regression, "hierarchy": hierarchy, "logistic": logistic}


# The best that we found, among 50 to 2,000 live points and batches of 200 to 4,000. With so cheap a
# likelihood, its neural networks and its splitting of ellipsoids cost more than they save.
_FRUGAL = {"n_networks": 0, "split_threshold": 1e9}
NAUTILUS = {
    "regression": [(50, 1000), (100, 1000), (100, 2000), (200, 4000)],
    "hierarchy": [(50, 1000), (100, 1000), (100, 2000), (200, 4000)],
    "logistic": [(200, 1000), (200, 4000), (100, 2000)],
}


def nautilus(model: Model, limit: float, live: int, batch: int) -> tuple[float, float]:
    """Its seconds, which are inf beyond the limit, and its log Z."""
    from nautilus import Sampler

    model.likelihood(model.prior(np.full((1, model.V.dim), 0.5)))
    with threadpool_limits(1):
        began = time.perf_counter()
        sampler = Sampler(
            model.prior, model.likelihood, n_dim=model.V.dim, n_live=live, n_batch=batch,
            vectorized=True, seed=0, **_FRUGAL,
        )  # fmt: skip
        ended = sampler.run(n_eff=_STDERR**-2, discard_exploration=True, timeout=limit)
        return (
            (time.perf_counter() - began, float(sampler.log_z)) if ended else (math.inf, math.nan)
        )


def dynesty(model: Model) -> tuple[float, float]:
    """Its seconds to the tolerance, and the log Z of its short run."""
    from dynesty import NestedSampler

    def likelihood(u: Array) -> float:
        return float(model.likelihood(model.prior(u[None]))[0])

    likelihood(np.full(model.V.dim, 0.5))
    with threadpool_limits(1):
        began, rng = time.perf_counter(), np.random.default_rng(0)
        sampler = NestedSampler(likelihood, lambda u: u, model.V.dim, nlive=100, rstate=rng)
        sampler.run_nested(dlogz=0.5, print_progress=False)
        seconds, results = time.perf_counter() - began, sampler.results
    return seconds * (results.logzerr[-1] / _STDERR) ** 2, float(results.logz[-1])
