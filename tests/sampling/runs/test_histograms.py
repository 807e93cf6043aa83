import numpy as np
import pytest
from fastpost.potentials import PROBLEMS
from scipy.stats import norm

import fastpost as fp
from tests.common import OU, unwarned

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
