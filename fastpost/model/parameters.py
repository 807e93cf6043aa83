"""Checks and copies the `params` that a user gives."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import numpy as np

from ..compiler.arrays.array import is_table
from ..compiler.tracing.parameters import Parameters
from ..support import checks
from ..support.units import UnitError


def check_params(values: Any) -> Parameters:
    if isinstance(values, Parameters):
        return values
    columns = is_table(values) and values.ndim == 2
    if columns:
        values = {name: column for name, column in values.items() if _is_numeric(column.dtype)}
    if not isinstance(values, Mapping | None):
        raise TypeError(f"params={checks.shown(values)} is not a dict of names and values")
    given = (values or {}).items()
    numbers = {name: _copy(name, value, columns) for name, value in given}
    originals = {name: deepcopy(value) for name, value in given if _is_more(value)}
    return Parameters(
        numbers, originals, lists=(n for n, v in given if isinstance(v, list | tuple))
    )


def _is_more(value: Any) -> bool:
    """Whether it is an array with more to it than numbers: labels, a mask, other operators."""
    if np.ma.isMaskedArray(value):
        return bool(np.ma.is_masked(value))
    plain = type(value) in (np.ndarray, np.memmap) or isinstance(value, np.generic)
    numpy_like = isinstance(value, np.ndarray) or hasattr(value, "__array_ufunc__")
    return not plain and numpy_like and hasattr(value, "copy")


def _is_numeric(dtype: Any) -> bool:
    return getattr(getattr(dtype, "categories", None), "dtype", dtype).kind in "biuf"


def _copy(name: Any, value: Any, is_column: bool) -> Any:
    """A DataFrame may have gaps, or text, in columns that no function uses."""
    if not isinstance(name, str):
        raise TypeError(f"params has the key {checks.shown(name)}; keys must be names")
    label, frame = f"params[{name!r}]", is_table(value) and value.ndim == 2
    if frame and not all(numeric := [*map(_is_numeric, value.dtypes)]):
        array = np.full(value.shape, np.nan)
        array[:, numeric] = value.loc[:, numeric].to_numpy(float, na_value=np.nan)
        return array
    try:
        value = value.data if np.ma.isMaskedArray(value) else value
        gaps = is_table(value) and value.isna().to_numpy().any()
        array = checks.real_array(label, value.to_numpy(float, na_value=np.nan) if gaps else value)
    except UnitError:
        raise
    except (TypeError, ValueError):
        remedy = "give a real number or an array of them. A function can have other things from"
        raise checks.refusal(label, value, f"{remedy} a closure or a default", TypeError) from None
    if not (frame or is_column) and np.isnan(array).any():
        raise ValueError(
            f"{label}={checks.shown(array)} holds a NaN; give numbers, without the missing ones. "
            "A function that skips those can take them as a column, with params=a DataFrame"
        )
    if np.asarray(value).dtype.kind in "biu":
        array = np.array(value, order="C")
    return array if array.ndim else array.item()
