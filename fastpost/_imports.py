"""Finds the modules that are not where their names say: the catalogue, and those that have moved.

A pickle names the module of each class and function that it holds. So when one of those leaves a
released module, add that module to `_MOVED`. A module that still exists can import the name.
"""

import functools
import importlib
import importlib.util
import sys
import types
from importlib.machinery import ModuleSpec
from pathlib import Path
from typing import Any

# Each module or package that is gone, and those that hold its contents now.
_MOVED = {
    "cli": ["frontends.cli"],
    "model.force_field": ["frontends.openmm.force_field"],
    "model.methods": ["methods.theta", "methods.thermal", "methods.rock", "methods.corrected"],
    "runs.results": ["results.average", "results.histogram", "results.samples"],
    "studies.table": ["results.sweep"],
    "transforms": ["model.transforms"],
    "tuning": ["estimator"],
    **{f"model.{n}": [f"compiler.tracing.{n}"] for n in ("formula", "snapshot", "traced", "user")},
    **{f"studies.{n}": [f"estimator.{n}"] for n in ("estimate", "free_energy")},
    **{n: [f"compiler.{n}"] for n in ("arrays", "graph", "simd", "tracing")},
    **{n: [f"sampling.{n}"] for n in ("diagnostics", "engine", "kernels", "runs")},
    **{n: [f"support.{n}"] for n in ("checks", "errors", "integers", "seeds", "units")},
}
# An installed package has the catalogue inside it. In a checkout, the catalogue lies beside it.
_INSIDE, _BESIDE = (folder / "potentials" for folder in Path(__file__).parents[:2])


def _homes(name: str) -> list[str]:
    """The modules that now hold the contents of this one, if it or its package has moved."""
    old = max((old for old in _MOVED if f"{name}.".startswith(f"{old}.")), key=len, default=None)
    return [f"fastpost.{home}{name.removeprefix(old)}" for home in _MOVED[old]] if old else []


def _member(homes: list[str], name: str) -> Any:
    for home in () if name.startswith("__") else homes:
        if hasattr(module := importlib.import_module(home), name):
            return getattr(module, name)
    raise AttributeError(name)


class _Finder:
    """It also loads each moved module, as one that looks its names up in their new homes."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        if name == "fastpost.potentials" and not _INSIDE.is_dir():
            return importlib.util.spec_from_file_location(name, _BESIDE / "__init__.py")
        if name.startswith("fastpost.") and (homes := _homes(name.removeprefix("fastpost."))):
            return ModuleSpec(name, self, loader_state=homes, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: types.ModuleType) -> None:
        assert module.__spec__ is not None
        vars(module)["__getattr__"] = functools.partial(_member, module.__spec__.loader_state)


sys.meta_path.insert(0, _Finder())
