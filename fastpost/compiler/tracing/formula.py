"""Formulas such as "x^4/4 - k*x^2/2". They are parsed here, and never run as Python.

comparison = sum {("<" | "<=" | ">" | ">=") sum}
sum        = product {("+" | "-") product}
product    = signed {("*" | "/") signed}
signed     = ("+" | "-" | "√") signed | atom [superscript | ("^" | "**") signed]
atom       = number | name ["[" integers "]"] | name "(" arguments ")" | "(" comparison ")"
"""

import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np

from ...support import checks
from ...support.names import Names
from ..arrays.array import array, each
from ..arrays.ufuncs import UFUNCS
from .parameters import Parameters

MAX_LENGTH = 100_000
MAX_DEPTH = 100

_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<power>[⁺⁻]?[{_RAISED}]+)|(?P<name>[^\W\d]\w*)|(?P<sign>\*\*|<=|>=|\S))"
)
_SPELLINGS = str.maketrans("−–—×·⋅∙∗÷∕\u200b\ufeff", "---*****//  ")
_SIGNS = {"≤": "<=", "⩽": "<=", "≥": ">=", "⩾": ">="}
_PLAIN = str.maketrans(f"⁺⁻{_RAISED}₀₁₂₃₄₅₆₇₈₉", "+-" + 2 * "0123456789")
_CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e}
_PREFIXES = {"+": "positive", "-": "negative", "√": "sqrt"}
_SUMS, _PRODUCTS = {"+": "add", "-": "subtract"}, {"*": "multiply", "/": "divide"}
_RELATIONS = {"<": "less", "<=": "less_equal", ">": "greater", ">=": "greater_equal"}
_CIRCULAR = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
# Each function's NumPy name and number of arguments.
FUNCTIONS = {
    **{name: (name, 1) for name in (*_CIRCULAR, "exp", "expm1", "log", "log1p", "log10")},
    **{name: (name, 1) for name in ("sqrt", "erf", "sign", "floor")},
    **{prefix + name: (f"arc{name}", 1) for name in _CIRCULAR for prefix in ("a", "arc")},
    "ln": ("log", 1), "abs": ("absolute", 1), "atan2": ("arctan2", 2),
    "min": ("minimum", 2), "max": ("maximum", 2), "where": ("where", 3),
}  # fmt: skip


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


def _tokens(text: str, declared: Collection[str]) -> Iterator[_Token]:
    """A name ends at a superscript, unless a parameter or a variable is named so."""
    position = 0
    while found := _TOKEN.match(text, position):
        kind = found.lastgroup or ""
        word, start = found[kind], found.start(kind)
        if kind == "name" and word not in declared:
            word = re.split(f"[{_RAISED}]", word, maxsplit=1)[0]
        yield _Token(kind, _SIGNS.get(word, word), start)
        position = start + len(word)


def _coordinate(name: str) -> int | None:
    name = name.translate(_PLAIN) if re.fullmatch("x[₀-₉]+", name) else name
    if re.fullmatch(r"x[1-9][0-9]{0,8}", name):
        return int(name[1:]) - 1
    return "xyz".index(name) if name in ("x", "y", "z") else None


class Formula:
    """A parsed formula. `dim` is the number of coordinates that it needs, at the least.

    Its `steps` are a tape: ("constant", value), ("x", i), ("parameter", name, indices),
    ("array", name) for a whole variable, ("energy",), or an operation's NumPy name with the numbers
    of earlier steps. If it `has_energy`, it finds V's value after the coordinates.
    """

    has_energy = False
    variables: Any = None  # If it has their names, it knows the coordinates only by those.

    def __init__(
        self, text: str, params: Mapping[str, Any], dim: int | None, may_use_energy: bool = False,
        variables: Names | None = None,
    ) -> None:  # fmt: skip
        if len(text) > MAX_LENGTH:
            raise ValueError(
                f"a formula of {len(text):,} characters is over the limit of {MAX_LENGTH:,}"
            )
        parser = _Parser(text, params, dim, may_use_energy, variables)
        self.has_energy, self.variables = ("energy",) in parser.steps, variables
        self.text, self.steps, self.dim = text, parser.steps, parser.highest
        self.names = sorted({step[1] for step in self.steps if step[0] == "parameter"})
        for name in () if variables else self.names:
            if name.isascii() and (i := _coordinate(name)) is not None and i < (dim or self.dim):
                raise ValueError(
                    f"{name!r} is both a coordinate and a parameter; rename the parameter"
                )

    def given(self, params: Parameters) -> dict[str, Any]:
        return {name: params.form(name) for name in self.names}

    def check_indices(self, params: Parameters, dim: int) -> None:
        """Raises if it reads beyond the end of any of these parameters."""
        Formula(self.text, params, dim, self.has_energy, self.variables)

    def traced(self, x: Any, values: dict[str, Any]) -> Any:
        results: list[Any] = []
        for name, *operands in self.steps:
            if name == "parameter":
                value, indices = values[operands[0]], operands[1]
                results.append(value[indices] if indices else value)
            elif name in ("x", "energy"):
                results.append(x[operands[0] if operands else -1])
            elif name == "array":
                span, shape = self.variables.spans[operands[0]], self.variables.shapes[operands[0]]
                results.append(x[span].reshape(shape))
            elif name == "constant":
                results.append(array(operands[0]))
            else:
                results.append(each(UFUNCS[name], *(results[i] for i in operands)))
        return results[-1]


