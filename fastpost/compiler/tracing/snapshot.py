"""A user's function, frozen together with all that it refers to.

Globals, closure values and helpers are copied when the snapshot is taken, so later edits cannot
reach it. Its digest covers the same content, and is the same in every process.
"""

from __future__ import annotations

import builtins
import contextlib
import dis
import functools
import hashlib
import secrets
import sys
import types
from collections.abc import Callable
from copy import deepcopy
from typing import Any

import numpy as np
from numba import njit
from numba.core.dispatcher import Dispatcher
from numba.core.errors import NumbaError
from numba.core.typing.templates import builtin_registry

from ..simd.cache import VOLATILE
from .generators import generators_in

_LIBRARIES = {"numpy", "numba", "scipy", "fastpost", *sys.stdlib_module_names}
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, type(...), np.dtype)
# Objects known only by their address, which must therefore never be reused.
_opaque: dict[int, Any] = {}
_JITTED = "was_jitted"  # An attribute of the copy of a function that its author had numba compile.


def python_function(function: Any) -> Any:
    return function.py_func if isinstance(function, Dispatcher) else function


def _in_library(value: Any) -> bool:
    is_module = isinstance(value, types.ModuleType)
    name = getattr(value, "__name__" if is_module else "__module__", None)
    if not isinstance(name, str) or name.startswith("fastpost.potentials"):
        return False
    top = name.partition(".")[0]
    if top in sys.stdlib_module_names:  # A user's own `code.py` or `random.py` is no library.
        file = getattr(sys.modules.get(top), "__file__", None)
        return file is None or file.startswith((sys.base_prefix, sys.base_exec_prefix))
    return top in _LIBRARIES


@functools.lru_cache(maxsize=1024)
def _read_code(code: types.CodeType) -> tuple[str, tuple[str, ...], tuple[str, ...]]:
    """A digest of the code, the globals that it loads, and every name in it."""
    loads = [i.argval for i in dis.get_instructions(code) if i.opname == "LOAD_GLOBAL"]
    names, constants = list(code.co_names), []
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            digest, inner_loads, inner_names = _read_code(constant)
            loads, names = [*loads, *inner_loads], [*names, *inner_names]
            constants.append(digest)
        else:
            unordered = isinstance(constant, frozenset)
            constants.append(repr(sorted(map(repr, constant)) if unordered else constant))
    arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    table = getattr(code, "co_exceptiontable", b"")
    content = (code.co_code, table, constants, code.co_names, arguments, code.co_freevars)
    digest = hashlib.sha256(repr(content).encode()).hexdigest()
    return digest, tuple(dict.fromkeys(loads)), tuple(dict.fromkeys(names))


def _has_loops(code: types.CodeType) -> bool:
    return dis.opmap["GET_ITER"] in code.co_code[::2] or any(
        _has_loops(inner) for inner in code.co_consts if isinstance(inner, types.CodeType)
    )


@functools.cache
def _built_in(replace: Callable[[Any], Any]) -> dict[str, Any]:
    return {name: replace(value) for name, value in vars(builtins).items()}


