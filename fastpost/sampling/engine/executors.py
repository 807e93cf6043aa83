"""Takes runs to their end: in this thread, on a pool of threads, or on a user's executor.

It submits ranges of steps to the executor, and collects the results. A task holds all that it
needs and changes nothing, so one that is lost can be run again anywhere.
"""

import math
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any

import numpy as np

from ...support import clock
from ...support.errors import quietly
from . import machine, parcels
from .advance import advance
from .chunks import Timing
from .plan import State
from .run import Run

_REMOTE_SECONDS = 1.5  # Long enough to hide the transfer, and short enough to lose little.
# Tasks for each thread of a pool that may grow. Dask adds a thread for each 5 s of waiting work.
_BACKLOG = 8


def advance_to_end(runs: Sequence[Run], watch: Callable[[], None] = lambda: None) -> None:
    """`watch` is called whenever a run has moved on, to show it, save it or stop it."""
    waiting = [run for run in runs if not run.finished]
    waiting.sort(key=lambda run: run.state.step - run.plan.end)
    if waiting and (executor := waiting[0].points[0].executor) is not None:
        kind = _DaskPool if hasattr(executor, "get_executor") else _ExecutorPool
        _keep_busy(kind(executor), waiting, watch)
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
        self._threads, self._closed = threads, threading.Event()
        self._pool = ThreadPoolExecutor(threads, "fastpost", machine.unpin)

    def _stop_if_closed(self) -> None:
        if self._closed.is_set():
            raise clock.Stopped

    def _advance(self, *arguments: Any) -> tuple[State, Timing]:
        with clock.watched(self._stop_if_closed):
            return advance(*arguments)

    def slots(self) -> int:
        return self._threads

    def submit(self, run: Run, slots: int) -> list[Future[Any]]:
        arguments = (run.plan, run.state, run.plan.end, slots, run.timing, 0.1)
        return [self._pool.submit(self._advance, *arguments)]

    def poll(self, run: Run, futures: list[Future[Any]]) -> bool:
        return futures[0].done()

    def collect(self, run: Run, results: list[Any]) -> None:
        run.extend(*results[0])

    def close(self) -> None:
        self._closed.set()
        self._pool.shutdown(wait=False)


def advance_on_worker(
    parcel: parcels.Parcel, data: Mapping[str, Any], *arguments: Any
) -> tuple[State, Timing, float] | None:
    """It gives None if this worker must be sent the parcel's data."""
    began = time.perf_counter()
    if (plan := parcels.unpack(parcel, data)) is None:
        return None
    return *advance(plan, *arguments), time.perf_counter() - began


def _same(value: Any) -> Any:
    return value


