import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import jv

import fastpost as fp
from fastpost.compiler.simd import cache
from fastpost.model.potential import hessian_layout
from tests.common import ROUNDS, assert_derivatives, assert_within, unwarned

from_energy = fp.Potential.from_energy


@pytest.mark.parametrize(
    "text",
    [
        "-x^2/2 + x^4/4",
        "-x**2/2+x**4/4",
        " - x ^ 2 / 2\n + x^4 / 4 ",
        "−x^2/2 + x^4/4",
        "1/2*(-x1^2) + x[0]^2^2/4",
    ],
)
def test_spellings_of_one_potential(text):
    V = from_energy(text)
    assert (V.dim, V.energy(3), V.gradient(3), V.hessian(3)) == (1, 15.75, 24, 26)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2^-x", 0.25),
        ("2^x^3", 256),
        ("x/4/2", 0.25),
        ("x-1-1", 0),
        ("--x", 2),
        ("1e-1*x + .5", 0.7),
        ("1 < x < 3", 1),
        ("where(x >= 3, 1, -1)", -1),
        ("max(x, pi)", math.pi),
    ],
)
def test_precedence(text, value):
    assert from_energy(text).energy(2) == pytest.approx(value)


def test_dim_is_the_highest_coordinate():
    assert [from_energy(e).dim for e in ("z^2", "x7", "x[7]", lambda x: x[0] * x[4])] == [
        3,
        7,
        8,
        5,
    ]


@pytest.mark.parametrize("name", ["gamma", "beta", "E", "I", "lambda", "pi", "exp", "x0", "z", "ε"])
def test_parameters_are_nothing_else(name):
    assert from_energy(f"{name}*x^2", params={name: 3}).energy(2) == 12


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("2x", 2),
        ("x + q", 5),
        ("x*(x + 1", 3),
        ("x +", 4),
        ("x)", 2),
        ("x.real", 2),
        ("", 1),
        ("x²^2", 3),
        ('__import__("os")', 1),
        ("x+9^9^9^9", 6),
        ("x + 1/0", 6),
        ("sin(x, x)", 1),
        ("x[-1]", 3),
        ("(" * 10000 + "x" + ")" * 10000, 101),
        ("-" * 10000 + "x", 101),
        ("x^" * 10000 + "x", 201),
    ],
    ids=lambda value: str(value)[:12],
)
def test_errors_point_at_the_place(text, column):
    with pytest.raises(ValueError, match=f"at column {column}:") as caught:
        from_energy(text)
    assert len(str(caught.value)) < 600


@pytest.mark.parametrize("text", ["x+" * 60_000 + "x", "x999999999"], ids=["long", "wide"])
def test_limits_of_size(text):
    with pytest.raises(ValueError, match="over"):
        from_energy(text)


FORMULAS = st.recursive(
    st.sampled_from(["x", "y", "z", "k", "0.7", "2"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner)
        | st.builds(
            "{}({})".format, st.sampled_from(["sin", "cos", "tanh", "atan", "erf", "-"]), inner
        )
        | st.builds(
            str.format,
            st.sampled_from(
                ["exp(sin({}))", "log(1 + ({})^2)", "1/(2 + cos({}))", "(1 + ({})^2)^0.3"]
            ),
            inner,
        )
    ),
    max_leaves=8,
)


