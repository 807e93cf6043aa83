import numpy as np
import pytest
from scipy import stats

import fastpost as fp
from fastpost.engine.advance import advance
from fastpost.engine.plan import State
from fastpost.engine.run import Run
from fastpost.engine.sinks import PathSink
from fastpost.kernels.normals import normals
from fastpost.runs.keywords import check_keywords
from fastpost.seeds import noise_key
from fastpost.simd.compiler import Stage, assemble, outlined
from fastpost.simd.noise import random_bits
from fastpost.simd.views import view_at
from tests.common import FLAT

# Counter, key and output, from the known-answer file of Random123 (Salmon et al., 2011).
KNOWN = [
    (
        "00000000 00000000 00000000 00000000",
        "00000000 00000000",
        "6627e8d5 e169c58d bc57ac4c 9b00dbd8",
    ),
    (
        "ffffffff ffffffff ffffffff ffffffff",
        "ffffffff ffffffff",
        "408f276d 41c83b0e a20bc7c6 6d5451fd",
    ),
    (
        "243f6a88 85a308d3 13198a2e 03707344",
        "a4093822 299f31d0",
        "d16cfe09 94fdcceb 5001e420 24126ea1",
    ),
]


def words(text):
    return np.array([int(word, 16) for word in text.split()], dtype=np.uint32)


@pytest.mark.parametrize(("counter", "key", "output"), KNOWN)
def test_philox_known_answers(counter, key, output):
    at = view_at(1, 2)

    @outlined
    def in_place(address, key):
        pair = at(address, 0)
        pair[0], pair[1] = random_bits(pair[0], pair[1], 0, 0, key)
        return 0

    block = words(counter)
    Stage(*assemble(in_place)[:2])(block.ctypes.data, int(words(key).view(np.int64)[0]))
    np.testing.assert_array_equal(block, words(output))


@pytest.fixture(scope="module")
def xi():
    return fp.standard_noise(0, 20, 100_000, 4)


@pytest.mark.parametrize("k", range(1, 7))
def test_moments(xi, k):
    mean, variance = stats.norm.moment(k), stats.norm.moment(2 * k) - stats.norm.moment(k) ** 2
    assert abs(np.mean(xi**k) - mean) < 4 * np.sqrt(variance / xi.size)


@pytest.mark.parametrize("level", [1, 2, 3, 4, 4.5])
def test_tails(xi, level):
    expected = xi.size * stats.norm.sf(level)
    for tail in (xi > level, xi < -level):
        assert abs(tail.sum() - expected) < 4 * np.sqrt(expected)


def test_distribution(xi):
    assert stats.kstest(xi[:4].ravel(), "norm").pvalue > 1e-4


def test_independence(xi):
    neighbours = [np.roll(xi, lag, axis) for axis in range(3) for lag in (1, 2)]
    others = [fp.standard_noise(1, *xi.shape), fp.standard_noise(0, *xi.shape, stream=1)]
    for other in neighbours + others:
        for u, v in ((xi, other), ((xi**2 - 1) / 2**0.5, (other**2 - 1) / 2**0.5)):
            assert abs(np.mean(u * v)) < 4 * np.sqrt(2 / xi.size)  # A pair may be counted twice.


@pytest.mark.parametrize("seeds", [(1, 2), (42, 42 + 2**32), (0, 2**200)])
def test_seeds_share_no_trajectory(seeds):
    values = np.concatenate([fp.standard_noise(seed, 50, 20, 2).ravel() for seed in seeds])
    assert len(np.unique(values)) == len(values)


def test_a_seed_sequence_is_its_integer():
    np.testing.assert_array_equal(
        fp.standard_noise(np.random.SeedSequence(7), 2, 5, 1), fp.standard_noise(7, 2, 5, 1)
    )


@pytest.mark.parametrize("start", [2**32, 2**33, 2**50])
def test_noise_does_not_repeat_in_a_very_long_run(start):
    settings = check_keywords(
        FLAT, 0.0, 1.0, 1, {"steps": start + 10, "sigma": 1, "seed": 3, "method": "euler"}
    )
    run = Run([settings], PathSink(1, 10, 1, raw=True))
    end, _ = advance(run.plan, State(start, run.state.rows), start + 10, 1, run.timing, np.inf)
    late = normals(noise_key(3), (1, 10, 1), 0, start // 2)
    assert end.rows[0, run.plan.columns["x"]] == pytest.approx(late.sum())
    assert not np.isin(late, fp.standard_noise(3, 1, 10, 1)).any()
