"""Histograms, files, and other packages' formats."""

import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

import fastpost as fp
from fastpost.potentials import PROBLEMS
from tests.common import OU, first, square, unwarned

DATA = Path(__file__).parent.parent / "data"
WELL = PROBLEMS["curved-well"].potential
RUN = {"x0": [1, 0], "h": 0.01, "steps": 5000, "seed": 1, "trajectories": 5}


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


def assert_equal_samples(a, b):
    for name in ("x", "t", "final", "h", "kT", "steps", "burn_in", "rejected", "method"):
        np.testing.assert_array_equal(getattr(a, name), getattr(b, name))


@unwarned
@pytest.mark.parametrize("suffix", [".npz", ".csv", ".nc"])
@pytest.mark.parametrize(
    "seed", [2**80, np.random.SeedSequence(5).spawn(2)[1]], ids=["long", "spawned"]
)
def test_samples_come_back_whole(tmp_path, suffix, seed):
    run = {
        "x0": 0,
        "h": 0.1,
        "steps": 100,
        "trajectories": 9,
        "reject_radius": 2,
        "on_failure": "reject",
    }
    samples = fp.sample(OU, method=fp.Theta(0, 0.1, c=1 / 3), seed=seed, **run)
    samples.save(tmp_path / f"path{suffix}")
    loaded = fp.Samples.load(tmp_path / f"path{suffix}")
    assert_equal_samples(loaded, samples)
    assert_equal_samples(fp.sample(OU, method=loaded.method, seed=loaded.seed, **run), samples)
    assert samples.rejected and len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("suffix", [".npz", ".csv", ".nc"])
def test_samples_of_format_version_1(suffix, tmp_path):
    stored = fp.Samples.load(DATA / f"samples-v1{suffix}")
    again = fp.sample(OU, x0=1, h=0.1, steps=4, trajectories=2, seed=7)
    np.testing.assert_allclose(stored.x, again.x, atol=1e-14)
    assert (stored.method, stored.h, stored.kT, stored.seed) == ("leimkuhler-matthews", 0.1, 1, 7)
    (tmp_path / f"cut{suffix}").write_bytes((DATA / f"samples-v1{suffix}").read_bytes()[:-30])
    with pytest.raises(ValueError, match="damaged"):
        fp.Samples.load(tmp_path / f"cut{suffix}")


def test_arviz_agrees_on_the_effective_sample_size():
    import arviz

    run = {"x0": 0, "h": 0.1, "steps": 50_000, "trajectories": 4, "seed": 0}
    data = fp.sample(OU, **run).to_arviz()
    assert float(arviz.summary(data)["ess_bulk"].iloc[0]) == pytest.approx(
        fp.time_average(OU, first, **run).ess, rel=0.25
    )
    assert data.posterior.attrs["method"] == "leimkuhler-matthews"


def test_xarray_keeps_the_record():
    data = fp.time_average(OU, [first, square], x0=0, h=0.1, T=1e3, seed=3).to_xarray()
    assert data["mean"].dims == ("observable",)
    assert {"h": 0.1, "kT": 1, "seed": 3, "version": fp.__version__}.items() <= data.attrs.items()


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match=r"fastpost\[xarray\]"):
        fp.sample(OU, x0=0, h=0.1, steps=1).to_xarray()


@pytest.mark.parametrize(
    "edit",
    [
        lambda rows: [rows[0], *rows[:0:-1]],
        lambda rows: [",".join(r.split(",")[::-1]) for r in rows],
    ],
    ids=["sorted", "reordered"],
)
def test_a_rearranged_csv_is_refused(tmp_path, edit):
    lines = (DATA / "samples-v1.csv").read_text().splitlines()
    notes = [line for line in lines if line.startswith("#")]
    (tmp_path / "edited.csv").write_text("\n".join([*notes, *edit(lines[len(notes) :]), ""]))
    with pytest.raises(ValueError, match="have been changed"):
        fp.Samples.load(tmp_path / "edited.csv")
