import errno
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import filelock
import numpy as np
import pytest

import fastpost as fp
from fastpost.sampling.engine import progress
from tests.common import OU, first, python, square, unwarned

pytestmark = unwarned
DATA = Path(__file__).parents[2] / "data"
RUN = {"x0": 1, "h": 0.1, "seed": 3, "trajectories": 3, "burn_in": 0.5}
KINDS = {
    "time": lambda **run: fp.time_average(OU, square, **run),
    "ensemble": lambda **run: fp.ensemble_average(OU, square, **run),
    "sample": lambda **run: fp.sample(OU, every=3, **run),
    "histogram": lambda **run: fp.histogram(OU, range=(-3, 3), bins=12, **run),
    "sweep": lambda method, **run: fp.sweep(
        OU, square, {"method": [method, "euler"], "k": [1, 2]}, **run
    ),
}


def assert_same(a, b, tolerance=0.0):
    for name in {"final", "x", "density"} & vars(a).keys():
        np.testing.assert_allclose(getattr(a, name), getattr(b, name), rtol=0, atol=tolerance)
    for name in {"mean", "stderr"} & vars(a).keys():
        np.testing.assert_allclose(getattr(a, name), getattr(b, name), rtol=1e-12 + tolerance)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.checkpoint"


@pytest.fixture
def interrupt(monkeypatch):
    """Ctrl-C arrives once, after the first chunk that has some draws."""

    def show(self, runs, last=False):
        if any(run.state.step > 10 for run in runs):
            monkeypatch.undo()
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(progress.Bar, "show", show)


@pytest.mark.parametrize(
    "method", ["leimkuhler-matthews", "post-jacobian", "post-thermal", "psk-rock"]
)
@pytest.mark.parametrize("kind", KINDS)
def test_333_steps_extended_to_1000(path, kind, method):
    run = {**RUN, "method": method}
    KINDS[kind](steps=333, checkpoint=path, **run)
    resumed = KINDS[kind](steps=1000, checkpoint=path, **run | {"seed": None, "threads": 1})
    assert_same(resumed, KINDS[kind](steps=1000, **run))
    assert_same(resumed, KINDS[kind](steps=1000, checkpoint=path, **run))


@pytest.mark.parametrize("kind", KINDS)
def test_format_version_1(path, kind):
    shutil.copy(DATA / f"checkpoint-v1-{kind}.npz", path)
    run = {**RUN, "method": "post-implicit", "steps": 50}
    assert_same(KINDS[kind](checkpoint=path, **run | {"seed": None}), KINDS[kind](**run), 1e-11)


@pytest.mark.parametrize("kind", ["time", "ensemble", "sample", "histogram"])
def test_ctrl_c_gives_the_result_so_far_and_saves(path, kind, interrupt):
    with pytest.raises(fp.Interrupted) as caught:
        KINDS[kind](steps=2e7, checkpoint=path, **RUN)
    partial = caught.value.partial
    assert 0 < partial.steps < 2e7
    assert_same(partial, KINDS[kind](steps=partial.steps, **RUN))
    with pytest.raises(ValueError, match=f"at {partial.steps:,} steps"):
        KINDS[kind](steps=1, checkpoint=path, **RUN)


def test_ctrl_c_in_a_sweep(interrupt):
    with pytest.raises(fp.Interrupted) as caught:
        fp.sweep(OU, square, {"h": [0.1, 0.2, 0.3]}, x0=0, steps=1e12)
    assert set(caught.value.partial.status) == {"interrupted"}
    assert np.isfinite(caught.value.partial.mean).any()


def test_a_histogram_keeps_the_range_that_it_chose(path):
    short, long = (fp.histogram(OU, steps=steps, checkpoint=path, **RUN) for steps in (100, 1000))
    np.testing.assert_array_equal(short.edges, long.edges)


