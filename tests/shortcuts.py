"""Ways in which tests save time, and which change no result. `--thorough` takes none of them.

Runs take no shortcut. Their kernels, and the programs that those call, are compiled as for users.
"""

import copy
import os
from pathlib import Path
from unittest import mock

from numba.core.compiler_lock import global_compiler_lock

from fastpost.compiler.simd import compiler, helpers
from fastpost.compiler.tracing import traced
from fastpost.compiler.tracing.traced import Compiled


def forbid_helpers(patch):
    """With a worker on each core, a forked helper only repeats work. Subprocesses still fork."""
    patch.setattr(helpers, "_may_fork", lambda: False)


def leave_values_unoptimised(patch):
    """LLVM takes a tenth of the time for programs that Python calls, as in `V.hessian(x)`.

    They have half the lanes, and are cached under other keys, so that no run gets one. Helpers
    must be forbidden, since one that was forked meanwhile would not optimise the stages of a run.
    """
    on_blocks, values = Compiled.on_blocks, Compiled.values

    def twin(compiled):
        """It keeps code of its own, since other tests may use the same potential."""
        if not hasattr(compiled, "twin"):
            other = copy.copy(compiled)
            other.key, other._last = f"unoptimised {compiled.key}", ([], None, 1)
            compiled.twin, other.is_twin = other, True
        return compiled.twin

    def unoptimised(self, *arguments):
        with global_compiler_lock, mock.patch.object(compiler, "_LEVEL", 0):
            return on_blocks(self if hasattr(self, "is_twin") else twin(self), *arguments)

    patch.setattr(Compiled, "on_blocks", unoptimised)
    patch.setattr(Compiled, "values", lambda self, *arguments: values(twin(self), *arguments))
    patch.setattr(traced, "register_width", lambda: compiler.register_width() // 2)


def exit_quickly(patch):
    """A subprocess does not collect numba's objects as it exits, which takes 0.4 s."""
    patch.setenv("PYTHONPATH", str(Path(__file__).with_name("startup")), prepend=os.pathsep)
