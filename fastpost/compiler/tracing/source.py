"""Source code: which lines are the user's, for messages, and functions that we generate."""

import linecache
import os.path
import re
import traceback
from pathlib import Path
from typing import Any

import numba
import numpy as np

UNKNOWN_LINE = "an unknown line"
_GENERATED = "<fastpost>"
_PACKAGE = Path(__file__).parents[2]
_STANDARD = str(Path(traceback.__file__).parent)
_LIBRARIES = tuple(str(Path(module.__file__ or "").parent) for module in (numba, np))


def is_users(file: str) -> bool:
    ours = file.startswith(str(_PACKAGE)) and not file.startswith(str(_PACKAGE / "potentials"))
    standard = file.startswith(_STANDARD) and "site-packages" not in file
    return not (ours or standard or file == _GENERATED or file.startswith(_LIBRARIES))


def blamed_line(error: Exception) -> tuple[str, int] | None:
    """The first place in the user's code that numba's message names."""
    places = re.findall(r'File "(.+?)", line (\d+)', str(error))
    resolved = ((f if f.startswith("<") else os.path.abspath(f), int(n)) for f, n in places)
    return next((place for place in resolved if is_users(place[0])), None)


def quoted_line(file: str, line: int) -> str:
    source = linecache.getline(file, line).strip()
    return f"{Path(file).name}, line {line}" + (f": `{source}`" if source else "")


def line_of(error: BaseException) -> str:
    """The innermost line of the user's code that an exception passed through."""
    frames = [f for f in traceback.extract_tb(error.__traceback__) if is_users(f.filename)]
    frames = [f for f in frames if "site-packages" not in f.filename] or frames
    return quoted_line(frames[-1].filename, frames[-1].lineno or 0) if frames else UNKNOWN_LINE


def generated(source: str, **scope: Any) -> Any:
    """The function `f` that our own `source` defines. It holds no user's text but identifiers."""
    scope["__name__"] = "generated"  # Not ours, so that a snapshot looks inside.
    exec(compile(source, _GENERATED, "exec"), scope)
    return scope["f"]
