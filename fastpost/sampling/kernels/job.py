"""The job: all that Python tells the compiled stages about one chunk of steps."""

from dataclasses import dataclass

import numpy as np

from ...compiler.simd.compiler import Stage
from ...compiler.simd.records import Table, record_at

TEAM = 4  # Blocks, at most. Twice as many gain 3%, and segments would be half as long.


@dataclass
class Job:
    """engine/chunks.py fills it in, and a kernel reads it as `job_at(address)`.

    Attributes:
        noise: The stage that makes the noise of a batch of steps.
        stepping: The stage that takes those steps.
        observe: The stage that takes that batch's postprocessed points.
        newton: For an implicit method, the stage that solves its equations.
        descent: The stage that takes over where that fails, or 0 until that is compiled.
        solver: If the matrix of those equations is sparse, what factors it (sparse_lu.py).
        width: The lanes of a block.
        team: The blocks that a thread takes at once.
        room_bytes: The size of the room that each of those has in the thread's memory. It starts
            with the noise.
        points_at: Where in a room the points start.
        work_at: Where the work of an implicit step starts.
        blocks: The trajectories, as [block, row, lane]. block.py names the rows.
        block_bytes: The size of one block.
        out: What `observe` writes, with a first axis for the blocks.
        out_bytes: The size of one block's share of that.
        dim: The number of coordinates.
        stride: The distance between observed points: dim, or twice that if ∇V follows each.
        x_row: The row of a block where X starts.
        start: The first step to take.
        stop: The step to stop before.
        first: The first step that is observed.
        counted: The first step after the burn-in.
        every: The distance between observed steps.
        raw: Observe X in place of X̄.
        last_point: Only X̄ is wanted, so a lane does not fail for where its step lands.
        radius2: A lane fails once |X|² passes this.
        calm2: An explicit step whose squared move is within this needs no test, in any lane.
        key: That of the noise.
        batch: The steps in a batch.
        normals: The normals that one step takes.
        period_bits: One call of the generator serves 2^period_bits steps.
        plane_bytes: The size of a plane of noise.
        counters: What each entry of a plane adds to the generator's two counter words.
        substeps: A step sums the noise of this many smaller ones.
        tables: Those of the gradient, and of any higher derivatives that the method needs.
        observable: That of the function that `observe` applies, if any.
        coefficients: The method's coefficients, packed.
        sink: The settings of `observe`, packed.
        next_block: The next block that a thread will take. Threads count it up.
        end_block: The block to stop before.
        raised: The loop sets it if a stage raised.
        needs_descent: Newton's method sets it, and raises, if it lacks that stage.
    """

    noise: Stage
    stepping: Stage
    observe: Stage
    width: int
    team: int
    room_bytes: int
    points_at: int
    work_at: int
    blocks: np.ndarray
    block_bytes: int
    out: np.ndarray
    out_bytes: int
    dim: int
    stride: int
    x_row: int
    start: int
    stop: int
    first: int
    counted: int
    every: int
    raw: bool
    last_point: bool
    radius2: float
    calm2: float
    key: int
    batch: int
    normals: int
    period_bits: int
    plane_bytes: int
    counters: np.ndarray
    substeps: int
    tables: Table
    observable: Table
    coefficients: np.ndarray
    sink: np.ndarray
    newton: Stage | int = 0
    descent: Stage | int = 0
    solver: Table | int = 0
    next_block: int = 0
    end_block: int = 0
    raised: bool = False
    needs_descent: bool = False


job_at = record_at(Job)
