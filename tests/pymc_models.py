"""Models of the kinds that PyMC's users write, on made-up data. Each function gives one."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.sparse import as_sparse_variable, structured_dot
from scipy import sparse, special

MODELS = {}


def model(build):
    def made():
        with pm.Model() as found:
            build(np.random.default_rng(0), found)
        return found

    MODELS[build.__name__] = made
    return made


@model
def schools(rng, m):
    m.add_coords({"school": list("ABCDEFGH")})
    errors = pm.Data("errors", [15.0, 10, 16, 11, 9, 11, 10, 18], dims="school")
    mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
    theta = pm.Deterministic("theta", mu + tau * pm.Normal("z", dims="school"), dims="school")
    pm.Normal("y", theta, errors, observed=[28.0, 8, -3, 7, -1, 1, 18, 12], dims="school")


@model
def varying_intercepts(rng, m):
    county, floor = rng.integers(0, 85, 900), rng.integers(0, 2, 900)
    y = rng.normal(1.5, 0.3, 85)[county] - 0.7 * floor + rng.normal(0, 0.75, 900)
    a = pm.Normal("a", pm.Normal("mean", 0, 10), pm.Exponential("spread", 1), shape=85)
    pm.Normal("y", a[county] + pm.Normal("b", 0, 10) * floor, pm.Exponential("sd", 1), observed=y)


@model
def correlated_slopes(rng, m):
    group, x = rng.integers(0, 20, 400), rng.normal(size=400)
    y = (rng.normal(size=(20, 2))[group] * np.c_[np.ones(400), x]).sum(1) + rng.normal(size=400)
    chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.Exponential.dist(1, shape=2))
    effects = pm.Normal("means", 0, 5, shape=2) + pt.dot(chol, pm.Normal("z", shape=(2, 20))).T
    mean = effects[group, 0] + effects[group, 1] * x
    pm.Normal("y", mean, pm.HalfNormal("sd"), observed=y)


@model
def covariance(rng, m):
    y = rng.normal(size=(150, 4)) @ rng.normal(size=(4, 4))
    chol, _, _ = pm.LKJCholeskyCov("chol", n=4, eta=1.5, sd_dist=pm.HalfNormal.dist(3))
    pm.MvNormal("y", pm.Normal("mu", 0, 2, shape=4), chol=chol, observed=y)


@model
def logistic(rng, m):
    X = rng.normal(size=(1000, 8))
    y = rng.random(1000) < special.expit(X @ rng.normal(size=8))
    logit = pm.Normal("a", 0, 2) + pm.math.dot(X, pm.StudentT("b", 4, sigma=2, shape=8))
    pm.Bernoulli("y", logit_p=logit, observed=y)


@model
def negative_binomial(rng, m):
    X = rng.normal(size=(300, 3))
    y = rng.negative_binomial(3, 3 / (3 + np.exp(1 + X @ [0.3, -0.5, 0])))
    mean = pm.math.exp(pm.Flat("a") + X @ pm.Laplace("b", 0, 1, shape=3))
    pm.NegativeBinomial("y", mu=mean, alpha=pm.Gamma("alpha", 2, 0.5), observed=y)


@model
def zero_inflated(rng, m):
    x, exposure = rng.normal(size=200), rng.uniform(1, 3, 200)
    y = rng.poisson(exposure * np.exp(0.5 * x)) * (rng.random(200) < 0.7)
    rate = exposure * pt.exp(pm.Normal("a") + pm.Normal("b") * x)
    pm.ZeroInflatedPoisson("y", pm.Beta("psi", 2, 2), rate, observed=y)


@model
def robust(rng, m):
    x = rng.normal(size=120)
    mean = pm.Cauchy("a", 0, 5) + pm.Uniform("b", -10, 10) * x
    nu, sd = pm.InverseGamma("nu", 3, 10), pm.LogNormal("sd")
    pm.StudentT("y", nu=nu, mu=mean, sigma=sd, observed=1 + 2 * x + rng.standard_t(3, 120))


@model
def ordinal(rng, m):
    x = rng.normal(size=200)
    y = np.digitize(x + rng.logistic(size=200), [-1, 0.5, 2])
    ordered = pm.distributions.transforms.ordered
    cuts = pm.Normal("cuts", [-1, 0, 1], 3, transform=ordered, initval=[-1, 0, 1])
    pm.OrderedLogistic("y", pm.Normal("b") * x, cuts, observed=y)


@model
def softmax_choice(rng, m):
    X = rng.normal(size=(150, 2))
    scores = X @ pm.ZeroSumNormal("b", shape=(2, 3)) + pm.ZeroSumNormal("a", 2, shape=3)
    pm.Categorical("y", p=pm.math.softmax(scores, axis=-1), observed=rng.integers(0, 3, 150))


@model
def two_way(rng, m):
    i, j = rng.integers(0, 6, 300), rng.integers(0, 40, 300)
    scale = pm.HalfNormal("scale")
    rows, columns = pm.ZeroSumNormal("rows", shape=6), pm.ZeroSumNormal("columns", scale, shape=40)
    both = pm.ZeroSumNormal("both", 0.3, n_zerosum_axes=2, shape=(6, 40))
    chance = pm.math.invlogit(rows[i] + columns[j] + both[i, j])
    pm.Binomial("y", 10, chance, observed=rng.binomial(10, 0.4, 300))


@model
def normal_mixture(rng, m):
    y = rng.normal([-3, 0, 4], [1, 0.6, 1.2], (500, 3))[np.arange(500), rng.integers(0, 3, 500)]
    ordered = pm.distributions.transforms.ordered
    mu = pm.Normal("mu", 0, 5, shape=3, transform=ordered, initval=[-1, 0, 1])
    weights, sd = pm.Dirichlet("w", np.full(3, 2.0)), pm.LogNormal("sd", 0, 0.5, shape=3)
    pm.NormalMixture("y", weights, mu, sd, observed=y)


@model
def stick_breaking(rng, m):
    weights = pm.StickBreakingWeights("w", pm.Gamma("alpha", 2, 1), K=4)
    parts = pm.Poisson.dist(pm.Gamma("rates", 2, 0.3, shape=5))
    pm.Mixture("y", weights, parts, observed=rng.poisson(rng.choice([2, 9], 80)))


@model
def overdispersed_counts(rng, m):
    counts = rng.multinomial(30, rng.dirichlet([3, 2, 5, 1], 12))
    shares, size = pm.Dirichlet("shares", np.ones(4)), pm.Pareto("size", 1.5, 1)
    pm.DirichletMultinomial("y", 30, shares * size, observed=counts)
    pm.BetaBinomial("first", shares[0] * size, (1 - shares[0]) * size, 30, observed=counts[:, 0])


@model
def autoregression(rng, m):
    y = np.convolve(rng.normal(size=300), 0.6 ** np.arange(9))[:300]
    rho, start = pm.Normal("rho", 0, 0.5, shape=3), pm.Normal.dist(0, 10, shape=2)
    pm.AR("y", rho, pm.HalfNormal("sd", 2), constant=True, init_dist=start, observed=y)


@model
def volatility(rng, m):
    y = rng.normal(size=120) * np.exp(np.cumsum(rng.normal(0, 0.1, 120)))
    step, start = pm.Exponential("step", 10), pm.Normal.dist(0, 1)
    level = pm.GaussianRandomWalk("level", sigma=step, init_dist=start, shape=120)
    pm.StudentT("y", nu=pm.Exponential("nu", 0.1), lam=pt.exp(-2 * level), observed=y)


@model
def garch(rng, m):
    alpha = pm.Uniform("alpha", 0, 1)
    beta = pm.Uniform("beta", 0, 1 - alpha)  # Its bound is another variable's.
    pm.GARCH11("y", pm.HalfNormal("omega"), alpha, beta, 1.0, observed=rng.standard_t(6, 600))


@model
def smoothing(rng, m):
    y = np.cumsum(rng.normal(size=500)) + rng.normal(size=500)
    gain, damping = pm.Beta("gain", 2, 2), pm.Beta("damping", 2, 2)

    def step(seen, older, last, gain, damping):
        return last + gain * (seen - last) + damping * (last - older) / 2

    start = {"initial": pm.Normal("start", shape=2), "taps": [-2, -1]}
    levels = pytensor.scan(step, [pt.as_tensor(y[:-1])], [start], [gain, damping])[0]
    pm.Normal("y", levels, pm.HalfNormal("sd", 2), observed=y[1:])


@model
def censored(rng, m):
    x = rng.normal(size=200)
    free = pm.Normal.dist(pm.Normal("a") + pm.Normal("b") * x, pm.HalfNormal("sd"))
    pm.Censored("y", free, -1, 1.5, observed=np.clip(x + rng.normal(size=200), -1, 1.5))


@model
def survival(rng, m):
    treated, times = rng.integers(0, 2, 150), np.minimum(rng.weibull(1.5, 150) * 3, 4)
    scale = pt.exp(pm.Normal("a", 0, 2) + pm.Normal("b") * treated)
    life = pm.Weibull.dist(pm.HalfNormal("shape", 3), scale)
    pm.Censored("y", life, None, 4, observed=times)
    other = pm.Gamma.dist(pm.HalfNormal("k", 3), 1 / scale)
    pm.Potential("lost", pm.logcdf(other, 5.0)[:10].sum())


@model
def truncated(rng, m):
    mu, sd = pm.Normal("mu", 1, 2), pm.TruncatedNormal("sd", 1, 1, lower=0.1)
    pm.TruncatedNormal("y", mu, sd, lower=0, upper=5, observed=rng.uniform(0.2, 3, 60))
    pm.Truncated("z", pm.Exponential.dist(1 / sd), upper=4, observed=rng.uniform(0, 2, 40))


@model
def marginal_process(rng, m):
    x = np.sort(rng.uniform(0, 10, 40))
    length, height = pm.Gamma("length", 4, 2), pm.HalfNormal("height", 2)
    process = pm.gp.Marginal(cov_func=height**2 * pm.gp.cov.Matern52(1, length))
    y = np.sin(x) + rng.normal(0, 0.3, 40)
    process.marginal_likelihood("y", x[:, None], y, sigma=pm.HalfNormal("sd"))


@model
def latent_process(rng, m):
    x = np.linspace(0, 10, 12)
    kernel = pm.HalfNormal("height") ** 2 * pm.gp.cov.ExpQuad(1, pm.InverseGamma("length", 8, 8))
    f = pm.gp.Latent(cov_func=kernel).prior("f", x[:, None])
    pm.Poisson("y", pt.exp(1 + f), observed=rng.poisson(np.exp(1 + np.sin(x))))


@model
def basis_process(rng, m):
    x = rng.uniform(0, 10, 200)
    kernel = pm.HalfNormal("height") ** 2 * pm.gp.cov.Matern32(1, pm.LogNormal("length"))
    f = pm.gp.HSGP(m=[20], c=1.5, cov_func=kernel).prior("f", x[:, None])
    pm.Normal("y", f, pm.HalfNormal("sd"), observed=np.sin(x) + rng.normal(0, 0.3, 200))


@model
def missing_values(rng, m):
    x = rng.normal(size=50)
    gappy = np.ma.masked_where(rng.random(50) < 0.2, x)
    filled = pm.Normal("x", pm.Normal("centre"), 1, observed=gappy)
    pm.Normal(
        "y", pm.Normal("b") * filled, pm.HalfNormal("sd"), observed=2 * x + rng.normal(size=50)
    )


@model
def directions(rng, m):
    mean, kappa = pm.VonMises("mean", 0, 0.1), pm.Gamma("kappa", 2, 0.5)
    pm.VonMises("y", mean, kappa, observed=rng.vonmises(3, 4, 60))
    pm.Bernoulli("hit", pm.math.invprobit(kappa / 4 - 1), observed=rng.integers(0, 2, 20))


@model
def areas(rng, m):
    neighbours = np.eye(12, k=1) + np.eye(12, k=-1)
    effect = pm.CAR("effect", np.zeros(12), neighbours, pm.Beta("a", 1, 1), pm.Gamma("tau", 2, 2))
    shares = as_sparse_variable(sparse.csr_matrix(np.kron(np.eye(6), [0.5, 0.5])))
    pm.Poisson(
        "y", structured_dot(shares, pt.exp(effect)[:, None])[:, 0], observed=rng.poisson(3, 6)
    )
