"""Compiled stages, kept in memory and on disk under a hash of all that went into them.

The hash covers this package's sources, the versions of Python, numba and NumPy, the processor,
and the caller's description of the stage. An entry is thus never stale, only unused. Trouble with
the disk costs a compilation and nothing more.
"""

import contextlib
import functools
import hashlib
import os
import sys
import tempfile
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.compiler_lock import global_compiler_lock

from .. import clock
from .compiler import Stage, assemble, processor, require_jit

MAX_BYTES = 256 * 2**20
_MAX_LOADED = 512
_NOTICE_SECONDS = 3.0
_SUFFIX = ".stage"
# Marks a description whose content is not fully known. Its stage never goes to disk.
VOLATILE = "volatile:"

_loaded: OrderedDict[str, Stage] = OrderedDict()
_answers: dict[str, bool] = {}
compilations = 0  # In this process.


def directory() -> Path | None:
    """The cache's folder, or None if it is turned off or has no place."""
    setting = os.environ.get("FASTPOST_CACHE_DIR")
    try:
        if setting is not None:
            return None if setting.lower() in ("", "off") else Path(setting).expanduser()
        import platformdirs

        folder = platformdirs.user_cache_path("fastpost")
    except (OSError, RuntimeError, KeyError):  # This user has no home.
        return None
    return folder if folder.is_absolute() else None


@functools.cache
def _environment() -> bytes:
    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parent.parent.rglob("*.py")):
        digest.update(source.read_bytes())
    versions = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    digest.update(repr((versions, processor())).encode())
    return digest.digest()


def _read(path: Path) -> bytes | None:
    try:
        content = path.read_bytes()
        checksum, body = content[:32], content[32:]
        if checksum != hashlib.sha256(path.name.encode() + body).digest():
            return None
        with contextlib.suppress(OSError):
            os.utime(path)
        return body
    except OSError:
        return None


def _write(path: Path, body: bytes) -> None:
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        handle, temporary = tempfile.mkstemp(dir=path.parent, suffix=_SUFFIX)
        with os.fdopen(handle, "wb") as file:
            file.write(hashlib.sha256(path.name.encode() + body).digest() + body)
        os.replace(temporary, path)
        _evict(path.parent)


def _evict(folder: Path) -> None:
    """Delete the entries that have gone unused for longest, down to MAX_BYTES."""
    entries = [(path.stat(), path) for path in folder.glob(f"*{_SUFFIX}")]
    total = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        total += status.st_size
        if total > MAX_BYTES:
            path.unlink(missing_ok=True)


def interactive() -> bool:
    """Whether a person is watching standard error, in a terminal or a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def _announced(purpose: str) -> Iterator[None]:
    def announce() -> None:
        if interactive():
            print(f"fastpost: compiling {purpose} ...", file=sys.stderr, flush=True)

    timer = threading.Timer(_NOTICE_SECONDS, announce)
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def _path(description: str) -> Path | None:
    folder = None if VOLATILE in description else directory()
    name = hashlib.sha256(_environment() + description.encode()).hexdigest() + _SUFFIX
    return None if folder is None else folder / name


def holds(description: str, test: Callable[[], bool]) -> bool:
    """The answer to a question that `description` determines, and that takes a compiler to find."""
    require_jit()
    with global_compiler_lock:
        if description not in _answers:
            path = _path(description)
            stored = path and _read(path)
            with clock.compiling():
                _answers[description] = stored == b"yes" if stored else test()
            if path and not stored:
                _write(path, b"yes" if _answers[description] else b"no")
        return _answers[description]


def _load(path: Path | None) -> Stage | None:
    if body := path and _read(path):
        needs, _, code = body.partition(b"\n")
        with contextlib.suppress(LookupError):
            return Stage(code, needs.decode().split())
    return None


def stage(description: str, purpose: str, build: Callable[[], Any], unroll: bool = False) -> Stage:
    """The stage that `description` determines. `build` gives what `assemble` takes."""
    global compilations
    require_jit()
    with global_compiler_lock:
        if description not in _loaded:
            found = _load(path := _path(description))
            if found is None:
                with clock.compiling(), _announced(purpose):
                    function = build()
                    code, needs, portable = assemble(function, unroll)
                compilations += 1
                found = Stage(code, needs, None if portable else function)
                if path is not None and portable:
                    _write(path, " ".join(needs).encode() + b"\n" + code)
            _loaded[description] = found
            if len(_loaded) > _MAX_LOADED:
                _loaded.popitem(last=False)
        _loaded.move_to_end(description)
        return _loaded[description]
