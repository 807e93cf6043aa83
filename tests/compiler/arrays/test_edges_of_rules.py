"""Every rule for whole arrays, against NumPy and SciPy, on awkward entries and on booleans.

`CASES` has a use of each rule, and a rule without one fails a test. Each use takes the library's
function and a vector, which is short or long enough to be a loop.
"""

import functools
import importlib
import operator

import numpy as np
import pytest

from fastpost.compiler.arrays.array import RULES
from fastpost.compiler.arrays.multivariate import MULTIVARIATE
from fastpost.compiler.arrays.ufuncs import BITWISE, UFUNCS
from tests.compiler.edges import Case, compiled, in_python, wrong_slopes, wrong_values

SHORT, LONG = 4, 36


def rows(a):
    return a.reshape(-1, 2)


def back(a):
    return a[::-1]


def banded(a):
    """A matrix that is singular if `a` starts and ends with 0."""
    return np.diag(a) + np.diag(a[:-1], 1) / 8 + np.diag(a[:-2] * a[-1], -2) / 16


def definite(a):
    return np.diag(a + 5.3) + np.outer(a, a) / len(a)


def ramp(a):
    return np.linspace(-1, 1, len(a))


def changed(change):
    """For a function that writes into its first argument."""

    def use(f, a):
        change(f, b := a.copy(), a)
        return b

    return use


def each_of(names, use, home="numpy."):
    return {home + name: use for name in names.split()}


def both_ways(f, a):
    return np.append(f(a), f(rows(a), axis=0))


