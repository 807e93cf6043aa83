"""Random programs on arrays, whose axes are short, long, or so long as to be summed in strands."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from tests.common import ROUNDS, assert_like_numpy, assert_same_in_one_lane

LENGTHS = (1, 2, 3, 5, 33, 33, 40, 270)


def _axis(a, rng):
    return int(rng.integers(a.ndim))


def _length(rng, others=1):
    return int(rng.choice([n for n in LENGTHS if n * others < 12_000]))


def _fitted(b, shape):
    """Some of b's entries, in a shape that broadcasts to this one."""
    if b.ndim == 1 and len(b) in shape:
        return b.reshape([-1 if k == shape.index(len(b)) else 1 for k in range(len(shape))])
    return b if b.shape == shape else b.T if b.shape == shape[::-1] else np.resize(b, shape[-1:])


def _assigned(a, b, rng):
    out = a.copy()
    part = [slice(None, None, 2), rng.random(len(a)) < 0.5, int(rng.integers(len(a)))]
    out[part[rng.integers(3)]] *= b.ravel()[0]
    return out


def _outer(a, b, rng):
    return np.cos(a[..., None] - b.ravel()[:40]) if a.ndim < 3 and a.size < 300 else a


def _matrix_product(a, b, rng):
    n = a.shape[-1]
    if b.ndim == 2 and n in b.shape and a.size * b.size < 12_000 * n * n:
        return a @ (b if len(b) == n else b.T) / n
    return a @ rng.normal(size=(n, _length(rng, a.size // n))) / n**0.5


STEPS = [
    lambda a, b, rng: np.tanh(a) + _fitted(b, a.shape),
    lambda a, b, rng: np.sin(a) * _fitted(b, a.shape),
    lambda a, b, rng: a / (1 + _fitted(b, a.shape) ** 2),
    lambda a, b, rng: np.logaddexp(a, rng.normal(size=a.shape[-1])),
    lambda a, b, rng: np.where(rng.random(a.shape) < 0.5, np.log1p(a * a), -a),
    lambda a, b, rng: np.atleast_1d(np.mean(a, axis=_axis(a, rng))),
    lambda a, b, rng: a - special.logsumexp(a, axis=_axis(a, rng), keepdims=True) / 5,
    lambda a, b, rng: special.softmax(a, axis=_axis(a, rng)),
    lambda a, b, rng: np.cumsum(a, axis=(k := _axis(a, rng))) / a.shape[k],
    lambda a, b, rng: a.transpose(rng.permutation(a.ndim)),
    lambda a, b, rng: np.roll(a, 2, _axis(a, rng)) - a / 2,
    lambda a, b, rng: a[::-1] * a[..., :1],
    lambda a, b, rng: a[rng.integers(len(a), size=_length(rng, a.size // len(a)))],
    lambda a, b, rng: a.reshape(a.shape[::-1]),
    lambda a, b, rng: np.concatenate([a, np.cos(a)], axis=_axis(a, rng)) if a.size < 3000 else a,
    lambda a, b, rng: np.stack([a, a**2], axis=_axis(a, rng)) if a.size < 3000 else a,
    _assigned, _outer, _outer, _matrix_product, _matrix_product,
]  # fmt: skip


@given(
    st.sampled_from([2, 5, 33, 40]),
    st.lists(st.integers(0, len(STEPS) - 1), min_size=2, max_size=7),
    st.integers(0, 2**16),
)
@settings(max_examples=ROUNDS // 20)
def test_values_and_derivatives(dim, steps, seed):
    def energy(x, y):
        rng, values = np.random.default_rng(seed), [y * x[0], x]
        for step in steps:
            values.append(STEPS[step](values[-1], values[rng.integers(len(values))], rng))
        return np.mean(values[-1] * rng.normal(size=values[-1].shape)) + np.mean(values[-2] ** 2)

    rng = np.random.default_rng(seed)
    x = rng.normal(size=dim)
    V = assert_like_numpy(energy, x, {"y": rng.normal(size=33)}, step=1e-5)
    assert_same_in_one_lane(V, x, "gradient")
