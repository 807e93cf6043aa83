"""Sums of squares that need no loop over the rows, as in a regression with normal errors.

If each row's residual is Σₖ Aᵢₖ cₖ, where A is data and the cₖ are the same for all rows, then the
sum of their squares is |Ac|² = |Rc|², with A = QR. R is computed once, and has only a row for each
column. Unlike AᵀA, it loses no more digits than the sum itself would (Golub, 1965).
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ...support.integers import arange
from .buffers import data, load
from .indices import Position, counter
from .nodes import ACTIVE, Loop, loop
from .numbers import is_numbers, numbers
from .values import ONE, ZERO, Value, apply, datum, factors, square, total

# From a column of data, and the loop along which it is really many columns, to its coefficient.
Linear = dict[tuple[Value, Loop | None], Value]
_MAX_DEPTH, _MAX_COST = 100, 20_000  # Of the expressions that are searched.
_WRITTEN_OUT, _MAX_COLUMNS = 12, 2000
_ROUND = 4  # A loop over a multiple of so many rows has none left over from its groups.
_ENTRIES = 2**17  # Of A, that are factored at once.


def _scaled(form: Linear, column: Value, coefficient: Value) -> Linear:
    return {(c * column, many): value * coefficient for (c, many), value in form.items()}


def _joined(forms: Iterable[Linear]) -> Linear:
    result: Linear = {}
    for form in forms:
        for key, coefficient in form.items():
            result[key] = result.get(key, ZERO) + coefficient
    return result


def _linear(value: Value, rows: Loop, depth: int = 0) -> Linear | None:
    """The value as columns of data times coefficients that do not vary along the rows."""
    if rows not in value.loops:
        return {(ONE, None): value}
    if is_numbers(value):
        return {(value, None): ONE}
    op, args = value.op, value.args
    if op in ("multiply", "divide"):
        for a, b in (args, args[::-1])[: 1 + (op == "multiply")]:
            if rows not in b.loops or is_numbers(b):
                form, b = _linear(a, rows, depth + 1), b if op == "multiply" else 1 / b
                if form is None or any(many in b.loops for _, many in form):
                    return None
                return _scaled(form, *((b, ONE) if rows in b.loops else (ONE, b)))
    if op not in ("add", "subtract", "negative", "sum") or depth > _MAX_DEPTH:
        return None
    forms: list[Linear] = []
    for arg in args:
        if (form := _linear(arg, rows, depth + 1)) is None:
            return None
        forms.append(form)
    if op == "sum":
        summed = value.detail
        if any(many for _, many in forms[0]):
            return None
        return _joined(
            {(c, summed): v} if summed in c.loops else {(c, None): total(v, [summed])}
            for (c, _), v in forms[0].items()
        )
    if op != "add":
        forms[-1] = _scaled(forms[-1], ONE, -ONE)
    return _joined(forms)


def _triangle(form: Linear, rows: Loop, weight: Value, width: int) -> np.ndarray:
    R: Any = np.zeros((0, width))
    count = max(4 * width, _ENTRIES // width)
    for start in range(0, rows.turns, count):
        turns = arange(start, min(start + count, rows.turns))
        columns = []
        for column, many in form:
            loops = tuple(sorted({rows, many or loop(1)}))
            values = numbers(apply("sqrt", weight) * column, loops, {rows: turns})
            values = values if loops[0] == rows else values.T
            columns.append(np.broadcast_to(values, (len(turns), many.turns if many else 1)))
        R = np.linalg.qr(np.vstack([R, np.hstack(columns)]), mode="r")
    return R


def _squares(residual: Value, weight: Value, rows: Loop) -> Value | None:
    form = _linear(residual, rows)
    if form is None or weight.loops not in ((), (rows,)) or not is_numbers(weight):
        return None
    widths = [many.turns if many else 1 for _, many in form]
    width, starts = sum(widths), np.cumsum([0, *widths]).tolist()
    plain = all(set(column.loops) <= {rows, many} for column, many in form)
    if not plain or 2 * width > rows.turns or width > _MAX_COLUMNS:
        return None
    if not np.isfinite(R := _triangle(form, rows, weight, width)).all():
        return None
    # Unless a loop goes along the rows of R, one trajectory reads several of them as a vector.
    along = max(widths) > 1
    down, across = (width, 1) if along else (1, width)
    table = data(R.ravel("C" if along else "F"), fixed=False)

    def row(m: Position) -> Value:
        result = ZERO
        for ((_, many), coefficient), start in zip(form.items(), starts, strict=False):
            if many:
                result += total(
                    load(table, counter(many) + m * width + start) * coefficient, [many]
                )
            elif not isinstance(m, int) or m <= start:
                result += load(table, m * down + start * across) * coefficient
        return square(result)

    # Rows that are written out skip their zeros, so those are the last ones, which have the most.
    looped = max(0, -((_WRITTEN_OUT - width) // _ROUND) * _ROUND)
    looped = width if looped and along else looped
    result = sum(map(row, range(looped, width)), ZERO)
    if not looped:
        return result
    taken = [other for (_, many), value in form.items() for other in (many, *value.loops)]
    return total(row(counter(short := loop(looped, taken))), [short]) + result


def _shortened(value: Value, rows: Loop, depth: int = 0) -> tuple[Value, Value]:
    """The sum of those terms that need no loop over the rows, and the other terms."""
    outer, inner = factors(value, rows)
    op, args = inner.op, inner.args
    if op in ("add", "subtract") and depth < _MAX_DEPTH and inner.flags & ACTIVE:
        short, rest = zip(*(_shortened(arg, rows, depth + 1) for arg in args), strict=True)
        if short != (ZERO, ZERO):
            return outer * apply(op, *short), outer * apply(op, *rest)
    weighted = {
        "square": lambda a: [(inner, ONE)],
        "multiply": lambda a, b: [(a, b), (b, a)],
        "divide": lambda a, b: [(a, 1 / b)],
    }
    for term, weight in weighted[op](*args) if op in weighted else ():  # type: ignore[operator]
        scale, term = factors(term, rows)
        if term.op == "square" and (found := _squares(term.args[0], weight, rows)) is not None:
            return outer * scale * found, ZERO
    return ZERO, value


def _linear_sum(value: Value, rows: Loop) -> Value:
    """What is left beside the squares is often linear, such as the logarithms of given scales."""
    form = _linear(value, rows)
    if form is None or any(column.loops not in ((), (rows,)) for column, _ in form):
        return total(value, [rows])
    sums = (np.broadcast_to(numbers(column, (rows,)), rows.turns).sum() for column, _ in form)
    return sum((datum(s) * c for s, c in zip(sums, form.values(), strict=True)), ZERO)


def summed(value: Value, loops: Iterable[Loop]) -> Value:
    """As `total`, with each sum of squares of this kind made short."""
    for rows in sorted(loops, reverse=True):
        simple = rows in value.loops and value.cost <= _MAX_COST
        short, rest = _shortened(value, rows) if simple else (ZERO, value)
        value = short + (total(rest, [rows]) if short is ZERO else _linear_sum(rest, rows))
    return value
