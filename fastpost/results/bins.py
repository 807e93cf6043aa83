"""What results in bins of one or two axes share: their tables, and their axes in xarray."""

import csv
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..support.files import cell, replacing

Edges = tuple[np.ndarray, ...]


def edges_of(edges: Any) -> Edges:
    """A result has an array for one axis, and a pair for two."""
    return edges if isinstance(edges, tuple) else (edges,)


def centres_of(edges: np.ndarray) -> np.ndarray:
    return (edges[1:] + edges[:-1]) / 2


def variable_axes(count: int) -> tuple[str, ...]:
    """A formula is no name for a dimension or a column, so it goes into an attribute."""
    return ("s",) if count == 1 else ("s1", "s2")


def variables(
    axes: Sequence[str], labels: Sequence[str], edges: Edges, arrays: Mapping[str, np.ndarray]
) -> dict[str, Any]:
    """For xarray: the bins' centres, and these arrays over them."""
    rows = zip(axes, labels, edges, strict=True)
    centres = {a: ((a,), centres_of(e), {"long_name": label}) for a, label, e in rows}
    return {**centres, **{name: (tuple(axes), array) for name, array in arrays.items()}}


def write_table(
    path: str | os.PathLike[str], axes: Sequence[str], edges: Edges,
    arrays: Mapping[str, np.ndarray], attributes: Mapping[str, Any],
) -> None:  # fmt: skip
    """A row for each bin: its centre and ends along each axis, its values, and the attributes."""
    header = [axis + end for axis in axes for end in ("", "_low", "_high")]
    places = [np.stack([centres_of(e), e[:-1], e[1:]], axis=1).tolist() for e in edges]
    values, same = np.stack(list(arrays.values()), axis=-1), [*map(cell, attributes.values())]
    with replacing(path) as new, new.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow([*header, *arrays, *attributes])
        for index in np.ndindex(values.shape[:-1]):
            place = [v for rows, i in zip(places, index, strict=True) for v in rows[i]]
            writer.writerow([*place, *values[index].tolist(), *same])
