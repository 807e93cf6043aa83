"""Running sums, triangular solves and factorisations: arrays whose entries wait for earlier ones.

Each is written once, as a step. A few steps are written out, and more become a loop. Their
derivatives follow from those of any recurrence (derivatives.py).
"""

from collections.abc import Callable, Iterable
from typing import Any

from .buffers import Term, load, recurrence, scatter, so_far
from .indices import Index, Position, counter
from .local import held
from .nodes import Loop, Node, NotRollable, steps, varies_by_turn
from .values import ZERO, Value, apply, largest, real, sqrt, total, where

Matrix = Callable[[Position, Position], Value]
_WRITTEN_OUT = 4  # Steps, or turns of a loop.
_WITHIN_BODY = 32  # The body of a rolled loop can hold no recurrence, so it has this many.


class _Step:
    """One of `count` steps, which fill a matrix. `matrix(i, j)` loads what earlier ones wrote."""

    def __init__(self, at: Position, count: int, matrix: Matrix) -> None:
        self.at, self.count, self.matrix = at, count, matrix
        self._depth = 0

    def _over(self, length: Position, body: Callable[[Any], Any]) -> tuple[list[Loop], list[Any]]:
        """The body for 0 ≤ k < length: at each k, or at the counter of a new loop."""
        if not isinstance(length, Index) and (length <= _WRITTEN_OUT or isinstance(self.at, int)):
            return [], [body(k) for k in range(length)]
        self._depth += 1
        if isinstance(length, Index):
            base, (slope,) = length.detail if length.op == "combination" else (0, (1,))
            loop = Loop(-self.count, self._depth, self.count, length.loops, base, slope)
        else:
            loop = Loop(-length, self._depth, length)
        found = body(counter(loop))
        self._depth -= 1
        return [loop], [found]

    def each(self, length: Position, entries: Callable[[Any], Any]) -> list[Any]:
        return self._over(length, entries)[1]

    def sum(self, length: Position, term: Callable[[Any], Value]) -> Value:
        loops, terms = self._over(length, term)
        return total(sum(terms, ZERO), loops)

    def max(self, length: Position, term: Callable[[Any], Value]) -> Value:
        loops, (first, *rest) = self._over(length, term)
        for other in rest:
            first = apply("maximum", first, other)
        return largest(first, loops)


Entries = Iterable[tuple[Position, Position, Value]]


def _filled(
    rows: int, columns: int, count: int, step: Callable[[_Step], Entries],
    start: Callable[[_Step], Entries] = lambda s: (),
) -> Node:  # fmt: skip
    """The buffer of a matrix that is 0 where no step writes. Each gives (row, column, value)."""

    def terms(entries: Entries) -> list[Term]:
        return [(i * columns + j, value) for i, j, value in entries]

    size = rows * columns
    if (longest := max(count, columns)) > _WRITTEN_OUT:
        itself = so_far(size, steps(count))
        now = _Step(counter(steps(count)), count, lambda i, j: load(itself, i * columns + j))
        first, later = terms(start(now)), terms(step(now))
        if not any(varies_by_turn(value) for _, value in (*first, *later)):
            return recurrence(itself, scatter(size, first), later)
        if longest > _WITHIN_BODY:
            raise NotRollable(f"it has a running sum or a factorisation of {longest} steps")
    known = dict(terms(start(_Step(0, count, lambda i, j: ZERO))))
    for at in range(count):
        known.update(terms(step(_Step(at, count, lambda i, j: known[i * columns + j]))))
    return held(size, known.items())


def accumulated(a: Matrix, rows: int, columns: int, pair: Callable[..., Value]) -> Node:
    """Row i is pair(row i − 1, row i of a)."""

    def step(s: _Step) -> Entries:
        return s.each(columns, lambda j: (s.at + 1, j, pair(s.matrix(s.at, j), a(s.at + 1, j))))

    return _filled(
        rows, columns, rows - 1, step, lambda s: s.each(columns, lambda j: (0, j, a(0, j)))
    )


def cholesky(A: Matrix, n: int, negligible: Value | None = None) -> Node:
    """The lower triangular L with LLᵀ = A, column by column.

    A may be singular if a `negligible` size is given. A pivot within that has a column of zeros.
    """

    def step(s: _Step) -> Entries:
        j, L = s.at, s.matrix

        def rest(i: Position) -> Value:
            return A(i, j) - s.sum(j, lambda k: L(i, k) * L(j, k))

        root, null = sqrt(rest(j)), ZERO if negligible is None else abs(rest(j)) <= negligible
        below = s.each(n - 1 - j, lambda i: (j + 1 + i, j, where(null, 0, rest(j + 1 + i) / root)))
        return [(j, j, where(null, 0, root)), *below]

    return _filled(n, n, n, step)


def substituted(L: Matrix, B: Matrix, n: int, columns: int) -> Node:
    """The Y with LY = B, for a lower triangular L."""

    def step(s: _Step) -> Entries:
        i, Y = s.at, s.matrix
        return s.each(
            columns, lambda j: (i, j, (B(i, j) - s.sum(i, lambda k: L(i, k) * Y(k, j))) / L(i, i))
        )

    return _filled(n, columns, n, step)


def pivoted_lu(A: Matrix, n: int, least: Value = ZERO) -> Node:
    """P, Lᵀ and U, one below the other, with A = LU, and with PL unit lower triangular.

    Lanes choose different pivots, so rows are never swapped. Row k of P has a 1 at the row that
    step k chose, and a product with that picks the row out. In L, `least` takes the place of a
    pivot of 0.
    """

    def step(s: _Step) -> Entries:
        k, M = s.at, s.matrix

        def rest(i: Position) -> Value:
            return A(i, k) - s.sum(k, lambda m: M(n + m, i) * M(2 * n + m, k))

        def size(i: Position) -> Value:
            return where(s.sum(k, lambda m: M(m, i)) > 0, -1, abs(rest(i)))

        highest = s.max(n, size)
        chosen = s.max(n, lambda i: where(size(i) >= highest, real(i), -1))

        def picked(column: Callable[[Position], Value]) -> Value:
            return s.sum(n, lambda i: where(apply("eq", real(i), chosen), column(i), 0))

        def upper(j: Position) -> Value:
            done = s.sum(k, lambda m: picked(lambda i: M(n + m, i)) * M(2 * n + m, j))
            return picked(lambda i: A(i, j)) - done

        pivot = picked(rest)
        pivot += where(apply("eq", pivot, 0), least, 0)
        return [
            *s.each(n, lambda i: (k, i, apply("eq", real(i), chosen))),
            *s.each(n, lambda i: (n + k, i, where(size(i) < 0, 0, rest(i) / pivot))),
            *s.each(n - k, lambda j: (2 * n + k, k + j, upper(k + j))),
        ]

    return _filled(3 * n, n, n, step)
