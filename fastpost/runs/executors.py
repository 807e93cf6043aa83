"""Hands legs of runs to an executor, and takes them back. The executor does all the scheduling.

A task holds all that it needs and changes nothing, so one that is lost can be run again anywhere.
"""

from __future__ import annotations

import functools
import math
import pickle
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import TYPE_CHECKING, Any

import numpy as np

from . import launch, machine
from .chunks import Leg, Pace
from .plan import Plan
from .travel import travel

if TYPE_CHECKING:
    from .driver import Run

_REMOTE_SECONDS = 1.5  # Long enough to hide the journey, and short enough to lose little.


class Local:
    """This process's threads, for the runs of a sweep."""

    def __init__(self, threads: int) -> None:
        self._threads, self._cancel = threads, threading.Event()
        self._pool = ThreadPoolExecutor(threads, "fastpost", self._prepare)

    def _prepare(self) -> None:
        launch.cancelled.event = self._cancel

    def slots(self) -> int:
        return self._threads

    def submit(self, run: Run, slots: int) -> list[Future[Any]]:
        arguments = (run.plan, run.bare(), run.plan.end, slots, run.pace, 0.1)
        return [self._pool.submit(travel, *arguments)]

    def absorb(self, run: Run, results: list[Any]) -> None:
        run.absorb(*results[0])

    def close(self) -> None:
        self._cancel.set()
        self._pool.shutdown(wait=False)


@functools.lru_cache(maxsize=16)
def _unpacked(plan: bytes) -> Plan:
    found: Plan = pickle.loads(plan)
    return found


def leg_of_run(plan: bytes, *arguments: Any) -> tuple[Leg, Pace, float]:
    began = time.perf_counter()
    return *travel(_unpacked(plan), *arguments), time.perf_counter() - began


class Remote:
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
            # A first chunk here compiles what closing needs, so that Ctrl-C need not wait for it.
            run.absorb(*travel(run.plan, run.bare(), run.plan.end, run.threads, run.pace, 0.0))
            self._plans[run] = pickle.dumps(run.plan)
            self._strides[run] = 16 * run.pace.longest
        at, count = run.at, len(run.at.state)
        unit = run.plan.wide if count >= slots * run.plan.wide else 1
        edges = np.unique(np.rint(np.linspace(0, count / unit, slots + 1)[:-1]).astype(int) * unit)
        parts = np.split(at.state, edges[(edges > 0) & (edges < count)])
        alone = len(parts) == 1
        stop = run.plan.end if alone else min(run.plan.end, at.step + self._strides[run])
        rest = (stop, run.points[0].threads or 1, run.pace, _REMOTE_SECONDS if alone else math.inf)
        return [
            self._pool.submit(leg_of_run, self._plans[run], Leg(at.step, p), *rest) for p in parts
        ]

    def absorb(self, run: Run, results: list[Any]) -> None:
        legs, paces, seconds = zip(*results, strict=True)
        steps = legs[0].step - run.at.step
        self._strides[run] = max(1, int(steps * min(32, _REMOTE_SECONDS / max(*seconds, 1e-6))))
        tally = None if legs[0].tally is None else run.plan.sink.stack([leg.tally for leg in legs])
        state = np.concatenate([leg.state for leg in legs])
        run.absorb(Leg(legs[0].step, state, tally), min(paces, key=lambda pace: pace.saved))

    def close(self) -> None:
        if self._client:
            self._pool.shutdown(wait=False)


def spread(runs: Sequence[Run], pool: Local | Remote, after_leg: Callable[[], None]) -> None:
    """Keep the pool full, with the longest runs first. The last few get several slots each."""
    waiting = list(reversed(runs))
    flying: dict[Run, list[Future[Any]]] = {}
    try:
        while waiting or flying:
            slots = pool.slots()
            share = max(1, slots // (len(waiting) + len(flying)))
            while waiting and len(flying) < slots:
                run = waiting.pop()
                flying[run] = pool.submit(run, share)
            pending = [future for futures in flying.values() for future in futures]
            if not any(all(future.done() for future in futures) for futures in flying.values()):
                wait([f for f in pending if not f.done()], timeout=0.2, return_when=FIRST_COMPLETED)
            for run in [run for run, futures in flying.items() if all(f.done() for f in futures)]:
                pool.absorb(run, [future.result() for future in flying.pop(run)])
                waiting += [] if run.finished else [run]
                after_leg()
    finally:
        for futures in flying.values():
            for future in futures:
                future.cancel()
        pool.close()
