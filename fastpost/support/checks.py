"""Checks of users' arguments. Each message names the argument, its value and what would do."""

import difflib
import importlib
import math
import numbers
import reprlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from .units import refuse_other_units


def shown(value: Any) -> str:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, np.ndarray):
        return np.array2string(value, threshold=8, precision=6, separator=", ")
    return reprlib.repr(value)


def roughly(point: np.ndarray) -> str:
    """With two digits in each coordinate."""
    digits: Any = {"all": lambda value: f"{float(f'{value:.2g}'):g}"}
    return np.array2string(point, 10**3, threshold=8, separator=", ", formatter=digits)


def refusal(name: str, value: Any, remedy: str, kind: type[Exception] = ValueError) -> Exception:
    return kind(f"{name}={shown(value)} will not do; {remedy}")


def real(name: str, value: Any, *, above: float | None = None, least: float | None = None) -> float:
    """A finite float."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name}={shown(value)} is not a number; give one real number")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if above is not None and not above < number < math.inf:
        raise refusal(name, value, f"give a finite number above {above:g}")
    if least is not None and not least <= number < math.inf:
        raise refusal(name, value, f"give a finite number, {least:g} or more")
    if not math.isfinite(number):
        raise refusal(name, value, "give a finite number")
    return number


def whole(name: str, value: Any, least: int, most: int) -> int:
    """An integer, which may be written as a float such as 1e4."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    wanted = f"give a whole number from {least} to {most:,}"
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name}={shown(value)} is not a number; {wanted}")
    number: Any = value
    if not least <= number <= most or number != int(number):
        raise refusal(name, value, wanted)
    return int(number)


def flag(name: str, value: Any) -> bool:
    """True or False, or a number or None for one. Text or a function would pass as true."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if not isinstance(value, numbers.Real | np.bool_ | None):
        raise refusal(name, value, "give True or False", TypeError)
    return bool(value)


def real_array(name: str, value: Any) -> np.ndarray:
    """A new C-contiguous array of floats."""
    if isinstance(value, np.ndarray) and hasattr(value, "mask") and np.any(value.mask):
        raise ValueError(f"{name} has masked entries; fill them, or leave them out")
    refuse_other_units(name, value)
    try:
        array = np.asarray(value)
        if array.dtype.kind in "biuf" or all(isinstance(v, numbers.Real) for v in array.flat):
            return np.array(array, dtype=float, order="C")
    except ValueError:
        pass
    raise refusal(name, value, "give a real number or an array of them", TypeError)


def coordinates(given: Any, dim: int) -> tuple[int, ...]:
    listed = [given] if np.ndim(given) == 0 else list(given)
    found = tuple(whole("coordinates", i, 0, dim - 1) for i in listed[:3])
    if len(found) not in (1, 2) or len(set(found)) < len(found):
        raise refusal("coordinates", given, "give one, or two that differ")
    return found


def ranges(name: str, given: Any, count: int, finite: bool = True) -> np.ndarray:
    """A row (low, high) for each coordinate, from those or from one for all."""
    ends = real_array(name, given)
    ends = np.tile(ends, (count, 1)) if ends.shape == (2,) else ends
    ordered = ends.shape == (count, 2) and (ends[:, 0] < ends[:, 1]).all()
    if not ordered or (finite and not np.isfinite(np.diff(ends)).all()):
        raise refusal(name, given, "give (low, high) for each coordinate")
    return ends


def closest(word: str, choices: Iterable[str], cutoff: float = 0.5) -> str | None:
    return next(iter(difflib.get_close_matches(word[:100], list(choices), 1, cutoff)), None)


def nearest(word: str, choices: Iterable[str]) -> str:
    """A sentence with the choice that `word` most resembles, and all of them."""
    names = list(choices)
    hint = f"Did you mean {close!r}? " if (close := closest(word, names)) else ""
    return f"{hint}The choices are: {', '.join(names) or 'none'}."


def temperature(kT: Any, sigma: Any) -> tuple[float, float]:
    """kT and σ from at most one of them."""
    if kT is not None and sigma is not None:
        raise ValueError(f"kT={shown(kT)} and sigma={shown(sigma)} say the same; give only one")
    if sigma is not None:
        sigma = real("sigma", sigma, least=0)
        return real("sigma²/2", sigma * sigma / 2), sigma
    kT = 1.0 if kT is None else real("kT", kT, least=0)
    return kT, math.sqrt(2 * kT)


def optional(module: str, extra: str) -> Any:
    """Import a module that comes with an extra."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        message = f"this needs {module}; install it with: pip install 'fastpost[{extra}]'"
        raise ImportError(message) from error
