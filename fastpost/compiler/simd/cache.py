"""Stages and units, kept in memory and on disk under a hash of all that went into them.

The hash covers this package's sources, the versions of Python, numba and NumPy, the processor,
and the caller's description of the code. An entry is thus never stale, only unused. Trouble with
the disk costs a compilation and nothing more.
"""

import contextlib
import functools
import gc
import hashlib
import os
import sys
import tempfile
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import llvmlite
import numba
import numpy as np
from numba.core.compiler_lock import global_compiler_lock

from ...support import clock
from . import helpers
from .compiler import Stage, Unit, assemble, processor, require_jit

T = TypeVar("T")
MAX_BYTES = 256 * 2**20
_MAX_LOADED = 512
_SCANS = 64  # The folder is scanned again once 1/64 of MAX_BYTES has been written.
_NOTICE_SECONDS = 3.0
_SUFFIX = ".stage"
# Marks a description whose content is not fully known. Its stage never goes to disk.
VOLATILE = "volatile:"

_loaded: OrderedDict[str, Stage] = OrderedDict()
_units: OrderedDict[str, Unit] = OrderedDict()
_answers: dict[str, bool] = {}
_room: dict[Path, float] = {}  # The bytes that may be written to a folder before its next scan.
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
    for source in sorted(Path(__file__).parents[2].rglob("*.py")):
        digest.update(source.read_bytes())
    versions = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    digest.update(repr((versions, processor())).encode())
    return digest.digest()


def _sealed(name: str, body: bytes) -> bytes:
    return hashlib.sha256(name.encode() + body).digest() + body


def _unsealed(name: str, content: bytes) -> bytes | None:
    return content[32:] if content == _sealed(name, content[32:]) else None


def _read(path: Path | None) -> bytes | None:
    body = None
    with contextlib.suppress(OSError):
        if path and (body := _unsealed(path.name, path.read_bytes())):
            os.utime(path)
    return body


def _write(path: Path, body: bytes) -> None:
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        handle, temporary = tempfile.mkstemp(dir=path.parent, suffix=_SUFFIX)
        with os.fdopen(handle, "wb") as file:
            file.write(_sealed(path.name, body))
        os.replace(temporary, path)
        _room[path.parent] = _room.get(path.parent, 0) - len(body)
        if _room[path.parent] < 0:
            _room[path.parent] = MAX_BYTES / _SCANS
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
        timer.join()


@contextlib.contextmanager
def _compiling() -> Iterator[None]:
    """The compiler makes millions of objects that live on, so looking for garbage is in vain."""
    collecting = gc.isenabled()
    with clock.compiling():
        try:
            gc.disable()
            helpers.start()
            yield
        finally:
            if collecting:
                gc.enable()


def _name(description: str) -> str:
    return hashlib.sha256(_environment() + description.encode()).hexdigest() + _SUFFIX


def _path(description: str) -> Path | None:
    folder = None if VOLATILE in description else directory()
    return None if folder is None else folder / _name(description)


def holds(description: str, test: Callable[[], bool]) -> bool:
    """The answer to a question that `description` determines, and that takes a compiler to find."""
    require_jit()
    with global_compiler_lock:
        if description not in _answers:
            if stored := _read(path := _path(description)):
                _answers[description] = stored == b"yes"
            else:
                with _compiling():
                    _answers[description] = test()
                if path:
                    _write(path, b"yes" if _answers[description] else b"no")
        return _answers[description]


def _load(body: bytes | None) -> Stage | None:
    if body:
        needs, _, code = body.partition(b"\n")
        with contextlib.suppress(LookupError):
            return Stage(code, needs.decode().split())
    return None


def _keep(store: OrderedDict[str, T], description: str, found: T) -> T:
    store[description] = found
    store.move_to_end(description)
    if len(store) > _MAX_LOADED:
        store.popitem(last=False)
    return found


def unit(description: str, build: Callable[[], Unit]) -> Unit:
    """The unit that `description` determines, without its callees. A stage's `build` calls this."""
    with global_compiler_lock:
        if (found := _units.get(description)) is None:
            stored = _read(path := _path(f"unit {description}"))
            found = Unit(stored) if stored else build()
            if found.owner is not None:  # Its description does not determine its addresses.
                return found
            if path and not stored:
                _write(path, found.bitcode)
        return _keep(_units, description, found)


def cached(description: str) -> Stage | None:
    """The stage that `description` determines, if that takes no compilation."""
    require_jit()
    with global_compiler_lock:
        found = _loaded.get(description) or _load(_read(_path(description)))
        return found and _keep(_loaded, description, found)


def _compile(description: str, build: Callable[[], Any], unroll: bool) -> Stage:
    with helpers.claimed(name := _name(description)) as shared:
        if found := shared and _load(_unsealed(name, shared.read())):
            return found
        function = build()
        code, needs, portable = assemble(function, unroll)
        body = " ".join(needs).encode() + b"\n" + code
        if portable and (path := _path(description)):
            _write(path, body)
        if portable and shared:
            with contextlib.suppress(OSError):
                shared.write(_sealed(name, body))
        return Stage(code, needs, None if portable else function)


def stage(description: str, purpose: str, build: Callable[[], Any], unroll: bool = False) -> Stage:
    """The stage that `description` determines. `build` gives what `assemble` takes."""
    global compilations
    with global_compiler_lock:
        if (found := cached(description)) is None:
            with _compiling(), _announced(purpose):
                found = _keep(_loaded, description, _compile(description, build, unroll))
            compilations += 1
        return found