class _ExecutorPool:
    """A user's executor. The parts of a run all stop at the same step.

    If it does not tell its size, it gets several times as many tasks as it was seen to run at once.
    """

    def __init__(self, executor: Any) -> None:
        self.pool, self.packer = executor, parcels.Packer()
        self._parcels: dict[Run, parcels.Parcel] = {}
        self._strides: dict[Run, int] = {}
        self._tasks: dict[Run, list[tuple[Any, ...]]] = {}
        self._size: int | None = getattr(executor, "_max_workers", None)
        self._began, self._worked = time.perf_counter(), 0.0

    def _at_once(self) -> int:
        return round(self._worked / max(time.perf_counter() - self._began, _REMOTE_SECONDS))

    def slots(self) -> int:
        return self._size or max(machine.cores(), _BACKLOG * max(2, self._at_once()))

    def parts(self, slots: int, blocks: int) -> int:
        """The tasks for a run that has this many slots, and fills this many blocks of lanes.

        A task that does not fill its lanes is wasteful, unless a worker would be idle without it.
        """
        busy = self._size or max(machine.cores(), 2, 2 * self._at_once())
        return min(slots, max(blocks, busy))

    def data(self, parcel: parcels.Parcel, asked: bool) -> Mapping[str, Any]:
        """What goes with a parcel, before and after a worker has asked for its data."""
        return {digest: self.packer.data[digest] for digest in parcel.needs} if asked else {}

    def _send(self, run: Run, task: tuple[Any, ...], asked: bool = False) -> Future[Any]:
        parcel = self._parcels[run]
        return self.pool.submit(advance_on_worker, parcel, self.data(parcel, asked), *task)

    def submit(self, run: Run, slots: int) -> list[Future[Any]]:
        if run not in self._parcels:
            # This compiles what the last point needs here, so that Ctrl-C need not wait for it.
            run.advance(seconds=0.0)
            self._parcels[run] = self.packer.pack(run.plan)
            self._strides[run] = 16 * run.timing.longest
        step, count, width = run.state.step, len(run.state.rows), run.plan.full_width
        slots = self.parts(slots, count // width)
        unit = width if count >= slots * width else 1
        edges = np.rint(np.linspace(0, count / unit, slots + 1)[:-1]).astype(np.int64) * unit
        parts = np.split(run.state.rows, np.unique(edges[(edges > 0) & (edges < count)]))
        alone = len(parts) == 1
        stop = run.plan.end if alone else min(run.plan.end, step + self._strides[run])
        rest = stop, run.points[0].threads or 1, run.timing, _REMOTE_SECONDS if alone else math.inf
        self._tasks[run] = [(State(step, part), *rest) for part in parts]
        return [self._send(run, task) for task in self._tasks[run]]

    def poll(self, run: Run, futures: list[Future[Any]]) -> bool:
        """Whether all are done. One whose worker lacked the data is sent again, in its place."""
        for k, task in enumerate(self._tasks[run]):
            if futures[k].done() and futures[k].result() is None:
                futures[k] = self._send(run, task, asked=True)
        return all(future.done() and future.result() is not None for future in futures)

    def collect(self, run: Run, results: list[Any]) -> None:
        parts, timings, seconds = zip(*results, strict=True)
        self._worked += sum(seconds)
        steps = parts[0].step - run.state.step
        self._strides[run] = max(1, int(steps * min(32, _REMOTE_SECONDS / max(*seconds, 1e-6))))
        tally = None if parts[0].tally is None else run.plan.sink.stack([p.tally for p in parts])
        whole = State(parts[0].step, np.concatenate([part.rows for part in parts]), tally)
        run.extend(whole, min(timings, key=lambda timing: timing.steps_saved))

    def close(self) -> None:
        pass


class _DaskPool(_ExecutorPool):
    """A Dask client. Its workers come and go, and its scheduler brings them the data."""

    def __init__(self, client: Any) -> None:
        super().__init__(client.get_executor(pure=False))
        self._client, self._threads, self._counted = client, 0, -math.inf
        self._adapts = getattr(getattr(client, "cluster", None), "_adaptive", None) is not None
        self._held: dict[str, Any] = {}

    def slots(self) -> int:
        if time.monotonic() > self._counted + 1:
            self._threads, self._counted = sum(self._client.nthreads().values()), time.monotonic()
        return _BACKLOG * max(1, self._threads)

    def parts(self, slots: int, blocks: int) -> int:
        """Only a cluster that is known to adapt is worth tasks that do not fill their lanes."""
        return slots if self._adapts else max(1, slots // _BACKLOG, min(slots, blocks))

    def data(self, parcel: parcels.Parcel, asked: bool) -> Mapping[str, Any]:
        """As the results of tasks, which unlike scattered data outlive any worker."""
        for digest, value in super().data(parcel, asked).items():
            if digest not in self._held:
                with quietly():  # Dask advises against large arguments.
                    self._held[digest] = self._client.submit(_same, value, pure=False)
        return {digest: self._held[digest] for digest in parcel.needs if digest in self._held}

    def close(self) -> None:
        self._held.clear()
        self.pool.shutdown(wait=False)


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
            clock.tick()
            if not (ready := [run for run in tasks if pool.poll(run, tasks[run])]):
                pending = [f for futures in tasks.values() for f in futures if not f.done()]
                wait(pending, timeout=0.2, return_when=FIRST_COMPLETED)
            for run in ready:
                pool.collect(run, [future.result() for future in tasks.pop(run)])
                waiting += [] if run.finished else [run]
                watch()
    finally:
        for futures in tasks.values():
            for future in futures:
                future.cancel()
        pool.close()
