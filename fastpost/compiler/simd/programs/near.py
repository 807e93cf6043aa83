"""A sum over the pairs within a cutoff, as LLVM code. Each lane takes one particle's neighbours.

The loop over the lists is a task of its own, which the stage of neighbours/upkeep.py calls.
"""

import copy
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from ..compiler import register_width
from ..memory import prefetch_once
from ..neighbours.records import (
    ENTRIES,
    GROUP,
    GROUPS,
    LEAF,
    LEAF_WORDS,
    LEAVES,
    LENGTHS,
    SPARE_BINS,
    Request,
)
from ..neighbours.upkeep import server_symbol
from ..parallel import new_task, symbol
from ..vector import DOUBLE, INT32, INT64, Vector, joined, picked
from ..views import load
from .operations import LONG, number, operate
from .statements import NearSum

_FIELDS = [field.name for field in fields(Request)]
_ROUND = 1.5 * 2.0**52  # Adding this rounds to a whole number.
_INLINE_FUNCTIONS = 16
_LINE, _AHEAD = (
    64,
    2048,
)  # Bytes: of the cache, and by which the lists are fetched before their use.
_SHORT_BODY = 200  # Statements, up to which a second and wider copy of them is worth its code.
_SERVER = ir.FunctionType(INT32, [INT64.as_pointer(), INT64, INT64])