def has_formula(given: Any, depth: int = 2) -> bool:
    """Whether it is one, or a list or a list of lists that holds one."""
    if isinstance(given, list | tuple) and depth:
        return any(has_formula(item, depth - 1) for item in given)
    return isinstance(given, str)


class Formulas(Formula):
    """One formula, or a list or a list of lists of formulas and numbers, as one array."""

    def __init__(
        self, name: str, given: Any, params: Mapping[str, Any], dim: int, variables: Names | None
    ) -> None:
        rows = given if isinstance(given, list | tuple) else []
        if len({len(row) if isinstance(row, list | tuple) else None for row in rows}) > 1:
            raise checks.refusal(name, given, "give rows of one length")
        entries = np.array(given, dtype=object)
        self.shape, self.parts = entries.shape, []
        for entry in entries.flat:
            text = entry if isinstance(entry, str) else repr(checks.real(f"{name}'s entry", entry))
            self.parts.append(Formula(text, params, dim, variables=variables))
        self.steps = [self.shape, *(tuple(part.steps) for part in self.parts)]
        self.names = sorted({name for part in self.parts for name in part.names})

    def check_indices(self, params: Parameters, dim: int) -> None:
        for part in self.parts:
            part.check_indices(params, dim)

    def traced(self, x: Any, values: dict[str, Any]) -> Any:
        return array([part.traced(x, values) for part in self.parts]).reshape(self.shape)


