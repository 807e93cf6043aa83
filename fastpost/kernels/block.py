"""The memory that Python and the stages share: a block's rows, and the job that they work on."""

from __future__ import annotations

import numba
import numpy as np

from ..model.function import RAISED, STATUS
from ..simd.memory import pointer_to

# A block holds one lane vector in each row. These rows come first, after STATUS and RAISED.
# Parameters that differ between lanes follow them, then X, then what the method remembers.
FAILED_AT = 2  # The step at which STATUS was set.
NEAR_SINGULAR = 3  # A count of the steps whose Newton matrix was nearly singular.
TRAJECTORY = 4  # Its number, shifted left by 24, as a bit pattern.
ORIGIN = 5  # Half the number of steps by which this lane is ahead, as a bit pattern.
SPREAD = 6  # σ√h.
LENGTH = 7  # A length typical of the problem, which keeps tolerances relative.
FIXED_ROWS = 8

ALIVE, DIVERGED, NEWTON, RADIUS, OBSERVABLE, SPARE = map(float, range(6))
REASONS = {DIVERGED: "diverged", NEWTON: "newton", RADIUS: "radius", OBSERVABLE: "observable"}
HUGE = 1e300  # A trajectory has diverged once |X|² passes this.

JOB = np.dtype(
    [
        (name, np.int64)
        for name in (
            # Addresses of the stages.
            "advance", "observe",
            # The blocks, the count of them taken so far, and each block's output.
            "blocks", "block_count", "block_bytes", "ticket", "out", "out_bytes",
            # Steps `start` to `stop` are taken. `first`, `first + every` ... are observed.
            "start", "stop", "first", "every", "raw", "closing",
            # The noise: its key, a batch's counters, and how many finer steps' noise a step sums.
            "key", "counters", "normals", "batch", "share",
            # Parameters, the method's coefficients, and the settings of the sink.
            "table", "coefficients", "sink", "dim", "state_row",
            # Set by a stage that raised.
            "raised",
        )
    ]
    + [("radius2", np.float64)]
)  # fmt: skip
job_at = pointer_to(numba.from_dtype(JOB))

__all__ = ["RAISED", "STATUS"]
