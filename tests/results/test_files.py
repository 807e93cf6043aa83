"""Files, and other packages' formats."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import fastpost as fp
from fastpost import particles, potentials, spaces
from fastpost.results.model import Model
from fastpost.support.names import Names
from tests.barriers import TILTED, flattened
from tests.common import OU, first, square, unwarned
from tests.molecules import PDB

DATA = Path(__file__).parent.parent / "data"


def assert_equal_samples(a, b):
    arrays = "x", "t", "weights", "box", "final", "acceptance", "divergences"
    for name in (*arrays, "h", "kT", "steps", "burn_in", "rejected", "method"):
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
        fp.time_average(OU, first, **run).ess, rel=0.05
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


def weighted():
    return fp.sample(TILTED, steps=100_000, every=200, seed=1, **flattened())


@pytest.mark.parametrize("suffix", [".npz", ".csv", ".nc"])
def test_files_keep_weights(tmp_path, suffix):
    (samples := weighted()).save(tmp_path / f"path{suffix}")
    assert_equal_samples(fp.Samples.load(tmp_path / f"path{suffix}"), samples)
    stored = fp.Samples.load(DATA / f"samples-v2{suffix}")
    assert stored.x.shape == (2, 5, 1)
    np.testing.assert_array_equal(stored.weights, np.arange(1, 11).reshape(2, 5) / 55)


def test_weights_that_were_lost_or_rounded_away(tmp_path):
    lines = (DATA / "samples-v2.csv").read_text().splitlines()
    for cell in ("", ",0.0"):
        cut = (line if line[0] in "#t" else line.rpartition(",")[0] + cell for line in lines)
        (tmp_path / "path.csv").write_text("\n".join(cut) + "\n")
        with pytest.raises(ValueError, match="damaged"):
            fp.Samples.load(tmp_path / "path.csv")


def test_exports_resample_by_the_weights():
    samples = weighted()
    draws = samples.to_arviz().posterior["x"].values
    values, counts = np.unique(draws, return_counts=True)
    weights = dict(zip(samples.x.ravel(), samples.weights.ravel(), strict=True))
    assert (abs(counts - draws.size * np.array([weights[v] for v in values])) < 1).all()
    np.testing.assert_array_equal(samples.to_xarray()["weights"], samples.weights)


def test_frames_are_resampled_by_the_weights():
    x, weights = np.arange(4.0).repeat(66).reshape(1, 4, 66), np.array([[0.5, 0, 0.25, 0.25]])
    samples = replace(fp.Samples.load(DATA / "samples-v2.npz"), x=x, t=x[0, :, 0], weights=weights)
    assert samples.to_mdtraj(PDB.topology).xyz[:, 0, 0].tolist() == [0, 0, 2, 3]
    assert samples.to_mdtraj(PDB.topology, resample=False).time.tolist() == [0, 1, 2, 3]


def in_a_box(x, side):
    return np.sum(particles.distances(x.reshape(-1, 3), box=side * np.array([3, 1, 2])) ** 2)


def by_hand(x):
    d = x[:3] - x[3:]
    return np.sum((d - 2.5 * np.rint(d / 2.5)) ** 2)


def of_two(energy, **options):
    return fp.Potential.from_energy(energy, dim=6, **options)


@unwarned
@pytest.mark.parametrize(
    ("make", "sides"),
    [
        (lambda: potentials.lennard_jones_fluid(2, 0.25, 1), [2, 2, 2]),
        (lambda: of_two(in_a_box, params={"side": 1.0}).with_params(side=2), [6, 2, 4]),
        (lambda: of_two(by_hand), [2.5] * 3),
        (lambda: of_two("cos(pi*(x1 - x4))", periodic=[(0, 4), (0, 1), (-1, 1)] * 2), [4, 1, 2]),
        (lambda: potentials.lennard_jones(2, 3), None),
    ],
    ids=["fluid", "rectangular", "by hand", "periodic", "none"],
)
def test_frames_have_the_unit_cell_of_a_box(make, sides):
    import mdtraj

    samples = fp.sample(make(), x0=[0, 0, 0, 0.9, 0.6, 0.7], h=1e-4, steps=3, seed=0)
    frames = samples.to_mdtraj(mdtraj.Topology.from_openmm(PDB.topology).subset([0, 1]))
    if sides is None:
        assert frames.unitcell_lengths is None
    else:
        np.testing.assert_allclose(frames.unitcell_lengths, [sides] * 4)
    expected = particles.distances(samples.x[0].reshape(4, 2, 3), box=sides)
    np.testing.assert_allclose(mdtraj.compute_distances(frames, [[0, 1]]), expected, rtol=1e-5)


@pytest.mark.parametrize("suffix", [".npz", ".csv", ".nc"])
def test_files_keep_a_box(tmp_path, suffix):
    stored = fp.Samples.load(DATA / f"samples-v3{suffix}")
    assert stored.box.tolist() == [3, 1.5, 2] and stored.x.shape == (2, 2, 3)
    for samples in (stored, replace(stored, weights=np.full((2, 2), 0.25))):
        samples.save(tmp_path / f"path{suffix}")
        assert_equal_samples(fp.Samples.load(tmp_path / f"path{suffix}"), samples)


@pytest.mark.parametrize("suffix", [".npz", ".csv", ".nc"])
def test_samples_of_format_version_4(tmp_path, suffix):
    stored = fp.Samples.load(DATA / f"samples-v4{suffix}")
    again = fp.sample(OU, x0=1, h=1, steps=8, trajectories=2, method=fp.HMC(2), seed=7)
    np.testing.assert_allclose(stored.x, again.x, atol=1e-14)
    np.testing.assert_array_equal(stored.acceptance, again.acceptance)
    assert stored.method == fp.HMC(2) and stored.divergences.tolist() == [0, 0]
    full = replace(stored, weights=np.full((2, 9), 1 / 18), box=np.array([3, 1.5, 2]))
    full.save(tmp_path / f"path{suffix}")
    assert_equal_samples(fp.Samples.load(tmp_path / f"path{suffix}"), full)


@unwarned
def test_a_netcdf_file_is_read_by_the_names_of_its_dimensions(tmp_path):
    xarray = pytest.importorskip("xarray")
    V = fp.Potential.from_energy("x^2 + y^2")
    samples = fp.sample(V, x0=[1, 2], h=0.1, steps=5, trajectories=2, seed=0)
    samples.save(tmp_path / "a.nc")
    data = xarray.load_dataset(tmp_path / "a.nc", engine="h5netcdf")
    data.transpose().to_netcdf(tmp_path / "b.nc", engine="h5netcdf")
    assert_equal_samples(fp.Samples.load(tmp_path / "b.nc"), samples)


@unwarned
def test_a_file_may_have_the_longest_name(tmp_path):
    samples, path = fp.sample(OU, x0=0, h=0.1, steps=5, seed=0), tmp_path / ("x" * 251 + ".npz")
    samples.save(path)
    assert_equal_samples(fp.Samples.load(path), samples)


def named_samples():
    """Its variables have the names of a file's own columns and arrays."""
    variables = {"t": spaces.Positive(), "x": spaces.Real((1, 2)), "weight": spaces.Simplex(2)}
    V = fp.Potential.from_energy("t + x[0, 0]^2 + x[0, 1]^2", variables=variables)
    return fp.sample(V, x0={}, h=0.1, steps=4, trajectories=2, method="mala", seed=7)


