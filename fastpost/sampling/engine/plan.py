"""A run as kernels see it: its plan, which is fixed, and its state, which advances."""

import functools
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ...compiler.simd.compiler import register_width
from ...compiler.simd.layouts import Layout
from ...compiler.simd.parallel import LONG
from ...compiler.simd.records import pack
from ...compiler.sparse.factored import Factored
from ...compiler.tracing.function import Lanes, OnlyInPython
from ...methods.base import Method
from ...model.potential import Potential, function_of, hessian_layout, known_functions
from ..kernels.block import ALIVE, FIXED_ROWS, PASSED, STATUS
from ..kernels.job import TEAM
from ..kernels.stepping import state_sizes
from ..kernels.table import as_stepped, recipe_for
from .sinks import Sink

_SMALL, _LARGE = 96, 4096  # Numbers in a lane's state, for the first cache and for the second.
# With more numbers than this in a lane, a block has only one: in general, and with a sparse factor,
# whose loops one lane cannot fill.
_WIDEST = 2**19, 2**22
_LOOPED = 600  # Operations of a gradient, from which on it is taken to have long loops.
# Work is counted in operations on one lane, of which a core does about 1e10 in a second.
NOISE_WORK = 30  # Drawing the noise of one coordinate, and updating it, takes this much work.
_WORTH_SHARING = 1.2e6  # A step of less work is over before cores have passed its data around.
_BUSY = 64  # Operations of a gradient for each of them, as in a molecule.


@dataclass(frozen=True, eq=False)
class State:
    """Trajectories after `step` steps.

    Attributes:
        rows: One for each trajectory. Its columns are the rows of a block (kernels/block.py).
        tally: What the sink has made of the draws on the way here, or None.
    """

    step: int
    rows: np.ndarray
    tally: Any = None


def alive(rows: np.ndarray) -> np.ndarray:
    """The mask of the trajectories that are still running."""
    return rows[..., STATUS] == ALIVE


def failed(rows: np.ndarray) -> np.ndarray:
    """The mask of the trajectories that have stopped, unless their sink has stopped them."""
    return ~alive(rows) & (rows[..., STATUS] != PASSED)


