import os
import platform
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import fastpost as fp
from fastpost.compiler.simd import cache
from tests.common import OU, python, square, unwarned

SCRIPT = """
import warnings, numpy as np, fastpost as fp, helpers
from numba import njit
from fastpost.compiler.simd import cache
warnings.simplefilter("ignore")
K, TABLE = {K}, np.array([{entry}])

def make(c):
    @njit
    def gradient(x, out):
        out[0] = K * TABLE[0] * c * helpers.scaled(x[0])
    return gradient

V = fp.Potential(make({c}), dim=1)
run = fp.sample(V, x0=1, h=0.01, steps=1, sigma=0, method="euler", threads=1)  # With no helpers.
print(run.final[0, 0], cache.compilations)
"""


def one_step(folder, store="cache", K=1.0, entry=1.0, c=1.0, helper=1.0):
    """The stiffness that a new process used, and its count of compilations."""
    source = f"import numba\n@numba.njit\ndef scaled(t):\n    return {helper} * t\n"
    if not (folder / "helpers.py").exists() or (folder / "helpers.py").read_text() != source:
        (folder / "helpers.py").write_text(source)
    env = {**os.environ, "FASTPOST_CACHE_DIR": store, "PYTHONDONTWRITEBYTECODE": "1"}
    final, compilations = python(SCRIPT.format(K=K, entry=entry, c=c), folder, env).split()
    return round((1 - float(final)) / 0.01, 9), int(compilations)


def test_a_second_process_compiles_nothing_and_edits_are_seen(tmp_path):
    assert one_step(tmp_path)[1] > 0
    assert one_step(tmp_path) == (1, 0)
    for edit in ("K", "entry", "c", "helper"):
        assert one_step(tmp_path, **{edit: 2.0}) == (2, 2), edit  # The step, and its check.


def test_two_processes_at_once_and_then_damage(tmp_path):
    assert one_step(tmp_path, "off")[0] == 1
    assert not (tmp_path / "off").exists()
    with ThreadPoolExecutor(2) as pool:
        assert [k for k, _ in pool.map(one_step, [tmp_path] * 2)] == [1, 1]
    entries = sorted((tmp_path / "cache").iterdir(), key=lambda entry: -entry.stat().st_size)
    units = [entry for entry in entries if entry.read_bytes()[32:34] == b"BC"]  # LLVM's bitcode.
    entries = [entry for entry in entries if entry not in units]
    assert units
    for unit in units:
        unit.write_bytes(unit.read_bytes()[:-8] + b"damaged!")
    contents = [entry.read_bytes() for entry in entries]
    entries[0].write_bytes(contents[0][:100])
    entries[1].write_bytes(contents[1][:-40] + bytes(range(40)))
    entries[2].write_bytes(contents[0])
    entries[-1].write_bytes(contents[-1][:-3] + b"no")  # Whether the gradient runs in lanes.
    assert one_step(tmp_path) == (1, 3)


@unwarned
def test_a_new_formula_needs_no_numba_once_its_shapes_have_run():
    """In another process, whose kernels come from the disk and meet functions of its own."""
    run = {"x0": [1, 2], "h": 0.1, "steps": 3, "kT": 0, "method": "post-implicit", "threads": 1}
    script = f"""
        import warnings, fastpost as fp
        from fastpost.compiler.simd import compiler
        warnings.simplefilter("ignore")
        compiler.lower = None
        V = fp.Potential.from_energy("1.25*x^2 + x*y + y^2")
        print(*fp.time_average(V, "1.25*x*y", **{run}).final[0])
    """
    fp.time_average(fp.Potential.from_energy("x^2 + x*y + y^2"), "x*y", **run)
    step = np.linalg.inv(np.eye(2) + 0.1 * np.array([[2.5, 1], [1, 2]]))
    assert [*map(float, python(script).split())] == pytest.approx(step @ step @ step @ [1, 2])


def test_a_cache_that_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    assert one_step(tmp_path, "file/cache")[0] == 1


def test_the_cache_is_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 3500)
    for i in range(10):
        cache._write(tmp_path / f"{i}.stage", bytes(1000))
        os.utime(tmp_path / f"{i}.stage", (i, i))
    assert sorted(path.stem for path in tmp_path.iterdir()) == ["7", "8", "9"]


def test_a_large_cache_is_seldom_scanned(tmp_path, monkeypatch):
    scans = []
    monkeypatch.setattr(cache, "MAX_BYTES", 64 * 9500)
    monkeypatch.setattr(cache, "_evict", scans.append)
    for i in range(100):
        cache._write(tmp_path / f"{i}.stage", bytes(1000))
    assert len(scans) == 10


def test_a_long_compilation_says_what_it_is_doing(monkeypatch, capsys):
    monkeypatch.setattr(cache, "_NOTICE_SECONDS", 0.0)
    monkeypatch.setattr(cache, "interactive", lambda: True)
    fp.ensemble_average(OU, "x + 0.123456", x0=0, h=0.1, steps=1, trajectories=2)
    assert "compiling the observable" in capsys.readouterr().err


@unwarned
def test_100_values_of_a_parameter_take_one_compilation():
    fp.time_average(OU, square, x0=1, h=0.001, steps=10)
    before = cache.compilations
    for k in range(100):
        run = fp.time_average(OU.with_params(k=k or 0.5), square, x0=1, h=0.001, steps=10, sigma=0)
        assert run.final[0, 0] == pytest.approx((1 - 0.001 * (k or 0.5)) ** 10)
    assert cache.compilations == before


@pytest.mark.skipif(platform.machine() != "x86_64", reason="AVX2 is of x86")
def test_a_processor_with_only_avx2():
    env = {**os.environ, "NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma"}
    script = """
        import fastpost as fp
        from fastpost.potentials import PROBLEMS
        from fastpost.compiler.simd.compiler import register_width
        p = PROBLEMS["curved-well"]
        r = fp.time_average(p.potential, p.observable, x0=p.x0, h=0.05, T=1e5, burn_in=5,
                            method="post-implicit", seed=0)
        print(register_width(), abs(r.mean - 0.37804) / r.stderr < 4)
    """
    assert python(script, env=env).split() == ["4", "True"]


def test_code_that_holds_an_address_stays_off_the_disk(tmp_path):
    """numba refers to a large constant array by its address."""
    script = """
        import numpy as np, fastpost as fp
        TABLE = np.arange(500_000.0)
        V = fp.Potential(lambda x, i: TABLE[i] * x[0], dim=1, params={"i": 50})
        print(fp.sample(V, x0=1, h=0.01, steps=1, sigma=0).final[0, 0])
    """
    env = {**os.environ, "FASTPOST_CACHE_DIR": str(tmp_path)}
    assert [python(script, env=env).strip() for _ in range(2)] == ["0.5", "0.5"]