@pytest.mark.parametrize("suffix", [".npz", ".csv", ".nc"])
def test_samples_of_format_version_5(tmp_path, suffix):
    stored, again = fp.Samples.load(DATA / f"samples-v5{suffix}"), named_samples()
    assert stored.names == ("t", "x[0, 0]", "x[0, 1]", "weight[0]", "weight[1]")
    np.testing.assert_allclose(stored["x"], again["x"], atol=1e-14)
    np.testing.assert_array_equal(stored.acceptance, again.acceptance)
    weighted = replace(stored, weights=np.full((2, 5), 0.1), acceptance=None)
    weighted.save(tmp_path / f"path{suffix}")
    assert_equal_samples(loaded := fp.Samples.load(tmp_path / f"path{suffix}"), weighted)
    np.testing.assert_array_equal(loaded.to_xarray()["t_variable"], stored["t"])


def test_names_stay_text_in_a_csv_file(tmp_path):
    import pandas as pd

    labels = {"group": ["a, b", 'c"\n#d']}
    names = Names({"=SUM(A1)": (), "u": (2,), "trajectory": (), "T": ()}, {"u": ["group"]}, labels)
    (samples := replace(named_samples(), _model=Model(names))).save(tmp_path / "path.csv")
    columns = pd.read_csv(tmp_path / "path.csv", comment="#").columns
    assert list(columns[2:]) == ["'=SUM(A1)", "u[a, b]", 'u[c" d]', "trajectory_", "T"]
    assert_equal_samples(loaded := fp.Samples.load(tmp_path / "path.csv"), samples)
    assert loaded.names == samples.names
