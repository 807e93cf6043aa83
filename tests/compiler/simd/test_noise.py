import math

import numpy as np
import pytest
from scipy import stats

import fastpost as fp
from fastpost.compiler.simd.compiler import Stage, assemble, outlined
from fastpost.compiler.simd.noise import NORMALS, PERIODS, random_bits
from fastpost.compiler.simd.views import view_at
from fastpost.sampling.engine.advance import advance
from fastpost.sampling.engine.plan import State
from fastpost.sampling.engine.run import Run
from fastpost.sampling.engine.sinks import PathSink
from fastpost.sampling.kernels.normals import normals
from fastpost.sampling.runs.keywords import check_keywords
from fastpost.support.seeds import noise_key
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
    at = view_at(1, 4)

    @outlined
    def in_place(address, key):
        pair = at(address, 0)
        pair[0], pair[1] = random_bits((pair[0], pair[1]), (pair[2], pair[3]), 0, key)
        return 0

    block = words(counter + " 0" * 4)
    Stage(*assemble(in_place)[:2])(block.ctypes.data, int(words(key).view(np.int64)[0]))
    np.testing.assert_array_equal(block[:4], words(output))


@pytest.fixture(scope="module", params=["double", "single"])
def noise(request):
    return request.param


@pytest.fixture(scope="module")
def xi(noise):
    return fp.standard_noise(0, 20, 100_000, 4, noise=noise)


def philox(counter, key):
    """Philox4x32-10 in NumPy, on arrays of 32-bit words that are held in 64 bits."""
    (c0, c1, c2, c3), (k0, k1), low = counter, key, np.uint64(2**32 - 1)
    for _ in range(10):
        (high0, low0), (high1, low1) = (
            np.divmod(c * np.uint64(factor), low + np.uint64(1))
            for c, factor in ((c0, 0xD2511F53), (c2, 0xCD9E8D57))
        )
        c0, c1, c2, c3 = high1 ^ c1 ^ np.uint64(k0), low1, high0 ^ c3 ^ np.uint64(k1), low0
        k0, k1 = (k0 + 0x9E3779B9) % 2**32, (k1 + 0xBB67AE85) % 2**32
    return np.array([c0, c1, c2, c3]).astype(np.uint32)


def single_twin(words):
    """The four normals of these words, by Box and Muller's formula in double precision."""
    radii, angles = words.view(np.int32).astype(float).reshape(2, 2, -1)
    r = np.sign(radii + 0.5) * np.sqrt(-2 * np.log(abs(radii + 0.5) / 2**31))
    both = [r * np.cos(angles * np.pi / 2**32), r * np.sin(angles * np.pi / 2**32)]
    return np.transpose(both, (2, 1, 0)).ravel()


def test_single_noise_is_its_formula_to_single_precision():
    calls, key = np.arange(250_000, dtype=np.uint64), noise_key(5) % 2**64
    counter = [calls, 0 * calls, 0 * calls + np.uint64(1 << 24 | 2 << 4), 0 * calls]
    exact = single_twin(philox(counter, (key % 2**32, key >> 32)))
    found = fp.standard_noise(5, 2, len(exact), 3, noise="single")[1, :, 2]
    radius = np.repeat(np.hypot(exact[::2], exact[1::2]), 2)
    assert (abs(found - exact) < 5e-7 * radius + 1e-7 / radius).all()
    assert abs(np.mean(found**2 - exact**2)) < 1e-7  # The bias of the temperature.


def test_single_noise_at_the_ends_of_its_words():
    at = view_at(1, 4)

    @outlined
    def in_place(address, count):
        for k in range(count):
            row = at(address, 4 * k)
            row[0], row[1], row[2], row[3] = to_singles(row[0], row[1])
        return 0

    to_singles, ends = NORMALS["single"], [0, -1, 1, 2**31 - 1, -(2**31), 2**24 + 1]
    words = np.array([[a, a, b, b] for a in ends for b in ends], np.int32)
    rows = np.hstack([words, 0 * words]).view(float)
    Stage(*assemble(in_place)[:2])(rows.ctypes.data, len(rows))
    np.testing.assert_allclose(rows.ravel(), single_twin(words.T.copy()), atol=3e-5)
    assert 6.66 < rows.max() == -rows.min() < 6.67


