"""Programs and files from each release still work. record.py made the files, with that release."""

import json
import pickle
import shutil
from pathlib import Path

import pytest

import fastpost as fp
from tests.common import python, unwarned
from tests.released import record, traced

pytestmark = unwarned
RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/expected.json"))


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


def recorded(release):
    return json.loads((release / "expected.json").read_text("utf-8"))


@pytest.fixture
def expected(release):
    return recorded(release)


def assert_holds(found, expected):
    """All that was there still is, to rounding. Later releases may add members."""
    if isinstance(expected, dict):
        for name, value in expected.items():
            assert_holds(found[name], value)
    elif isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_holds(*pair)
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=1e-7, nan_ok=True)
    else:
        assert found == expected


def test_names_and_arguments(expected):
    public = record.public()
    for name, before in expected["names"].items():
        now = record.arguments(public[name])
        positional = [argument for argument in before if argument[1].startswith("POSITIONAL")]
        # An argument that was required may gain a default.
        required = [argument for argument in before if "_empty" in argument[2]]
        now = [next((old for old in required if old[:2] == new[:2]), new) for new in now]
        assert now[: len(positional)] == positional, name
        assert all(argument in now for argument in before), name


def test_flags(expected):
    for command, before in expected["flags"].items():
        assert set(before) <= set(record.flags(command))


@pytest.mark.parametrize("name", ["results", record.WITH_BYTECODE])
def test_pickles_open_whole(release, expected, name):
    if name not in expected:
        pytest.skip("these hold the bytecode of another Python")
    objects = pickle.loads((release / f"{name}.pickle").read_bytes())
    assert_holds(record.described(objects), expected[name])
    assert_holds(record.described(pickle.loads(pickle.dumps(objects))), expected[name])


def test_pickled_classes_and_functions_are_todays(release):
    public = record.public()
    for name, value in pickle.loads((release / "names.pickle").read_bytes()).items():
        assert value is public[name], name


def test_unpickled_results_and_methods_can_be_used(release, tmp_path):
    from matplotlib.figure import Figure

    old = pickle.loads((release / "results.pickle").read_bytes())
    named = old.keys() & fp.METHODS.keys()  # Later releases may name more.
    assert len(named) >= 10 and all(old[name] == fp.METHODS[name] for name in named)
    plotted = fp.Samples | fp.Histogram | fp.Sweep | fp.FreeEnergy
    for name in (name for name, value in old.items() if isinstance(value, plotted)):
        assert old[name].plot(Figure().subplots()).has_data()
        assert old[name].to_xarray().attrs["kT"] == 1
    old["samples"].save(tmp_path / "again.npz")
    assert fp.Samples.load(tmp_path / "again.npz").method == old["samples"].method
    again = fp.time_average(
        old["potential"], ["x^2", "y"], method=old["averages"].method, steps=40, **record.RUN
    )
    assert again.mean == pytest.approx(old["averages"].mean, rel=1e-12)


def test_a_pickle_opens_before_fastpost_is_imported(release, expected):
    script = f"""
        import pathlib, pickle
        print(pickle.loads(pathlib.Path({str(release)!r}, "results.pickle").read_bytes())["rock"])
    """
    assert python(script).strip() == expected["results"]["rock"]["str"]


def checkpoints(names):
    """Those that each release recorded, so that a lost file fails its test."""
    files = [(r, name) for r in RELEASES for name in names if f"checkpoint-{name}" in recorded(r)]
    ids = [f"{release.name}-{name}" for release, name in files]
    return pytest.mark.parametrize(("release", "name"), files, ids=ids)


@checkpoints(record.CHECKPOINTS)
def test_checkpoints_resume(release, expected, name, tmp_path):
    path = shutil.copy(release / f"checkpoint-{name}.npz", tmp_path)
    run = {**record.RUN, "seed": None, "checkpoint": path}
    with pytest.raises(ValueError, match="at 20 steps"):
        record.CHECKPOINTS[name](steps=1, **run)
    final = record.CHECKPOINTS[name](steps=30, **run).final
    assert_holds(final.tolist(), expected[f"checkpoint-{name}"])


@checkpoints(record.TUNED)
def test_stored_tunings_resume_their_runs(release, expected, name, tmp_path):
    path = shutil.copy(release / f"checkpoint-{name}.npz", tmp_path)
    tuning = pickle.loads((release / "tunings.pickle").read_bytes())[name]
    assert tuning["control" if name == "control" else "umbrella"]
    with pytest.raises(ValueError, match="at 20 steps"):
        record.tuned_run(name, tuning, steps=1, checkpoint=path)
    mean = record.tuned_run(name, tuning, steps=30, checkpoint=path).mean
    assert_holds(mean, expected[f"checkpoint-{name}"])


@pytest.mark.parametrize("name", traced.RUNS)
def test_checkpoints_of_traced_energies_resume(name, tmp_path):
    path = shutil.copy(traced.FOLDER / f"{name}.npz", tmp_path)
    with pytest.raises(ValueError, match="at 20 steps"):
        traced.RUNS[name](steps=1, checkpoint=path)
    expected = json.loads((traced.FOLDER / "means.json").read_text())[name]
    assert traced.RUNS[name](steps=30, checkpoint=path) == pytest.approx(expected, rel=1e-9)


def test_an_old_checkpoint_of_another_energy_is_still_refused(tmp_path):
    path = shutil.copy(traced.FOLDER / "masked.npz", tmp_path)
    with pytest.raises(ValueError, match="another potential"):
        traced.average(
            lambda x: 1.000001 * traced.masked(x), 40, {}, [0] * 40, 0.1, "post-jacobian", steps=30,
            checkpoint=path,
        )  # fmt: skip
