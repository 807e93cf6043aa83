"""Results on standard output, as text or as one JSON object."""

import dataclasses
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...estimator.request import MAX_DENSE
from ...model.transforms.operator import Operator, floor_of, numbers_of
from ...results.average import Average


@dataclasses.dataclass
class Report:
    """A command's result, where no run gives one."""

    text: str
    members: dict[str, Any]

    def __str__(self) -> str:
        return self.text


def _in_numbers(name: str, value: Any) -> dict[str, Any]:
    """A `mobility` is always one that `--mobility` takes, with the `h` that is printed."""
    if not isinstance(value, Operator):
        return {name: value}
    if len(value) <= MAX_DENSE:
        return {name: value.toarray()}
    return {name: floor_of(value), f"{name}_parts": numbers_of(value)}


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity, so those become null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Average):  # As the integral of a correlation is.
        value = members(value)
    if isinstance(value, Mapping):
        pairs = (pair for key in value for pair in _in_numbers(str(key), value[key]).items())
        return {name: _plain(item) for name, item in pairs}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, int | None) else str(value)


def members(result: Any) -> dict[str, Any]:
    if isinstance(result, Report):
        return result.members
    if isinstance(result, Mapping):
        return dict(result)
    names = [field.name for field in dataclasses.fields(result)] + ["error", "names"]
    return {n: getattr(result, n) for n in names if not n.startswith("_") and hasattr(result, n)}


def show(result: Any, warnings: list[str], as_json: bool, explain: bool = False) -> None:
    told = {"explanation": result.explain()} if explain and hasattr(result, "explain") else {}
    if as_json:
        print(json.dumps(_plain({"warnings": warnings, **members(result), **told})), flush=True)
    else:
        print(result, *told.values(), sep="\n\n", flush=True)
