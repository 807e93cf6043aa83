"""PyMC's models, against PyMC. It pins numba, so `.ci/run` gives these an environment apart."""

import json
import pickle

import numpy as np
import pytest
from scipy import stats

import fastpost as fp
from fastpost.model.transforms.problem import Problem
from tests.common import assert_right, python

pm = pytest.importorskip("pymc")
import arviz as az  # noqa: E402
import pytensor  # noqa: E402
import pytensor.tensor as pt  # noqa: E402

from tests import schools  # noqa: E402
from tests.pymc_models import MODELS  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:Data in x contains missing")


def assert_like_pymc(build):
    """In PyMC's own free coordinates, which are ours too, and with its Jacobians."""
    # By default PyMC 5 takes the log of a small integer in single precision, which is off by 1e-8.
    policy = "numpy+floatX" if pm.__version__.startswith("5.") else pytensor.config.cast_policy
    with pytensor.config.change_flags(cast_policy=policy):
        model = build()
        density = model.logp()
    V, rng = Problem.of(fp.Potential.from_pymc(model), 1.0).V, np.random.default_rng(1)
    slopes = pt.grad(density, model.value_vars, disconnected_inputs="ignore")
    theirs = model.compile_fn([density, *slopes], inputs=model.value_vars, mode="FAST_COMPILE")
    shapes = model.eval_rv_shapes()
    for _ in range(3):
        point = {v.name: rng.normal(0, 0.5, shapes[v.name]) for v in model.value_vars}
        (value, *gradient), u = theirs(point), np.hstack([*map(np.ravel, point.values())])
        gradient = np.hstack([*map(np.ravel, gradient)])
        assert V.energy(u) == pytest.approx(-value, rel=1e-9)
        np.testing.assert_allclose(-V.gradient(u), gradient, 1e-9, 1e-9 * abs(gradient).max())


@pytest.mark.parametrize("name", MODELS)
def test_densities_and_gradients(name):
    assert_like_pymc(MODELS[name])


def _matrix(x):
    return x.reshape((2, 3)) @ x.reshape((2, 3)).T + np.eye(2)


EXPRESSIONS = {
    "updates": lambda x: x[1:3].set(x[0] ** 2)[[0, 0, 4]].inc(x[3:])[np.arange(6) > 2].inc(x[5]),
    "joins": lambda x: pt.concatenate(pt.split(pt.repeat(x, 2), [5, 7], n_splits=2)[::-1]).cumsum(),
    "choices": lambda x: pt.switch(x > 0, x, 0.1) + pt.clip(x, -0.2, 0.3) + pt.sort(x) * x.max(),
    "matrices": lambda x: pt.linalg.inv(_matrix(x)) * pt.linalg.det(_matrix(x)),
    "solves": lambda x: pt.linalg.solve(_matrix(x), x[:2]) + pt.linalg.expm(_matrix(x))[0],
    "diagonals": lambda x: pt.fill_diagonal(pt.outer(x, x), x[0]) + pt.tril(pt.diag(x) + x),
    "einsum": lambda x: pt.einsum("ij,kj->ik", x.reshape((2, 3)), x.reshape((2, 3))),
    "special": lambda x: pt.erfc(x) + pt.gammaln(2 + x**2) + pt.i0(x) + pt.log1pexp(x),
}  # fmt: skip


def with_potential(expression):
    with pm.Model() as model:
        pm.Potential("term", pt.sin(expression(pm.Normal("x", shape=6))).sum())
    return model


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_operations(name):
    assert_like_pymc(lambda: with_potential(EXPRESSIONS[name]))


def running(reduce):
    return lambda x: pytensor.scan(lambda t, x: reduce(x[: t + 1]), [pt.arange(6)], None, [x])[0]


def test_a_part_whose_length_varies_may_be_summed_but_not_counted():
    assert_like_pymc(lambda: with_potential(running(pt.sum)))
    with pytest.raises(ValueError, match="length varies"):
        fp.Potential.from_pymc(with_potential(running(pt.mean)))


def test_the_log_likelihood_of_vectors_has_the_dims_of_their_rows():
    with pm.Model(coords={"row": list("abc"), "side": list("lr")}) as model:
        mu, y = pm.Normal("mu", dims="side"), np.ones((3, 2))
        pm.MvNormal("y", mu, np.eye(2), observed=y, dims=("row", "side"))
    draws = fp.sample(fp.Potential.from_pymc(model), x0=[0, 1], h=0.01, steps=2)
    found = draws.to_arviz(log_likelihood=True).log_likelihood["y"].sel(row="b")
    np.testing.assert_allclose(found, stats.norm.logpdf(1, draws["mu"]).sum(axis=-1))


def test_small_integers_keep_all_digits():
    with pm.Model() as model:
        pm.StudentT("a", 4, sigma=3)
    exact = -stats.t.logpdf(0.2, 4, 0, 3)
    assert fp.Potential.from_pymc(model).energy([0.2]) == pytest.approx(exact, rel=1e-13)


