import functools
import math
import pickle
import types

import numpy as np
import pytest
from numba import njit

import fastpost as fp
from tests.common import OU, square, unwarned

pytestmark = unwarned
RUN = {"x0": [1.0, -0.5], "h": 0.05, "steps": 30, "seed": 0, "trajectories": 3}
A = np.array([[2.0, 0.5], [0.5, 1.0]])


@njit
def cube(t):
    return t**3


@njit("void(float64[:], float64, float64[:])")
def filling(x, k, out):
    for i in range(x.shape[0]):
        out[i] += cube(x[i]) - k * x[i]


def returning(x, k):
    return x[0] ** 3 - k * x[0], x[-1] ** 3 - k * x[-1]


def numpy_style(x, k):
    return x**3 - k * x


def in_place(x, k, result):
    result[:] = x * x * x
    result -= k * x


def choosing(x, k, out, power=3):
    for i in range(2):
        out[i] = fp.where(x[i] > 0, x[i] ** power, -(abs(x[i]) ** power)) - k * x[i]


def branching(x, k, out):
    for i in range(2):
        if x[i] > 0:
            out[i] = x[i] ** 3 - k * x[i]
        else:
            out[i] = -((-x[i]) ** 3) - k * x[i]


def sorting(x, k):
    return x**3 - k * x + 0 * np.argsort(x)


def counting(x, k, n, order, out):
    for i in range(n):
        out[order[i]] = x[order[i]] ** 3 - k**-1 * x[order[i]]


@pytest.mark.parametrize(
    ("gradient", "vectorized"),
    [(f, True) for f in (filling, returning, numpy_style, in_place, choosing, counting)]
    + [(branching, False), (sorting, False)],
)
def test_every_style_gives_the_same_path(gradient, vectorized):
    V = fp.Potential(gradient, dim=2, params={"k": 1, "n": 2, "order": [1, 0], "unused": A})
    x = np.array(RUN["x0"]) * np.ones((3, 1))
    for xi in fp.standard_noise(0, 3, 30, 2).transpose(1, 0, 2):
        x = x - 0.05 * (x**3 - x) + math.sqrt(0.1) * xi
    np.testing.assert_allclose(fp.sample(V, method="euler", **RUN).final, x, atol=1e-12)
    assert V.vectorized == vectorized


def test_repr_names_the_line_that_prevents_lanes():
    assert "`if x[i] > 0:`" in repr(fp.Potential(branching, dim=2, params={"k": 1}))


def test_a_hessian_that_runs_lane_by_lane():
    def hessian(x, k):
        return np.diag(3 * x**2 - k + 0 * np.argsort(x))

    given, derived = (fp.Potential(numpy_style, H, dim=2, params={"k": 1}) for H in (hessian, None))
    paths = [fp.sample(V, method="post-jacobian", **RUN).x for V in (given, derived)]
    np.testing.assert_allclose(*paths, atol=1e-11)
    assert derived.vectorized and not given.vectorized


def test_evaluation_at_a_point_and_at_stacks():
    V = fp.Potential(lambda x, A: A @ x, energy=lambda x, A: x @ A @ x / 2, dim=2, params={"A": A})
    for shape in ((), (3,), (40, 50), (0,)):
        x = np.random.default_rng(0).normal(size=(*shape, 2))
        np.testing.assert_allclose(V.gradient(x), x @ A, atol=1e-14)
        np.testing.assert_allclose(V.hessian(x), np.broadcast_to(A, (*shape, 2, 2)))
        np.testing.assert_allclose(V.energy(x), np.sum(x @ A * x, axis=-1) / 2)
    assert OU.energy(2) == 2.0 and OU.energy([1, 2]).shape == (2,)


def test_a_potential_never_changes():
    table, given = np.array([2.0]), np.array([3.0])
    V = fp.Potential(lambda x, b: table[0] * b[0] * x, dim=1, params={"b": given})
    table[0] = given[0] = 0
    assert V.with_params(b=[4]).gradient(1) == 8 and V.gradient(1) == 6
    assert pickle.loads(pickle.dumps(V)).gradient(1) == 6
    with pytest.raises(TypeError):
        V.params["b"] = 1
    with pytest.raises(ValueError, match="read-only"):
        V.params["b"][0] = 1
    with pytest.raises(AttributeError):
        V.dim = 2


def test_observables_of_every_form():
    def pair(x, k):
        return x[0], k * x[0] ** 2

    run = {"x0": 1, "h": 0.1, "steps": 50, "seed": 1}
    x = fp.sample(OU, **run).x.ravel()
    listed = [pair, "x > 0", lambda x, p=3: x[0] ** p, lambda x: 1 if x[0] < 0 else 0, lambda x: x]
    expected = np.mean([x, x**2, x > 0, x**3, x < 0, x], axis=1)
    np.testing.assert_allclose(fp.time_average(OU, listed, **run).mean, expected, atol=1e-14)
    assert isinstance(fp.time_average(OU, square, **run).mean, float)


