"""Methods from text, as files and the command line give them."""

import ast
from typing import Any

from ..support import checks
from .baoab import BAOAB
from .base import Method
from .corrected import LinearCorrected
from .hmc import HMC
from .names import resolve
from .rock import PSKRock
from .theta import Theta


def parse(text: str) -> Method:
    """A method from its name or its repr. Nothing in the text is run."""
    classes = {kind.__name__: kind for kind in (Theta, PSKRock, BAOAB, HMC, LinearCorrected)}

    def value(node: ast.expr) -> Any:
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            keywords = {str(keyword.arg): value(keyword.value) for keyword in node.keywords}
            return classes[node.func.id](*map(value, node.args), **keywords)
        try:
            return ast.literal_eval(node)
        except ValueError:  # A name or an expression.
            raise SyntaxError from None

    if "(" not in text or len(text) > 1000:
        return resolve(text)
    try:
        return resolve(value(ast.parse(text.strip(), mode="eval").body))
    except (SyntaxError, KeyError, TypeError, RecursionError, MemoryError):
        forms = "Theta(0.75, a=0.1), PSKRock(stages=10), BAOAB(0.99), HMC(16)"
        remedy = f"write it like {forms} or LinearCorrected('euler', 3)"
        raise checks.refusal("method", text, remedy) from None