def test_single_noise_has_its_tails_to_five_sigma():
    """The run itself counts 4e8 draws: at h = 1, Euler's X is √2 times the last step's noise."""
    V, levels = fp.Potential.from_energy("x^2/2"), np.array([4, 4.5, 5])
    tails = [f"{side}x > {level * 2**0.5}" for side in ("", "-") for level in levels]
    run = {"x0": 0, "h": 1, "method": "euler", "steps": 4e8 / 64, "trajectories": 64}
    found = fp.time_average(V, tails, **run, noise="single", seed=0).mean * 4e8
    expected = np.tile(4e8 * stats.norm.sf(levels), 2)
    assert (abs(found - expected) < 4 * np.sqrt(expected)).all()


@pytest.mark.parametrize("k", range(1, 7))
def test_moments(xi, k):
    mean, variance = stats.norm.moment(k), stats.norm.moment(2 * k) - stats.norm.moment(k) ** 2
    assert abs(np.mean(math.prod([xi] * k)) - mean) < 4 * np.sqrt(variance / xi.size)


@pytest.mark.parametrize("level", [1, 2, 3, 4, 4.5])
def test_tails(xi, level):
    expected = xi.size * stats.norm.sf(level)
    for tail in (xi > level, xi < -level):
        assert abs(tail.sum() - expected) < 4 * np.sqrt(expected)


def test_distribution(xi):
    assert stats.kstest(xi[:4].ravel(), "norm").pvalue > 1e-4


def test_independence(xi, noise):
    neighbours = [np.roll(xi, lag, axis) for axis in range(3) for lag in (1, 2, 3)]
    others = [fp.standard_noise(k, *xi.shape, stream=1 - k, noise=noise) for k in (0, 1)]
    squares = (xi**2 - 1) / 2**0.5
    for other in neighbours + others:
        for u, v in ((xi, other), (squares, (other**2 - 1) / 2**0.5)):
            mean = np.einsum("ijk,ijk", u, v) / xi.size
            assert abs(mean) < 4 * np.sqrt(2 / xi.size)  # A pair may be counted twice.


@pytest.mark.parametrize("seeds", [(1, 2), (42, 42 + 2**32), (0, 2**200)])
def test_seeds_share_no_trajectory(seeds):
    values = np.concatenate([fp.standard_noise(seed, 50, 20, 2).ravel() for seed in seeds])
    assert len(np.unique(values)) == len(values)


def test_a_seed_sequence_is_its_integer():
    np.testing.assert_array_equal(
        fp.standard_noise(np.random.SeedSequence(7), 2, 5, 1), fp.standard_noise(7, 2, 5, 1)
    )


@pytest.mark.parametrize("start", [2**32, 2**33, 2**34, 2**50])
def test_noise_does_not_repeat_in_a_very_long_run(start, noise):
    options = {"steps": start + 10, "sigma": 1, "seed": 3, "method": "euler", "noise": noise}
    settings = check_keywords(FLAT, 0.0, 1.0, 1, options)
    run = Run([settings], PathSink(1, 10, 1, raw=True))
    end, _ = advance(run.plan, State(start, run.state.rows), start + 10, 1, run.timing, np.inf)
    late = normals(noise_key(3), (1, 10, 1), 0, noise, start // PERIODS[noise])
    assert end.rows[0, run.plan.columns["x"]] == pytest.approx(late.sum())
    assert not np.isin(late, fp.standard_noise(3, 1, 10, 1, noise=noise)).any()
