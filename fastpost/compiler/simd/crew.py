"""A crew: a thread that takes a trajectory's steps, and helpers that take parts of its loops.

Each member has a queue of neighbouring parts, so it finds the same data in its cache in each step.
It then takes what is left in the others' queues. So the leader never waits for a helper that has
not arrived, or that the system has set aside between two loops.
"""

import ctypes
import functools
import sys
from dataclasses import dataclass

import numpy as np

from . import cache
from .blocks import aligned
from .compiler import Stage, kernel, outlined
from .memory import acquire, call_c, call_stage, fetch_and_add, integers_at, release
from .parallel import Local, set_local
from .records import layout, offset, record_at

# A crew's memory is lines of the cache. The first holds the task, the second counts the parts that
# are left, and each of the rest is a member's queue: its next part, and above that its end.
_LINE = 128
_ROUND, _TASK, _ARGUMENT, _MEMBERS, _YIELD = range(5)
_OVER = -1  # The round that sends the helpers home.
_PATIENCE = 8192  # Turns of a wait, or a few microseconds.
_SPINS = 2**15  # A thread that has waited for so many turns offers its core to others.


@dataclass
class Muster:
    """What the threads of one call share. The first to arrive lead, and the rest help them.

    Attributes:
        work: The stage `work(job, rooms)`, which each leader runs.
        job: Its first argument.
        rooms: Its second, for the first leader.
        room_bytes: The distance to that of the next.
        leaders: Their number.
        locals: The `Local` of each.
        arrivals: The threads that have arrived so far.
    """

    work: Stage
    job: np.ndarray
    rooms: np.ndarray
    room_bytes: int
    leaders: int
    locals: np.ndarray
    arrivals: int = 0


_muster_at, _local_at = record_at(Muster), record_at(Local)
_LOCAL_BYTES, _ARRIVALS = layout(Local).itemsize, offset(Muster, "arrivals")


@kernel
def _empty_queue(crew: int, owner: int, member: int) -> None:
    words, queue, done = integers_at(crew), crew + _LINE * (2 + owner), 0
    word = acquire(queue) if owner != member else 1 << 32  # Its own queue needs no look first.
    while word & 0xFFFFFFFF < word >> 32:
        word = fetch_and_add(queue, 1)
        if word & 0xFFFFFFFF < word >> 32:  # The task cannot change until this part is done.
            call_stage(words[_TASK], (words[_ARGUMENT], word & 0xFFFFFFFF, member))
            done += 1
    if done:
        fetch_and_add(crew + _LINE, -done)


@kernel
def _take_parts(crew: int, member: int, present: int) -> None:
    """It waits a little before it takes the parts of others, whose data are in their caches."""
    _empty_queue(crew, member, member)
    for _ in range(_PATIENCE):
        if acquire(crew) != present if member else not acquire(crew + _LINE):
            return
    members = integers_at(crew)[_MEMBERS]
    for k in range(1, members):
        _empty_queue(crew, (member + k) % members, member)


@outlined
def _share(crew: int, task: int, argument: int, parts: int) -> int:
    words, spins = integers_at(crew), 0
    words[_TASK], words[_ARGUMENT], members = task, argument, words[_MEMBERS]
    release(crew + _LINE, parts)
    for k in range(members):
        release(crew + _LINE * (2 + k), k * parts // members | (k + 1) * parts // members << 32)
    release(crew, words[_ROUND] + 1)
    _take_parts(crew, 0, 0)
    while acquire(crew + _LINE):
        spins += 1
        if spins > _SPINS:
            call_c(words[_YIELD])
    return 0


@outlined
def _join(address: int, unused: int) -> int:
    muster, arrival = _muster_at(address), fetch_and_add(address + _ARRIVALS, 1)
    member, leader = divmod(arrival, muster.leaders)
    local = muster.locals + leader * _LOCAL_BYTES
    crew, seen, spins = _local_at(local).crew, 0, 0
    if not member:
        set_local(local)
        call_stage(muster.work, (muster.job, muster.rooms + leader * muster.room_bytes))
        set_local(0)
        release(crew, _OVER)
    while seen != _OVER:
        present, spins = acquire(crew), spins + 1
        if present != seen:
            _take_parts(crew, member, present)
            seen, spins = present, 0
        elif spins > _SPINS:
            call_c(integers_at(crew)[_YIELD])
    return 0


def join_stage() -> Stage:
    """`join(muster, _)`, which each thread runs. It returns once its crew's work is done."""
    return cache.stage("join a crew", "the threads' crews", lambda: _join)


@functools.cache
def _yield() -> int:
    """The address of the system's function by which a thread offers its core."""
    if sys.platform == "win32":
        return ctypes.cast(ctypes.windll.kernel32.SwitchToThread, ctypes.c_void_p).value or 0
    return ctypes.cast(ctypes.CDLL(None).sched_yield, ctypes.c_void_p).value or 0


def form_crews(locals: np.ndarray, threads: int) -> object:
    """Share the threads among the leaders that have these `Local`s. Keep what it gives alive."""
    leaders = len(locals)
    crews = aligned(leaders, 2 + -(-threads // leaders), _LINE // 8).view(np.int64)
    share = cache.stage("share a loop", "the crews", lambda: _share) if threads > leaders else None
    for k, (local, crew) in enumerate(zip(locals, crews, strict=True)):
        local["members"] = crew[0, _MEMBERS] = members = len(range(k, threads, leaders))
        local["share"] = share.address if share and members > 1 else 0
        local["crew"], crew[0, _YIELD] = crew.ctypes.data, _yield()
    return crews, share
