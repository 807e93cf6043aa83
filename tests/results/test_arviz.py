"""Functions of draws, and all that ArviZ does with them. CI runs this with ArviZ 0 and with 1."""

import pickle

import arviz
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fastpost as fp
from fastpost import spaces
from tests import schools
from tests.common import OU, unwarned

IS_OLD = arviz.__version__.startswith("0.")
Y, S = schools.DATA.values()


def log_likelihood(theta, y, s):
    return {"y": stats.norm.logpdf(y, theta, s)}


def predictive(theta, s, rng):
    return {"y": rng.normal(theta, s)}


@pytest.fixture(scope="module")
def idata():
    return schools.draws().to_arviz(log_likelihood, predictive)


def test_samples_by_name():
    draws = schools.draws()
    np.testing.assert_array_equal(draws["theta"], draws.x[..., 2:])
    np.testing.assert_array_equal(draws["tau"], draws.x[..., 1])
    np.testing.assert_array_equal(draws.to_xarray()["theta"], draws["theta"])
    assert "theta[7]" in str(draws) and "theta[7]" in draws._repr_html_()
    assert [text.get_text() for text in draws.plot().get_legend().texts][:2] == ["mu", "tau"]


def test_evaluate():
    draws = schools.draws()
    best = draws.evaluate(lambda theta, s: np.argmax(theta / s))
    np.testing.assert_array_equal(best, np.argmax(draws["theta"] / S, axis=-1))
    first, again, other = (draws.evaluate(predictive, seed)["y"] for seed in (1, 1, 2))
    assert first.shape == draws["theta"].shape and (first == again).all() and (first != other).all()
    assert abs(np.std((first - draws["theta"]) / S) - 1) < 4 / np.sqrt(2 * first.size)


@unwarned
def test_evaluate_without_variables_and_with_rejected_trajectories():
    run = {"h": 0.1, "steps": 3, "trajectories": 2, "on_failure": "reject"}
    draws = fp.sample(OU.with_params(cubic=1), x0=[0, 1e40], **run)
    values = draws.evaluate(lambda x, k: k + x[0])
    assert (values[0] == 1 + draws.x[0, :, 0]).all() and np.isnan(values[1]).all()


@pytest.mark.parametrize(
    ("f", "words"),
    [
        (lambda sigma: sigma, "takes `sigma`"),
        (lambda theta: theta[theta > 5], "one for all draws"),
        (lambda mu: {"a" if mu > 4 else "b": 1}, "other keys"),
        (lambda mu: None, "must be a number"),
        (lambda theta: theta.sort(), "read-only"),
        ("mu", "give a function"),
    ],
)
def test_functions_that_will_not_do(f, words):
    with pytest.raises((ValueError, TypeError), match=words):
        schools.draws().evaluate(f)


def test_groups(idata):
    draws = schools.draws()
    expected = stats.norm.logpdf(Y, draws["theta"], S)
    np.testing.assert_allclose(idata.log_likelihood["y"], expected)
    np.testing.assert_array_equal(idata.observed_data["y"], Y)
    np.testing.assert_allclose(idata.sample_stats["lp"], -schools.potential().energy(draws.x))
    np.testing.assert_array_equal(idata.sample_stats["divergences"], draws.divergences)
    assert list(arviz.summary(idata).index) == list(draws.names)


def test_loo_and_compare(idata):
    """Of a normal mean, for which each prediction from the other data has a closed form."""
    V = fp.Potential.from_energy(
        lambda mu, table: -stats.norm.logpdf(table.y, mu, table.s).sum(),
        variables={"mu": spaces.Real()}, params={"table": pd.DataFrame(schools.DATA)},
    )  # fmt: skip
    pooled = fp.draw(V, seed=0).to_arviz(lambda mu, table: stats.norm.logpdf(table.y, mu, table.s))
    others = np.sum(S**-2) - S**-2
    exact = stats.norm.logpdf(Y, (Y @ S**-2 - Y / S**2) / others, np.sqrt(S**2 + 1 / others)).sum()
    loo = arviz.loo(pooled)
    assert abs((loo.elpd_loo if IS_OLD else loo.elpd) - exact) < 0.12  # Four standard errors.
    np.testing.assert_array_equal(pooled.observed_data["y"], Y)
    assert set(arviz.compare({"pooled": pooled, "schools": idata}).index) == {"pooled", "schools"}


def test_plots(idata):
    arviz.plot_trace(idata, var_names=["tau"])
    arviz.plot_pair(idata, var_names=["mu", "tau"])
    if IS_OLD:
        arviz.plot_ppc(idata, num_pp_samples=10)
    else:
        arviz.plot_ppc_dist(idata, num_samples=10)
    drawn = [plt.figure(number) for number in plt.get_fignums()[-3:]]
    assert all(any(ax.has_data() for ax in figure.axes) for figure in drawn) and len(drawn) == 3
    plt.close("all")


def test_predictions_of_unknown_data_are_warned_of():
    with pytest.warns(UserWarning, match="no parameter or column is named 'new'"):
        schools.draws().to_arviz(predictive=lambda mu: {"new": mu})
    with pytest.raises(ValueError, match="give a function"):
        schools.draws().to_arviz(log_likelihood=True)


def test_a_pickle_keeps_the_parameters_and_a_file_says_that_it_does_not(tmp_path, idata):
    again = pickle.loads(pickle.dumps(schools.draws())).to_arviz(log_likelihood)
    np.testing.assert_array_equal(again.log_likelihood["y"], idata.log_likelihood["y"])
    schools.draws().save(tmp_path / "draws.npz")
    with pytest.raises(ValueError, match="from a file have no parameters"):
        fp.Samples.load(tmp_path / "draws.npz").to_arviz(log_likelihood)
