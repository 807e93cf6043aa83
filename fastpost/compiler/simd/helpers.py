"""Forked copies of this process, which compile on other cores the stages that it will soon want.

They start only once something has to be compiled. Whoever compiles a stage holds the lock of a
file, and leaves the code there. A helper that fails thus costs nothing but the wait for it.
"""

import contextlib
import os
import signal
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, NoReturn

from ...support.errors import quietly

Tasks = Callable[[], Iterable[Callable[[], Any]]]
_MOST = 3  # No run has more stages that take long.
_LIFE = 120  # Seconds, after which a helper is taken to hang.


class _Taken(BaseException):
    """Another process compiles this stage."""


@dataclass
class _Crew:
    tasks: Tasks
    count: int
    folder: Any = None
    pids: list[int] = field(default_factory=list)
    is_helper: bool = False


_crew: _Crew | None = None


def _may_fork() -> bool:
    """Another thread may hold a lock that the copy needs, and MPI's networks forbid copies."""
    alone = len(sys._current_frames()) == 1  # noqa: SLF001
    return sys.platform == "linux" and alone and "mpi4py.MPI" not in sys.modules


@contextlib.contextmanager
def helped(tasks: Tasks, cores: int) -> Iterator[None]:
    """Within this, a compilation also sets helpers to these tasks, unless some are at work."""
    global _crew
    if cores < 2 or (_crew and _crew.folder) or not _may_fork():
        yield
        return
    outer, crew = _crew, _Crew(tasks, min(cores - 1, _MOST))
    try:
        _crew = crew
        yield
    finally:
        _crew = outer
        for pid in crew.pids:
            with contextlib.suppress(ChildProcessError):  # The user's program has reaped it.
                if os.waitpid(pid, os.WNOHANG) == (0, 0):
                    os.kill(pid, signal.SIGKILL)
                    os.waitpid(pid, 0)
        if crew.folder:
            crew.folder.cleanup()


def start() -> None:
    """Call this before each compilation."""
    if (crew := _crew) is None or crew.folder or not _may_fork():
        return
    # Python and some libraries warn of any fork beside threads of their own.
    with contextlib.suppress(OSError), quietly():
        crew.folder = tempfile.TemporaryDirectory(prefix="fastpost-", ignore_cleanup_errors=True)
        for _ in range(crew.count):
            crew.pids.append(os.fork() or _help(crew))


def _help(crew: _Crew) -> NoReturn:
    try:
        crew.is_helper = True
        for number in (signal.SIGALRM, signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_DFL)
        signal.alarm(_LIFE)
        # It must keep no lock or pipe of its parent's open, and write nothing twice.
        nowhere = os.open(os.devnull, os.O_RDWR)
        for name in os.listdir("/proc/self/fd"):
            os.dup2(nowhere, int(name))
        for task in crew.tasks():
            with contextlib.suppress(_Taken, Exception):
                task()
    finally:
        os._exit(0)


@contextlib.contextmanager
def claimed(name: str) -> Iterator[IO[bytes] | None]:
    """The file for a stage, once no helper is at it. It is empty unless one has compiled it."""
    with contextlib.ExitStack() as stack:
        file = None
        if _crew and _crew.folder:
            import fcntl

            try:
                file = stack.enter_context(Path(_crew.folder.name, name).open("a+b", buffering=0))
                fcntl.flock(file, fcntl.LOCK_EX | (fcntl.LOCK_NB if _crew.is_helper else 0))
                file.seek(0)
            except OSError:
                if _crew.is_helper:
                    raise _Taken from None
                file = None
        yield file
