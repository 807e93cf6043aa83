"""Runs the compiled loop on threads: each on blocks of its own, or in crews that share a block."""

import multiprocessing
import os
import threading
import time
from typing import Any

import numba
import numpy as np

from ...compiler.simd.compiler import Stage
from ...compiler.simd.crew import Muster, form_crews, join_stage
from ...compiler.simd.neighbours.keeping import borrowed_locals
from ...compiler.simd.records import pack
from ..kernels.loop import loop_stage, parallel_stage
from . import machine
from .plan import Plan

_PROCESS = os.getpid()


def _may_use_prange(threads: int) -> bool:
    """numba's thread pools abort in a forked child, or when two Python threads enter them.

    Where OpenMP is told to pin threads, merely loading it would leave the process one core.
    """
    if machine.openmp_pins():
        return False
    original = os.getpid() == _PROCESS and multiprocessing.parent_process() is None
    on_main = threading.current_thread() is threading.main_thread()
    return original and on_main and threads <= numba.config.NUMBA_NUM_THREADS


def time_threads(
    loop: Stage, job: np.ndarray, rooms: np.ndarray, threads: int, owned: Any
) -> float:
    """Run `loop(job, rooms[k])` on this many threads, and give the seconds that it took."""
    size = rooms[0].nbytes
    parallel = parallel_stage() if threads > 1 and _may_use_prange(threads) else None
    start = time.perf_counter()
    if parallel is not None:
        parallel(job.ctypes.data, loop.address, rooms.ctypes.data, size, threads)
        return time.perf_counter() - start

    def serve(own: np.ndarray, owned: Any) -> None:
        machine.unpin()
        loop(job.ctypes.data, own.ctypes.data)

    # After Ctrl-C a helper may outlive its caller, so it holds all the memory that it uses.
    helpers = [threading.Thread(target=serve, args=(rooms[i], owned)) for i in range(1, threads)]
    for helper in helpers:
        helper.start()
    loop(job.ctypes.data, rooms.ctypes.data)
    for helper in helpers:
        helper.join()
    return time.perf_counter() - start


def time_crews(
    plan: Plan, job: np.ndarray, rooms: np.ndarray, leaders: int, threads: int, owned: Any
) -> float:
    """So many threads lead, with the plan's neighbour lists, and the rest help them."""
    with borrowed_locals(leaders, plan.keeps_lists) as plan.locals:
        records = plan.locals.records[:leaders]
        muster = Muster(loop_stage(), job, rooms, rooms[0].nbytes, leaders, records)
        held = owned, plan.locals, form_crews(records, threads), muster
        return time_threads(join_stage(), pack(muster), np.empty((threads, 1)), threads, held)
