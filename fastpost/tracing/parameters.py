"""Parameters, and the table through which compiled functions read them."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np


class Parameters(Mapping[str, Any]):
    """Numbers and read-only arrays by name.

    `table` holds each value twice, as floats and as integers. A function reads the floats unless
    it needs integers, so that `k=1` and `k=1.5` share their compiled code.
    """

    def __init__(self, values: dict[str, Any]) -> None:
        self._values = values
        self._forms: dict[tuple[str, bool], Any] = {}
        self.position: dict[tuple[str, bool], int] = {}
        words: list[int] = []
        whole = []
        for name in sorted(self._values):
            if np.ndim(values[name]):
                values[name].flags.writeable = False
            floats = np.array(values[name], dtype=float)
            if np.all((floats == np.rint(floats)) & (abs(floats) < 2.0**62)):
                whole.append(name)
            integers = (floats if name in whole else np.zeros(floats.shape)).astype(np.int64)
            for integer, form in ((False, floats), (True, integers)):
                form.flags.writeable = False
                self._forms[name, integer] = form if form.ndim else form[()]
                self.position[name, integer] = len(words)
                words += (
                    [form.ctypes.data, *form.shape] if form.ndim else [int(form.view(np.int64))]
                )
        self.whole = frozenset(whole)
        self.table = np.array([*words, 0], dtype=np.int64)

    def count(self, names: Iterable[str]) -> int:
        """How many numbers these parameters hold."""
        return sum(self._forms[name, False].size for name in names)

    def form(self, name: str, integer: bool = False) -> Any:
        return self._forms[name, integer]

    def __getitem__(self, name: str) -> Any:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return repr(self._values)

    def __reduce__(self) -> tuple[Any, ...]:
        return Parameters, (self._values,)
