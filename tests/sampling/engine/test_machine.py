"""Settings of the machine, which change no result and waste no core."""

import errno
import json
import os
import pwd
import sys
from pathlib import Path

import numpy as np
import pytest

import fastpost as fp
from fastpost.compiler.simd import cache
from fastpost.sampling.engine import machine
from tests.common import OU, python, square, unwarned

linux = pytest.mark.skipif(sys.platform != "linux", reason="It needs Linux.")


def with_setting(source, **settings):
    return python(source, env=os.environ | settings).strip()


def test_no_setting_of_numbas_changes_a_result():
    script = """
        import fastpost as fp, numba
        def gradient(x, out):
            for i in range(3):
                out[i] = 2 * x[i] - x[i - 1]
        run = dict(x0=[1, 2, 4], h=0.5, steps=1, kT=0, method="euler")
        print(fp.sample(fp.Potential(gradient, dim=3), **run).final[0].tolist())
        print(numba.config.BOUNDSCHECK)
    """
    settings = {"NUMBA_BOUNDSCHECK": "0", "NUMBA_OPT": "0", "NUMBA_LOOP_VECTORIZE": "0"}
    settings["FASTPOST_CACHE_DIR"] = "off"  # So that all kernels are lowered with these.
    assert with_setting(script, **settings).splitlines() == ["[2.0, 0.5, 1.0]", "0"]


def test_without_the_compiler_there_is_a_clear_refusal():
    script = """
        import pytest, fastpost as fp
        with pytest.raises(ValueError, match="NUMBA_DISABLE_JIT is set.*unset"):
            fp.sample(fp.Potential(lambda x: x, dim=1), x0=0, h=0.1, steps=1)
        from fastpost.frontends.cli import main
        print(main("average x^2 --observable x --x0 0 --h 0.1 --T 1".split()))
    """
    assert with_setting(script, NUMBA_DISABLE_JIT="1") == "2"


@pytest.mark.skipif(os.uname().machine != "x86_64", reason="It needs x86.")
def test_a_processor_without_fma_is_warned_of():
    script = """
        import warnings, fastpost as fp
        warnings.simplefilter("error")
        try:
            fp.sample(fp.Potential.from_energy("x^2"), x0=0, h=0.1, steps=1, kT=0)
        except RuntimeWarning as warning:
            print(warning)
    """
    assert "without FMA" in with_setting(script, NUMBA_CPU_NAME="nehalem", NUMBA_CPU_FEATURES="")


@unwarned
def test_a_default_integer_of_32_bits():
    """As NumPy 1.26 has on Windows. ruff forbids `np.arange`, which is its main source."""
    script = """
        import numpy as np, scipy.linalg, numba.np.arrayobj, warnings
        arange = np.arange
        def narrow(*arguments, dtype=None, **keywords):
            values = arange(*arguments, dtype=dtype, **keywords)
            return values.astype(np.int32) if dtype is None and values.dtype == np.int64 else values
        np.arange = narrow
        warnings.simplefilter("ignore")
        import fastpost as fp
        from tests.common import OU, square
        run = dict(x0=0, h=0.1, T=1, trajectories=600, seed=0)
        print(fp.ensemble_average(OU, square, **run).final.tolist())
    """
    here = fp.ensemble_average(OU, square, x0=0, h=0.1, T=1, trajectories=600, seed=0).final
    assert json.loads(python(script)) == here.tolist() and len(np.unique(here)) == 600


THREADS = """
    import ctypes, multiprocessing, os
    given = os.sched_getaffinity(0)
    if {other_library}:
        ctypes.CDLL("libgomp.so.1")
    import fastpost as fp
    from fastpost.sampling.engine import machine
    from tests.common import OU, square
    seen, unpin = [given], machine.unpin
    machine.unpin = lambda: unpin() or seen.append(os.sched_getaffinity(0))
    before = machine.cores()
    fp.time_average(OU, square, x0=0, h=0.1, steps=1e5, trajectories=256, threads=2, progress=True)
    multiprocessing.set_start_method("spawn")
    print(before, machine.cores(), all(cores == given for cores in seen), len(seen) > 1)
"""


