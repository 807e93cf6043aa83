"""Every ufunc and distribution, against NumPy and SciPy, on a grid of awkward arguments.

The tests walk the registries, so a new entry is tried without a line here. Each function is
compiled written out and as a loop, on coordinates alone and on coordinates beside data.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest
from scipy import special, stats

from fastpost.compiler.arrays.distributions import CONTINUOUS, DISCRETE
from fastpost.compiler.arrays.ufuncs import BITWISE, UFUNCS
from tests.compiler.edges import LONG, Case, compiled, in_python, report, wrong_slopes, wrong_values

INF, NAN = math.inf, math.nan
SIZES = [0, 1e-100, 1e-8, 0.1, 0.5, 1, 2, 2.5, 3, 5, 40.5, 250.5, 800, 1e8, 1e15, 1e100, INF]
NUMBERS = [*SIZES, *(-size for size in SIZES[1:]), NAN]
HUGE = [*NUMBERS, 1e-200, -1e-200, 1e200, -1e200]
FEW = [0, 0.1, 1, -1, 2.5, -3, INF, -INF, NAN]


STAIRS = "ceil floor rint trunc round floor_divide fmod remainder copysign sinc"


class Subject(NamedTuple):
    name: str
    function: Callable
    grid: np.ndarray  # A row of arguments for each trial.


def grid_of(*axes):
    return np.array(list(itertools.product(*axes)), dtype=float)


def ufunc_named(name):
    own = {"clip": np.clip, "where": np.where, "i0": special.i0}
    return own.get(name) or getattr(np, name, None) or getattr(special, name)


def ufuncs():
    for name in sorted(UFUNCS.keys() - set(BITWISE)):
        count = getattr(function := ufunc_named(name), "nin", 3)
        yield Subject(name, function, grid_of(*[(HUGE, NUMBERS, FEW)[count - 1]] * count))
    yield Subject("comb", special.comb, grid_of(NUMBERS, NUMBERS))
    for function in (special.factorial, np.sinc, np.nan_to_num, np.round):
        yield Subject(function.__name__, function, grid_of(NUMBERS))


PLACES = [0, 1e-8, 0.25, 0.5, 1, 2, 2.5, 7, 8, 40, 800, 1e8, INF]
SHAPES = [-1, 0, 0.25, 1, 2, 7, 30]


def method_of(name, method):
    family = getattr(stats, name)
    return lambda *arguments: getattr(family, method)(*arguments)


def distributions():
    places = [*PLACES, *(-place for place in PLACES[1:]), NAN]
    for name, rules in {**CONTINUOUS, **DISCRETE}.items():
        count = getattr(stats, name).numargs
        shapes = [[*SHAPES, *{"t": [INF], "truncnorm": [-INF, INF]}.get(name, [])]] * count
        grid = grid_of(places, *shapes, [0], *[[1]] * (name in CONTINUOUS))
        if name in CONTINUOUS:
            grid = np.vstack([grid, grid_of([-1, 1, 1.5, 3, 5], *shapes, [1], [2, 0, -1])])
        density = "pdf" if name in CONTINUOUS else "pmf"
        for method in (density, "cdf", "sf")[: 3 if rules.logcdf else 1]:
            for full in (f"log{method}", method):
                yield Subject(f"{name}.{full}", method_of(name, full), grid)


def nonpositive(*arguments):
    return np.any(np.array(arguments) <= 0, axis=0)


def coarse(*arguments):
    """Where finite differences would span many steps of a staircase."""
    size = abs(np.array(arguments))
    return np.any((size > 1000) | ((size > 0) & (size < 0.01)), axis=0)


# Where values are not compared, by name. SciPy has a convention there, or it has
# lost its digits.
NO_VALUE = {
    "beta": lambda a, b: (np.minimum(a, b) <= -1) & coarse(a, b) | (np.maximum(a, b) > 1e7),
    "binom": lambda n, k: np.maximum(abs(n), abs(k)) > 1e7,
    **dict.fromkeys(
        ("truncnorm.logcdf", "truncnorm.logsf"), lambda z, a, *_: (abs(z) == 1e-8) | (abs(a) == 30)
    ),
    **dict.fromkeys(("t.cdf", "t.sf", "t.logcdf", "t.logsf"), lambda z, *_: abs(z) == 1e-8),
    "stdtr": lambda df, z: abs(z) == 1e-8,
    "kve": lambda order, x: (x > 1e9) | (abs(order) > 1e9),
    "fisk.logsf": lambda z, c, loc, scale: ((z - loc) / scale) ** c > 1e5,
    "invgauss.logsf": lambda z, *rest: z == 1e8,
    "genextreme.pdf": lambda z, c, loc, scale: (z - loc) * c == scale,
}
# Where ours may be NaN although NumPy or SciPy has a number: limits and conventions at poles.
MAY_BE_NAN = {
    **dict.fromkeys(("beta", "betaln"), lambda a, b: nonpositive(a, b) | np.isinf(a + b)),
    **dict.fromkeys(("power", "float_power"), lambda a, b: a == -INF),
    "comb": lambda n, k: n == INF,
    **dict.fromkeys(("gammainc", "gammaincc"), lambda a, x: (a == 0) | (a > 1e9)),
    **dict.fromkeys(("betainc", "betaincc"), lambda a, b, x: nonpositive(a, b) | np.isinf(a + b)),
}
NO_SLOPE = {
    **dict.fromkeys(STAIRS.split(), coarse),
    **dict.fromkeys(("power", "float_power"), lambda a, b: (a < 0) & (abs(b) > 1e15)),
    **dict.fromkeys(("betaln", "comb"), lambda a, b: np.maximum(a, b) > 1e7),
    "beta": lambda a, b: (a + b <= 0) & (a + b == np.floor(a + b)),
    "gammaincc": lambda a, x: a == 1e-100,
    "stdtr": lambda df, z: abs(z) == 1e100,
    "clip": lambda a, low, high: low == high,
}


@np.errstate(all="ignore")
def faults(subject, values, slopes, moving):
    """`slopes` has a column for each argument that is `moving`, which is to say a coordinate."""
    name, function, grid = subject

    def excused(table):
        return table[name](*grid.T) if name in table else np.zeros(len(grid), bool)

    expected, reachable = in_python(function, *grid.T), np.isfinite(grid[:, moving]).all(axis=1)
    differs = wrong_values(values, expected)
    wrong = differs & ~excused(NO_VALUE) & ~(np.isnan(values) & (excused(MAY_BE_NAN) | ~reachable))
    if ".log" in name:  # SciPy may take the log of a probability that has underflowed.
        wrong &= ~((expected == -INF) & (values < -36))
    if "." in name:  # Its densities at infinity, or far out, may be ∞ × 0.
        wrong &= ~(
            np.isnan(expected)
            & (values == 0)
            & (abs(grid[:, 0]) >= 1e8)
            & ("pdf" in name or "pmf" in name)
        )
    lines = report(name, wrong, grid, values, expected)
    judged = reachable & ~differs & ~excused(NO_VALUE) & ~excused(NO_SLOPE)
    # Where Python has no value all around, and not by overflow, a trajectory must fail.
    passable = judged & (np.nan_to_num(abs(grid), posinf=0, nan=INF) < 1000).all(axis=1)
    passable &= np.isfinite(grid).all(axis=1) & ~np.isfinite(expected)
    for k, found in zip(moving, slopes.T, strict=True):

        def along(t, k=k):
            moved = grid.copy()
            moved[:, k] += t
            return in_python(function, *moved.T)

        scale = np.where(grid[:, k] == 0, 1, abs(grid[:, k]))
        bad = judged & wrong_slopes(found, along, scale, 1e-15 * ("." in name))
        below, above = along(-1e-6 * scale), along(1e-6 * scale)
        lines += report(f"slope {k} of {name}", bad, grid, found, (above - below) / (2e-6 * scale))
        passable &= np.isfinite(found) & ~np.isfinite(below) & ~np.isfinite(above)
    if len(moving) == grid.shape[1]:
        lines += report(f"the slopes of {name}", passable, grid, slopes, expected)
    return lines


def in_groups(subjects, size):
    subjects = list(subjects)
    return [subjects[start : start + size] for start in range(0, len(subjects), size)]


def on_coordinates(subject, rows):
    """The case in which every argument is `rows` coordinates."""
    function, (size, count) = subject.function, subject.grid.shape
    points = np.resize(subject.grid, (-(-size // rows), rows, count))
    return Case(subject.name, lambda x: function(*x), points.transpose(0, 2, 1))


@pytest.mark.parametrize("rows", [1, LONG], ids=["written out", "looped"])
@pytest.mark.parametrize("family", [ufuncs, distributions])
def test_on_coordinates(family, rows):
    lines = []
    for group in in_groups(family(), 12):
        cases = [on_coordinates(subject, rows) for subject in group]
        results = zip(group, compiled(cases), compiled(cases, np.ones), strict=True)
        for subject, values, slopes in results:
            size, count = subject.grid.shape
            slopes = slopes.reshape(-1, count, rows).transpose(0, 2, 1).reshape(-1, count)
            lines += faults(subject, values.ravel()[:size], slopes[:size], list(range(count)))
    assert not lines, "\n".join(lines)


def beside_data(subject, k):
    """The case in which argument k is coordinates, and the others are data."""
    function, columns = subject.function, list(subject.grid.T.copy())
    return Case(
        subject.name, lambda x: function(*columns[:k], x, *columns[k + 1 :]), columns[k][None]
    )


def sampled(subject, k, rows):
    """Some trials, half of them with a zero or an infinity among the data if there are any."""
    rng, grid = np.random.default_rng(k), subject.grid[np.isfinite(subject.grid[:, k])]
    data = np.delete(grid, k, axis=1)
    weights = 1 + 5 * np.isinf(data).any(axis=1) + 2 * (data[:, 0] == 0)
    chosen = rng.choice(len(grid), min(rows, len(grid)), replace=False, p=weights / weights.sum())
    return subject._replace(grid=grid[chosen])


@pytest.mark.parametrize("rows", [12, 2000], ids=["written out", "looped"])
@pytest.mark.parametrize("family", [ufuncs, distributions])
def test_beside_data(family, rows):
    """Zeros and infinities among the data are folded where they are written out."""
    lines, several = [], [subject for subject in family() if subject.grid.shape[1] > 1]
    trials = [(sampled(s, k, rows), k) for s in several for k in range(s.grid.shape[1])]
    for group in in_groups(trials, 12):
        cases = [beside_data(*trial) for trial in group]
        results = zip(group, compiled(cases), compiled(cases, np.ones), strict=True)
        for (subject, k), values, slopes in results:
            lines += faults(subject, values[0], slopes.T, [k])
    assert not lines, "\n".join(lines)
