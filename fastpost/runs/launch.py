"""Takes some lanes through one chunk of steps, on several threads."""

from __future__ import annotations

import multiprocessing
import os
import threading
import time
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np

from ..kernels.advance import advance_stage
from ..kernels.block import JOB, SPARE, STATUS
from ..kernels.loop import batch_counters, loop_stage, parallel_stage, work_bytes
from ..model.function import ROLES
from ..simd.blocks import aligned, from_blocks, to_blocks
from .plan import Plan, raised_error
from .sinks import Span

CHUNK_SECONDS = 0.2  # Signals wait for a kernel, so none runs much longer than this.
_WORTH_THREADS = 0.002
_PROCESS = os.getpid()
_NEVER = 2**62
_FIELDS = JOB.names or ()


class Cancelled(Exception):
    """The driver no longer wants this work."""


# The driver sets `cancelled.event` in threads whose work it may have to stop.
cancelled = threading.local()


@dataclass(frozen=True, eq=False)
class Landing:
    state: np.ndarray
    out: Any
    seconds: float  # For one step of one block on one thread.


def _may_use_prange(threads: int) -> bool:
    """numba's thread pools abort in a forked child, or when two Python threads enter them."""
    original = os.getpid() == _PROCESS and multiprocessing.parent_process() is None
    on_main = threading.current_thread() is threading.main_thread()
    return original and on_main and threads <= numba.config.NUMBA_NUM_THREADS


def _run(job: np.ndarray, width: int, work: np.ndarray, threads: int, owned: Any) -> float:
    loop, size = loop_stage(width), work[0, 0].nbytes
    spread = parallel_stage() if threads > 1 and _may_use_prange(threads) else None
    start = time.perf_counter()
    if spread is not None:
        spread(job.ctypes.data, loop.address, work.ctypes.data, size, threads)
        return time.perf_counter() - start

    def serve(buffers: np.ndarray, owned: Any) -> None:
        loop(job.ctypes.data, buffers.ctypes.data, size)

    # After Ctrl-C a helper may outlive its caller, so it holds all the memory that it uses.
    helpers = [threading.Thread(target=serve, args=(work[i], owned)) for i in range(1, threads)]
    for helper in helpers:
        helper.start()
    serve(work[0], owned)
    for helper in helpers:
        helper.join()
    return time.perf_counter() - start


def launch(
    plan: Plan,
    state: np.ndarray,
    start: int,
    stop: int,
    width: int,
    threads: int,
    *,
    span: Span | None = None,
    seconds: float = 0.0,
    closing: bool = False,
) -> Landing:
    """Take steps `start` to `stop`, and leave `state` as it is.

    Args:
        span: The draws to observe, if any.
        seconds: What a step of a block took last time, or 0.
        closing: Only X̄ is wanted, so it does not matter where the step lands.
    """
    V, scheme, sink = plan.V, plan.scheme, plan.sink
    if width not in plan.stages:
        lanes = plan.lanes(width)
        plan.stages[width] = advance_stage(V, scheme, lanes), sink.stage(V, lanes)
    advance, observe = plan.stages[width]
    blocks = to_blocks(state, width)
    blocks[-1, STATUS, (len(state) - 1) % width + 1 :] = SPARE
    settings, out = sink.buffers(span, len(blocks), width) if span else (blocks, blocks)
    batch, counters = batch_counters(width, V.dim, scheme.streams)
    coefficients = np.array(scheme.coefficients, dtype=float)
    fields = {
        "advance": advance.address, "observe": observe.address,
        "blocks": blocks.ctypes.data, "block_bytes": blocks[0].nbytes,
        "out": out.ctypes.data, "out_bytes": out[0].nbytes,
        "start": start, "stop": stop, "every": sink.every, "raw": sink.raw, "closing": closing,
        "first": plan.burn + span.first * sink.every if span else _NEVER,
        "key": plan.key, "share": plan.share, "counters": counters.ctypes.data, "batch": batch,
        "normals": V.dim * scheme.streams, "dim": V.dim, "state_row": plan.columns["x"].start,
        "table": V._params.table.ctypes.data, "coefficients": coefficients.ctypes.data,
        "sink": settings.ctypes.data, "radius2": plan.radius2,
    }  # fmt: skip
    job = np.array([tuple([fields.get(name, 0) for name in _FIELDS])], dtype=JOB)

    threads = min(threads, len(blocks))
    work = aligned(threads, 3, work_bytes(width, V.dim, scheme.streams) // 8)
    owned = (plan, blocks, out, settings, counters, coefficients)
    done, busy = 0, 0.0
    while done < len(blocks):
        if getattr(cancelled, "event", None) and cancelled.event.is_set():
            raise Cancelled
        each, left = seconds * (stop - start), len(blocks) - done
        used = min(threads, left) if each * left > _WORTH_THREADS else 1
        count = min(left, used * max(1, round(CHUNK_SECONDS / each)) if each else 1)
        job["ticket"], job["block_count"] = done, done + count
        busy += _run(job, width, work, used, owned) * count / -(-count // used)
        if job["raised"][0]:
            x = state[min(done * width, len(state) - 1), plan.columns["x"]]
            raise raised_error(plan, x, list(ROLES), "in compiled code")
        done += count
        seconds = busy / (done * (stop - start))
    return Landing(from_blocks(blocks, len(state)), out, seconds)
