"""Checks and copies the `params` that a user gives."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import checks
from ..tracing.parameters import Parameters


def check_params(values: Mapping[str, Any] | None) -> Parameters:
    if not isinstance(values, Mapping | None):
        raise TypeError(f"params={checks.shown(values)} is not a dict of names and values")
    return Parameters({name: _copy(name, value) for name, value in (values or {}).items()})


def _copy(name: Any, value: Any) -> Any:
    if not isinstance(name, str):
        raise TypeError(f"params has the key {checks.shown(name)}; keys must be names")
    label = f"params[{name!r}]"
    array = checks.real_array(label, value)
    if np.isnan(array).any():
        raise ValueError(f"{label}={checks.shown(value)} holds a NaN; give numbers")
    if np.asarray(value).dtype.kind in "biu":
        array = np.array(value, order="C")
    return array if array.ndim else array.item()
