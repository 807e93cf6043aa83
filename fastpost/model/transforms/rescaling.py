"""The rescaling of a funnel (after Osmundsen, Kleppe and Liesenfeld, 2021).

A few coordinates s are *hubs*, such as the scales of a hierarchical model. The others are *locals*,
whose Hessian Q(s) = LLᵀ and force b(s) at a centre r depend on the hubs. Steps move s and z, where

    u = r + Q⁻¹b + L⁻ᵀz,        Ṽ = V + kT Σ log L_ii

Where u is normal given s, z is then normal and independent of s. The density is exact for any Q and
b, so they need only be a model of V's: sums of constant arrays, each times a product of powers of
the hubs. A rescaling is therefore only numbers, and holds for any parameters and any kT.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ...compiler.simd.blocks import address, aligned, in_blocks
from ...compiler.simd.compiler import kernel, register_width
from ...compiler.simd.layouts import Sparse
from ...compiler.simd.memory import call_stage, integers_at
from ...compiler.simd.records import Table
from ...compiler.simd.scratch import keep, scratch
from ...compiler.simd.views import address_of
from ...compiler.sparse.factored import in_order
from ...compiler.tracing.differenced import Differenced
from ...compiler.tracing.function import Function, Lanes, Routine
from ...compiler.tracing.own import Own
from ...compiler.tracing.parameters import NO_PARAMETERS, Parameters
from ...compiler.tracing.pipeline import Pipeline
from ...support.integers import arange
from ..domain import KT
from ..potential import Potential, function_of
from .digest import digest_of
from .rescaling_stages import HUB_COLUMNS, ORIGIN, Lists, stage, state_size

_LABEL = "the rescaling"
_COLUMN_WORK = 12  # A column's root and quotient take this many operations.
_FEATURE_WORK = 20  # So does a feature or a hub, for its exponential or its logarithm.
_SLICE = 2**18  # Python evaluates points in slices whose factors have about so many numbers.
_STEP = 1e-4  # A Hessian is a difference of gradients over this distance, in hubs and in z.


@dataclass(frozen=True, eq=False, repr=False)
class Rescaling:
    """The change of coordinates from z to u. Pickles and checkpoints hold these members.

    Attributes:
        hubs: Their coordinates. Each has Q = 1 and r = b = 0, so the map leaves it as it is.
        levels: For each hub, the numbers that give its level t, as rescaling_stages.py says.
        exponents: a, as [feature, hub]. Feature k is exp(Σ_h a_kh t_h).
        centre: r.
        terms: Rows (k, i, j) with i ≥ j. Each adds its weight times feature k to Q_ij, or with
            i = dim to b_j.
        weights: Those of the terms.
        order: That in which the coordinates are eliminated.
        labels: The names of the hubs, for messages. A checkpoint does not hold them.
    """

    hubs: np.ndarray
    levels: np.ndarray
    exponents: np.ndarray
    centre: np.ndarray
    terms: np.ndarray
    weights: np.ndarray
    order: np.ndarray
    labels: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        """Kernels do not check their indices, and a file may be damaged."""
        dim, (features, hubs) = len(self.centre), self.exponents.shape
        shapes = self.hubs.shape, self.levels.shape, self.terms.shape
        if shapes != ((hubs,), (hubs, HUB_COLUMNS), (len(self.weights), 3)) or not (
            ((self.hubs >= 0) & (self.hubs < dim)).all()
            and ((self.terms >= 0) & (self.terms < [features, dim + 1, dim])).all()
            and (self.terms[:, 1] >= self.terms[:, 2]).all()
        ):
            raise ValueError("the parts of a rescaling do not fit")

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        return {field.name: getattr(self, field.name) for field in fields(self)[:-1]}

    def __reduce__(self) -> tuple[Any, ...]:
        return Rescaling, tuple(self.arrays.values())

    @functools.cached_property
    def digest(self) -> str:
        return digest_of(*self.arrays.values())

    @functools.cached_property
    def lists(self) -> Lists:
        from scipy.sparse import coo_array

        dim, by_feature = len(self.centre), np.argsort(self.terms[:, 0], kind="stable")
        k, i, j = self.terms[by_feature].T
        pattern = Sparse(coo_array((np.ones(len(i)), (i, j)), shape=(dim + 1, dim + 1)))
        layout = in_order(pattern, np.append(self.order, dim))
        own, values = layout.lists, arange(dim + 1, layout.size)
        columns = np.repeat(arange(dim + 1), layout.tree.counts)
        rows = np.append(arange(dim + 1), own.rows[values + own.shifts[columns]])
        pairs = values - own.starts[columns] + 1  # Each value pairs with those up to itself.
        p = np.repeat(values, pairs)
        q = p - (np.repeat(np.cumsum(pairs), pairs) - 1 - arange(len(p)))
        targets = layout.positions(np.maximum(rows[p], rows[q]), np.minimum(rows[p], rows[q]))
        arrays = (
            self.hubs, self.levels, self.exponents, self.centre,
            np.searchsorted(k, arange(len(self.exponents) + 1)), layout.positions(i, j),
            self.weights[by_feature], own.order, own.starts, rows,
        )  # fmt: skip
        packed: list[Any] = [
            np.ascontiguousarray(a, float if a.dtype.kind == "f" else np.int64)
            for a in (*arrays, targets)
        ]
        sizes = dim, layout.size, len(self.hubs), len(self.exponents)
        return Lists(*sizes, *packed[:-1], len(targets), packed[-1])  # type: ignore[call-arg]

    @functools.cached_property
    def table(self) -> Table:
        return Table(list(vars(self.lists).values()))

    def _forward(self, size: int) -> Function:
        return _Staged(self, "forward", len(self.centre), size)

    @functools.cached_property
    def function(self) -> Function:
        """`to_user`, for kernels."""
        return self._forward(len(self.centre))

    def to_user(self, z: np.ndarray) -> np.ndarray:
        return self.function.values(NO_PARAMETERS, z.reshape(-1, z.shape[-1])).reshape(z.shape)

    def to_free(self, u: np.ndarray) -> np.ndarray:
        """z = Lᵀv. The factor depends only on the hubs, which u and z share."""
        from scipy.sparse import csr_array

        m, whole = self.lists, self._forward(state_size(self.lists))
        below = slice(m.dim + 1, None)
        columns = m.order[np.repeat(arange(m.dim + 1), np.diff(m.starts))]
        ones = np.ones(len(columns)), (columns, arange(len(columns)))
        by_column = csr_array(ones, shape=(m.dim, len(columns)))

        def inverse(points: np.ndarray) -> np.ndarray:
            L = whole.values(NO_PARAMETERS, points)[:, : m.size]
            v = np.hstack([points - self.centre, -np.ones((len(points), 1))])
            return v[:, :-1] / L[:, : m.dim] + (by_column @ (L[:, below] * v[:, m.rows[below]]).T).T

        return _in_slices(inverse, u.reshape(-1, m.dim), m.size).reshape(u.shape)

    def transformed(self, V: Potential, role: str, params: Parameters) -> Function:
        """The function with this role, in z."""
        dim, state = V.dim, state_size(self.lists)
        if role == "hessian":
            return Differenced(self.transformed(V, "gradient", params), _STEP)
        own = function_of(V, role)
        if role == "energy":
            last = _ENERGY.of(dim + 2, params, _LABEL)
            return Pipeline(own, dim, [(self._forward(dim + 1), 0), (own, dim + 1), (last, dim)])
        steps = [(self._forward(state), 0), (own, state), (_TEMPERATURE.of(1, params, _LABEL), 0)]
        return _Sliced(own, dim, [*steps, (_Staged(self, "backward", state + dim + 1, dim), dim)])

    @property
    def middle(self) -> np.ndarray:
        """The z at which each local is 0, and each hub has the level 0."""
        z = np.zeros(len(self.centre))
        z[self.hubs] = self.levels[:, ORIGIN]
        return z

    def is_definite(self, z: np.ndarray) -> np.ndarray:
        """The mask of the rows at whose hubs Q is positive definite."""
        L = self._forward(state_size(self.lists)).values(NO_PARAMETERS, z)
        return np.min(L[:, : z.shape[1]], axis=1) > 0

    @property
    def row_sums(self) -> np.ndarray:
        """A bound on Σ_j |Q_ij| at the middle, where every feature is 1."""
        dim, (_, i, j) = len(self.centre), self.terms.T
        sizes = abs(self.weights) * (i < dim)
        return (np.bincount(i, sizes, dim + 1) + np.bincount(j, sizes * (i > j), dim + 1))[:dim]

    def __str__(self) -> str:
        hubs = ", ".join(self.labels or (f"x[{i}]" for i in self.hubs))
        return f"the other coordinates are rescaled by {hubs}"


def _energy(values: Any, kT: float) -> Any:
    """From log|det du/dz|, u and V."""
    return values[-1] - kT * values[0]


def _temperature(_: Any, kT: float) -> float:
    return kT


_ENERGY, _TEMPERATURE = Own(_energy, [KT]), Own(_temperature, [KT])


def _in_slices(function: Any, points: np.ndarray, size: int) -> np.ndarray:
    count = -(-len(points) * size // _SLICE)
    return np.concatenate([*map(function, np.array_split(points, max(1, min(len(points), count))))])


class _Sliced(Pipeline):
    """A pipeline whose steps give too many values to be held for all points at once."""

    def values(self, params: Parameters, points: np.ndarray) -> np.ndarray:
        return _in_slices(functools.partial(super().values, params), points, self.parts[0].size)


class _Staged(Function):
    """One way of rescaling_stages.py, from `dim` numbers to `size`."""

    def __init__(self, rescaling: Rescaling, way: str, dim: int, size: int) -> None:
        super().__init__("observable", _LABEL, dim, (size,))
        self.rescaling, self.way = rescaling, way

    def sources(self) -> list[Any]:
        return []

    def memory(self, params: Parameters) -> int:
        return state_size(self.rescaling.lists)

    def work(self, params: Parameters) -> float:
        m = self.rescaling.lists
        products = len(m.places) + 2 * m.size + m.target_count * (1 + (self.way == "backward"))
        return products + _COLUMN_WORK * m.dim + _FEATURE_WORK * (m.feature_count + m.hub_count)

    def values(self, params: Parameters, points: np.ndarray) -> np.ndarray:
        width, lists = 2 * register_width(), self.rescaling.table.address
        run, room = stage(self.way, width), aligned(self.memory(params), width)

        def on_blocks(x: int, out: int, blocks: int) -> None:
            work, size = address(room), self.size
            for at in range(0, 8 * width * blocks, 8 * width):
                run(lists, x + at * self.dim, work, out + at * size, size)

        return in_blocks(on_blocks, points, self.size, width, self.work(params))

    def key(self, params: Parameters, lanes: Lanes) -> str:
        return f"rescaling {self.dim} {self.size} {self.memory(params)}"

    def table(self, params: Parameters, lanes: Lanes) -> Table:
        return Table([stage(self.way, lanes.width), self.rescaling.table])

    def routine(self, params: Parameters, lanes: Lanes) -> Routine:
        size, new_room = self.size, scratch(lanes.width, self.memory(params))

        @kernel
        def staged(x: Any, table: int, rows: int, out: Any) -> None:
            words, room = integers_at(table), new_room()
            call_stage(words[0], (words[1], address_of(x), address_of(room), address_of(out), size))
            keep(room)

        return Routine(staged)
