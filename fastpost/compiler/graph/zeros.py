"""Finds values that are 0 over a whole region of x, as a forbidden move or a dose of 0 is.

Their logarithms and inverses are infinite there, which the chain rule must then allow for.
"""

from collections.abc import Collection

from .nodes import Node

POLES = ("log", "divide")  # These are infinite where their last argument is 0.
# A zero in any of their arguments can make these 0.
_PRODUCTS = (
    "multiply",
    "times",
    "negative",
    "square",
    "sqrt",
    "absolute",
    "marked",
    "maximum",
    "minimum",
)
_DEPTH, _TERMS = 8, 64  # How far an expression, and the terms of a buffer, are searched.


def may_vanish(node: Node, parameters: Collection[str] = (), depth: int = _DEPTH) -> bool:
    """By a factor or a choice that is 0: a constant, a datum, or one of these `parameters`."""
    op, args = node.op, node.args
    match op:
        case "constant":
            return not float.fromhex(node.detail)
        case "datum":
            return not node.detail
        case "data" | "constants":
            return not node.detail.all()
        case "parameter":
            return node.detail in parameters
        case "lt" | "le" | "eq" | "ne" | "logical_and" | "logical_or" | "logical_not":
            return True
        case "scatter" if not node.detail.whole:
            return True
        case "scatter":
            args = args[1:_TERMS:2]
        case "load" if args[0].op == "data" and args[1].op == "combination" and not args[1].args:
            return not args[0].detail[args[1].detail[0]]
        case "load" | "divide" | "power" | "sum":
            args = args[:1]
        case "where":
            args = args[1:]
        case _ if op != "add" and op not in _PRODUCTS:
            return False
    found = (may_vanish(arg, parameters, depth - 1) for arg in args)
    return depth > 0 and (all(found) if op == "add" else any(found))
