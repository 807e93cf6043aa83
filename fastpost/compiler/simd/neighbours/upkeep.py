"""The stage that serves a program's request: it finds the lists, renews them if need be, and sums.

A thread with a `Local` keeps its lists from call to call. They are checked against the positions
in every call, so any lists are safe with any positions, and those of the last step are only quick.
"""

import functools
import math
from typing import Any

import numpy as np

from .. import cache
from ..compiler import Stage, export, kernel, outlined
from ..memory import doubles_at, indices_at, integers_at
from ..parallel import Local, in_parts, own_local, share_task
from ..records import layout, record_at
from .records import (
    ENTRIES,
    FARTHEST,
    KEY,
    LEAF,
    LEAF_WORDS,
    LEAVES,
    SPARE_BINS,
    Lists,
    discard,
    grown,
    lined_up,
    lists_at,
    request_at,
)
from .search import searcher, work_bytes
from .tree import END, HALF, NODE, along, fit, inverse_of, nearest, node_at, split

_PART = LEAF * LEAVES  # Slots.
_RECORD = layout(Lists).itemsize
_SKINS = 0.02, 0.15, 1.0  # As shares of the cutoff: the least, the first and the greatest.
_RENEWAL = 4.0  # New lists cost about this many sums.
_LASTING = 1.5  # Lists last as the skin to this power: 1 in free flight, and 2 in diffusion.
_FLOWN = -1.0  # It stands for the move of a particle that is not finite, or is too far out.
_local_at = record_at(Local)