def _row_length(code: NearSum) -> int:
    """Rows are loaded in pieces of four numbers, or of two if that is all."""
    numbers = code.axes + code.columns
    return 2 if numbers == 2 else -(-numbers // 4) * 4


def _transposed(rows: Sequence[Vector]) -> list[Vector]:
    """From a vector of 2 or 4 numbers for each of 8 lanes, to a vector of lanes for each number.

    Each shuffle is one instruction, and the first ones merge with the loads.
    """

    def unpacked(a: Vector, b: Vector) -> list[Vector]:
        return [a.pick([k + i + 8 * j for i in range(0, 8, 2) for j in (0, 1)], b) for k in (0, 1)]

    if rows[0].width == 2:
        return unpacked(joined(rows[::2]), joined(rows[1::2]))
    low, high = (
        unpacked(joined([rows[k], rows[k + 2]]), joined([rows[k + 1], rows[k + 3]])) for k in (0, 4)
    )
    return [
        low[k % 2].pick([k // 2 * 2 + i + j for i in range(0, 16, 4) for j in (0, 1)], high[k % 2])
        for k in range(4)
    ]


class _Task:
    """Writes `task(request, part, member)`, which sums for the groups of one part."""

    def __init__(self, outer: Any, code: NearSum, operands: Sequence[Any]) -> None:
        self.builder = builder = new_task(outer.builder.module, "near")
        self.code, self.emitter = code, copy.copy(outer)
        self.long = sum(s.op in LONG or s.op == "iterate" for s in code.body)
        self.emitter.builder = builder
        self.emitter.inline = self.long <= _INLINE_FUNCTIONS
        # Neighbours of each lane that go side by side, to hide the latency.
        self.together = register_width() // 2 if len(code.body) <= _SHORT_BODY else 1
        self.request, self.part, self.member = builder.function.args[2:]
        words = self.field("inputs")
        self.inputs = [
            Vector.splat(builder, self.read(words, DOUBLE, k), GROUP)
            if isinstance(operand, Vector)
            else self.read(words, INT64, k)
            for k, operand in enumerate(operands)
        ]
        self.rows, self.sums = self.field("rows"), self.field("sums")

    def at(self, address: Any, kind: Any, position: Any) -> Any:
        position = INT64(position) if isinstance(position, int) else position
        return self.builder.gep(self.builder.inttoptr(address, kind.as_pointer()), [position])

    def read(self, address: Any, kind: Any, position: Any) -> Any:
        return self.builder.load(self.at(address, kind, position))

    def field(self, name: str) -> Any:
        return self.read(self.request, INT64, _FIELDS.index(name))

    def plus(self, index: Any, factor: int, offset: Any) -> Any:
        offset = INT64(offset) if isinstance(offset, int) else offset
        return self.builder.add(self.builder.mul(index, INT64(factor)), offset)

    def numbers_in(self, slots: Sequence[Any]) -> list[Vector]:
        """The position and the columns of the particle in each lane's slot."""
        length, found = _row_length(self.code), []
        piece = min(length, 4)
        for first in range(0, length, piece):
            starts = [self.at(self.rows, DOUBLE, self.plus(slot, length, first)) for slot in slots]
            found += _transposed([load(self.builder, start, INT64(0), piece) for start in starts])
        return found[: self.code.axes + self.code.columns]

    def terms(self, own: list[Vector], other: list[Vector]) -> tuple[Vector, list[Vector]]:
        """The mask of the pairs within the cutoff, and what each adds to its own particle."""
        code, axes = self.code, self.code.axes
        self.emitter.width = width = own[0].width
        inputs = [v.pick([0] * width) if isinstance(v, Vector) else v for v in self.inputs]
        cutoff, *sides = inputs[: 1 + axes]
        links = [b - a for a, b in zip(own[:axes], other[:axes], strict=True)]
        ends, images = (own[axes:], other[axes:]), []
        if code.is_ordered:  # The last column has the indices.
            is_first = own[-1] < other[-1]
            links = [is_first.select(d, -d) for d in links]
            pairs = [*zip(*ends, strict=True)]
            ends = [is_first.select(*p) for p in pairs], [is_first.select(*p[::-1]) for p in pairs]
        if code.in_box:
            images = [d.fma(1.0 / L, _ROUND) - _ROUND for d, L in zip(links, sides, strict=True)]
            links = [n.fma(-L, d) for n, L, d in zip(images, sides, links, strict=True)]
        squared = links[0] * links[0]
        for d in links[1:]:
            squared = d.fma(d, squared)
        near = squared < cutoff * cutoff
        if self.long:  # A NaN would send such functions down their slow path.
            links = [near.select(d, 0.5 * cutoff) for d in links]
        leaves = {"link": links, "image": images, "of first": ends[0], "of second": ends[1]}
        leaves["input"], values = inputs, dict[int, Any]()
        for name, op, args, detail in code.body:
            if op in leaves:
                values[name] = leaves[op][detail]
            elif op == "constant":
                values[name] = Vector.constant(self.builder, detail, width)
            else:
                values[name] = self.emitter.compute(op, [values[arg] for arg in args], detail)
        found = [number(values[name]) for name in code.to_first]
        if code.is_ordered:
            others = (number(values[name]) for name in code.to_second)
            found = [is_first.select(a, b) for a, b in zip(found, others, strict=True)]
        return near, found

    def count(self, near: Vector, bins: Vector) -> None:
        """Add 1 to each lane's bin. The rest go to a spare bin for each lane, so none waits."""
        builder, size = self.builder, self.code.bins
        spare = Vector(builder, ir.VectorType(DOUBLE, GROUP)([size + k for k in range(GROUP)]))
        inside = near & bins.compare(">=", 0.0) & (bins < float(size))
        whole = inside.select(bins, spare).cast("fptosi", INT32)
        for lane in range(GROUP):
            own = builder.zext(builder.extract_element(whole.value, INT32(lane)), INT64)
            place = self.at(self.sums, DOUBLE, self.plus(self.member, size + SPARE_BINS, own))
            builder.store(builder.fadd(builder.load(place), DOUBLE(1)), place)

    def add(self, own: list[Vector], entries: Any, start: Any, count: int, sums: list[Any]) -> None:
        """Take so many neighbours of each lane side by side, and add their terms in turn."""
        builder, others = self.builder, []
        for line in range(0, 4 * GROUP * count, _LINE):
            ahead = builder.add(entries, INT64(_AHEAD + line))
            prefetch_once(builder, self.plus(start, 4 * GROUP, ahead))
        for first in range(0, count * GROUP, GROUP):
            at = (self.plus(start, GROUP, first + lane) for lane in range(GROUP))
            others.append(
                self.numbers_in([builder.zext(self.read(entries, INT32, k), INT64) for k in at])
            )
        near, terms = self.terms(
            [joined([v] * count) for v in own], [*map(joined, zip(*others, strict=True))]
        )
        for first in range(0, count * GROUP, GROUP):
            mask, *shares = (picked(v, range(first, first + GROUP)) for v in (near, *terms))
            if self.code.bins:
                self.count(mask, *shares)
            for place, share in zip(sums, shares, strict=True):
                before = Vector(builder, builder.load(place))
                after = operate("add", [before, share], inline=True)
                builder.store(mask.select(after, before).value, place)

    def group(self, first: Any, entries: Any, length: Any) -> None:
        builder, size = self.builder, len(self.code.to_first)
        slots = [builder.add(first, INT64(lane)) for lane in range(GROUP)]
        own, zero = self.numbers_in(slots), Vector.constant(builder, 0.0, GROUP)
        sums, done = [cgutils.alloca_once_value(builder, zero.value) for _ in range(size)], INT64(0)
        for count in dict.fromkeys([self.together, 1]):
            turns = builder.udiv(builder.sub(length, done), INT64(count))
            with cgutils.for_range(builder, turns) as loop:
                self.add(own, entries, self.plus(loop.index, count, done), count, sums)
            done = self.plus(turns, count, done)
        for k, place in enumerate(sums if not self.code.bins else ()):
            for lane, slot in enumerate(slots):
                total = builder.extract_element(builder.load(place), INT32(lane))
                builder.store(total, self.at(self.sums, DOUBLE, self.plus(slot, size, k)))

    def write(self) -> Any:
        builder, leaves = self.builder, self.field("leaves")
        start, last = self.plus(self.part, LEAVES, 0), INT64(-(-self.code.particles // LEAF))
        stop = builder.add(start, INT64(LEAVES))
        stop = builder.select(builder.icmp_signed("<", stop, last), stop, last)
        with cgutils.for_range(builder, stop, start) as leaf:
            words = self.plus(leaf.index, 8 * LEAF_WORDS, leaves)
            cursor = cgutils.alloca_once_value(builder, self.read(words, INT64, ENTRIES))
            with cgutils.for_range(builder, INT64(GROUPS)) as group:
                length = self.read(words, INT64, builder.add(group.index, INT64(LENGTHS)))
                entries = builder.load(cursor)
                builder.store(self.plus(length, 4 * GROUP, entries), cursor)
                first = self.plus(leaf.index, LEAF, self.plus(group.index, GROUP, 0))
                self.group(first, entries, length)
        builder.ret(INT32(0))
        return builder.function


def call(emitter: Any, code: NearSum, operands: Sequence[Any]) -> None:
    """Fill the first operand. Then come the positions, columns, exclusions and inputs."""
    builder, (out, positions, columns, exclusions, *inputs) = emitter.builder, operands
    task = _Task(emitter, code, inputs).write()
    words = cgutils.alloca_once(builder, INT64, len(_FIELDS) + len(inputs) + 2)

    def word(k: int) -> Any:
        return builder.gep(words, [INT64(k)])

    def address(pointer: Any) -> Any:
        return builder.ptrtoint(pointer, INT64)

    with cgutils.for_range(builder, INT64(emitter.width)) as loop:
        lane, buffers = loop.index, {"out": out, "positions": positions, "columns": columns}
        numbers = {
            "width": emitter.width, "count": code.particles, "column_count": code.columns,
            "row": _row_length(code), "size": code.bins or len(code.to_first),
            "counts": int(code.bins > 0),
        }  # fmt: skip
        request = {
            **{name: address(builder.gep(start, [lane])) for name, start in buffers.items()},
            **{name: INT64(value) for name, value in numbers.items()},
            "lane": lane, "exclusions": exclusions, "task": address(task),
            "inputs": address(word(len(_FIELDS))),
        }  # fmt: skip
        for name, value in request.items():
            builder.store(value, word(_FIELDS.index(name)))
        for k, value in enumerate(inputs, len(_FIELDS)):
            if isinstance(value, Vector):
                value = builder.bitcast(builder.extract_element(number(value).value, lane), INT64)
            builder.store(value, word(k))
        server = builder.inttoptr(symbol(builder, server_symbol(code.axes)), _SERVER.as_pointer())
        end = len(_FIELDS) + len(inputs)
        builder.call(server, [word(end), address(word(end + 1)), address(words)])
