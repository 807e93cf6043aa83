"""Takes runs to their end: in this thread, on a pool of threads, or on a user's executor.

It submits ranges of steps to the executor, and collects the results. A task holds all that it
needs and changes nothing, so one that is lost can be run again anywhere.
"""

import functools
import math
import pickle
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any

import numpy as np

from . import chunks, machine
from .advance import advance
from .plan import Plan, State
from .run import Run

_REMOTE_SECONDS = 1.5  # Long enough to hide the transfer, and short enough to lose little.


def advance_to_end(runs: Sequence[Run], watch: Callable[[], None] = lambda: None) -> None:
    """`watch` is called whenever a run has moved on, to show it, save it or stop it."""
    waiting = [run for run in runs if not run.finished]
    waiting.sort(key=lambda run: run.state.step - run.plan.end)
    if waiting and (executor := waiting[0].points[0].executor) is not None:
        _keep_busy(_ExecutorPool(executor), waiting, watch)
    elif len(waiting) > 1 and waiting[0].threads > 1:
        _keep_busy(_ThreadPool(waiting[0].threads), waiting, watch)
    else:
        for run in waiting:
            while not run.finished:
                run.advance(seconds=0.02)
                watch()


class _ThreadPool:
    """This process's threads, for the runs of a sweep."""

    def __init__(self, threads: int) -> None:
        self._threads, self._cancel = threads, threading.Event()
        self._pool = ThreadPoolExecutor(threads, "fastpost", self._prepare)

    def _prepare(self) -> None:
        chunks.cancelled.event = self._cancel

    def slots(self) -> int:
        return self._threads

    def submit(self, run: Run, slots: int) -> list[Future[Any]]:
        arguments = (run.plan, run.state, run.plan.end, slots, run.timing, 0.1)
        return [self._pool.submit(advance, *arguments)]

    def collect(self, run: Run, results: list[Any]) -> None:
        run.extend(*results[0])

    def close(self) -> None:
        self._cancel.set()
        self._pool.shutdown(wait=False)


_unpickled: Callable[[bytes], Plan] = functools.lru_cache(maxsize=16)(pickle.loads)


def advance_on_worker(plan: bytes, *arguments: Any) -> tuple[State, chunks.Timing, float]:
    began = time.perf_counter()
    return *advance(_unpickled(plan), *arguments), time.perf_counter() - began


class _ExecutorPool:
    """A user's executor or Dask client. The parts of a run all stop at the same step."""

    def __init__(self, executor: Any) -> None:
        self._client = executor if hasattr(executor, "get_executor") else None
        self._pool = executor.get_executor(pure=False) if self._client else executor
        self._plans: dict[Run, bytes] = {}
        self._strides: dict[Run, int] = {}
        self._slots, self._counted = getattr(executor, "_max_workers", machine.cores()), -math.inf

    def slots(self) -> int:
        if self._client and time.monotonic() > self._counted + 1:  # Workers come and go.
            self._slots, self._counted = sum(self._client.nthreads().values()), time.monotonic()
        return max(1, self._slots)

    def submit(self, run: Run, slots: int) -> list[Future[Any]]:
        if run not in self._plans:
            # This compiles what the last point needs here, so that Ctrl-C need not wait for it.
            run.advance(seconds=0.0)
            self._plans[run] = pickle.dumps(run.plan)
            self._strides[run] = 16 * run.timing.longest
        step, count = run.state.step, len(run.state.rows)
        unit = run.plan.full_width if count >= slots * run.plan.full_width else 1
        edges = np.unique(np.rint(np.linspace(0, count / unit, slots + 1)[:-1]).astype(int) * unit)
        parts = np.split(run.state.rows, edges[(edges > 0) & (edges < count)])
        alone = len(parts) == 1
        stop = run.plan.end if alone else min(run.plan.end, step + self._strides[run])
        rest = stop, run.points[0].threads or 1, run.timing, _REMOTE_SECONDS if alone else math.inf
        submit, plan = self._pool.submit, self._plans[run]
        return [submit(advance_on_worker, plan, State(step, part), *rest) for part in parts]

    def collect(self, run: Run, results: list[Any]) -> None:
        parts, timings, seconds = zip(*results, strict=True)
        steps = parts[0].step - run.state.step
        self._strides[run] = max(1, int(steps * min(32, _REMOTE_SECONDS / max(*seconds, 1e-6))))
        tally = None if parts[0].tally is None else run.plan.sink.stack([p.tally for p in parts])
        whole = State(parts[0].step, np.concatenate([part.rows for part in parts]), tally)
        run.extend(whole, min(timings, key=lambda timing: timing.steps_saved))

    def close(self) -> None:
        if self._client:
            self._pool.shutdown(wait=False)


def _keep_busy(
    pool: _ThreadPool | _ExecutorPool, runs: Sequence[Run], watch: Callable[[], None]
) -> None:
    """Keep the pool full, with the longest runs first. The last few get several slots each."""
    waiting = list(reversed(runs))
    tasks: dict[Run, list[Future[Any]]] = {}
    try:
        while waiting or tasks:
            slots = pool.slots()
            share = max(1, slots // (len(waiting) + len(tasks)))
            while waiting and len(tasks) < slots:
                run = waiting.pop()
                tasks[run] = pool.submit(run, share)
            pending = [future for futures in tasks.values() for future in futures]
            if not any(all(future.done() for future in futures) for futures in tasks.values()):
                wait([f for f in pending if not f.done()], timeout=0.2, return_when=FIRST_COMPLETED)
            for run in [run for run, futures in tasks.items() if all(f.done() for f in futures)]:
                pool.collect(run, [future.result() for future in tasks.pop(run)])
                waiting += [] if run.finished else [run]
                watch()
    finally:
        for futures in tasks.values():
            for future in futures:
                future.cancel()
        pool.close()