@kernel
def _new_lists(request: Any) -> int:
    leaves, depth = -(-request.count // LEAF), 0
    while 1 << depth < leaves:
        depth += 1
    indices, words = 4 * LEAF * leaves, lined_up(8 * LEAF_WORDS * leaves)
    nodes, first = 8 * NODE * (2 << depth), lined_up(_RECORD)
    address = grown(np.int64(0), first + 64 + 8 * indices + nodes + 2 * words)
    if not address:
        return 0
    lists = lists_at(address)
    lists.key, lists.lane = integers_at(request.exclusions)[KEY], request.lane
    lists.count, lists.leaf_count, lists.depth = request.count, leaves, depth
    lists.cutoff, lists.skin, lists.drift = doubles_at(request.inputs)[0], _SKINS[1], math.inf
    lists.sides = address + first
    lists.order, lists.slots = lists.sides + 64, lists.sides + 64 + indices
    lists.points, lists.nodes = lists.slots + indices, lists.slots + 7 * indices
    lists.leaves, lists.moves = lists.nodes + nodes, lists.nodes + nodes + words
    node_at(lists, 1)[END] = leaves
    for slot in range(LEAF * leaves):
        indices_at(lists.order)[slot] = slot
        doubles_at(lists.points)[slot] = 0.0 if slot < request.count else math.nan
    return address


@outlined
def discard_lists(address: int) -> int:
    """These, and all later ones."""
    while address:
        lists = lists_at(address)
        for leaf in range(lists.leaf_count):
            discard(integers_at(lists.leaves)[LEAF_WORDS * leaf + ENTRIES])
        for buffer in (lists.rows, lists.sums, lists.work):
            discard(buffer)
        later = lists.later
        discard(address)
        address = later
    return 0


@kernel
def _kept_lists(local: Any, request: Any) -> int:
    """An observable shares the gradient's, if it has the same particles and a similar cutoff."""
    key, cutoff = integers_at(request.exclusions)[KEY], doubles_at(request.inputs)[0]
    address = local.lists
    while address:
        lists = lists_at(address)
        if (lists.key, lists.lane, lists.count) == (key, request.lane, request.count):
            if 0.9 < lists.cutoff / cutoff < 1.1:
                return address
        address = lists.later
    address = _new_lists(request)
    if address:
        lists_at(address).later, local.lists = local.lists, address
    return address


@kernel
def _next_skin(lists: Any, move: float, axes: int) -> float:
    """A wider skin makes each sum longer, and new lists rarer. It goes where the two balance.

    Both are measured as the relative change in the cost, for a relative change in the skin.
    """
    is_stepping = own_local() != 0 and _local_at(own_local()).crew != 0
    if move > lists.cutoff * _SKINS[2] / 2 or not is_stepping:  # No step has led here.
        return lists.skin if lists.uses > 1 else _SKINS[0]
    longer = axes * lists.skin / (1 + lists.skin)
    rarer = _LASTING * _RENEWAL / (_RENEWAL + lists.uses)
    lists.skin = min(max(_SKINS[0], lists.skin * (1.1 if rarer > longer else 1 / 1.1)), _SKINS[2])
    return lists.skin


@outlined
def _deliver(part: int, member: int, address: int, asked: int) -> None:
    """From the order of the slots to that of the particles."""
    lists, request = lists_at(address), request_at(asked)
    out, sums, slots = doubles_at(request.out), doubles_at(request.sums), indices_at(lists.slots)
    size, width = request.size, request.width
    for i in range(4 * _PART * part, min(4 * _PART * (part + 1), lists.count)):
        for k in range(size):
            out[(i * size + k) * width] = sums[slots[i] * size + k]


def _server(axes: int) -> Any:
    @outlined
    def fill_rows(part: int, member: int, address: int, asked: int) -> None:
        """It also finds the greatest squared move, with positions scaled to the lists' box."""
        lists, request = lists_at(address), request_at(asked)
        x, columns = doubles_at(request.positions), doubles_at(request.columns)
        inputs, old = doubles_at(request.inputs), doubles_at(lists.sides)
        rows, points = doubles_at(request.rows), doubles_at(lists.points)
        width, length, more = request.width, request.row, request.column_count
        stride, greatest, farthest = LEAF * lists.leaf_count, 0.0, FARTHEST * inputs[0]
        scales = _ratio(old[0], inputs[1]), _ratio(old[1], inputs[2]), _ratio(old[2], inputs[axes])
        sides, inverses, sound = (old[0], old[1], old[2]), (old[3], old[4], old[5]), True
        for slot in range(_PART * part, min(_PART * (part + 1), lists.count)):
            i, move = indices_at(lists.order)[slot], 0.0
            for a in range(axes):
                rows[slot * length + a] = value = x[(i * axes + a) * width]
                d = nearest(value * scales[a] - points[a * stride + slot], sides[a], inverses[a])
                move, sound = move + d * d, sound & (abs(value) < farthest)
            for k in range(more):
                rows[slot * length + axes + k] = columns[(i * more + k) * width]
            if not move <= greatest:
                greatest = move if move < math.inf else math.inf
        doubles_at(lists.moves)[part] = greatest if sound else _FLOWN

    @outlined
    def take_points(part: int, member: int, address: int, asked: int, sorts: int) -> None:
        """Copy the positions into the tree. If it `sorts`, it takes their images in the box.

        If not, it takes those nearest to the old points, so that its leaves stay compact.
        """
        lists, request = lists_at(address), request_at(asked)
        rows, sides = doubles_at(request.rows), doubles_at(lists.sides)
        for a in range(axes):
            points = doubles_at(along(lists, a))
            for slot in range(_PART * part, min(_PART * (part + 1), lists.count)):
                old = 0.0 if sorts else points[slot]
                points[slot] = old + nearest(
                    rows[slot * request.row + a] - old, sides[a], sides[3 + a]
                )

    fill_all, take_all = in_parts(fill_rows), in_parts(take_points)
    split_all, search_all, deliver = in_parts(split), in_parts(searcher(axes)), in_parts(_deliver)

    @kernel
    def renew(address: int, asked: int, parts: int, move: float, members: int) -> bool:
        lists, request = lists_at(address), request_at(asked)
        inputs, sides = doubles_at(request.inputs), doubles_at(lists.sides)
        for a in range(axes):
            sides[a], sides[3 + a] = inputs[1 + a], inverse_of(inputs[1 + a])
        # The leaves swell as their particles move, and are sorted again after a leaf's width.
        lists.drift += move
        sorts = not lists.drift < 2 * node_at(lists, 1 << lists.depth)[HALF]
        take_all(parts, (address, asked, np.int64(sorts)))
        if sorts:
            for level in range(lists.depth):
                split_all(1 << level, (address, axes, 1 << level))
            for slot in range(lists.count):
                indices_at(lists.slots)[indices_at(lists.order)[slot]] = slot
            fill_all(parts, (address, asked))
            lists.drift = 0.0
        fit(address, axes)
        first = _next_skin(lists, move, axes)
        lists.work, lists.uses = grown(lists.work, members * work_bytes(lists)), 0
        for skin in (first, 0.0):  # Whether they are too crowded must not depend on the skin.
            lists.reach, lists.crowded = inputs[0] * (1 + skin), lists.work == 0
            search_all(parts, (address, request.exclusions))
            if not lists.crowded:
                return True
        lists.reach = 0.0
        return False

    @kernel
    def still_hold(lists: Any, inputs: Any, move: float) -> bool:
        """No pair has come nearer than by two such moves, and by the shrinking of the box."""
        shrinkage = math.inf
        for a in range(axes):
            shrinkage = min(shrinkage, 1 / _ratio(doubles_at(lists.sides)[a], inputs[1 + a]))
        return lists.reach > 0 and shrinkage * (lists.reach - 2 * move) >= inputs[0]

    @kernel
    def add_up(address: int, asked: int, members: int) -> bool:
        lists, request = lists_at(address), request_at(asked)
        slots, parts = LEAF * lists.leaf_count, -(-lists.leaf_count // LEAVES)
        numbers = members * (request.size + SPARE_BINS) if request.counts else slots * request.size
        lists.rows = request.rows = grown(lists.rows, 8 * (slots + 1) * request.row)
        lists.sums = request.sums = grown(lists.sums, 8 * numbers)
        if not (lists.rows and lists.sums):
            return False
        request.leaves, move = lists.leaves, 0.0
        fill_all(parts, (address, asked))
        for slot in range(lists.count, slots + 1):
            doubles_at(lists.rows)[slot * request.row] = math.nan
        for part in range(parts):
            if doubles_at(lists.moves)[part] == _FLOWN:
                return False
            move = max(move, math.sqrt(doubles_at(lists.moves)[part]))
        if not still_hold(lists, doubles_at(request.inputs), move):
            if not renew(address, asked, parts, move, members):
                return False
        lists.uses += 1
        if request.counts:
            _count(asked, parts, members)
        else:
            share_task(request.task, asked, parts)
            deliver(-(-parts // 4), (address, asked))
        return True

    @outlined
    def serve(asked: int) -> int:
        request, local, address = request_at(asked), own_local(), 0
        inputs = doubles_at(request.inputs)
        usable = 0 < inputs[0] < math.inf
        for a in range(axes):
            usable &= 0 <= inputs[1 + a] < math.inf
        if usable:
            address = _kept_lists(_local_at(local), request) if local else _new_lists(request)
        if not (address and add_up(address, asked, _local_at(local).members if local else 1)):
            for k in range(request.size * (1 if request.counts else request.count)):
                doubles_at(request.out)[k * request.width] = math.nan
        if not local:
            discard_lists(address)
        return 0

    return serve


@kernel
def _count(asked: int, parts: int, members: int) -> None:
    """Each member counts in bins of its own. Whole numbers add up alike in any order."""
    request = request_at(asked)
    sums, stride = doubles_at(request.sums), request.size + SPARE_BINS
    for k in range(members * stride):
        sums[k] = 0.0
    share_task(request.task, asked, parts)
    for k in range(request.size):
        for member in range(1, members):
            sums[k] += sums[member * stride + k]
        doubles_at(request.out)[k * request.width] = sums[k] / 2  # Each pair is in two lists.


@kernel
def _ratio(old: float, new: float) -> float:
    """Of two sides. Lists of a box are of no use without one, nor the other way round."""
    return old / new if old and new else 1.0 if old == new else 1e100


def server_symbol(axes: int) -> str:
    return f"fastpost_neighbours_{axes}"


@functools.cache
def install_server(axes: int) -> Stage:
    """Programs call this stage by its symbol, so it must be loaded before them, and stay so."""
    stage = cache.stage(f"neighbours {axes}", "the neighbour lists", lambda: _server(axes))
    export(server_symbol(axes), stage)
    return stage