class _Copier:
    """Copies a function and what it refers to, and describes all that it copies."""

    def __init__(self, wrap: Callable[[Any], Any], replace: Callable[[Any], Any] | None) -> None:
        self.wrap, self.replace = wrap, replace
        self.uses_numba = False  # Whether it has met code that numba compiles from another body.
        self.built_in = vars(builtins) if replace is None else _built_in(replace)
        self.seen: dict[Any, Any] = {}
        self.modules: dict[int, Any] = {}
        self.names: dict[str, None] = {}
        self.words: list[Any] = []
        self.elements = 0
        self.objects: list[Any] = []  # That it cannot describe.

    def function(self, given: Any) -> Any:
        original = python_function(given)
        if original in self.seen:
            self.words.append(("again", list(self.seen).index(original)))
            return self.seen[original]
        code = original.__code__
        digest, loads, names = _read_code(code)
        self.words.append(digest)
        self.names.update(dict.fromkeys(names))
        scope = {"__builtins__": self.built_in, "__name__": original.__module__ or "__main__"}
        cells = tuple(types.CellType() for _ in code.co_freevars)
        copy = types.FunctionType(code, scope, original.__name__, None, cells)
        copy.__defaults__ = self.value(original.__defaults__)
        if original.__kwdefaults__:
            copy.__kwdefaults__ = {k: self.value(v) for k, v in original.__kwdefaults__.items()}
        if given is not original or _JITTED in vars(original):
            vars(copy)[_JITTED] = True
        self.seen[original] = self.wrap(copy)
        for name in loads:
            if name in original.__globals__:
                self.words.append(name)
                scope[name] = self.value(original.__globals__[name])
        for cell, source in zip(cells, original.__closure__ or (), strict=True):
            if source != types.CellType():
                cell.cell_contents = self.value(source.cell_contents)
        return self.seen[original]

    def value(self, value: Any) -> Any:
        given, value = value, python_function(value)
        if self.replace is not None and (found := self.replaced(value, self.replace)) is not value:
            return found
        if isinstance(value, (np.ndarray, np.generic)) and not value.dtype.hasobject:
            self.words.append((value.dtype, value.shape, hashlib.sha256(value.tobytes()).digest()))
            self.elements += value.size
            if isinstance(value, np.ndarray):
                value = value.copy()
                value.flags.writeable = False
        elif isinstance(value, _PLAIN):
            self.words.append(value)
        elif isinstance(value, (tuple, list)):
            self.words.append((type(value).__name__, getattr(value, "_fields", len(value))))
            items = [self.value(item) for item in value]
            return getattr(type(value), "_make", type(value))(items)
        elif type(value) is dict:
            self.words.append(("dict", len(value)))
            return {self.value(key): self.value(item) for key, item in value.items()}
        elif isinstance(value, np.ufunc) or (_is_named(value) and _in_library(value)):
            self.words.append((getattr(value, "__module__", None), value.__name__))
        elif isinstance(value, types.ModuleType):
            self.words.append("module")
            return self.modules.setdefault(id(value), (value, types.ModuleType("frozen")))[1]
        elif isinstance(value, types.FunctionType) and (self.replace or not _is_overloaded(value)):
            # A copy with replacements runs in Python, so it must not keep an overload's own body.
            # That may call a function which numba compiled for itself only, and Python would crash.
            return self.function(given)
        elif isinstance(value, types.FunctionType) or type(value).__module__.startswith("numba"):
            _opaque[id(value)] = value  # Compiled elsewhere, and fixed.
            self.uses_numba |= isinstance(value, types.FunctionType) or hasattr(value, "_defn")
            self.words.append(f"{VOLATILE}{id(value)}")
        else:  # An object whose state we cannot read. Nothing compiled for it is used again.
            self.words.append(f"{VOLATILE}{secrets.token_hex()}")
            with contextlib.suppress(Exception):
                value = deepcopy(value)
            self.objects.append(value)
        return value

    def replaced(self, value: Any, replace: Callable[[Any], Any]) -> Any:
        """Its replacement, or a copy of an object that holds or uses others; or else itself."""
        if isinstance(value, types.MethodType) and not isinstance(value.__self__, type):
            return getattr(self.value(value.__self__), value.__name__, value)
        if isinstance(value, functools.partial):
            function, arguments, keywords = self.value((value.func, value.args, value.keywords))
            return functools.partial(function, *arguments, **keywords)
        if type(value) is types.SimpleNamespace:
            return types.SimpleNamespace(**self.value(vars(value)))
        found, kind = replace(value), type(value)
        # An object of a user's own class, unless part of its state is hidden in a library's.
        plain = all(base is object or not _is_opaque(base) for base in kind.__mro__)
        if found is not value or not plain or not hasattr(value, "__dict__"):
            return found
        return self.seen[id(value)] if id(value) in self.seen else self._instance(value)

    def _instance(self, value: Any) -> Any:
        """A copy with its methods copied too. Those that Python finds by class need a subclass."""
        kind = type(value)
        members = {name: v for base in kind.__mro__[::-1] for name, v in vars(base).items()}
        methods = {
            name: member
            for name, member in members.items()
            if isinstance(member, types.FunctionType | staticmethod)
            and (name == "__call__" or not name.startswith("__"))
        }
        by_class = {
            name: property(self.value(member.fget), member.fset)
            for name, member in members.items()
            if isinstance(member, property)
        }
        if "__call__" in methods:
            by_class["__call__"] = self.value(methods.pop("__call__"))
        other: Any = object.__new__(type(kind.__name__, (kind,), by_class) if by_class else kind)
        self.seen[id(value)] = other
        for name, method in methods.items():
            copy = self.value(getattr(method, "__func__", method))
            vars(other)[name] = copy if isinstance(method, staticmethod) else copy.__get__(other)
        vars(other).update(self.value(vars(value)))
        return other

    def fill_modules(self) -> None:
        """Give the copies of users' modules every attribute that some function names."""
        while missing := [
            (module, copy, name)
            for module, copy in self.modules.values()
            for name in self.names
            if name in vars(module) and name not in vars(copy)
        ]:
            for module, copy, name in missing:
                self.words.append(name)
                setattr(copy, name, self.value(vars(module)[name]))