def past_the_end(x, out):
    out[2] = x[0]


def wrong_length(x):
    return x[0], x[1], x[0]


def changes_x(x, out):
    x[0] = 0.0


def raises(x):
    raise RuntimeError("no")


def raises_later(x):
    if x[0] < 0.9:
        raise RuntimeError("no")
    return x


def overruns_later(x, out):
    out[0 if x[0] >= 0.9 else 7] = x[0]


def shrinks_later(x):
    return x[: 2 if x[0] >= 0.9 else 1] * 1.0


def rebinds(x, out):
    out = x**3  # noqa: F841


def forgets_its_parameter(x, stiffness):
    return stiffness * x


def returns_nothing(x):
    pass


@pytest.mark.parametrize(
    "gradient",
    [
        past_the_end, wrong_length, changes_x, raises, raises_later, overruns_later,
        shrinks_later, rebinds, forgets_its_parameter, returns_nothing,
    ],
)  # fmt: skip
def test_a_faulty_gradient_is_named(gradient):
    with pytest.raises(ValueError, match=gradient.__name__):
        fp.sample(fp.Potential(gradient, dim=2), **RUN)


def test_a_hessian_outside_its_band():
    def hessian(x, out):
        out[0, 3] = 1.0

    V = fp.Potential(lambda x: x, hessian, dim=4, bandwidth=1)
    with pytest.raises(ValueError, match="outside bandwidth=1"):
        fp.sample(V, x0=np.ones(4), h=0.1, steps=1, method="trapezoid")


def test_what_numba_cannot_compile_gets_one_short_message():
    def gradient(x):
        scale = float(str(x[0]).format())
        return scale * x

    with pytest.raises(TypeError, match=r"`scale = float\(str") as caught:
        fp.sample(fp.Potential(gradient, dim=2), **RUN)
    assert len(str(caught.value)) < 300 and "numba" in type(caught.value.__cause__).__module__


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fp.Potential(returning, dim=0), "dim=0"),
        (lambda: fp.Potential(returning, dim=2**20 + 1), "1,048,576"),
        (lambda: fp.Potential("x", dim=1), "not a Python or @njit function"),
        (lambda: fp.Potential(filling, dim=2, params={"kk": 1}), "Did you mean 'kk'"),
        (lambda: fp.Potential(returning, dim=2, params={"k": "one"}), "real number"),
        (lambda: fp.Potential(returning, dim=2, params={"k": math.nan}), "NaN"),
        (lambda: OU.with_params(kk=1), "Did you mean 'k'"),
        (lambda: OU.with_params(k=[1, 2]), "give a number"),
        (
            lambda: fp.Potential(
                counting, dim=2, params={"k": 1, "n": 2, "order": [0, 1]}
            ).with_params(n=1.5),
            "whole",
        ),
        (lambda: fp.Potential(numpy_style, dim=2, params={"k": 1}).energy([1, 2]), "no energy"),
        (lambda: fp.Theta(1.5), "theta=1.5"),
        (lambda: fp.Theta(0, jacobian=True), "implicit"),
        (lambda: fp.Theta.order_two(0.25, 0.5), "no method of order two"),
        (lambda: fp.PSKRock(0), "stages=0"),
        (lambda: fp.LinearCorrected("psk-rock", 2), "θ family"),
    ],
)
def test_bad_definitions(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_an_object_that_changes_between_potentials():
    settings = types.SimpleNamespace(k=1.0)

    def gradient(x):
        return settings.k * x

    first = fp.Potential(gradient, dim=1)
    settings.k = 5.0
    potentials = first, fp.Potential(gradient, dim=1)
    finals = [fp.sample(V, x0=1, h=0.1, steps=1, kT=0).final[0, 0] for V in potentials]
    assert finals == pytest.approx([0.9, 0.5])


class Model:
    k = 1.0

    def __call__(self, x, out):
        out[:] = x**3 - self.k * x

    def gradient(self, x, k, /, scale=1.0):
        return scale * (x**3 - k * x)


@pytest.mark.parametrize("gradient", [Model(), Model().gradient, functools.partial(filling, k=1.0)])
def test_methods_and_partials(gradient):
    paths = [
        fp.sample(fp.Potential(g, dim=2, params={"k": 1}), **RUN).x for g in (gradient, returning)
    ]
    np.testing.assert_allclose(*paths, atol=1e-12)
