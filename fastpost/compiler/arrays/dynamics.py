"""Rules for linear filters, and for ordinary differential equations that are not stiff."""

import functools
import math
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from ..graph.iterations import iterated
from ..graph.nodes import NotRollable
from ..graph.values import ONE, Value, apply, sqrt, square, where
from .array import Array, array, call, known, plain, rule, tensor, wrapped
from .limits import Untraceable, spend
from .loops.rolling import present_loops, turns, written_out
from .tensor import SHORT, Tensor

# The pair of Dormand and Prince (1980): its nodes, its stages, and the weights of its error.
_NODES = 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1
_STAGES = (
    (1 / 5,), (3 / 40, 9 / 40), (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)  # fmt: skip
_ERROR = 71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40
# No tolerance is looser than the first, since V jumps by about that where a step is just rejected.
_LOOSEST, _PRECISE = 1e-6, 1e-12
_MOST_STEPS, _USUAL_STEPS = 20_000, 8  # From one time of output to the next.
_fixed = functools.partial(apply, "fixed")


@rule("scipy.signal.lfilter")
def _lfilter(b: Any, a: Any, x: Any, axis: int = -1, zi: Any = None) -> Any:
    """In the transposed direct form II, as SciPy's."""
    b, a = (np.atleast_1d(array(v).astype(float)) for v in (b, a))
    x, order = np.moveaxis(array(x).astype(float), axis, 0), max(len(a), len(b), 2) - 1
    b, a = (
        call(np.pad, v / a[0], (0, order + 1 - len(v))).reshape(-1, *[1] * (x.ndim - 1))
        for v in (b, a)
    )
    delays = wrapped(np.zeros((order, *x.shape[1:])))
    if zi is not None:
        delays = delays + np.moveaxis(array(zi), axis, 0)
    outputs = []
    for t in turns(len(x)):
        outputs.append(y := b[0] * x[t] + delays[0])
        shifted = call(np.concatenate, [delays[1:], np.zeros((1, *x.shape[1:]))])
        delays = shifted + b[1:] * x[t] - a[1:] * y
    found = np.moveaxis(array(outputs), 0, axis)
    return found if zi is None else (found, np.moveaxis(delays, 0, axis))


def _values(a: Any) -> list[Value]:
    return list(tensor(a).written_out().flat)


class _Equation:
    """dy/dt = f(t, y), where each lane takes its own steps."""

    def __init__(
        self, f: Callable[..., Any], size: int, rtol: Any, atol: Any, longest: Any
    ) -> None:
        if size > SHORT:
            raise Untraceable(f"an ODE may have up to {SHORT} equations; write its steps as a loop")
        self._f, self._size, (self._longest,) = f, size, _values(longest)
        self._rtol, self._atol = (_values(wrapped(np.resize(v, size), False)) for v in (rtol, atol))

    def _slopes(self, t: Value, y: list[Value]) -> list[Value]:
        with written_out():
            found = array(self._f(*(Array(Tensor.of_items(v)) for v in (t, y))))
        if found.size != self._size:
            raise ValueError(f"the ODE gives {found.size} derivatives for {self._size} unknowns")
        return _values(found)

    def _trial(
        self, t: Value, h: Value, y: list[Value], first: list[Value]
    ) -> tuple[Any, Any, Value]:
        """The point after one step, the slopes there, and the error in units of the tolerance."""
        stages = [first]

        def change(weights: tuple[float, ...], i: int) -> Value:
            return h * sum((w * k[i] for w, k in zip(weights, stages, strict=True)), 0 * ONE)

        for node, weights in zip(_NODES, _STAGES, strict=True):
            new = [y[i] + change(weights, i) for i in range(self._size)]
            stages.append(self._slopes(t + node * h, new))
        scales = (
            atol + rtol * apply("maximum", abs(a), abs(b))
            for a, b, rtol, atol in zip(y, new, self._rtol, self._atol, strict=True)
        )
        squares = sum((square(change(_ERROR, i) / s) for i, s in enumerate(scales)), 0 * ONE)
        return new, stages[-1], _fixed(sqrt(squares / self._size))

    def advanced(self, y0: Any, begin: Any, end: Any, size: Any) -> tuple[Any, Any]:
        """The solution at the end, and the size of step to go on with. NaN if it gets stuck."""
        n, (t0,), (t1,), start = self._size, _values(begin), _values(end), _values(y0)

        def step(t: Value, size: Value, done: Value, *state: Value) -> tuple[list[Value], Value]:
            is_last = size * 1.01 >= abs(t1 - t)
            h = where(is_last, t1 - t, _fixed(apply("copysign", size, t1 - t0)))
            new, slopes, error = self._trial(t, h, list(state[:n]), list(state[n:]))
            is_good = error <= 1
            factor = 0.9 * apply("exp", -0.2 * apply("log", error))
            wanted = abs(h) * apply("fmin", apply("fmax", factor, 0.2), 10)
            done = is_good & is_last
            size = apply(
                "minimum", where(done, apply("maximum", size, wanted), wanted), self._longest
            )
            kept = [where(is_good, a, b) for a, b in zip([*new, *slopes], state, strict=True)]
            can_move = size > 1e-14 * apply("maximum", abs(t), abs(t1 - t0))
            return [where(is_good, t + h, t), _fixed(size), done, *kept], (done < 0.5) & can_move

        first = apply("minimum", _fixed(*_values(size)), self._longest)
        spend(50 * n)
        try:
            _, last, done, *state = iterated(
                step, [t0, first, 0, *start, *self._slopes(t0, start)], _MOST_STEPS, _USUAL_STEPS
            )
        except NotRollable as error:
            raise Untraceable(f"an ODE cannot be solved where {error}") from None
        unless_stuck = where(done > 0.5, 1, math.nan)
        solution = Tensor.of_items([v * unless_stuck for v in state[:n]])
        return Array(solution), Array(Tensor.of_items(_fixed(last)))


def _solved(
    f: Callable[..., Any], y0: Any, times: Any, tolerances: tuple[Any, Any], longest: Any,
    by_scipy: Callable[..., Any],
) -> Any:  # fmt: skip
    """A row for each time after the first. If nothing in it depends on x, it is SciPy's work."""
    loops, y = present_loops(), np.atleast_1d(array(y0).astype(float))
    times, (rtol, atol) = array(times).astype(float), plain(tolerances, "an ODE's tolerance")
    if loops.is_precise:
        rtol, atol = _PRECISE, np.minimum(atol, _LOOSEST) * _PRECISE / _LOOSEST
    if (found := known((y, times, longest, f(times[0], y.copy())))) is not None:

        def on_numbers(t: float, y: np.ndarray) -> Any:
            return plain(
                array(f(wrapped(t, False), wrapped(y.copy(), False))), "at some times, the ODE"
            )

        return wrapped(by_scipy(on_numbers, *found[0][:3], rtol, atol), False)
    loops.has_ode = True
    equation = _Equation(f, len(y), np.minimum(rtol, _LOOSEST), np.minimum(atol, _LOOSEST), longest)
    rows, size = [], np.max(abs(times - times[0])) / 1000
    for k in turns(len(times) - 1):
        y, size = equation.advanced(y, times[k], times[k + 1], size)
        rows.append(y)
    return array(rows) if rows else wrapped(np.zeros((0, len(y))))


@rule("scipy.integrate.odeint", always=True)
def _odeint(
    func: Callable[..., Any], y0: Any, t: Any, args: Any = (), Dfun: Any = None, *,
    rtol: Any = None, atol: Any = None, hmax: Any = 0.0, mxstep: int = 0, tfirst: bool = False,
) -> Any:  # fmt: skip
    from scipy.integrate import odeint

    def f(time: Any, y: Any) -> Any:
        return func(time, y, *args) if tfirst else func(y, time, *args)

    def by_scipy(f: Any, y: Any, times: Any, longest: Any, rtol: Any, atol: Any) -> Any:
        limits = {
            "hmax": longest if longest < math.inf else 0.0,
            "mxstep": max(mxstep, _MOST_STEPS),
        }
        return odeint(f, y, times, rtol=rtol, atol=atol, tfirst=True, **limits)[1:]

    rtol, atol = (1.49012e-8 if v is None else v for v in (rtol, atol))
    rows = _solved(f, y0, t, (rtol, atol), call(np.where, hmax > 0, hmax, math.inf), by_scipy)
    return call(np.vstack, [y0, rows])


@rule("scipy.integrate.solve_ivp", always=True)
def _solve_ivp(
    fun: Callable[..., Any], t_span: Any, y0: Any, method: Any = "RK45", t_eval: Any = None, *,
    args: Any = None, rtol: Any = 1e-3, atol: Any = 1e-6, max_step: Any = math.inf,
    first_step: Any = None, jac: Any = None,
) -> Any:  # fmt: skip
    """Without `t_eval` it gives only the two ends, since lanes take different steps."""
    from scipy.integrate import solve_ivp

    def by_scipy(f: Any, y: Any, times: Any, longest: Any, rtol: Any, atol: Any) -> Any:
        span = plain(tuple(t_span), "the span")
        found = solve_ivp(f, span, y, method, times[1:], rtol=rtol, atol=atol, max_step=longest)
        return found.y.T if found.success else np.full((len(times) - 1, len(y)), np.nan)

    wanted = array(list(t_span) if t_eval is None else t_eval)
    times = call(np.concatenate, [[t_span[0]], wanted])
    rows = _solved(
        lambda t, y: fun(t, y, *(args or ())), y0, times, (rtol, atol), max_step, by_scipy
    )
    return types.SimpleNamespace(t=wanted, y=rows.T, success=True, status=0, message="")
