"""Writing files so that nothing is lost, and nothing in them is taken for a command."""

import contextlib
import csv
import io
import os
import secrets
import stat
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

# What reading a damaged archive can raise.
DAMAGE = (
    ValueError, KeyError, IndexError, TypeError, AttributeError, EOFError, SyntaxError,
    RuntimeError, ArithmeticError, csv.Error, zipfile.BadZipFile, zlib.error, tokenize.TokenError,
)  # fmt: skip


def check_writable(name: str, path: str | os.PathLike[str]) -> Path:
    """Raise now if `path` could not be written later."""
    target = Path(path).expanduser()
    try:
        if target.is_dir():
            raise IsADirectoryError(0, "It is a folder")
        if target.exists() and not os.access(target, os.W_OK):
            raise PermissionError(0, "It is read-only")
        if target.is_file() or not target.exists():
            trial = _beside(target.resolve(), secrets.token_hex(4))
            trial.touch()
            trial.unlink()
    except OSError as error:
        raise ValueError(
            f"{name}={str(path)!r} cannot be written: {error.strerror}. "
            "Give a file in a folder that exists and that you may write to"
        ) from error
    return target


@contextlib.contextmanager
def open_archive(path: Path) -> Iterator[Any]:
    """An .npz file whose checksums hold. NumPy alone would miss a damaged shape."""
    with path.open("rb") as file:
        with zipfile.ZipFile(file) as archive:
            if name := archive.testzip():
                raise ValueError(f"the checksum of {name} is wrong")
        file.seek(0)
        with np.load(file, allow_pickle=False) as arrays:
            yield arrays


def _beside(path: Path, tag: str) -> Path:
    """A long name gives way to its checksum, since names may have only 255 bytes."""
    name = os.fsencode(path.name)
    return path.with_name(f".{path.name if len(name) < 200 else zlib.crc32(name)}.{tag}.tmp")


def _inherit(new: Path, old: os.stat_result) -> None:
    """Give it the old file's group, owner and mode, as far as the system allows."""
    for owner in ((-1, old.st_gid), (old.st_uid, -1)) if hasattr(os, "chown") else ():
        with contextlib.suppress(OSError):
            os.chown(new, *owner)
    with contextlib.suppress(OSError):
        new.chmod(stat.S_IMODE(old.st_mode))


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str], tag: str | None = None) -> Iterator[Path]:
    """Gives a temporary path, which takes the place of `path` only once it is whole and on disk.

    A file that is replaced keeps its permissions, and a symbolic link goes on pointing to it.
    """
    given = Path(path).expanduser()
    if given.exists() and not given.is_file():  # A pipe or a device.
        yield given
        return
    target = given.resolve()
    temporary = _beside(target, tag or secrets.token_hex(4))
    try:
        if old := target.stat() if target.exists() else None:
            temporary.unlink(missing_ok=True)
            temporary.touch(0o600)  # It may be private, so others must not read it meanwhile.
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if old:
            _inherit(temporary, old)
        os.replace(temporary, target)
    except OSError as error:
        error.filename = str(path) if error.errno else None
        raise
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def save_figure(figure: Any, path: str | os.PathLike[str], kind: str, dpi: int) -> None:
    """It is drawn in memory, since matplotlib turns a PDF's failed write into another error."""
    image = io.BytesIO()
    figure.savefig(image, format=kind, dpi=dpi)
    with replacing(path) as new:
        new.write_bytes(image.getbuffer())


def cell(value: Any) -> Any:
    """A CSV cell. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    risky = isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r\n"))
    return f"'{value}" if risky else value
