"""Lets pickles from earlier releases open. A pickle names the module of each class that it holds.

When a class or function that users can pickle leaves a released module, add that module here.
A module that still exists can import the name instead.
"""

import functools
import importlib
import sys
import types
from typing import Any

# Each module that is gone, and those that have its contents now.
_MOVED = {
    "model.methods": ["methods.theta", "methods.thermal", "methods.rock", "methods.corrected"],
    "runs.results": ["results.average", "results.histogram", "results.samples"],
    "studies.table": ["results.sweep"],
    **{f"model.{name}": [f"tracing.{name}"] for name in ("formula", "snapshot", "traced", "user")},
}


def _find(homes: list[str], name: str) -> Any:
    for home in () if name.startswith("__") else homes:
        if found := getattr(importlib.import_module(f"fastpost.{home}"), name, None):
            return found
    raise AttributeError(name)


for _old, _homes in _MOVED.items():
    sys.modules[f"fastpost.{_old}"] = _module = types.ModuleType(f"fastpost.{_old}")
    vars(_module)["__getattr__"] = functools.partial(_find, _homes)