def walled(x, k, cubic, out):
    out[0] = k * x[0] + fp.where(abs(x[0] - 2.001) < 1e-3, 1.0, 0.0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"h": 0.2}, "its h is 0.1, not 0.2"),
        ({"seed": 4}, "its seed is 3, not 4"),
        ({"kT": 2}, "its kT"),
        ({"x0": 2}, "its x0"),
        ({"trajectories": 4}, "its trajectories"),
        ({"method": "euler"}, "its method"),
        ({"burn_in": 0}, "burn_in"),
        ({"V": OU.with_params(k=2)}, "another potential: its parameter k"),
        (
            {"V": fp.Potential(lambda x: 2 * x, dim=1, params=OU.params)},
            "another potential: its values",
        ),
        ({"V": fp.Potential(walled, dim=1, params=OU.params)}, "another potential: its code"),
        ({"observable": first}, "another observable"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_another_run_is_refused(path, changes, message):
    run = {"V": OU, "observable": square, "steps": 100, "checkpoint": path, **RUN}
    fp.time_average(**run)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        fp.time_average(**run | changes)
    assert path.read_bytes() == before


@pytest.mark.parametrize("kind", KINDS)
def test_single_noise_resumes_within_a_call_of_the_generator(path, kind):
    run = {**RUN, "method": "leimkuhler-matthews", "noise": "single"}
    KINDS[kind](steps=10, checkpoint=path, **run)
    assert_same(KINDS[kind](steps=41, checkpoint=path, **run), KINDS[kind](steps=41, **run))
    with pytest.raises(ValueError, match="its noise is single, not double"):
        KINDS[kind](steps=50, checkpoint=path, **run | {"noise": "double"})
    with pytest.raises(ValueError, match=r"noise='float32'.*'double', 'single'"):
        KINDS[kind](steps=50, **run | {"noise": "float32"})


def test_another_kind_of_run_is_refused(path):
    KINDS["time"](steps=10, checkpoint=path, **RUN)
    with pytest.raises(ValueError, match="kind of run is time_average, not sample"):
        KINDS["sample"](steps=10, checkpoint=path, **RUN)


def test_damaged_and_newer_files_are_refused_and_left_alone(path):
    KINDS["time"](steps=100, checkpoint=path, **RUN)
    whole = path.read_bytes()
    flipped = whole[:300] + bytes([whole[300] ^ 1]) + whole[301:]
    for content in (whole[: len(whole) // 2], flipped, b"", b"my notes"):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="truncated or damaged"):
            KINDS["time"](steps=200, checkpoint=path, **RUN)
        assert path.read_bytes() == content
    header = {"format": "fastpost checkpoint", "format_version": 99, "version": "9.1"}
    with path.open("wb") as file:
        np.savez(file, header=json.dumps(header))
    with pytest.raises(ValueError, match=r"newer fastpost 9\.1"):
        KINDS["time"](steps=200, checkpoint=path, **RUN)


def test_a_full_disk_loses_nothing(path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    KINDS["time"](steps=100, checkpoint=path, **RUN)
    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(RuntimeWarning, match="No space"):
        result = KINDS["time"](steps=200, checkpoint=path, **RUN)
    assert_same(result, KINDS["time"](steps=200, **RUN))
    assert path.read_bytes() == before and not list(path.parent.glob(".*.tmp"))


def test_a_missing_folder_and_a_file_in_use(path):
    with pytest.raises(ValueError, match="cannot be written"):
        KINDS["time"](steps=1e15, checkpoint=path / "inside", **RUN)
    with (
        filelock.FileLock(f"{path}.lock"),
        pytest.raises(ValueError, match="in use by another run"),
    ):
        KINDS["time"](steps=1e15, checkpoint=path, **RUN)


KILLED = """
import os, random, signal, time, fastpost as fp
from fastpost.sampling.engine import checkpoint, chunks
from tests.common import OU, square

def run(**options):
    fp.time_average(OU, square, x0=1, h=0.1, seed=3, **options)

# Short chunks and a write after each, so that kills fall in the middle of writes too.
def save(self, runs):
    self.save(runs)
    os.write(writing, b"%d\\n" % runs[0].state.step)

run(steps=1e6, threads=1)  # Each child then starts with all that it needs.
chunks.CHUNK_SECONDS, checkpoint.Checkpoint.save_if_due, moments = 0.005, save, random.Random(0)
for _ in range(20):
    reading, writing = os.pipe()
    if not (child := os.fork()):
        run(steps=1e12, checkpoint=PATH)
    os.close(writing)
    with open(reading) as steps:
        print(int(steps.readline()), flush=True)
        time.sleep(moments.uniform(0, 0.1))
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
"""


def test_sigkill_at_20_random_moments(path):
    reached = [*map(int, python(KILLED.replace("PATH", repr(str(path)))).split())]
    assert len(reached) == 20
    assert reached == sorted(set(reached))
    with np.load(path) as archive:
        steps = json.loads(archive["header"].item())["runs"][0]["step"] + 1001
    run = {"x0": 1, "h": 0.1, "steps": steps, "seed": 3}
    assert_same(
        fp.time_average(OU, square, checkpoint=path, **run), fp.time_average(OU, square, **run)
    )


def test_progress(capsys):
    KINDS["time"](steps=1e4, **RUN)
    assert capsys.readouterr() == ("", "")
    KINDS["time"](steps=1e4, progress=True, **RUN)
    out, err = capsys.readouterr()
    assert not out and "100%" in err and "left" in err and "±" in err


def test_ctrl_c_is_tested_even_where_the_shell_ignores_it():
    """As it does for a command that ends in `&`."""
    command = [sys.executable, "-m", "pytest", "-q", __file__, "-k", "ctrl_c and time"]
    done = subprocess.run(
        command, capture_output=True, text=True, timeout=300,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_IGN),
    )  # fmt: skip
    assert done.returncode == 0 and " passed" in done.stdout, done.stdout


def test_another_release_may_have_had_no_value_at_a_far_probe(path):
    V = fp.Potential.from_energy("x^2/2")
    fp.time_average(V, square, steps=100, checkpoint=path, **RUN)
    with np.load(path) as archive:
        arrays = dict(archive)
    header = json.loads(arrays["header"].item())
    arrays["0/probed_potential"][-1] = np.nan

    def resumed(dialect):
        with path.open("wb") as file:
            np.savez(file, **arrays | {"header": json.dumps(header | {"dialect": dialect})})
        return fp.time_average(V, square, steps=200, checkpoint=path, **RUN)

    with pytest.raises(ValueError, match="its values differ"):
        resumed(header["dialect"])
    assert_same(resumed("another"), fp.time_average(V, square, steps=200, **RUN))
