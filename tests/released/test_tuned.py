"""Scripts that tuned with 0.2.0 resume their checkpoints, although the tuner has changed."""

import functools
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import fastpost as fp
from tests.common import assert_within, unwarned, warnings_of
from tests.released import tuned
from tests.released.tuned import STORED, WHOLE

pytestmark = unwarned
EXPECTED = json.loads((tuned.FOLDER / "expected.json").read_text())
tuning_of = functools.cache(tuned.tuning_of)
LONG = 2**16


@pytest.fixture
def path(name, tmp_path):
    return shutil.copy(tuned.FOLDER / f"{name}.npz", tmp_path)


def resume(name, path, **run):
    return warnings_of(tuned.run_of, name, tuning_of(name), checkpoint=path, **run)


@pytest.mark.parametrize(
    "name", ["average", "ensemble", "sample", "sweep", "inertia", "implicit", "digest-sample"]
)
def test_it_goes_on_along_the_same_path(name, path):
    """The expected numbers are those of 0.2.0, without control variates."""
    with pytest.raises(ValueError, match=f"at {STORED:,} steps"):
        resume(name, path, steps=1)
    result, text = resume(name, path, steps=STORED + 64)
    assert "goes on with the stored method, h and mobility" in text
    result, _ = resume(name, path, T=WHOLE * EXPECTED[name]["h"])  # From the file of today.
    np.testing.assert_allclose(tuned.numbers(result), EXPECTED[name]["whole"], rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    "name",
    [
        "digest-average",
        "digest-histogram",
        "tempering-average",
        "umbrella-average",
        "umbrella-histogram",
    ],
)
def test_it_keeps_its_sums_where_the_file_has_only_a_digest(name, path):
    result, text = resume(name, path, steps=STORED)
    assert "fresh equilibrium" in text
    # Only the last draw of each trajectory is new, of at least 65.
    stored = np.array(EXPECTED[name]["stored"])
    np.testing.assert_allclose(tuned.numbers(result), stored, atol=0.06 * stored.max())
    result, text = resume(name, path, T=LONG * EXPECTED[name]["h"])
    assert result.steps == LONG and "mixed" not in text and "huge weights" not in text
    if name.endswith("average"):
        assert_within(result, fp.quadrature(tuned.SCRIPTS[name][0], "x^2"))


@pytest.mark.parametrize("name", ["umbrella-average"])
def test_old_and_new_draws_count_alike(name, path):
    resume(name, path, steps=16 * STORED)
    with np.load(path) as file:
        weights = file["0/tally_mean"][..., 2]
    old, new = np.split(weights, [weights.shape[1] // 16], axis=1)
    old_means = old.mean(axis=1)
    assert abs(old_means.mean() - new.mean()) < 4 * old_means.std(ddof=1) / 2


@pytest.mark.parametrize("name", ["umbrella-sample"])
def test_draws_whose_weights_are_lost_are_set_aside(name, path):
    result, text = resume(name, path, steps=STORED)
    kept = tuned.FOLDER / f"{name}.npz"
    assert "starts again" in text and kept.read_bytes() == Path(f"{path}.0.2.0").read_bytes()
    np.testing.assert_array_equal(result.x, tuned.run_of(name, tuning_of(name), steps=STORED).x)


@pytest.mark.parametrize("name", ["tempered-sweep"])
def test_a_tempered_sweep(name, path):
    table, text = warnings_of(tuned.tempered_sweep, steps=STORED, seed=3, checkpoint=path)
    assert "digest of its umbrella" in text
    np.testing.assert_allclose(table.mean, EXPECTED[name]["stored"], rtol=0.06)
    table = tuned.tempered_sweep(steps=LONG, checkpoint=path)
    assert_within(table, [fp.quadrature(tuned.WELLS, "x^2", kT=kT) for kT in (1, 2)])


@pytest.mark.parametrize("name", ["average", "umbrella-average", "digest-average"])
def test_the_file_of_another_run_is_still_refused(name, path):
    V, run = tuned.SCRIPTS[name][0], {**tuning_of(name), "control": None, "steps": WHOLE}
    run |= {"every": 16, "checkpoint": path}
    with pytest.raises(ValueError, match="another observable"):
        fp.time_average(V, "y^2", **run)
    with pytest.raises(ValueError, match="its kT"):
        fp.time_average(V, "x^2", **run | {"kT": 2})
    with pytest.raises(ValueError, match="its seed"):
        fp.time_average(V, "x^2", seed=4, **run)
    with pytest.raises(ValueError, match="another run"):  # It is no tuning's x0.
        fp.time_average(V, "x^2", **run | {"x0": np.zeros(V.dim)})
