"""Parameters, and the table through which compiled functions read them."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

Forms = tuple[np.ndarray, np.ndarray | None]


def _forms(value: Any) -> Forms:
    """The value as floats, and if it is whole, as integers. An array of booleans stays one."""
    given = np.asarray(value)
    floats, integers = given.astype(float, copy=False), None
    if given.dtype == bool and given.ndim:
        integers = given
    elif all(((v == np.rint(v)) & (abs(v) < 2.0**62)).all() for v in (floats.flat[:64], floats)):
        integers = floats.astype(np.int64)
    for form in (given, floats, integers):
        if form is not None:
            form.flags.writeable = False
    return floats, integers


class Parameters(Mapping[str, Any]):
    """Numbers and read-only arrays by name.

    `table` holds each value twice, as floats and as integers. A function reads the floats unless
    it needs integers, so that `k=1` and `k=1.5` share their compiled code. `originals` has those
    that were given as more than numbers, such as tables of pandas and masked arrays.
    `lists` names those that were given as lists or tuples.
    """

    def __init__(
        self, values: dict[str, Any], originals: Mapping[str, Any] | None = None,
        forms: dict[str, Forms] | None = None, lists: Iterable[str] = (),
    ) -> None:  # fmt: skip
        self._values, self.originals = values, dict(originals or {})
        self.forms = forms or {name: _forms(value) for name, value in values.items()}
        self.lists = frozenset(lists)
        self.whole = frozenset(name for name, forms in self.forms.items() if forms[1] is not None)

    def replaced(self, other: Parameters) -> Parameters:
        """With the other's values in place of, or beside, these. No array is copied."""
        kept = {name: value for name, value in self.originals.items() if name not in other}
        lists = self.lists.difference(other) | other.lists
        return Parameters(
            {**self, **other}, kept | other.originals, self.forms | other.forms, lists
        )

    def only(self, names: Iterable[str]) -> Parameters:
        """With just these names. No array is copied."""
        values = {name: self[name] for name in names}
        originals = {name: value for name, value in self.originals.items() if name in values}
        forms = {name: self.forms[name] for name in values}
        return Parameters(values, originals, forms, self.lists.intersection(values))

    @functools.cached_property
    def _layout(self) -> tuple[np.ndarray, dict[tuple[str, bool], int]]:
        words: list[int] = []
        position = {}
        for name in sorted(self._values):
            floats, integers = self.forms[name]
            for integer, form in (
                (False, floats),
                (True, floats if integers is None else integers),
            ):
                position[name, integer] = len(words)
                words += (
                    [form.ctypes.data, *form.shape] if form.ndim else [int(form.view(np.int64))]
                )
        return np.array([*words, 0], dtype=np.int64), position

    @property
    def table(self) -> np.ndarray:
        return self._layout[0]

    @property
    def position(self) -> dict[tuple[str, bool], int]:
        return self._layout[1]

    def count(self, names: Iterable[str]) -> int:
        """How many numbers these parameters hold."""
        return sum(self.forms[name][0].size for name in names)

    def about_gaps(self) -> str:
        """A sentence to add to an error, if any columns of a table have missing values."""
        gappy = [f"`{k}`" for k, (v, _) in self.forms.items() if v.ndim == 1 and np.isnan(v).any()]
        advice = (
            f" Values are missing in {', '.join(gappy[:8])}; if it uses those, drop their rows."
        )
        return advice * bool(gappy)

    def form(self, name: str, integer: bool = False) -> Any:
        form: Any = self.forms[name][integer]
        return form if form.ndim else form[()]

    def __getitem__(self, name: str) -> Any:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return repr(self._values)

    def __reduce__(self) -> tuple[Any, ...]:
        return Parameters, (self._values, self.originals, None, self.lists)


NO_PARAMETERS = Parameters({})
