"""Recognises what people write for logistic functions and logs of sums, which would overflow."""

import math
from collections.abc import Iterator
from contextvars import ContextVar

from .nodes import STEEP
from .values import ONE, Value, apply, exp, largest, log, number_of, total, where

# While this is set, nothing is rewritten, and an expression rounds and overflows as Python's does.
as_written: ContextVar[bool] = ContextVar("as_written", default=False)
# While this is set, a log density or log probability is −inf wherever SciPy's may have underflowed.
underflowing: ContextVar[bool] = ContextVar("underflowing", default=False)
_MAX_TERMS = 64


def logaddexp(a: Value, b: Value) -> Value:
    for offset, other in ((a, b), (b, a)):
        if number_of(offset) == 0:
            return apply("softplus", other)
    return apply("logaddexp", a, b)


def shift_for(highest: Value) -> Value:
    """What to take from the exponents of a sum, given the highest of them."""
    return apply("fixed", where(abs(highest) < math.inf, highest, 0))


def log_of_sum(powers: Value, cause: Value) -> Value:
    """The log of a sum of shifted exponentials, which is 0 only if an exponent is infinite."""
    value = apply("log_of_sum", powers)
    return value + apply("wall", powers > 0, cause, 0) if powers.flags & STEEP else value


def _exponent(value: Value, budget: Iterator[int]) -> Value | None:
    """log(value), if its form shows that it is positive and gives that without an exp."""
    op, args = value.op, value.args
    if op in ("constant", "exp"):
        return args[0] if args else log(value) if (number_of(value) or 0) > 0 else None
    if op == "expit":
        return -apply("softplus", -args[0])
    if op in ("ndtr", "erfc"):
        argument = args[0] if op == "ndtr" else -math.sqrt(2) * args[0]
        return apply("log_ndtr", argument) + math.log(1 if op == "ndtr" else 2)
    if op == "cosh":
        return apply("logaddexp", args[0], -args[0]) - math.log(2)
    if not next(budget, 0) or op not in ("add", "multiply", "divide", "sum"):
        return None
    logs: list[Value] = []
    for arg in args:
        if (found := _exponent(arg, budget)) is None:
            return None
        logs.append(found)
    if op == "sum":
        shift = shift_for(largest(logs[0], loops := [value.detail]))
        return shift + log_of_sum(total(exp(logs[0] - shift), loops), total(logs[0], loops))
    if op == "add":
        return logaddexp(*logs)
    return logs[0] + logs[1] if op == "multiply" else logs[0] - logs[1]


def _one_plus_exp(value: Value) -> Value | None:
    if value.op == "add":
        for one, other in (value.args, value.args[::-1]):
            if one is ONE and other.op == "exp":
                return other
    return None


def stably(op: str, *args: Value) -> Value:
    """`apply`, but in a form that is finite wherever the true value is."""
    if op == "logaddexp":
        return logaddexp(*args)
    if as_written.get():
        return apply(op, *args)
    if op in ("log", "log1p") and args[0].op != "constant":
        whole = args[0] if op == "log" else stably("subtract", ONE, -args[0])
        if (found := _exponent(whole, iter(range(_MAX_TERMS, 0, -1)))) is not None:
            return found
    elif op == "subtract" and args[0] is ONE and args[1].op in ("expit", "ndtr"):
        return apply(args[1].op, -args[1].args[0])
    elif op == "divide" and (power := _one_plus_exp(args[1])) is not None:
        z = power.args[0]
        return apply("expit", z) if args[0] is power else args[0] * apply("expit", -z)
    return apply(op, *args)