class _Parser:
    """Each rule appends its steps, and gives the number of the last."""

    def __init__(
        self, text: str, params: Mapping[str, Any], dim: int | None, may_use_energy: bool,
        variables: Names | None,
    ) -> None:  # fmt: skip
        self.text, self.params, self.dim, self.may_use_energy = text, params, dim, may_use_energy
        self.variables, self.declared = (
            variables,
            {*params, *(variables.shapes if variables else ())},
        )
        plain = text.translate(_SPELLINGS).rstrip()
        self.tokens = [_Token("end", "", len(plain)), *reversed([*_tokens(plain, self.declared)])]
        self.steps: list[tuple[Any, ...]] = []
        self.depth = self.highest = 0
        self.comparison()
        if self.next.kind != "end":
            self.unexpected("an operator")

    @property
    def next(self) -> _Token:
        return self.tokens[-1]

    def take(self, *texts: str) -> _Token | None:
        return self.tokens.pop() if self.next.kind == "sign" and self.next.text in texts else None

    def fail(self, token: _Token, problem: str) -> NoReturn:
        start = max(0, token.position - 40)
        line = "".join(c if c.isprintable() else " " for c in self.text[start : start + 80])
        raise ValueError(
            f"in the formula, at column {token.position + 1}: {problem}\n"
            f"    {line}\n    {' ' * (token.position - start)}^"
        )

    def unexpected(self, wanted: str) -> NoReturn:
        token = self.next
        found = "the end" if token.kind == "end" else checks.shown(token.text)
        operand = token.kind in ("name", "number") or token.text == "("
        self.fail(token, f"expected {wanted}, found {found}" + "; write * for a product" * operand)

    def emit(self, *step: Any) -> int:
        self.steps.append(step)
        return len(self.steps) - 1

    def operate(self, token: _Token, name: str, *operands: int) -> int:
        if any(self.steps[i][0] != "constant" for i in operands):
            return self.emit(name, *operands)
        with np.errstate(all="ignore"):
            function = getattr(np, name, math.erf)
            return self.constant(token, float(function(*(self.steps[i][1] for i in operands))))

    def constant(self, token: _Token, value: float) -> int:
        if not math.isfinite(value):
            self.fail(token, f"this gives {value}, which is not a finite number")
        return self.emit("constant", value)

    def comparison(self) -> int:
        result, left = None, self.sum()
        while token := self.take(*_RELATIONS):
            right = self.sum()
            test = self.operate(token, _RELATIONS[token.text], left, right)
            result = test if result is None else self.operate(token, "logical_and", result, test)
            left = right
        return left if result is None else result

    def chain(self, operators: dict[str, str], operand: Callable[[], int]) -> int:
        left = operand()
        while token := self.take(*operators):
            left = self.operate(token, operators[token.text], left, operand())
        return left

    def sum(self) -> int:
        return self.chain(_SUMS, lambda: self.chain(_PRODUCTS, self.signed))

    def signed(self) -> int:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            self.fail(self.next, f"it is nested over {MAX_DEPTH} deep")
        if token := self.take(*_PREFIXES):
            result = self.operate(token, _PREFIXES[token.text], self.signed())
        else:
            euler = self.next.text == "e" and "e" not in self.declared
            result, token = self.atom(), self.next
            if (power := self.exponent()) is not None:
                operation = ("exp", power) if euler else ("power", result, power)
                result = self.operate(token, *operation)
        self.depth -= 1
        return result

    def exponent(self) -> int | None:
        if self.next.kind == "power":
            token = self.tokens.pop()
            return self.constant(token, float(token.text.translate(_PLAIN)))
        return self.signed() if self.take("^", "**") else None

    def close(self, opening: _Token, closing: str) -> None:
        if self.next.kind == "end":
            self.fail(opening, "this bracket is never closed")
        if not self.take(closing):
            self.unexpected(repr(closing))

    def listed(self, opening: _Token, item: Callable[[], int], closing: str) -> list[int]:
        items = [item()]
        while self.take(","):
            items.append(item())
        self.close(opening, closing)
        return items

    def atom(self) -> int:
        if opening := self.take("("):
            result = self.comparison()
            self.close(opening, ")")
            return result
        if self.next.kind not in ("number", "name"):
            self.unexpected("a number, a name or a bracket")
        token = self.tokens.pop()
        if token.kind == "number":
            return self.constant(token, float(token.text))
        if token.text not in self.declared and _coordinate(token.text) is None:
            if opening := self.take("("):
                return self.call(token, opening)
        opening = self.take("[")
        return self.variable(token, tuple(self.listed(opening, self.index, "]")) if opening else ())

    def index(self) -> int:
        if not re.fullmatch("[0-9]{1,9}", self.next.text):
            self.fail(self.next, "an index must be a whole number, 0 or more")
        return int(self.tokens.pop().text)

    def call(self, token: _Token, opening: _Token) -> int:
        if token.text not in FUNCTIONS:
            hint = checks.nearest(token.text, FUNCTIONS)
            self.fail(token, f"{checks.shown(token.text)} is not a known function. {hint}")
        name, arity = FUNCTIONS[token.text]
        arguments = self.listed(opening, self.comparison, ")")
        if len(arguments) != arity:
            self.fail(token, f"{token.text} takes {arity} argument{'s' * (arity > 1)}")
        return self.operate(token, name, *arguments)

    def position(self, token: _Token, indices: tuple[int, ...], shape: tuple[int, ...]) -> int:
        if len(indices) != len(shape) or any(i >= n for i, n in zip(indices, shape, strict=True)):
            remedy = "give an index within it for each axis"
            self.fail(token, f"{token.text} has shape {shape}; {remedy}")
        return int(np.ravel_multi_index(indices, shape)) if shape else 0

    def variable(self, token: _Token, indices: tuple[int, ...]) -> int:
        name, variables = token.text, self.variables
        if name in self.params:
            self.position(token, indices, np.shape(self.params[name]))
            return self.emit("parameter", name, indices)
        if variables and name in variables.shapes:
            if (shape := variables.shapes[name]) and not indices:
                return self.emit("array", name)
            return self.emit(
                "x", variables.spans[name].start + self.position(token, indices, shape)
            )
        if name in _CONSTANTS and not indices:
            return self.constant(token, _CONSTANTS[name])
        if name == "V" and self.may_use_energy and not indices:
            return self.emit("energy")
        if variables:
            hint = checks.nearest(name, [*variables.shapes, *self.params])
            self.fail(token, f"{checks.shown(name)} is neither a variable nor a parameter. {hint}")
        i = None if indices else _coordinate(name)
        if name == "x" and len(indices) == 1:
            i = indices[0]
        if i is None:
            self.fail(
                token,
                f"{checks.shown(name)} is an unknown name. Coordinates are x1, x2 ..., or x[0], "
                f"x[1] ..., or x, y, z. Give other names a value as parameters"
                + (f". {checks.nearest(name, self.params)}" if self.params else ""),
            )
        if self.dim is not None and i >= self.dim:
            self.fail(token, f"this is coordinate number {i + 1}, but dim={self.dim}")
        self.highest = max(self.highest, i + 1)
        return self.emit("x", i)
