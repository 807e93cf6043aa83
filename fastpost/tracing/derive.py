"""Traces a formula or a function, and has CasADi differentiate it, to a tape of operations.

CasADi differentiates the graph as it stands. Nothing is expanded or reordered, so a formula keeps
its rounding, and the work grows only with the graph. It takes 0.02 s for the Hessian of seven
Lennard-Jones atoms, as SymEngine does and where SymPy takes 2 s.
"""

import threading
from typing import Any

import casadi
import numpy as np

from ..simd.tape import Instruction
from ..simd.views import layout
from .formula import Formula
from .parameters import Parameters
from .python import PythonFunction
from .symbols import Budget, Symbol, Untraceable, apply, expression, stand_ins, symbols

MAX_OPERATIONS = 50_000  # Of a tape. Compiling a longer one would take minutes.
MAX_DIM = 2_000

_lock = threading.RLock()  # CasADi's expressions are not safe across threads.
_SAME = """sin cos tan sinh cosh tanh exp expm1 log log1p sqrt floor ceil sign fabs fmin fmax fmod
    copysign erf add lt le eq ne"""
_INVERSE = ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
_NAMES = {
    getattr(casadi, f"OP_{code.upper()}"): name
    for code, name in {
        **{name: name for name in _SAME.split()},
        **{f"a{name}": f"arc{name}" for name in _INVERSE},
        "sub": "subtract", "mul": "multiply", "div": "divide", "neg": "negative", "sq": "square",
        "inv": "reciprocal", "pow": "power", "constpow": "power", "twice": "twice",
        "assign": "positive", "if_else_zero": "gate",
        "and": "logical_and", "or": "logical_or", "not": "logical_not",
    }.items()
}  # fmt: skip


def _run(source: Formula | PythonFunction, x: Any, values: dict[str, Any]) -> Any:
    if isinstance(source, Formula):
        return [source.evaluate(x, values, apply)]
    out = source.blank(object)
    if isinstance(out, np.ndarray):
        out = stand_ins()[id(np.zeros)](out.shape)
    result = source.call(source.snapshot.rebuild(replace=stand_ins()), x, values, out)
    result = out if source.output else result
    if result is not None and not hasattr(result, "stored"):
        result = np.array(result, dtype=object)
    return source.flattened(result, object)


def infer_dim(source: PythonFunction, params: Parameters) -> int | None:
    """The highest coordinate of a function that only ever indexes x by 0, 1, 2 ..."""

    class Indexed:
        highest = 0

        def __getitem__(self, i: int) -> Any:
            if not 0 <= i < MAX_DIM:
                raise Untraceable
            self.highest = max(self.highest, i + 1)
            return symbols(casadi.SX.sym("x"), (), budget)

        __iter__ = None

    x, budget = Indexed(), Budget(MAX_OPERATIONS)
    try:
        with _lock:
            _run(source, x, dict(params))
    except Exception:
        return None
    return x.highest or None


def trace(
    source: Formula | PythonFunction,
    dim: int,
    params: Parameters,
    order: int,
    *,
    matrix: bool = False,
    band: int | None = None,
    limit: int = MAX_OPERATIONS,
) -> tuple[list[Instruction], list[tuple[int, int]], int | None]:
    """The tape of the source's derivative of this order, its outputs, and its bandwidth.

    A `matrix` is stored within `band`, or by default within the narrowest band that holds it.
    """
    baked: frozenset[str] = getattr(source, "integers", frozenset())
    names = [name for name in source.names if name not in baked]
    if (dim > MAX_DIM and (order or not isinstance(source, Formula))) or params.count(
        names
    ) > limit:
        raise Untraceable(f"it has over {MAX_DIM:,} coordinates or {limit:,} parameters")
    with _lock, np.errstate(all="ignore"):
        budget, x = Budget(limit, strict=order > matrix), casadi.SX.sym("x", dim)
        inputs = [casadi.SX.sym("p", np.size(params[name])) for name in names]
        values = {name: params.form(name, True) for name in baked}
        for name, vector in zip(names, inputs, strict=True):
            values[name] = symbols(vector, np.shape(params[name]), budget)
        if isinstance(source, Formula):  # It may use a few of very many coordinates.
            point = {step[1]: Symbol(x[step[1]], budget) for step in source.steps if step[0] == "x"}
        else:
            point = symbols(x, (dim,), budget)
        result = casadi.vertcat(*map(expression, _run(source, point, values)))
        result = _derivative(casadi.cse(result), x, order, matrix, limit)
        rows, columns = (np.array(v, dtype=int) for v in result.sparsity().get_triplet())
        function = casadi.Function("f", [x, *inputs], [result])
        if function.n_instructions() > limit:
            raise Untraceable(f"it takes over {limit:,} operations")
        arrays = [np.ndim(params[name]) > 0 for name in names]
        tape, results = _read(function, names, arrays)
    if not matrix:
        return tape, [(int(rows[k]), i) for k, i in results], None
    needed = int(abs(rows - columns).max(initial=0))
    if band is not None and needed > band:
        raise Untraceable(f"its Hessian needs bandwidth={needed}, not {band}")
    band = needed if band is None else band
    stride, offset, _ = layout(dim, band)
    i, j = rows, columns
    outputs = {
        (int(a[k] * stride + b[k] + offset), n) for k, n in results for a, b in ((i, j), (j, i))
    }
    return tape, sorted(outputs), band


def _derivative(value: Any, x: Any, order: int, matrix: bool, limit: int) -> Any:
    # Backwards, the branch that `where` does not take would spread its NaN.
    probe = casadi.Function("f", casadi.symvar(value), [value])
    size = probe.n_instructions()
    chooses = any(probe.instruction_id(k) == casadi.OP_IF_ELSE_ZERO for k in range(size))
    if order > matrix:
        value = casadi.cse(casadi.jacobian(value, x, {"allow_reverse": not chooses}).T)
    if matrix:
        if casadi.jacobian_sparsity(value, x).nnz() > 2 * limit:
            raise Untraceable(f"its Hessian has over {2 * limit:,} entries")
        value = casadi.tril(casadi.jacobian(casadi.densify(value), x, {"allow_reverse": False}))
        value = casadi.cse(value)
    return value


def _read(
    function: Any, names: list[str], arrays: list[bool]
) -> tuple[list[Instruction], list[tuple[int, int]]]:
    """CasADi's instructions reuse their registers. Ours each give a new value."""
    tape: list[Instruction] = []
    results = []
    register: dict[int, int] = {}
    for k in range(function.n_instructions()):
        code, reads = function.instruction_id(k), function.instruction_input(k)
        writes = function.instruction_output(k)
        if code == casadi.OP_OUTPUT:
            results.append((writes[1], register[reads[0]]))
            continue
        if code == casadi.OP_CONST:
            tape.append(("constant", function.instruction_constant(k)))
        elif code == casadi.OP_INPUT:
            p, i = reads[0] - 1, reads[1]
            tape.append(("x", i) if p < 0 else ("parameter", names[p], i if arrays[p] else None))
        elif _NAMES[code] == "twice":
            tape.append(("add", register[reads[0]], register[reads[0]]))
        else:
            tape.append((_NAMES[code], *(register[r] for r in reads)))
        register[writes[0]] = len(tape) - 1
    return tape, results
