"""The result of a sweep."""

from __future__ import annotations

import csv
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._version import __version__
from ..compiler.tracing.function import Function
from ..model.observable import labels_of
from ..support import checks
from ..support.errors import warn
from ..support.files import cell, replacing
from ..support.seeds import Seed, stored_seed
from . import export
from .base import with_error
from .plots.sweeps import sweep_curves
from .tables import Table

CLEAR = 3.0  # Standard errors by which an error must stand clear of the noise.
_MAX_PRINTED = 200


def _entry(value: Any) -> Any:
    """An axis's value as a number, or else as text."""
    if isinstance(value, int | float | np.number):
        return value.item() if isinstance(value, np.number) else value
    return checks.shown(np.asarray(value)) if np.ndim(value) else str(value)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Sweep:
    """Averages over a grid. Printing it gives a table.

    Each array has the axes of the grid. `mean`, `stderr` and `exact` then have those of the
    observable, if it has several values. In a table or a dataset, a parameter whose name is taken,
    as "mean" is, gets the suffix "_param".

    Attributes:
        axes: The name and the values of each axis of the grid, in order.
        mean: The averages. It is NaN where a point failed.
        stderr: Their standard errors, from noise.
        exact: The true averages, or NaN if they were not given.
        status: "ok", the `reason` of a `TrajectoryError`, "raised" or "interrupted".
        warnings: A tuple of texts for each point.
        seed: As given, or as drawn.
    """

    axes: Mapping[str, tuple[Any, ...]]
    mean: np.ndarray
    stderr: np.ndarray
    exact: np.ndarray
    status: np.ndarray
    warnings: np.ndarray
    seed: Seed
    _fixed: Mapping[str, Any]
    _labels: tuple[str, ...]
    _is_named: bool = False  # Whether the user has named the values, by variables or a dict.

    @property
    def error(self) -> np.ndarray:
        """`mean − exact`."""
        return self.mean - self.exact

    def order(self) -> dict[Any, Any]:
        """For each method, the slope of log |error| against log h, as a dict.

        A slope is an array if the grid has further axes.
        Only errors of over three standard errors are fitted. With fewer than two of those, the
        slope is NaN, and a warning says so.
        """
        if "h" not in self.axes or np.isnan(self.exact).all():
            raise ValueError("an order needs errors against h; give sweep an 'h' axis and exact=")
        names, log_h = list(self.axes), np.log(np.array(self.axes["h"], dtype=float))
        clear = np.where(abs(self.error) > CLEAR * self.stderr, abs(self.error), np.nan)

        def slope(errors: np.ndarray) -> float:
            kept = np.isfinite(errors)
            if len(set(log_h[kept])) < 2:
                return math.nan
            return float(np.polyfit(log_h[kept], np.log(errors[kept]), 1)[0])

        slopes = np.apply_along_axis(slope, names.index("h"), clear)
        names.remove("h")
        by_method = np.moveaxis(slopes, names.index("method"), 0) if "method" in names else [slopes]
        methods = self.axes.get("method", [self._fixed["method"]])
        orders = {m: s if np.ndim(s) else float(s) for m, s in zip(methods, by_method, strict=True)}
        if unknown := [str(method) for method, value in orders.items() if np.isnan(value).any()]:
            warn(
                "too few errors stand clear of the noise to fit an order for "
                f"{', '.join(unknown)}; give a larger T, or larger values of h"
            )
        return orders

    def _rows(self) -> Iterator[tuple[list[Any], str, list[float], tuple[int, ...]]]:
        """For each point and value: place, label, [mean, stderr, exact, error], and index."""
        numbers = np.stack([self.mean, self.stderr, self.exact, self.error], axis=-1)
        for index in np.ndindex(self.status.shape):
            place = [_entry(values[i]) for values, i in zip(self.axes.values(), index, strict=True)]
            for label, row in zip(
                self._labels, numbers[index].reshape(-1, 4).tolist(), strict=True
            ):
                yield place, label, row, index

    def _names(self, taken: Iterable[str]) -> list[str]:
        """Those of the axes, in an export that has these others. Any clash gets a suffix."""
        others, names = set(taken), list(self.axes)
        for k in (k for k, name in enumerate(self.axes) if name in others):
            while names[k] in others or names.count(names[k]) > 1:
                names[k] += "_param"
        return names

    def _attributes(self) -> dict[str, Any]:
        swept = {"kT" if name == "sigma" else name for name in self.axes}
        fixed = {name: _entry(value) for name, value in self._fixed.items() if name not in swept}
        return {**fixed, "seed": stored_seed(self.seed), "version": __version__}

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a table, with a row for each point and each value of the observable.

        Text that a spreadsheet could take for a formula gets a leading apostrophe.

        Args:
            path: The file to write.
        """
        attributes = self._attributes()
        columns = ["observable", "mean", "stderr", "exact", "error", "status", "warnings"]
        columns += attributes
        with replacing(path) as new, new.open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(map(cell, [*self._names(columns), *columns]))
            for place, label, row, index in self._rows():
                notes = str(self.status[index]), " | ".join(self.warnings[index])
                writer.writerow(map(cell, [*place, label, *row, *notes, *attributes.values()]))

    def to_xarray(self) -> Any:
        """An `xarray.Dataset`, with a dimension for each axis. It needs the extra `xarray`."""
        arrays = "mean", "stderr", "exact", "error"
        own = export.value_axes(self.mean.ndim - len(self.axes))
        grid = tuple(self._names([*arrays, "status", *own]))
        axes = zip(grid, self.axes.values(), strict=True)
        variables = {
            **{name: ((name,), [_entry(v) for v in values]) for name, values in axes},
            **{name: (grid + own, getattr(self, name)) for name in arrays},
            "status": (grid, self.status),
            **({own[0]: (own, list(self._labels))} if len(own) == 1 and self._is_named else {}),
        }
        return export.dataset(variables, self._attributes())

    def plot(self, ax: Any = None) -> Any:
        """Plot the sweep, and return the axes.

        With an "h" axis and exact values, it shows the error against h. Otherwise it shows the
        mean against the longest axis.

        Args:
            ax: The matplotlib axes to draw on. By default, those of a new figure.
        """
        numbers = self.mean, self.stderr, self.exact
        return sweep_curves(ax, self.axes, *numbers, self._labels, self._fixed["method"])

    def _table(self) -> Table:
        several, known = len(self._labels) > 1, not np.isnan(self.exact).all()
        columns = [*["observable"] * several, "mean", *["error"] * known, "status"]
        lines = [[*self._names(columns), *columns]]
        for place, label, (mean, stderr, _, error), index in self._rows():
            status = str(self.status[index])
            lines.append([
                *(v if isinstance(v, str) else f"{v:g}" for v in place),
                *[label] * several,
                "" if math.isnan(mean) else with_error(mean, stderr),
                *["" if math.isnan(error) else f"{error:+.2e}"] * known,
                status + ", with a warning" * (status == "ok" and bool(self.warnings[index])),
            ])  # fmt: skip
        more = [f"... and {len(lines) - _MAX_PRINTED} more rows"] * (len(lines) > _MAX_PRINTED)
        return Table(lines[:_MAX_PRINTED], more, left=len(lines[0]))

    def _repr_html_(self) -> str:
        return self._table().html()

    def __str__(self) -> str:
        return str(self._table())

    __repr__ = __str__


def make_sweep(observable: Any, phi: Function, fixed: Mapping[str, Any], **members: Any) -> Sweep:
    """`observable` is as the user gave it, and `phi` its function. `fixed` has method, h and kT."""
    is_named = phi.value_names is not None
    return Sweep(**members, _fixed=fixed, _labels=labels_of(observable, phi), _is_named=is_named)
