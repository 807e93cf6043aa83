"""Problems for `combine`, `quantiles`, `response` and `log_partition`, with exact values.

Those are closed forms, or SciPy's quadrature in one dimension. Each case is the function's name,
its arguments, its keywords, and the exact value.
"""

import functools

import numpy as np
from scipy import integrate, optimize, special, stats

import fastpost as fp
from fastpost import spaces
from tests import hard_posteriors, schools

Y, S = schools.DATA.values()
COUNTS = np.array([6.0, 3.0, 2.0])
ROTATION = np.linalg.qr(np.random.default_rng(0).standard_normal((50, 50)))[0]
SCALES = np.geomspace(0.1, 10, 50)
TILT = 1.5

WELL = fp.Potential.from_energy("x^4/4 - k*x^2/2", params={"k": 1})
DEEP = fp.Potential.from_energy("16*(x^2 - 1)^2 - f*x", params={"f": TILT})
FAR = fp.Potential.from_energy("exp(x - 1000) - 4*(x - 1000)")
GAMMA = fp.Potential.from_energy("x - (a - 1)*log(x)", params={"a": 2.5}, bounds=(0, None))
STUDENT = fp.Potential.from_energy("2*log(1 + x^2/3)")
FUNNEL = fp.Potential.from_energy(hard_posteriors.funnel, dim=10)
CENTRED = schools.potential()
DIRICHLET = fp.Potential.from_energy(
    lambda w, counts: -(counts - 1) @ np.log(w),
    variables={"w": spaces.Simplex(3)},
    params={"counts": COUNTS},
)


def _skewed(x):
    """Fifty logarithms of Gamma(2) numbers, scaled and turned."""
    u = ROTATION @ x / SCALES
    return np.sum(np.exp(u) - 2 * u)


def _heavy(x):
    """Student's t with 3 degrees of freedom, in five dimensions."""
    return 4 * np.log1p(x @ x / 3)


def _two_wells(x):
    """Normal wells in ten dimensions, 19 sd of the wider apart. That has 70% of the mass."""
    wide, narrow = stats.norm.logpdf(x, -3, 1).sum(), stats.norm.logpdf(x, 3, 0.5).sum()
    return -np.logaddexp(np.log(7) + wide, np.log(3) + narrow)


def mean_of(energy, observable, low=-8, high=8):
    def integral(f):
        return integrate.quad(lambda x: f(x) * np.exp(-energy(x)), low, high, points=[-1, 1])[0]

    return integral(observable) / integral(lambda x: 1.0)


def _deep(x):
    return 16 * (x**2 - 1) ** 2 - TILT * x


def _schools_given(tau, y=Y):
    """The mass at this tau, and the mean and variance of mu there."""
    variances = S**2 + tau**2
    mass = stats.multivariate_normal.pdf(y, cov=np.diag(variances) + 25) * stats.cauchy.pdf(
        tau, 0, 5
    )
    variance = 1 / (1 / 25 + np.sum(1 / variances))
    return mass, variance * np.sum(y / variances), variance


def _over_tau(f, top=np.inf, y=Y):
    def term(tau):
        mass, *mu = _schools_given(tau, y)
        return 1e14 * mass * f(*mu)

    return integrate.quad(term, 0, top, epsabs=1e-13, epsrel=1e-11)[0]


def _of_mu(f, y=Y):
    return _over_tau(f, y=y) / _over_tau(lambda *_: 1.0, y=y)


def _quantiles_of_tau(q):
    whole = _over_tau(lambda *_: 1.0)
    return [
        optimize.brentq(lambda t, p=p: _over_tau(lambda *_: 1.0, t) / whole - p, 1e-3, 50)
        for p in q
    ]


def _influence_on_mu():
    """The derivative of its posterior mean by each school's result."""
    moves = 1e-2 * np.eye(8)
    return [(_of_mu(lambda m, v: m, Y + d) - _of_mu(lambda m, v: m, Y - d)) / 2e-2 for d in moves]


def _binder(m):
    return 1 - m[1] / (3 * m[0] ** 2)


def _well(x):
    return x**4 / 4 - x**2 / 2


def _log_beta(counts):
    return special.gammaln(counts).sum() - special.gammaln(np.sum(counts))


def _log_odds(m):
    return np.log(m / (1 - m))


def _case(name, exact, *arguments, **keywords):
    return name, arguments, keywords, exact


_estimate, _quantiles, _response, _log_z = (
    functools.partial(_case, name)
    for name in ("estimate", "quantiles", "response", "log_partition")
)
_INTERVAL = 0.05, 0.5, 0.95

