"""model.py:name, which stands for an object in a user's file."""

import contextlib
import functools
import re
import sys
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ...compiler.tracing.source import UNKNOWN_LINE, line_of
from ...model.potential import Potential
from ...model.sde.equation import SDE
from ...potentials import Problem
from ...support import checks


@contextlib.contextmanager
def users_code(file: str) -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit) as error:
        line = line_of(error)
        place = file if line == UNKNOWN_LINE or isinstance(error, SyntaxError) else line
        raise ValueError(f"{type(error).__name__} in {place}: {error}") from error


@functools.lru_cache(maxsize=8)
def _module(path: Path, source: bytes) -> types.ModuleType:
    module = types.ModuleType(f"fastpost_model_{len(sys.modules)}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    sys.path.insert(0, str(path.parent))
    # From the source, since a .pyc may be stale within one second. What it prints is no result.
    with users_code(path.name), contextlib.redirect_stdout(sys.stderr):
        exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    return module


def from_file(text: str) -> Any:
    """What model.py:name stands for, or None if the text is not of that form."""
    match = re.fullmatch(r"(.+\.py)(?::(\w*))?", text.strip(), re.IGNORECASE)
    if match is None:
        return None
    path = Path(match[1]).expanduser().resolve()
    if not path.is_file():
        raise ValueError(f"there is no file {match[1]!r}; give the path of a Python file")
    names = vars(_module(path, path.read_bytes()))
    if names.get(match[2]) is None:
        listed = [n for n, v in names.items() if isinstance(v, Potential | SDE | Problem)]
        listed = listed or [n for n, v in names.items() if callable(v) and not n.startswith("_")]
        hint = checks.nearest(match[2] or "", listed)
        raise ValueError(
            f"{text.strip()!r} names nothing in that file; write {match[1]}:name. {hint}"
        )
    return names[match[2]]
