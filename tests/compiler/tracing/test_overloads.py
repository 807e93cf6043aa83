"""numba functions whose Python bodies cannot be run, as libraries that generate code make them."""

import numba
import numpy as np
import pytest
from numba.extending import intrinsic, overload, register_jitable

import fastpost as fp
from tests.common import python


def test_a_helper_that_only_numba_can_call():
    """Python crashes if it calls one, so this runs in a process of its own."""
    printed = python("""
        import numba, numpy as np, fastpost as fp
        from numba.extending import overload

        cube = numba.njit(no_cpython_wrapper=True)(lambda t: t**3)

        def cubes(x):
            return np.array([cube(t) for t in x])

        overload(cubes)(lambda x: lambda x: x**3)
        gradient = numba.njit(lambda x: cubes(x))
        energy = numba.njit(lambda x: cubes(x).sum())
        print(fp.Potential(gradient, dim=2).gradient([1, 2]))
        print(fp.Potential.from_energy(energy, dim=2).gradient([1, 2]))
    """)
    assert printed.split("\n")[:2] == ["[1. 8.]", "[ 3. 12.]"]


def stub(x, out):
    """Only its overload does anything."""


@overload(stub)
def _doubling(x, out):
    def fill(x, out):
        out[0] = 2 * x[0]

    return fill


@intrinsic
def twice(context, t):
    return t(t), lambda context, builder, signature, values: builder.fadd(values[0], values[0])


@numba.njit
def by_stub(x, out):
    stub(x, out)


@numba.njit
def by_intrinsic(x, out):
    out[0] = twice(x[0])


@pytest.mark.parametrize("gradient", [by_stub, by_intrinsic])
def test_the_compiled_body_is_the_one_that_runs(gradient):
    V = fp.Potential(gradient, dim=1)
    run = fp.sample(V, x0=1, h=0.125, steps=1, kT=0, method="euler")
    assert V.gradient(3) == 6 and run.final == 0.75


def test_an_energy_that_is_only_compiled_is_refused():
    with pytest.raises(ValueError, match="write the gradient yourself"):
        fp.Potential.from_energy(numba.njit(lambda x: twice(x[0])), dim=1)


def test_a_jitable_helper_is_still_traced():
    helper = register_jitable(lambda t: np.cosh(t))
    V = fp.Potential.from_energy(numba.njit(lambda x: helper(x[0])), dim=1)
    assert V.gradient(1) == pytest.approx(np.sinh(1))