@linux
@pytest.mark.parametrize(
    ("settings", "other_library"),
    [({}, False), ({"OMP_PROC_BIND": "true"}, False), ({"OMP_PLACES": "threads"}, True)],
)
def test_all_cores_stay_in_use_and_the_start_method_stays_free(settings, other_library):
    found = with_setting(THREADS.format(other_library=other_library), **settings).split()
    assert found[:3] == [str(machine.cores()), str(machine.cores()), "True"]
    assert found[3] == "True" or not settings


def test_numbas_count_of_threads_is_respected(monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    assert machine.cores() == 1


@pytest.mark.parametrize(
    ("groups", "mounts", "files"),
    [
        (
            "0::/jobs/7/step",
            ["/ {}/all rw - cgroup2 cgroup2 rw"],
            {
                "all/jobs/7/step/cpu.max": "max 100000", "all/jobs/7/cpu.max": "250000 100000",
                "all/jobs/7/step/memory.max": "max", "all/jobs/memory.max": "2000000",
            },
        ),
        (
            "4:memory:/box/job\n3:cpu,cpuacct:/box/job\n0::/",
            ["/box {}/m rw - cgroup cgroup rw,memory", "/ {}/c rw - cgroup none rw,cpu,cpuacct"],
            {
                "c/cpu.cfs_quota_us": "-1", "c/cpu.cfs_period_us": "100000",
                "c/box/cpu.cfs_quota_us": "300000", "c/box/cpu.cfs_period_us": "100000",
                "m/job/memory.limit_in_bytes": "9223372036854771712",
                "m/memory.limit_in_bytes": "2000000",
            },
        ),
    ],
    ids=["version 2", "version 1"],
)  # fmt: skip
def test_limits_of_a_control_group_and_of_its_parents(tmp_path, monkeypatch, groups, mounts, files):
    listed = "\n".join(f"30 23 0:29 {line.format(tmp_path)}" for line in mounts)
    for name, text in {"cgroup": groups, "mountinfo": listed, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(machine, "_PROCESS", tmp_path)
    assert machine._quota.__wrapped__() == 3 and machine.memory.__wrapped__() == 1e6


@unwarned
@pytest.mark.parametrize("home", [None, "/dev/null"])
def test_without_a_home_it_runs_without_a_cache(monkeypatch, tmp_path, home):
    for name in ("FASTPOST_CACHE_DIR", "XDG_CACHE_HOME", "HOME"):
        monkeypatch.delenv(name, raising=False)
    if home:
        monkeypatch.setenv("HOME", home)
    monkeypatch.setattr(pwd, "getpwuid", {}.__getitem__)
    monkeypatch.chdir(tmp_path)
    before, V = cache.compilations, fp.Potential.from_energy(f"{len(home or '') + 1.234}*x")
    assert V.gradient(0) == len(home or "") + 1.234
    assert cache.compilations > before and not [*tmp_path.iterdir()]


@unwarned
def test_a_stale_lock_without_flock_resumes_or_is_named(tmp_path, monkeypatch):
    import fcntl

    def unsupported(*arguments):
        raise OSError(errno.ENOSYS, "Function not implemented")

    run = {"x0": 0, "h": 0.1, "seed": 0, "checkpoint": tmp_path / "run"}
    fp.time_average(OU, square, steps=100, **run)
    lock = Path(f"{run['checkpoint'].resolve()}.lock")
    lock.write_text("4242\nanother-node\n")
    monkeypatch.setattr(fcntl, "flock", unsupported)
    try:
        resumed = fp.time_average(OU, square, steps=200, **run)
    except ValueError as error:
        assert f"delete {str(lock)!r}" in str(error)
        lock.unlink()
        resumed = fp.time_average(OU, square, steps=200, **run)
    assert resumed.steps == 200
