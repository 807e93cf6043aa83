import numpy as np
import pytest

import fastpost as fp
from fastpost import potentials
from tests.common import OU, square

RUN = {"x0": 0, "T": 2000, "seed": 0}


@pytest.fixture(autouse=True)
def drawn():
    """Every figure must render, with its axes labelled."""
    from matplotlib import pyplot

    yield
    for number in pyplot.get_fignums():
        figure = pyplot.figure(number)
        figure.canvas.draw()
        assert figure.axes[0].get_xlabel() and figure.axes[0].get_ylabel()
    pyplot.close("all")


def test_errors_against_h_keep_each_methods_style():
    table = fp.sweep(
        OU, square, {"method": ["euler", "trapezoid"], "h": [0.5, 0.25]}, exact=1, **RUN
    )
    ax = table.plot()
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    assert {"slope 1", "slope 2", "euler"} <= set(ax.get_legend_handles_labels()[1])
    curve, other = ax.containers[1][0], fp.plots.variance_ratio(["trapezoid"]).lines[0]
    np.testing.assert_array_equal(np.asarray(curve.get_ydata(), float), abs(table.error[1, ::-1]))
    assert (curve.get_color(), curve.get_marker()) == (other.get_color(), other.get_marker())


def test_an_average_against_a_parameter_or_a_method():
    ax = fp.sweep(
        OU, square, {"kT": [1, 2], "k": [1, 2, 3]}, h=0.1, exact=lambda kT, k: kT / k, **RUN
    ).plot()
    assert ax.get_xlabel() == "k" and len(ax.containers) == 2
    ax = fp.sweep(OU, square, {"method": ["euler", "trapezoid"]}, h=0.1, **RUN).plot()
    assert [label.get_text() for label in ax.get_xticklabels()] == ["euler", "trapezoid"]


def test_traces_and_a_density_against_the_exact_one():
    assert len(fp.sample(OU, h=0.1, trajectories=2, **RUN).plot().lines) == 2
    x, density = fp.histogram(OU, h=0.1, **RUN).plot(exact=OU).lines[0].get_data()
    np.testing.assert_allclose(density, np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi), rtol=1e-7)


def test_the_gibbs_density_marks_its_three_extrema():
    V = potentials.curved_well()
    crosses = fp.plots.gibbs_density(V).lines[-1].get_xydata()
    assert len(crosses) == 3 and abs(V.gradient(crosses)).max() < 1e-3


def test_users_text_stays_text():
    ax = fp.plots.gibbs_density(fp.Potential.from_energy("x^2", name=r"$\nonsense{$"))
    assert ax.get_title().startswith(r"\$\nonsense{\$")
