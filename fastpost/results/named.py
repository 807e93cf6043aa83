"""Results whose values can be picked by name."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ..support import checks
from ..support.names import Names, value_name

R = TypeVar("R", bound="NamedValues")


class NamedValues:
    """An average of an observable. `_by_value` lists the members that have its axes last."""

    mean: Any
    _names: Names | None
    _by_value: tuple[str, ...]
    __iter__ = None  # Or Python would try result[0], result[1] and so on.

    @property
    def names(self) -> tuple[str, ...]:
        """A label for each entry of the flattened `mean`, such as "tau" or "theta[0]"."""
        size = np.size(self.mean)
        return tuple(value_name(self._names, k, size) for k in range(size))

    def __contains__(self, name: Any) -> bool:
        return bool(self._names and (name in self._names.shapes or name in self.names))

    def __getitem__(self: R, name: str) -> R:
        if (names := self._names) is None:
            raise KeyError(
                f"nothing here is named {checks.shown(name)}. Declare variables, or let the "
                "observable return a dict; or index the result's mean"
            )

        def taken(value: Any) -> Any:
            if value is None:
                return None
            if isinstance(value, dict):
                return {key: taken(item) for key, item in value.items()}
            lead = np.shape(value)[: max(0, np.ndim(value) - np.ndim(self.mean))]
            flat = np.broadcast_to(value, lead + np.shape(self.mean)).reshape(*lead, -1)
            found = names.take(name, flat)
            return found.copy() if found.ndim else float(found)

        members = {member: taken(getattr(self, member)) for member in self._by_value}
        return replace(self, **members, _names=names.find(name))  # type: ignore[type-var]
