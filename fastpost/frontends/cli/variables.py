"""--variable, and an --x0 that gives variables by name."""

import argparse
import ast
import math
import re
from typing import Any

import numpy as np

from ... import spaces
from ...model.potential import Potential
from ...support import checks
from .options import rows

_SPACES = {name.lower(): getattr(spaces, name) for name in spaces.__all__}
_LONGEST = 1000  # Characters of a space.


def _space(text: str) -> Any:
    """Its arguments are read as literals, and never run."""
    call = ast.parse(text if "(" in text else f"{text}()", mode="eval").body
    if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
        raise SyntaxError
    if (name := call.func.id).lower() not in _SPACES:
        raise TypeError(f"{name!r} is no space. {checks.nearest(name, spaces.__all__)}")
    try:
        named: Any = {keyword.arg: ast.literal_eval(keyword.value) for keyword in call.keywords}
        listed = [*map(ast.literal_eval, call.args)]
    except ValueError:
        raise SyntaxError from None
    return _SPACES[name.lower()](*listed, **named)


def declaration(text: str) -> tuple[str, Any]:
    name, equals, space = (part.strip() for part in text.replace("−", "-").partition("="))
    try:
        if len(space) > _LONGEST:
            raise SyntaxError
        return name, _space(space if equals else "Real")
    except (SyntaxError, RecursionError, MemoryError):
        reason = "write NAME=SPACE, as tau=Positive, 'theta=Real(8)' or 'p=Interval(0, 1)'"
    except (TypeError, ValueError) as error:
        reason = str(error)
    raise argparse.ArgumentTypeError(f"{checks.shown(text.strip())} will not do; {reason}")


def declared(listed: list[tuple[str, Any]]) -> dict[str, Any] | None:
    if len(found := dict(listed)) < len(listed):
        raise ValueError("--variable gives a name twice; give each once")
    return found or None


def start(text: str) -> Any:
    """Rows of numbers, or a dict from text such as "mu=1, theta=2,3"."""
    before, *parts = re.split(r"([^\W\d]\w*)\s*=", text)
    if not parts:
        return rows(text)
    if before.strip() or len(set(parts[::2])) < len(parts[::2]):
        raise argparse.ArgumentTypeError(
            f"{checks.shown(text.strip())} will not do; name each once, as 'mu=1 theta=2,3'"
        )
    return {name: rows(v.strip(" ,;")) for name, v in zip(parts[::2], parts[1::2], strict=True)}


def shaped(x0: Any, V: Potential) -> Any:
    """With each variable's numbers in its shape, if there are as many. One stands for all."""
    if not isinstance(x0, dict):
        return x0
    found = {name: checks.real_array(f"--x0 {name}", values) for name, values in x0.items()}
    for name, values in found.items():
        shape = () if values.size == 1 else V.variables.get(name, ())
        found[name] = np.reshape(values, shape) if values.size == math.prod(shape) else values
    return found
