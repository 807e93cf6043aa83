"""Potentials and checks that many tests share, so that each kernel is compiled once."""

import gc
import inspect
import os
import subprocess
import sys
import textwrap
import warnings

import numpy as np
import pytest
from scipy import special

import fastpost as fp
from fastpost.compiler.simd.blocks import in_blocks
from fastpost.compiler.tracing.function import Lanes
from fastpost.model.potential import function_of

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", 300))  # Random tests take a share of these.
# For tests whose runs are too short, or whose steps too large, on purpose.
unwarned = pytest.mark.filterwarnings("ignore::fastpost.AccuracyWarning")


def _gradient(x, k, cubic, out):
    out[0] = k * x[0] + cubic * x[0] ** 3


def _hessian(x, k, cubic, out):
    out[0, 0] = k + 3 * cubic * x[0] ** 2


def _energy(x, k, cubic):
    return k * x[0] ** 2 / 2 + cubic * x[0] ** 4 / 4


OU = fp.Potential(_gradient, _hessian, _energy, dim=1, params={"k": 1.0, "cubic": 0.0})
QUARTIC = OU.with_params(k=0, cubic=1)
DOUBLE_WELL = OU.with_params(k=-1, cubic=1)
DEEP_WELL = OU.with_params(k=-48, cubic=48)  # 12 (x² − 1)²
FLAT = OU.with_params(k=0)
# x is the logarithm of a Gamma(4) number, and y is normal with the mean 3x and the sd 5.
SKEWED = fp.Potential.from_energy("exp(x) - 4*x + (y - 3*x)^2/50")
SKEWED_MEAN = special.digamma(4) * np.array([1, 3])
SKEWED_SD = np.sqrt(special.polygamma(1, 4) * np.array([1, 9]) + [0, 25])


def square(x):
    return x[0] ** 2


def first(x):
    return x[0]


def coordinates(x):
    return x


def assert_within(result, expected, errors=4.0, reference_error=0.0):
    """Within this many standard errors. At 4, a right result fails once in 16,000 seeds."""
    distance = abs(result.mean - np.asarray(expected)) / np.hypot(result.stderr, reference_error)
    assert np.all(distance < errors), f"{result.mean} is {distance} standard errors from {expected}"


def assert_right(result, exact, reference_error=0.0):
    """`error` holds two standard errors, so this is four."""
    assert result.converged
    assert np.all(abs(result.mean - exact) < result.error + 2 * result.stderr + reference_error)


def python(source, cwd=None, env=None):
    """Run a script in a process of its own, and give what it prints."""
    command = [sys.executable, "-c", textwrap.dedent(source)]
    done = subprocess.run(command, capture_output=True, text=True, cwd=cwd, env=env, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout


def assert_derivatives(V, x, step=1e-5):
    """Against central differences of the energy, and of the gradient."""
    moves = step * np.eye(V.dim)
    for f, derivative in ((V.energy, V.gradient(x)), (V.gradient, V.hessian(x))):
        found = [(f(x + move) - f(x - move)) / (2 * step) for move in moves]
        np.testing.assert_allclose(derivative, found, atol=1e-6 * (1 + abs(derivative).max()))


def assert_like_numpy(energy, x, params=None, step=1e-6):
    """The traced energy has the function's value to 1e-10, and its derivatives are its slopes."""
    V = fp.Potential.from_energy(energy, dim=len(x), params=params)
    names = inspect.signature(energy).parameters
    given = {name: params[name] for name in (() if params is None else params) if name in names}
    with np.errstate(all="ignore"):
        assert V.energy(x) == pytest.approx(energy(x, **given), rel=1e-10, abs=1e-12)
    assert_derivatives(V, x, step)
    return V


def warnings_of(call, *arguments, **keywords):
    """The result, and the texts of its warnings, which must all be ours."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call(*arguments, **keywords)
    assert all(warning.category is fp.AccuracyWarning for warning in caught), caught[0].message
    return result, " ".join(str(warning.message) for warning in caught)


def assert_same_in_one_lane(V, x, *roles):
    for function in (function_of(V, role) for role in roles):
        words = function.recording(V.params).words(V.params)
        run = function.compiled(V.params).on_blocks(function.label, words, Lanes(1))
        alone = in_blocks(run, x[None], function.size, 1)
        np.testing.assert_array_equal(alone, function.values(V.params, x[None]))


def bytes_in_cycles(call):
    """Those of the arrays that a repeated call leaves for the garbage collector to free."""
    call()
    while gc.collect():  # What an earlier test left may free more, through a weak cache.
        pass
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        call()
        gc.collect()
        held = gc.get_referents(*gc.garbage)
        held += gc.get_referents(*(part for part in held if type(part) in (dict, tuple)))
        return sum(part.nbytes for part in held if type(part) is np.ndarray)
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