@dataclass(eq=False)
class Plan:
    """What kernels need to know of a run. It can be sent to workers.

    Steps are numbered from the start of the burn-in.

    Attributes:
        key: That of the noise.
        first_observed: The step of draw 0. A draw follows every `sink.every` steps.
        end: The last step.
        radius2: A trajectory fails once |X|² passes this.
        varying: The parameters that differ between trajectories, in a sweep.
        noise: Its precision.
        substeps: Follow the Brownian path of a run whose step is this many times smaller.
        stepped: V as its steps see it, as with the Hessian in the layout of their matrix.
        columns: Where a state's rows hold "x", and what the method and the sink remember.
        row_size: The numbers in each of those rows, without the sink's.
    """

    V: Potential
    method: Method
    h: float
    key: int
    first_observed: int
    end: int
    radius2: float
    sink: Sink
    varying: tuple[str, ...] = ()
    noise: str = "double"
    substeps: int = 1

    def __post_init__(self) -> None:
        self.stages: dict[int, Any] = {}  # For each width: the compiled ones, and their tables.
        self.locals: Any = None  # It keeps the threads' neighbour lists from chunk to chunk.
        self.stepped = as_stepped(self.V, self.method)
        self.recipe = recipe_for(self.method, self.h, self.stepped, self.varying)
        self.coefficients = pack(self.recipe.coefficients)
        self.columns: dict[str, slice] = {}
        self.row_size = FIXED_ROWS + len(self.varying)
        for name, size in state_sizes(self.stepped, self.recipe).items():
            self.columns[name] = slice(self.row_size, self.row_size + size)
            self.row_size += size
        if self.sink.memory:
            self.columns["sink"] = slice(self.row_size, self.row_size + self.sink.memory)

    def __reduce__(self) -> tuple[Any, ...]:
        return Plan, tuple(getattr(self, field.name) for field in fields(self))

    @property
    def matrix(self) -> Layout | None:
        """The layout in which an implicit method factors its symmetric matrix."""
        return hessian_layout(self.stepped) if self.recipe.equations else None

    def lanes(self, width: int) -> Lanes:
        return Lanes(width, tuple((name, FIXED_ROWS + i) for i, name in enumerate(self.varying)))

    @functools.cached_property
    def full_width(self) -> int:
        """The lanes in a full block. Long vectors hide latency, but must fit in the caches."""
        if self.has_lists or self.row_size > _WIDEST[isinstance(self.matrix, Factored)]:
            return 1
        registers = 4 if self.tiny else 2 if self.row_size <= _SMALL or self.busy else 1
        return max(4, registers * register_width())

    @functools.cached_property
    def has_lists(self) -> bool:
        """Whether a step sums over neighbour lists. Then particles fill the lanes."""
        return function_of(self.V, "gradient").has_lists(self.V.params)

    @functools.cached_property
    def keeps_lists(self) -> bool:
        """Whether a step or the observable does."""
        applied = self.sink.applied
        return self.has_lists or (applied is not None and applied.has_lists(self.V.params))

    def has_crews(self, width: int) -> bool:
        """Whether it pays for several threads to share a step of one block."""
        if width > 1 or not (self.has_lists or self.V.dim >= LONG):
            return False
        work = function_of(self.V, "gradient").work(self.V.params)
        return work + NOISE_WORK * self.V.dim >= _WORTH_SHARING

    @property
    def tiny(self) -> bool:
        """Whether a step has so little to hold that the registers have room for four vectors."""
        return self.V.dim <= 2 and not self.recipe.equations

    @functools.cached_property
    def wide_cost(self) -> float:
        """A step of a full block, in steps of one lane. Long loops fill the lanes of either."""
        work = function_of(self.V, "gradient").work(self.V.params)
        return 4.0 if work > _LOOPED else max(1.0, self.full_width / register_width())

    @functools.cached_property
    def team(self) -> int:
        """The blocks that a thread takes at once, whose iterations of Newton's method overlap."""
        return TEAM if self.recipe.equations and not self.heavy else 1

    @functools.cached_property
    def busy(self) -> bool:
        """Whether a large state has so much work for each number that the caches keep up."""
        if not _SMALL < self.row_size <= _LARGE:
            return False
        return function_of(self.V, "gradient").work(self.V.params) >= _BUSY * self.row_size

    @functools.cached_property
    def heavy(self) -> bool:
        """Whether a step is much work, by its coordinates or by its data."""
        return self.row_size > 256 or function_of(self.V, "gradient").is_heavy(self.V.params)

    def draws_before(self, step: int) -> int:
        return max(0, -((self.first_observed - step) // self.sink.every))

    def positions(self, rows: np.ndarray) -> np.ndarray:
        """Y for an implicit method, and else X. Y lies in a stiff valley, where X does not."""
        return rows[:, self.columns.get("y", self.columns["x"])]

    def join(self, earlier: State, later: State) -> State:
        """The later state, with the draws of both."""
        tally = later.tally if earlier.tally is None else earlier.tally
        if earlier.tally is not None and later.tally is not None:
            tally = self.sink.join(earlier.tally, later.tally)
        return State(later.step, later.rows, tally)


def raised_error(plan: Plan, x: np.ndarray, roles: list[str], where: str) -> Exception:
    """Call the suspects again from Python, where an exception has a line and a message."""
    functions = {**known_functions(plan.V), "observable": plan.sink.observable}
    suspects = [function for role in roles if (function := functions.get(role))]
    for function in suspects:
        try:
            function.interpret(x, plan.V.params)
        except OnlyInPython:
            continue
        except ValueError as error:
            return error
    labels = " or ".join(function.label for function in suspects)
    return ValueError(
        f"{labels} raised an exception, indexed out of bounds or gave the wrong length {where}; "
        "make it valid at every point that a step may try"
    )