@given(FORMULAS)
@settings(max_examples=ROUNDS // 6)
def test_random_formulas(text):
    V, x = from_energy(text, dim=3, params={"k": 1.3}), np.array([0.4, -0.8, 1.1])
    names = {**vars(math), **dict(zip("xyz", x, strict=True)), "k": 1.3}
    assert V.energy(x) == pytest.approx(eval(text.replace("^", "**"), names), abs=1e-12)
    assert_derivatives(V, x)


def ordinary(x, A, b, n):
    y = np.zeros(3)
    y[0] = math.sin(x[0])
    y += b
    total = x @ A @ x / 2 + np.sum(np.cos(x) ** 2) + np.linalg.norm(x - y) + max(x[0], 0) ** 2
    total += sum(x[i] ** 4 for i in range(n)) + np.mean(np.diff(x) ** 2) + np.tanh(A @ x).sum()
    total += np.sum(np.where(x > 0, x, 0) ** 3) + np.logaddexp(0, x).sum() + np.prod(np.roll(x, 1))
    return (
        total + fp.where(x[1] > 0, np.sqrt(x[1]), 1 / (1 + x[1] ** 2)) + np.array([x[2], 1]) @ x[:2]
    )


def test_an_ordinary_function():
    params = {"A": np.arange(9.0).reshape(3, 3) / 9, "b": np.ones(3), "n": 2}
    V, x = from_energy(ordinary, dim=3, params=params), np.array([0.3, -0.7, 1.2])
    with np.errstate(invalid="ignore"):
        for changes in ({}, {"n": 3}, {"b": [1, 2, 3]}):
            assert V.with_params(**changes).energy(x) == pytest.approx(
                ordinary(x, **params | changes)
            )
    assert_derivatives(V, x)  # The branch that is not taken is NaN here.
    points = np.random.default_rng(0).normal(size=(1000, 3))
    np.testing.assert_allclose(V.hessian(points)[:5], V.hessian(points[:5]), rtol=1e-10)
    assert V.vectorized


def test_array_parameters_change_without_compiling():
    V = from_energy(lambda x, A: x @ A @ x / 2, dim=2, params={"A": np.eye(2)})
    run = {
        "x0": [0, 0],
        "h": 0.5,
        "steps": 1e4,
        "trajectories": 64,
        "seed": 0,
        "method": "trapezoid",
    }
    fp.time_average(V, "x*y", **run)
    before = cache.compilations
    assert_within(fp.time_average(V.with_params(A=[[2, 1], [1, 2]]), "x*y", **run), -1 / 3)
    assert cache.compilations == before


def with_an_if(x):
    if x[0] > 0:
        return x[0] ** 2
    return 0.0


def with_scipy(x):
    return jv(2, x[0])


@pytest.mark.parametrize(("energy", "line"), [(with_an_if, "if x"), (with_scipy, "return jv")])
def test_what_cannot_be_differentiated(energy, line):
    with pytest.raises(ValueError, match=f"(?s)line \\d+: `{line}.*write the gradient yourself"):
        from_energy(energy, dim=1)


@unwarned
def test_a_derived_hessian_finds_its_band():
    V = from_energy(lambda x: np.sum(np.diff(x) ** 2) + np.sum(x**4), dim=100)
    x0 = np.linspace(0, 1, 100)
    x = fp.sample(V, x0=x0, h=1, steps=1, kT=0, method="implicit-euler").final[0]
    np.testing.assert_allclose(x + V.gradient(x), x0, atol=1e-12)
    assert hessian_layout(V).band == 1


@pytest.mark.parametrize(
    "energy",
    [lambda x: min(x[0], x[0] - 9, key=abs) ** 2, lambda x: x[0] ** (2 + isinstance(x[0], float))],
)
def test_code_that_means_something_else_when_traced(energy):
    with pytest.raises(ValueError, match="cannot differentiate"):
        from_energy(energy, dim=1)


def test_a_jump_is_warned_of_and_a_kink_is_not():
    run = {"x0": 1, "h": 0.01, "steps": 1}
    assert fp.sample(from_energy("x^2 + where(x < 0, -3*x, 0)"), **run).rejected == 0
    with pytest.raises(fp.AccuracyWarning, match="jumps by 2 at"):
        fp.sample(from_energy("x^2/2 + 2*(x > 0)"), **run)


def test_a_gaussian_by_its_covariance():
    def energy(x, S):
        return x @ np.linalg.solve(S, x) + x @ np.linalg.inv(S)[0] + np.log(np.linalg.det(S))

    S, x = np.array([[2.0, 0.3, 0], [0.1, 1, 0.2], [0, 0.4, 3]]), np.array([1.0, -2, 0.5])
    V = from_energy(energy, dim=3, params={"S": S})
    assert V.energy(x) == pytest.approx(energy(x, S))
    assert_derivatives(V, x)


@pytest.mark.parametrize(
    ("text", "params", "value"),
    [
        ("x²/2", {}, 4.5),
        ("e^x", {}, math.exp(3)),
        ("e^-x² + 2*e", {}, math.exp(-9) + 2 * math.e),
        ("2×x + 2·x − x÷3", {}, 11),
        ("-x⁻¹ + (x - 1)¹⁰ + √(x₁ + 1)", {}, 1026 - 1 / 3),
        ("x*(2 ≤ x)", {}, 3),
        ("e^x", {"e": 2}, 8),
        ("x²/σ² + k²", {"σ²": 4, "k": 2}, 6.25),
    ],
)
def test_formulas_as_people_type_them(text, params, value):
    assert from_energy(text, params=params).energy(3) == pytest.approx(value, rel=1e-14)