def _is_opaque(kind: type) -> bool:
    file = getattr(sys.modules.get(kind.__module__), "__file__", None) or ""
    installed = _in_library(kind) or "site-packages" in file
    return kind.__module__ != "abc" and (installed or "__slots__" in vars(kind))


def _is_named(value: Any) -> bool:
    """Whether its name says all there is to say about it."""
    if isinstance(value, types.ModuleType):
        return True
    home = sys.modules.get(getattr(value, "__module__", None) or "")
    return getattr(home, str(getattr(value, "__name__", "")), None) is value


def _is_overloaded(function: Any) -> bool:
    return any(value is function for value, _ in builtin_registry.globals)


def _is_library_name(word: Any) -> bool:
    return isinstance(word, tuple) and isinstance(word[-1], str)


def _same(value: Any) -> Any:
    return value


class Snapshot:
    """A frozen copy of a function, and its `digest`.

    It refers to so many `elements` of arrays, and to these `objects`, whose state it cannot read.
    Its `names` are those in its code, and those of the libraries' functions that it holds.
    """

    def __init__(self, function: Any) -> None:
        copier = _Copier(lambda copy: copy, None)
        self.function = copier.function(function)
        copier.fill_modules()
        self.elements, self.objects = copier.elements, copier.objects
        self.names = {*copier.names, *(word[-1] for word in copier.words if _is_library_name(word))}
        self._uses_numba = copier.uses_numba
        self.has_loops = any(_has_loops(function.__code__) for function in copier.seen)
        text = repr(copier.words)
        self.digest = VOLATILE * (VOLATILE in text) + hashlib.sha256(text.encode()).hexdigest()

    @functools.cached_property
    def generators(self) -> list[Any]:
        return generators_in(self.objects)

    @functools.cached_property
    def _compiled(self) -> Any:
        return self.rebuild(lambda f: njit(boundscheck=True)(f) if _JITTED in vars(f) else f)

    @functools.cached_property
    def _interpreted(self) -> Any:
        return self.rebuild(replace=_same)

    def run(self, *arguments: Any, **keywords: Any) -> Any:
        """Call it from Python.

        The Python body of an overload or an intrinsic may be a stub. So if it has one, the
        functions that were jitted are compiled, as they are when its author calls it.
        """
        if not self._uses_numba:
            return self.function(*arguments, **keywords)
        try:
            return self._compiled(*arguments, **keywords)
        except NumbaError:
            return self._interpreted(*arguments, **keywords)

    def rebuild(
        self, wrap: Callable[[Any], Any] = lambda f: f, replace: Callable[[Any], Any] | None = None
    ) -> Any:
        """Another copy, with every function wrapped, and all that it refers to replaced."""
        copier = _Copier(wrap, replace)
        function = copier.function(self.function)
        copier.fill_modules()
        return function

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        return _restore, (cloudpickle.dumps(self.function),)


@functools.lru_cache(maxsize=64)
def _restore(content: bytes) -> Snapshot:
    import cloudpickle

    return Snapshot(cloudpickle.loads(content))