@pytest.fixture(scope="module")
def model():
    return MODELS["schools"]()


@pytest.fixture(scope="module")
def draws(model):
    return fp.draw(fp.Potential.from_pymc(model), seed=0)


def test_means(model):
    found = fp.estimate(fp.Potential.from_pymc(model), ["mu", "tau"], tol=0.05, seed=0)
    assert_right(found, schools.exact_means()[:2], 1e-3)


def test_names_and_groups(model, draws):
    idata, (y, s) = draws.to_arviz(log_likelihood=True), schools.DATA.values()
    theta = draws["mu"][..., None] + draws["tau"][..., None] * draws["z"]
    assert draws.names[:3] == ("mu", "tau", "z[A]")
    assert idata.posterior["theta"].dims == ("chain", "draw", "school")
    np.testing.assert_allclose(idata.posterior["theta"].sel(school="C"), theta[..., 2], atol=1e-12)
    np.testing.assert_allclose(idata.log_likelihood["y"], stats.norm.logpdf(y, theta, s))
    np.testing.assert_array_equal(idata.observed_data["y"].sel(school=["B", "A"]), y[[1, 0]])
    np.testing.assert_array_equal(idata.constant_data["errors"], s)
    assert az.loo(idata).n_data_points == 8
    few = idata.sel(draw=slice(0, 3))
    again = pm.sample_posterior_predictive(
        few, model, progressbar=False, compile_kwargs={"mode": "FAST_COMPILE"}
    )
    assert again.posterior_predictive["y"].shape == few.posterior["theta"].shape


def test_transforms_of_pymcs_own_give_the_means_of_theory():
    with pm.Model() as model:
        pm.Dirichlet("shares", np.array([1.0, 2, 5]))
        pm.Uniform("below", 0, pm.Beta("top", 2, 2))
    assert_right(
        fp.estimate(fp.Potential.from_pymc(model), tol=0.005, seed=0),
        [1 / 8, 2 / 8, 5 / 8, 0.5, 0.25],
    )


def test_the_potential_keeps_the_data_that_it_was_read_with():
    model = MODELS["schools"]()
    before, x = fp.Potential.from_pymc(model), np.full(10, 0.5)
    energy = before.energy(x)
    pm.set_data({"errors": np.ones(8)}, model)
    assert before.energy(x) == energy != fp.Potential.from_pymc(model).energy(x)


def test_pickles_open_without_pymc(tmp_path):
    V = fp.Potential.from_pymc(MODELS["normal_mixture"]())
    x = [-1, 0, 1, 0.2, 0.3, 0.5, 1, 1, 2]
    (tmp_path / "V.pickle").write_bytes(pickle.dumps(V))
    script = f"""
        import pickle, sys
        sys.modules["pymc"] = sys.modules["pytensor"] = None
        print(pickle.load(open("V.pickle", "rb")).energy({x}))
    """
    assert float(python(script, tmp_path)) == V.energy(x)


def test_the_command_line_takes_a_model(tmp_path):
    (tmp_path / "m.py").write_text(
        "import pymc as pm\nwith pm.Model() as model: pm.Gamma('rate', 3, 2)"
    )
    script = """
        from fastpost.frontends.cli import main
        main(["estimate", "m.py:model", "--tol", "0.01", "--json", "--seed", "0"])
    """
    found = json.loads(python(script, tmp_path))
    assert found["names"] == ["rate"] and abs(found["mean"][0] - 1.5) < 0.02


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: pm.Poisson("k", 3), "`k`: it is discrete.*Sum it out"),
        (lambda: pm.Potential("p", pt.j0(pm.Normal("a"))), "`p`: the operation .*j0.*from_energy"),
        (lambda: pm.Normal("y", pt.argmax(pm.Normal("a", shape=2)), observed=1), "`y`.*Argmax"),
        (
            lambda: pm.Normal(
                "y", pm.Normal("a"), observed=pm.Minibatch(np.ones(9), batch_size=3), total_size=9
            ),
            "minibatch",
        ),
        (lambda: pm.Normal("y", observed=1), "no free variables"),
        (lambda: pm.Normal("a", shape=0), "no entries"),
    ],
)
def test_refusals(build, words):
    with pm.Model() as model:
        build()
    with pytest.raises(ValueError, match=words):
        fp.Potential.from_pymc(model)


def test_a_deterministic_that_cannot_be_read_is_left_out():
    with pm.Model() as model:
        pm.Deterministic("best", pt.argmax(pm.Normal("a", shape=2)))
    with pytest.warns(UserWarning, match="`best` is left out"):
        assert fp.Potential.from_pymc(model).dim == 2
    with pytest.raises(TypeError, match=r"give a pymc\.Model"):
        fp.Potential.from_pymc("model")
