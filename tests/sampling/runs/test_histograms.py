import numpy as np
import pytest
from fastpost.potentials import PROBLEMS
from scipy.stats import norm

import fastpost as fp
from tests.common import OU, unwarned, warnings_of

WELL = PROBLEMS["curved-well"].potential
RUN = {"x0": [1, 0], "h": 0.01, "steps": 5000, "seed": 1, "trajectories": 5}


@unwarned
def test_histograms_count_what_sample_keeps():
    x = fp.sample(WELL, **RUN).x.reshape(-1, 2)
    one = fp.histogram(WELL, coordinates=[1], bins=17, range=(-1, 0.5), **RUN)
    counts, edges = np.histogram(x[:, 1], 17, (-1, 0.5))
    np.testing.assert_allclose(one.density * np.diff(one.edges), counts / len(x))
    np.testing.assert_allclose(one.edges, edges)
    assert one.outside == pytest.approx(1 - counts.sum() / len(x))

    two = fp.histogram(WELL, coordinates=(1, 0), bins=(8, 5), **RUN)
    np.testing.assert_allclose(
        two.density, np.histogram2d(x[:, 1], x[:, 0], two.edges, density=True)[0]
    )
    assert two.outside == 0 and two.to_xarray().density.dims == ("x2", "x1")


def test_free_energy():
    result = fp.histogram(OU, x0=0, h=1, steps=4e6, kT=0.5, bins=41, range=(-10.25, 10.25), seed=0)
    chance = np.diff(norm.cdf(result.edges, scale=0.5**0.5))[16:25]
    error = 0.5 * np.sqrt(
        2 / (4e6 * chance) + 2 / (4e6 * chance.max())
    )  # Neighbours share a noise.
    assert np.all(
        abs(result.free_energy()[16:25] + 0.5 * np.log(chance / chance.max())) < 4 * error
    )
    assert result.free_energy()[0] == np.inf


@pytest.mark.parametrize(
    "bad",
    [{"coordinates": (0, 0)}, {"coordinates": 2}, {"bins": 0}, {"bins": 1e9}, {"range": (1, 1)}],
    ids=str,
)
def test_bad_histograms(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        fp.histogram(WELL, **RUN, **bad)


RING = fp.Potential.from_energy("-cos(x) + y^2/2", periodic={0: (0, 2 * np.pi)})
AROUND = {"x0": [1, 0], "h": 0.1, "steps": 5000, "seed": 1}


@unwarned
@pytest.mark.parametrize("ends", [(-np.pi, np.pi), (-1, 1), (-3.5, 3.5), (10, 14), (-7, 7)])
@pytest.mark.parametrize("counted", [{"coordinates": (0, 1)}, {"along": ["x", "y"]}], ids=str)
def test_a_range_across_the_end_of_a_period_wraps(counted, ends):
    x, y = fp.sample(RING, **AROUND).x[0].T
    if ends != (-7, 7):  # That holds the period as it is.
        x = np.mean(ends) + np.angle(np.exp(1j * (x - np.mean(ends))))
    found = fp.histogram(RING, **counted, bins=9, range=[ends, (-2, 2)], **AROUND)
    counts = np.histogram2d(x, y, found.edges)[0]
    np.testing.assert_allclose(found.density * np.ptp(ends) * 4 / 81, counts / len(x))


@unwarned
def test_exact_values_wrap_too():
    ax = fp.histogram(RING, range=(-np.pi, np.pi), **AROUND).plot(exact=RING)
    x, density = ax.lines[0].get_data()
    np.testing.assert_allclose(density, np.exp(np.cos(x)) / (2 * np.pi * np.i0(1)), rtol=1e-7)
    assert fp.quadrature(RING, "sin(x)", box=[(-1, 1), (-9, 9)]) == pytest.approx(0, abs=1e-8)


@unwarned
@pytest.mark.parametrize("counted", [{"range": (-1, 1)}, {"along": "x", "range": (-4, 4)}], ids=str)
def test_counts_that_were_not_wrapped_go_on_so_with_a_warning(tmp_path, monkeypatch, counted):
    run = {**AROUND, **counted, "checkpoint": tmp_path / "run"}
    with monkeypatch.context() as patch:
        patch.setattr("fastpost.sampling.runs.histograms.into_ranges", lambda f, *_: f)
        fp.histogram(RING, **run | {"steps": 2000})
        whole = fp.histogram(RING, **run | {"checkpoint": None})
    for _ in range(2):
        resumed, text = warnings_of(fp.histogram, RING, **run)
        assert "are not wrapped" in text and resumed.outside == whole.outside


def test_a_range_that_holds_nothing():
    result, text = warnings_of(fp.histogram, OU, x0=0, h=0.5, steps=1e4, range=(50, 60), seed=0)
    assert result.outside == 1 and "no point lies in range=(50, 60)" in text


@unwarned
@pytest.mark.parametrize(("bins", "ends"), [(6, (-0.3, 0.3)), (14, (-0.7, 0.7)), (3, (-0.4, 0.5))])
def test_values_on_the_edges_of_bins_are_counted_as_numpy_counts_them(bins, ends):
    V, run = fp.Potential.from_energy("x^2/18"), {"x0": 0, "h": 1, "steps": 2000, "seed": 0}
    found = fp.histogram(V, along=lambda x: np.floor(x[0]) * 0.1, bins=bins, range=ends, **run)
    s = np.floor(fp.sample(V, **run).x.ravel()) * 0.1
    expected = np.histogram(s, bins, ends)[0] / (s.size * np.diff(found.edges))
    np.testing.assert_allclose(found.density, expected)
