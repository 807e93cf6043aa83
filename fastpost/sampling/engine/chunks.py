"""Runs one chunk of steps: the only place where Python calls the compiled loop."""

from dataclasses import dataclass, field

import numpy as np

from ...compiler.simd.blocks import aligned, from_blocks, to_blocks
from ...compiler.simd.records import pack
from ...compiler.tracing.function import ROLES
from ...support import clock
from ..kernels.block import HUGE, LENGTH, SPARE, STATUS
from ..kernels.descent import descent_stage
from ..kernels.job import Job
from ..kernels.loop import loop_stage
from ..kernels.stepping import squared_leap
from .plan import Plan, raised_error
from .sinks import Buffers, DrawRange
from .stages import job_fields
from .threads import time_crews, time_threads

CHUNK_SECONDS = 0.2  # Signals wait for a kernel, so none runs much longer than this.
_GROWTH = 32  # A chunk is at most this many times as long as the longest before it.
_WORTH_THREADS = 0.002  # Seconds of work.
_NEVER = 2**62


@dataclass
class Timing:
    """What a run has measured of its own speed. It changes no result.

    Attributes:
        seconds: For each width, the time of one step of one block on one thread.
        longest: The steps of the longest chunk so far.
        warmup: The steps by which a segment starts early.
        proven: Whether all segments of the last round were proven.
        steps_saved: The serial steps that segments have gained or, if negative, wasted.
    """

    seconds: dict[int, float] = field(default_factory=dict)
    longest: int = 0
    warmup: int = 128
    proven: bool = False
    steps_saved: float = 0.0

    def chunk_length(self, plan: Plan, width: int, turns: int) -> int:
        """The steps of a chunk in which each thread takes `turns` blocks."""
        if not self.seconds:
            return 1 if plan.heavy else 16
        known = self.seconds.get(width) or width * min(self.seconds.values())
        alone = CHUNK_SECONDS / known
        # With very many blocks, `run_chunk` stops between them, and chunks need not be so short.
        return int(max(1, min(max(alone / turns, min(alone, 1024)), _GROWTH * self.longest)))


def run_chunk(
    plan: Plan, rows: np.ndarray, steps: range, width: int, threads: int, timing: Timing,
    draws: DrawRange | None = None, last_point: bool = False,
) -> tuple[np.ndarray, Buffers]:  # fmt: skip
    """The rows after these steps, and the sink's buffers for these draws. It updates `timing`."""
    sink = plan.sink
    if width not in plan.stages:
        plan.stages[width] = job_fields(plan, width, threads)
    blocks = to_blocks(rows, width)
    blocks[-1, STATUS, (len(rows) - 1) % width + 1 :] = SPARE
    buffers = sink.buffers(draws, len(blocks), width) if draws else Buffers(None, blocks)
    settings, out = buffers.settings, buffers.out
    job = Job(
        **plan.stages[width],
        blocks=blocks, block_bytes=blocks[0].nbytes, out=out, out_bytes=out[0].nbytes,
        x_row=plan.columns["x"].start, start=steps.start, stop=steps.stop,
        first=plan.first_observed + draws.first * sink.every if draws else _NEVER,
        counted=0 if sink.last_only else plan.first_observed,
        every=sink.every, raw=sink.raw, last_point=last_point, radius2=plan.radius2,
        calm2=_calm(plan, rows), key=plan.key, substeps=plan.substeps,
        coefficients=plan.coefficients,
        sink=pack(settings) if settings else blocks, team=min(plan.team, len(blocks)),
    )  # fmt: skip
    packed, owned = pack(job), (plan, job, settings)

    cores, threads = threads, min(threads, len(blocks))
    rooms = aligned(threads, job.team, job.room_bytes // 8)
    seconds = before = timing.seconds.get(width, 0.0)
    done, busy = 0, 0.0
    while done < len(blocks):
        clock.tick()
        each, left = seconds * len(steps), len(blocks) - done
        used = min(threads, left) if each * left > _WORTH_THREADS else 1
        team = _team_size(job.team, left, used)
        teams = used * max(1, round(CHUNK_SECONDS / (team * each))) if each else 1
        count = min(left, teams * team)
        packed["next_block"], packed["end_block"], packed["team"] = done, done + count, team
        turns = min(count, team * -(-count // (team * used)))
        if plan.keeps_lists or plan.has_crews(width):
            helped = plan.has_crews(width) and not 0 < each * left <= _WORTH_THREADS
            taken = time_crews(plan, packed, rooms, used, cores if helped else used, owned)
        else:
            taken = time_threads(loop_stage(), packed, rooms, used, owned)
        busy += taken * count / turns
        if packed["needs_descent"][0]:
            plan.stages[width]["descent"] = descent_stage(plan.stepped, plan.lanes(width))
            return run_chunk(plan, rows, steps, width, threads, timing, draws, last_point)
        if packed["raised"][0]:
            x = rows[min(done * width, len(rows) - 1), plan.columns["x"]]
            raise raised_error(plan, x, list(ROLES), "in compiled code")
        done += count
        seconds = busy / (done * len(steps))
    timing.seconds[width] = max(seconds, before / 2)
    timing.longest = max(timing.longest, len(steps))
    return from_blocks(blocks, len(rows)), buffers


def _calm(plan: Plan, rows: np.ndarray) -> float:
    """No trajectory overflows without a long move, but any step may leave a ball."""
    if plan.radius2 < HUGE:
        return -1.0
    return squared_leap(plan.V.dim) * rows[:, LENGTH].min() ** 2 if plan.recipe.leaps else HUGE**0.5


def _team_size(most: int, blocks: int, threads: int) -> int:
    """Such that all threads take as few teams as they can, and as evenly."""
    each = -(-blocks // threads)
    return -(-each // -(-each // most))
