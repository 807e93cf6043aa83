"""A checkpoint's file: a JSON header and named arrays, which load without pickle."""

import contextlib
import json
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from ..._version import __version__
from ...support.errors import warn
from ...support.files import DAMAGE, check_writable, open_archive, replacing

FORMAT, VERSION = "fastpost checkpoint", 3


class _Refused(ValueError):
    pass


class CheckpointFile:
    """It is locked from `open` to `close`. With no path, it does nothing.

    Attributes:
        header: That which was read, or an empty one.
        arrays: Those which were read.
    """

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self.header: dict[str, Any] = {}
        self.arrays: dict[str, np.ndarray] = {}
        self._lock: Any = None
        self._began = self._due = time.monotonic()
        self._warned = False

    def __str__(self) -> str:
        return f"checkpoint={str(self.path)!r}"

    def refuse(
        self, problem: str, remedy: str = "give another file, or delete this one"
    ) -> NoReturn:
        raise _Refused(f"{self} {problem}. It is left as it is; {remedy}")

    def open(self) -> None:
        if self.path is None:
            return
        import filelock

        if not self.path.is_file():
            check_writable("checkpoint", self.path)
        name = f"{self.path.resolve()}.lock"
        try:
            lock = filelock.FileLock(name, timeout=0)
            lock.acquire()
            self._lock = lock
        except filelock.Timeout:  # Without flock, a run that is killed leaves its lock behind.
            remedy = f"wait for that run, or give another file. If it has ended, delete {name!r}"
            self.refuse("is in use by another run", remedy)
        except (OSError, NotImplementedError):
            pass  # Each write is still atomic, and warns if it fails.
        self.read()

    def close(self) -> None:
        if self._lock is not None:
            self._lock.release()

    @contextlib.contextmanager
    def trusting_nothing(self) -> Iterator[None]:
        """Whatever goes wrong with what was read from the file is damage."""
        try:
            yield
        except _Refused:
            raise
        except (*DAMAGE, OSError):
            self.refuse("is truncated or damaged, or is not a checkpoint")

    def read(self) -> None:
        """It needs no lock, since every write is atomic."""
        if self.path is None or not self.path.is_file():
            return
        self.path.open("rb").close()  # A file that may not be read gets the usual error.
        with self.trusting_nothing(), open_archive(self.path) as archive:
            header = json.loads(archive["header"].item())
            if header["format"] != FORMAT:
                raise KeyError("format")
            if header["format_version"] > VERSION:
                version = f"{header.get('version')}, in format version {header['format_version']}"
                self.refuse(f"is from a newer fastpost {version}", "upgrade fastpost")
            self.arrays, self.header = dict(archive), {**header, "choices": {**header["choices"]}}

    @property
    def is_due(self) -> bool:
        return self.path is not None and time.monotonic() >= self._due

    def write(self, version: int, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
        """`version` is the least that can read it. A failure is a warning, and loses nothing."""
        assert self.path is not None
        began = time.monotonic()
        header = {"format": FORMAT, "format_version": version, "version": __version__, **header}
        # Under the lock one name will do, and a run that was killed leaves no heap of them.
        try:
            with replacing(self.path, "new" if self._lock else None) as new, new.open("wb") as file:
                np.savez(file, header=np.array(json.dumps(header)), **arrays)
        except OSError as error:
            if not self._warned:
                warn(
                    f"{self} could not be written ({error}). The run goes on, and any earlier "
                    "checkpoint is whole; make room, or mend the folder",
                    category=RuntimeWarning,
                )
            self._warned = True
        now = time.monotonic()
        self._due = now + max(1.0, min(60.0, (now - self._began) / 10), 200 * (now - began))