# Each is made when it is asked for, since some exact values take a second.
CASES = {
    "combine": {
        "double well: Binder's cumulant": lambda: _estimate(
            _binder([mean_of(_well, lambda x, k=k: x**k) for k in (2, 4)]),
            WELL, ["x^2", "x^4"], combine=_binder, tol=2e-4,
        ),
        "a skewed density 2,000 sd from 0: its sd": lambda: _estimate(
            special.polygamma(1, 4) ** 0.5,
            FAR, ["x", "x^2"], combine=lambda m: np.sqrt(m[1] - m[0] ** 2), x0=1000, rtol=0.002,
        ),
        "gamma: the mean beyond 5, a ratio": lambda: _estimate(
            2.5 * stats.gamma.sf(5, 3.5) / stats.gamma.sf(5, 2.5),
            GAMMA, ["x*(x > 5)", "x > 5"], combine=lambda m: m[0] / m[1], tol=0.02,
        ),
        "wells 16 kT deep: their log odds": lambda: _estimate(
            _log_odds(mean_of(_deep, lambda x: x > 0)), DEEP, "x > 0", combine=_log_odds, tol=0.03,
        ),
        "`centred`: the variance of mu": lambda: _estimate(
            _of_mu(lambda m, v: m * m + v) - _of_mu(lambda m, v: m) ** 2,
            CENTRED, ["mu", "mu^2"], combine=lambda m: m["mu^2"] - m["mu"] ** 2, rtol=0.01,
        ),
    },
    "quantiles": {
        "double well: 95%": lambda: _quantiles(1.567647, WELL, "x", 0.95, tol=0.003),
        "gamma: 0.1%, 50% and 99.9%": lambda: _quantiles(
            stats.gamma.ppf([0.001, 0.5, 0.999], 2.5), GAMMA, "x", [0.001, 0.5, 0.999], rtol=0.02,
        ),
        "Student's t with 3 degrees: 5%, 50% and 95%": lambda: _quantiles(
            stats.t.ppf(_INTERVAL, 3), STUDENT, "x", tol=0.03,
        ),
        "Dirichlet: the same of each share": lambda: _quantiles(
            stats.beta.ppf(_INTERVAL, COUNTS[:, None], 11 - COUNTS[:, None]), DIRICHLET, tol=0.002,
        ),
        "`centred`: the same of tau": lambda: _quantiles(
            _quantiles_of_tau(_INTERVAL), CENTRED, "tau", rtol=0.02,
        ),
    },
    "response": {
        "double well: the heat capacity": lambda: _response(0.179554, WELL, "V", "kT", rtol=1e-3),
        "double well: of x² to k": lambda: _response(0.478228, WELL, "x^2", "k", rtol=1e-3),
        "gamma: of a log x to its shape a": lambda: _response(
            special.digamma(2.5) + 2.5 * special.polygamma(1, 2.5),
            GAMMA, "a*log(x)", "a", tol=0.002,
        ),
        "wells 16 kT deep: the susceptibility": lambda: _response(
            mean_of(_deep, lambda x: x * x) - mean_of(_deep, lambda x: x) ** 2,
            DEEP, "x", "f", rtol=0.03,
        ),
        "`centred`: of mu to each school's result": lambda: _response(
            _influence_on_mu(), CENTRED, "mu", "y", tol=0.002,
        ),
    },
    "log_partition": {
        "double well": lambda: _log_z(1.362293, WELL, tol=0.001),
        "50 skewed dimensions": lambda: _log_z(
            np.log(SCALES).sum(), fp.Potential.from_energy(_skewed, dim=50), tol=0.02,
        ),
        "Student's t with 3 degrees, in five dimensions": lambda: _log_z(
            -stats.multivariate_t.logpdf(np.zeros(5), shape=np.eye(5), df=3),
            fp.Potential.from_energy(_heavy, dim=5), tol=0.01,
        ),
        "two wells in ten dimensions": lambda: _log_z(
            np.log(10), fp.Potential.from_energy(_two_wells, dim=10), tol=0.05,
            x0=np.outer([-2, 2], np.ones(10)),
        ),
        "`centred`": lambda: _log_z(-32.004495, CENTRED, tol=0.01),
        "`funnel`": lambda: _log_z(5 * np.log(2 * np.pi) + np.log(3), FUNNEL, tol=0.01),
        "Dirichlet, relative to other counts": lambda: _log_z(
            _log_beta(COUNTS) - _log_beta([2, 9, 30]),
            DIRICHLET, DIRICHLET.with_params(counts=[2, 9, 30]), tol=0.01,
        ),
    },
}  # fmt: skip


def run(kind, case, **changes):
    """The result, the exact value and the tolerance of the case with this name or number."""
    cases = CASES[kind]
    name, arguments, keywords, exact = _made(kind, case if case in cases else list(cases)[case])
    keywords = {"seed": 0, **keywords, **changes}
    goal = np.maximum(keywords.get("tol", 0), keywords.get("rtol", 0) * np.abs(exact))
    return getattr(fp, name)(*arguments, **keywords), np.array(exact), goal


@functools.cache
def _made(kind, case):
    return CASES[kind][case]()


def tolerance_of(kind, case):
    keywords = _made(kind, case)[2]
    return ", ".join(f"{name}={keywords[name]:g}" for name in ("tol", "rtol") if name in keywords)