CASES = {
    **each_of(
        """array copy asarray asanyarray ascontiguousarray atleast_1d atleast_2d atleast_3d real
        ravel flip squeeze zeros_like ones_like shape ndim size isscalar diag diff gradient i0 sinc
        round around nan_to_num""",
        lambda f, a: f(a),
    ),
    **each_of(
        """sum nansum prod mean average max amax min amin ptp any all count_nonzero cumsum cumprod
        trapezoid trapz linalg.norm""",
        both_ways,
    ),
    **each_of("var std", lambda f, a: np.append(f(a), f(rows(a), 0, None, None, 1))),
    **each_of(
        "transpose matrix_transpose fliplr flipud rot90 diagonal trace tril triu",
        lambda f, a: f(rows(a)),
    ),
    **each_of("dot inner vdot outer append", lambda f, a: f(a, back(a))),
    **each_of(
        "concatenate stack hstack vstack column_stack linalg.multi_dot",
        lambda f, a: f([a, back(a)]),
    ),
    **each_of("roll tile repeat delete expand_dims pad", lambda f, a: f(a, 1)),
    **each_of("split array_split", lambda f, a: f(a, 2)[1]),
    **each_of("swapaxes moveaxis", lambda f, a: f(rows(a), 0, 1)),
    **each_of("reshape resize", lambda f, a: f(a, (2, len(a) // 2))),
    **each_of("zeros ones", lambda f, a: f(len(a), a.dtype) + a),
    **each_of("cross linalg.cross", lambda f, a: f(a[:3], a[-3:])),
    **each_of("putmask place", changed(lambda f, b, a: f(b, ramp(a) > 0, back(a)))),
    **each_of("add.at subtract.at", changed(lambda f, b, a: f(b, [0, 0, 2], a[-3:])), ""),
    "numpy.empty": lambda f, a: f(len(a)).shape[0] * a,
    "numpy.empty_like": lambda f, a: f(a).shape[0] * a,
    "numpy.full": lambda f, a: f(len(a), a[0]) + f(len(a), a[1], bool),
    "numpy.full_like": lambda f, a: f(a, a[1]),
    "numpy.broadcast_to": lambda f, a: f(a, (2, len(a))),
    "numpy.broadcast_arrays": lambda f, a: f(a, a[0])[1],
    "numpy.convolve": lambda f, a: f(a, a[:3] > 0),
    "numpy.take": lambda f, a: f(a, [2, 0, 0]),
    "numpy.take_along_axis": lambda f, a: f(a, np.argsort(-ramp(a)), 0),
    "numpy.insert": lambda f, a: f(a, 1, a[-1]),
    "numpy.copyto": changed(lambda f, b, a: f(b, back(a))),
    "numpy.put": changed(lambda f, b, a: f(b, [0, 2], a[-2:])),
    "numpy.fill_diagonal": changed(lambda f, b, a: f(rows(b), a[-1])),
    "numpy.bincount": lambda f, a: f(np.arange(len(a)) % 3, a),
    "numpy.where": lambda f, a: f(ramp(a) > 0, a, back(a)),
    "numpy.select": lambda f, a: f([ramp(a) > 0.5, ramp(a) > 0], [a, back(a)], a[1]),
    "numpy.clip": lambda f, a: f(a, a[1], None),
    "numpy.einsum": lambda f, a: f("ij,i->j", rows(a), a[::2]),
    "numpy.tensordot": lambda f, a: f(rows(a), rows(back(a)), (0, 0)),
    "numpy.interp": lambda f, a: f(a, [-1, 0.25, 2.5], [1, 3, 2]) + f(0.3, ramp(a), a),
    "numpy.polyval": lambda f, a: f([2, -1, 3], a),
    "numpy.polynomial.polyval": lambda f, a: f(a, [2, -1, 3]),
    "numpy.linalg.matrix_power": lambda f, a: f(rows(a[:4]), 3),
    **each_of("matmul vecdot", lambda f, a: f(rows(a), a[:2]), ""),
    **each_of("linalg.det", lambda f, a: f(banded(a))),
    "numpy.linalg.slogdet": lambda f, a: f(banded(a))[1],
    **each_of("linalg.inv linalg.cholesky", lambda f, a: f(definite(a))[-1]),
    "numpy.linalg.solve": lambda f, a: f(definite(a), back(a)),
    "scipy.linalg.det": lambda f, a: f(banded(a[:4])),
    "scipy.linalg.norm": lambda f, a: [f(a, order) for order in (None, 0, 1, 3, np.inf)],
    **each_of("inv cholesky", lambda f, a: f(definite(a[:6])), "scipy.linalg."),
    "scipy.linalg.cho_factor": lambda f, a: np.triu(f(definite(a[:6]))[0]),
    "scipy.linalg.cho_solve": lambda f, a: f((definite(a), False), a),
    "scipy.linalg.solve_triangular": lambda f, a: f(definite(a), a, lower=True),
    "scipy.linalg.solve": lambda f, a: f(definite(a[:6]) + np.tril(a[:6]), a[:6], assume_a="sym"),
    "scipy.integrate.trapezoid": lambda f, a: f(a, back(a)),
    "scipy.interpolate.CubicSpline": lambda f, a: f(ramp(a), a)(0.3) + f([0, 1, 2], [1, 0, 2])(a),
    "scipy.spatial.pdist": lambda f, a: f(rows(a)),
    "scipy.spatial.cdist": lambda f, a: f(rows(a), rows(a[:4]) * 2),
    "scipy.spatial.squareform": lambda f, a: f(a[: 3 if len(a) == SHORT else LONG]),
    **each_of("softmax log_softmax", lambda f, a: f(a), "scipy.special."),
    **each_of("sinc softplus factorial", lambda f, a: f(a), "scipy.special."),
    "scipy.special.logsumexp": lambda f, a: np.r_[f(a), f(rows(a), 1), f(back(a), b=a * a)],
    "scipy.special.comb": lambda f, a: f(a + 250.5, 3) + f(a + 1.5, 2, repetition=True),
    "scipy.special.polygamma": lambda f, a: f(1, a + 0.25),
    **each_of(
        """add.reduce multiply.reduce maximum.reduce minimum.reduce fmax.reduce fmin.reduce
        logaddexp.reduce logical_or.reduce logical_and.reduce""",
        both_ways,
        "",
    ),
    **each_of("T real flat", lambda f, a: rows(a).T.real.flat[:], "ndarray."),
    **each_of("view conj flatten transpose", lambda f, a: f(rows(a))(), "ndarray."),
    "ndarray.mT": lambda f, a: f(rows(a)),
    "ndarray.dtype": lambda f, a: np.ones(len(a), f(a)) + a,
    "ndarray.astype": lambda f, a: f(a)(bool),
    "ndarray.reshape": lambda f, a: f(a)(2, -1),
    "ndarray.compress": lambda f, a: f(a)([False, True, True]),
    "ndarray.fill": changed(lambda f, b, a: f(b)(a[1])),
    "ndarray.item": lambda f, a: f(a)(1) * 1.0,
    "ndarray.tolist": lambda f, a: f(a)()[1] * 1.0,
    "math.log": lambda f, a: f(a[0], 3),
    "math.hypot": lambda f, a: f(*a[:3]),
    "math.dist": lambda f, a: f(a[:2], a[-2:]),
    **each_of("fsum prod", lambda f, a: f(a[:4]), "math."),
    "builtins.max": lambda f, a: f(np.sqrt(1.0 * a[0]), 1.0 * a[1], np.sqrt(1.0 * a[2])),
    "builtins.min": lambda f, a: f(a[0], a[1]),
    "builtins.sum": lambda f, a: f(a),
    **each_of("bitwise_and bitwise_or bitwise_xor", lambda f, a: f(a > 0, back(a) > 0), ""),
    "invert": lambda f, a: f(a > 0),
    "scipy.stats.multivariate_normal": lambda f, a: f.logpdf(rows(a), a[:2] / 2, definite(a[-2:])),
    "scipy.stats.multivariate_t": lambda f, a: f.logpdf(rows(a), a[:2] / 2, [[2, 1], [1, 2]], 3.5),
    "numpy.sort": lambda f, a: f(a),
    "numpy.median": lambda f, a: f(a + np.arange(len(a)) / 99),
    "scipy.linalg.expm": lambda f, a: f(np.arctan(1.0 * a[:4]).reshape(2, 2)),
    "scipy.signal.lfilter": lambda f, a: f([1, 0.5], [2, -1], np.arctan(1.0 * a)),
    "scipy.special.multigammaln": lambda f, a: f(np.arctan(1.0 * a) + 3, 3),
    **each_of(
        "wishart invwishart",
        lambda f, a: f.logpdf(definite(a[:2]), 3.5, definite(a[-2:])),
        "scipy.stats.",
    ),
    "scipy.stats.dirichlet": lambda f, a: f.logpdf([0.2, 0.3, 0.5], a[:3] + 0.25),
    "scipy.stats.multinomial": lambda f, a: f.logpmf(
        [[0, 2, 3], [0, 5, 0]], 5, [a[0] / 4, 0.3, 0.7 - a[0] / 4]
    ),
}
# These are pandas's, or take no single vector. test_models.py and test_solvers.py try them.
ELSEWHERE = {
    "ndarray.by_pair",
    *(f"ndarray.{name}" for name in ("values", "to_numpy", "abs", "pow", "sort", "__iter__")),
    *(f"{home}.linalg.{name}" for home in ("numpy", "scipy") for name in ("eigh", "eigvalsh")),
    *("scipy.integrate.odeint", "scipy.integrate.solve_ivp"),
}
# Each of these only passes its operands on to a ufunc, which test_edges_of_ufuncs.py tries.
FAMILIES = {
    ".outer": lambda f, a: f(a, a[:2]),
    ".accumulate": lambda f, a: f(a),
}
for _name in ("add", "multiply", "maximum", "logaddexp", "logical_xor"):
    CASES.update({_name + ending: use for ending, use in FAMILIES.items()})
MODULES = {
    "numpy.polynomial": "numpy.polynomial.polynomial",
    "scipy.spatial": "scipy.spatial.distance",
}


def test_every_rule_has_a_case():
    own = {name for name in RULES if not name.endswith(tuple(FAMILIES))}
    spelled = {
        name
        for name in own
        if name.startswith("math.") and RULES[name].__class__ is functools.partial
    }
    wanted = own - spelled | set(BITWISE) | {f"scipy.stats.{name}" for name in MULTIVARIATE}
    assert wanted - ELSEWHERE <= CASES.keys()


def function_named(name):
    """None if this release of its library lacks it."""
    home, _, last = name.rpartition(".")
    if home == "ndarray":
        return operator.attrgetter(last) if hasattr(np.ndarray, last) else None
    if not home or home in UFUNCS:
        return getattr(getattr(np, home) if home else np, last, None)
    return getattr(importlib.import_module(MODULES.get(home, home)), last, None)


def vectors(n):
    """Finite ones, at which slopes are compared too."""
    rng = np.random.default_rng(n)
    usual = rng.uniform(0.2, 1.5, n) * np.resize([1, -1, 1], n)
    ends = np.r_[0, abs(usual[1:-1]), 0]
    patterns = [0], [1], [0, 1, 2, 3], [1, 0, 0, -1], [-2, 1, 1, 0.5]
    first = np.r_[0, abs(usual[1:])]
    return np.array([usual, -usual, ends, first, *(np.resize(p, n) for p in patterns)], float)


def extremes(n):
    """Offsets that are added as data, so that the coordinates stay finite."""
    patterns = [0, -np.inf, 0, 0], [-np.inf] * 4, [0, 0, np.inf, 0], [0, np.nan, 0, 0]
    return [np.resize(p, n) for p in patterns]


def cases_of(n, points, convert):
    for name, use in CASES.items():
        if (function := function_named(name)) is not None:
            yield Case(name, convert(use, function), points)


def python_values(function, x):
    try:
        return in_python(function, x.copy()).ravel()
    except (ValueError, np.linalg.LinAlgError, ZeroDivisionError):
        return None


def weights(size):
    return 1.5 + np.cos(np.arange(size))


def faults(case, values, slopes=None):
    lines, direction = [], np.cos(1.7 * np.arange(case.points.shape[1]) + 1)
    for k, x in enumerate(case.points):
        place = f"{case.name} at {x[:4].tolist()}"
        if (expected := python_values(case.function, x)) is None:
            continue
        floor = 1e-13 * (1 + np.max(abs(expected), initial=0, where=np.isfinite(expected)))
        if expected.shape != values[k].shape or wrong_values(values[k], expected, floor).any():
            lines.append(f"{place}: {values[k][:6]}, not {expected[:6]}")
        elif slopes is not None:

            def along(t, x=x):
                found = python_values(case.function, x + t * direction)
                return np.nan if found is None else found @ weights(len(found))

            with np.errstate(all="ignore"):
                if wrong_slopes(slopes[k] @ direction, along, 1.0, floor):
                    wanted = (along(1e-6) - along(-1e-6)) / 2e-6
                    lines.append(f"the slope of {place}: {slopes[k] @ direction}, not {wanted}")
    return lines[:2]


def check(cases, slopes=True):
    lines, cases = [], list(cases)
    for start in range(0, len(cases), 16):
        group = cases[start : start + 16]
        results = [compiled(group), *([compiled(group, weights)] if slopes else [])]
        for case, *found in zip(group, *results, strict=True):
            lines += faults(case, *found)
    assert not lines, "\n".join(lines)


SIZES = pytest.mark.parametrize("n", [SHORT, LONG], ids=["written out", "looped"])


@SIZES
def test_zeros_and_ties(n):
    check(cases_of(n, vectors(n), lambda use, f: lambda x: use(f, x)))


@SIZES
@pytest.mark.parametrize("k", range(4))
def test_infinities_among_the_data(k, n):
    offset = extremes(n)[k]
    cases = cases_of(n, vectors(n)[:2], lambda use, f: lambda x: use(f, x + offset))
    check(case for case in cases if python_values(case.function, case.points[0]) is not None)


def numpy_takes(case):
    """And does not answer in half precision, as its `exp` of booleans does."""
    try:
        with np.errstate(all="ignore"):
            return case.function(case.points[0]).dtype != np.float16
    except (TypeError, ValueError):
        return False


@SIZES
@pytest.mark.parametrize("kind", [bool, int])
def test_booleans_and_integers(kind, n):
    def convert(use, f):
        def doubled(x):
            """A sum shows the type, since that of booleans is "or"."""
            value = np.asarray(use(f, x > 0.3 if kind is bool else (2 * x).astype(int)))
            return value + value

        return doubled

    check(filter(numpy_takes, cases_of(n, vectors(n), convert)), slopes=False)
