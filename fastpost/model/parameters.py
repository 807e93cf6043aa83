"""Checks and copies the `params` that a user gives."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import checks
from ..arrays.array import is_table
from ..tracing.parameters import Parameters


def check_params(values: Any) -> Parameters:
    if isinstance(values, Parameters):
        return values
    if is_table(values) and values.ndim == 2:
        values = {name: column for name, column in values.items() if _is_numeric(column.dtype)}
    if not isinstance(values, Mapping | None):
        raise TypeError(f"params={checks.shown(values)} is not a dict of names and values")
    given = (values or {}).items()
    frames = {name: value.copy() for name, value in given if is_table(value)}
    return Parameters({name: _copy(name, value) for name, value in given}, frames)


def _is_numeric(dtype: Any) -> bool:
    return getattr(getattr(dtype, "categories", None), "dtype", dtype).kind in "biuf"


def _copy(name: Any, value: Any) -> Any:
    if not isinstance(name, str):
        raise TypeError(f"params has the key {checks.shown(name)}; keys must be names")
    label = f"params[{name!r}]"
    if (
        is_table(value)
        and value.ndim == 2
        and not all(numeric := [*map(_is_numeric, value.dtypes)])
    ):
        # Columns of text can be used by name. In the array they keep their places, as NaN.
        array = np.full(value.shape, np.nan)
        array[:, numeric] = _copy(name, value.loc[:, numeric])
        return array
    array = checks.real_array(label, value)
    if np.isnan(array).any():
        raise ValueError(
            f"{label}={checks.shown(array if array.ndim else value)} holds a NaN; "
            "give numbers, and drop any rows with missing values"
        )
    if np.asarray(value).dtype.kind in "biu":
        array = np.array(value, order="C")
    return array if array.ndim else array.item()
