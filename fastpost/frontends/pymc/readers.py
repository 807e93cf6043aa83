"""For each kind of PyTensor's operations, the steps that it becomes.

A reader takes the graph, the node, and the result for each of the node's inputs.
"""

import functools
import importlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ...compiler.arrays.ufuncs import UFUNCS
from .graph import (
    Graph,
    Result,
    Unreadable,
    constant,
    given,
    is_real_function,
    kinds_of,
    performed,
    program_of,
    step,
    unreadable,
)
from .program import Operand

Reader = Callable[..., Any]
READERS: dict[str, Reader] = {}
_REDUCTIONS = {
    "add": "sum", "multiply": "prod", "maximum": "max", "minimum": "min", "bitwise_and": "all",
    "bitwise_or": "any",
}  # fmt: skip


def reads(*kinds: str) -> Callable[[Reader], Reader]:
    def register(reader: Reader) -> Reader:
        READERS.update(dict.fromkeys(kinds, reader))
        return reader

    return register


def _fixed(result: Result, node: Any) -> Any:
    if not result.is_constant:
        raise Unreadable(f"a shape or an option of {node.op} depends on a variable; make it fixed")
    return np.asarray(result.value).tolist()


def _items(result: Result) -> list[Result]:
    return [step("item", result, number=k) for k in range(len(result.value))]


def _ufunc_name(scalar_op: Any) -> str | None:
    if not (spec := getattr(scalar_op, "nfunc_spec", None)):
        return None
    home, _, name = spec[0].rpartition(".")
    name = getattr(getattr(importlib.import_module(home or "numpy"), name, None), "__name__", None)
    return name if name in UFUNCS else None


def _cast(op: Any, a: Result) -> Result:
    kinds = np.dtype(op.o_type.dtype).kind, np.asarray(a.value).dtype.kind
    dtype = {"b": bool, "f": float}.get(kinds[0], np.int64)
    return a if kinds[0] == kinds[1] else step("cast", a, dtype=dtype)


_SCALARS: dict[str, Reader] = {
    "Cast": _cast,
    "Identity": lambda op, a: a,
    "Second": lambda op, a, b: step("broadcast", b, shape=np.broadcast_shapes(a.shape, b.shape)),
    "TriGamma": lambda op, a: step("polygamma", constant(1), a),
    **{
        kind: lambda op, *operands, name=name: step(name, *operands)
        for kind, name in {
            "Switch": "where", "Clip": "clip", "Softplus": "softplus", "Log1mexp": "log1mexp",
            "PolyGamma": "polygamma", "RoundHalfToEven": "round",
        }.items()
    },
}  # fmt: skip


@reads("Elemwise", "ScalarOp")
def _elementwise(graph: Graph, node: Any, *operands: Result) -> Result:
    op = getattr(node.op, "scalar_op", node.op)
    if reader := _SCALARS.get(type(op).__name__):
        return reader(op, *operands)
    if (name := _ufunc_name(op)) is None:
        raise unreadable(op)
    if is_real_function(node):  # NumPy would keep small integers small.
        operands = tuple(
            constant(np.asarray(a.value, float)) if a.is_constant else a for a in operands
        )
    elif name in ("add", "multiply") and node.outputs[0].type.dtype != "bool":
        operands = tuple(step("cast", a, dtype=np.int64) for a in operands)
    return step("ufunc", *operands, name=name)


@reads("CAReduce")
def _reduction(graph: Graph, node: Any, a: Result) -> Result:
    if (name := _REDUCTIONS.get(_ufunc_name(node.op.scalar_op) or "")) is None:
        raise unreadable(node.op)
    # PyTensor lets a number be given an axis.
    return step(name, a, axis=node.op.axis) if np.ndim(a.value) else a


def _conditions(result: Result) -> Iterator[Result]:
    """The tests that must all hold for it to."""
    is_and = result.operation == "ufunc" and result.options["name"] == "bitwise_and"
    if is_and or result.operation in ("all", "stack", "shuffled"):
        for operand in result.operands:
            yield from _conditions(operand)
    elif not (result.is_constant and np.all(result.value)):
        yield result


@reads("CheckAndRaise")
def _check(graph: Graph, node: Any, value: Result, *tests: Result) -> Result:
    conditions = [condition for test in tests for condition in _conditions(test)]
    if any(c.is_constant for c in conditions) and "CheckParameterValue" not in kinds_of(node.op):
        raise Unreadable(f"a check of the model fails: {node.op.msg}")
    return functools.reduce(functools.partial(step, "checked"), conditions, value)


def _index(node: Any, first: int, graph: Graph) -> tuple[list[Result], tuple[Any, ...]]:
    """The operands that vary, and the index, which PyTensor gives in several forms."""
    from pytensor.tensor.subtensor import indices_from_subtensor

    listed, varying = node.inputs[first:], list[Result]()
    if not type(node.op).__name__.endswith("1") and getattr(node.op, "idx_list", None):
        listed = indices_from_subtensor(listed, node.op.idx_list)

    def item(part: Any) -> Any:
        if isinstance(part, slice):
            return slice(*map(item, (part.start, part.stop, part.step)))
        if not hasattr(part, "owner"):
            return part
        if not (result := graph.read(part)).is_constant:
            varying.append(result)
            return Operand(len(varying) - 1)
        if isinstance(value := result.value, slice | None):
            return item(value)
        return value if np.ndim(value) else int(value)

    return varying, tuple(map(item, listed))


@reads("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
def _subtensor(graph: Graph, node: Any, a: Result, *_: Result) -> Result:
    varying, index = _index(node, 1, graph)
    found = step("indexed", a, *varying, index=index)
    ends = [end for s in index if isinstance(s, slice) for end in (s.start, s.stop, s.step)]
    masks = (np.asarray(v.value).dtype == bool for v in varying)
    found.is_ragged |= any(isinstance(end, Operand) for end in ends) or any(masks)
    return found


@reads("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")
def _update(graph: Graph, node: Any, a: Result, value: Result, *_: Result) -> Result:
    (varying, index), op = _index(node, 2, graph), node.op
    repeats = "Advanced" in type(op).__name__ and not getattr(op, "ignore_duplicates", False)
    mode = "set" if op.set_instead_of_inc else "add each" if repeats else "add"
    return step("updated", a, value, *varying, index=index, mode=mode)


@reads("Join")
def _join(graph: Graph, node: Any, *operands: Result) -> Result:
    if hasattr(node.op, "axis"):
        return step("concatenate", *operands, axis=node.op.axis)
    return step("concatenate", *operands[1:], axis=_fixed(operands[0], node))


@reads("Split")
def _split(graph: Graph, node: Any, a: Result, *rest: Result) -> list[Result]:
    axis = (node.op.axis if len(rest) == 1 else _fixed(rest[0], node)) % len(a.shape)
    ends = np.cumsum([0, *_fixed(rest[-1], node)]).tolist()
    spans = map(slice, ends, ends[1:])
    return [step("indexed", a, index=(*[slice(None)] * axis, span)) for span in spans]


@reads("OpFromGraph")
def _inlined(graph: Graph, node: Any, *operands: Result) -> list[Result]:
    return [*map(graph.inner(node.op.inner_inputs, operands).read, node.op.inner_outputs)]


@reads("Scan")
def _scan(graph: Graph, node: Any, count: Result, *operands: Result) -> list[Result]:
    op, info = node.op, node.op.info
    fed = [*info.mit_sot_in_slices, *info.sit_sot_in_slices]
    if info.as_while or len(fed) + info.n_nit_sot != len(node.outputs):
        raise Unreadable(
            "a scan has `until`, updates or a gradient; give it fixed steps and outputs"
        )
    sequences, starts = operands[: info.n_seqs], operands[info.n_seqs :][: len(fed)]
    others = operands[info.n_seqs + len(node.outputs) :]
    first = [a.value[0] for a in sequences]
    first += [a.value[tap - min(taps)] for a, taps in zip(starts, fed, strict=True) for tap in taps]
    inputs = [given(k, value) for k, value in enumerate(first)]
    inputs += [a if a.is_constant else given(k, a.value) for k, a in enumerate(others, len(first))]
    body = program_of([*map(graph.inner(op.inner_inputs, inputs).read, op.inner_outputs)])
    taps = [*map(tuple, fed), *[()] * info.n_nit_sot]
    options = {"count": _fixed(count, node), "sequences": info.n_seqs, "taps": taps}
    return _items(step("scan", *sequences, *starts, *others, body=body, **options))


# Operations on matrices: the step of each, and its options.
_MATRICES: dict[str, Callable[[Any], tuple[str, dict[str, Any]]]] = {
    "Cholesky": lambda op: ("cholesky", {"lower": op.lower}),
    "SolveTriangular": lambda op: (
        "solve_triangular", {"lower": op.lower, "unit_diagonal": op.unit_diagonal}
    ),
    "CholeskySolve": lambda op: ("cho_solve", {"lower": op.lower}),
    "Solve": lambda op: ("solve", {}),
    "MatrixInverse": lambda op: ("inv", {}),
    "Det": lambda op: ("det", {}),
    "Expm": lambda op: ("expm", {}),
    "Dot": lambda op: ("matmul", {}),
}  # fmt: skip


@reads(*_MATRICES)
def _of_matrices(graph: Graph, node: Any, *operands: Result) -> Result:
    name, options = _MATRICES[type(node.op).__name__](node.op)
    return step(name, *operands, **options)


@reads("Blockwise")
def _blockwise(graph: Graph, node: Any, *operands: Result) -> Any:
    op, axes = node.op.core_op, [*map(len, node.op.inputs_sig)]
    if type(op).__name__ == "Dot" and axes == [2, 2]:
        return step("matmul", *operands)
    if all(len(a.shape) == n for a, n in zip(operands, axes, strict=True)):
        return graph.apply(op.make_node(*node.inputs), operands)
    if type(op).__name__ not in _MATRICES:
        raise unreadable(f"{op}, on a stack of arrays,")
    name, options = _MATRICES[type(op).__name__](op)
    return step("batched", *operands, name=name, axes=axes, **options)


@reads("JoinDims", "SplitDims", "Reshape")
def _reshaped(graph: Graph, node: Any, a: Result, *rest: Result) -> Result:
    for shape in rest:
        _fixed(shape, node)
    whole = constant(np.zeros(a.shape))
    return step("reshape", a, shape=np.shape(performed(node, [whole, *rest])[0]))


def _along_axis(name: str) -> Reader:
    return lambda graph, node, a: step(name, a, axis=node.op.axis)


READERS |= {
    **dict.fromkeys(
        ("ViewOp", "TypeCastingOp", "SpecifyShape", "ScalarFromTensor", "TensorFromScalar",
         "Unbroadcast", "DeepCopyOp"),
        lambda graph, node, a, *_: a,
    ),
    "Shape": lambda graph, node, a: constant(np.array(a.shape, dtype=np.int64)),
    "Shape_i": lambda graph, node, a: constant(np.array(a.shape[node.op.i])),
    "AllocEmpty": lambda graph, node, *shape: constant(np.zeros([_fixed(n, node) for n in shape])),
    "Alloc": lambda graph, node, a, *shape: step(
        "broadcast", a, shape=[_fixed(n, node) for n in shape]
    ),
    "FillDiagonal": lambda graph, node, a, value: step(
        "updated", a, value, index=np.diag_indices(min(a.shape), len(a.shape)), mode="set"
    ),
    "DimShuffle": lambda graph, node, a: step(
        "shuffled", a, order=[None if k == "x" else k for k in node.op.new_order]
    ),
    "MakeVector": lambda graph, node, *items: step("stack", *items),
    "Repeat": lambda graph, node, a, n: step(
        "repeat", a, repeats=_fixed(n, node), axis=node.op.axis
    ),
    "ExtractDiag": lambda graph, node, a: step(
        "diagonal", a, offset=node.op.offset, axis1=node.op.axis1, axis2=node.op.axis2
    ),
    "CumOp": lambda graph, node, a: step(
        "cumsum" if node.op.mode == "add" else "cumprod", a, axis=node.op.axis
    ),
    "SortOp": lambda graph, node, a, *axis: step(
        "sort", a, axis=_fixed(axis[0], node) if axis else node.op.axis
    ),
    "Softmax": _along_axis("softmax"),
    "LogSoftmax": _along_axis("log_softmax"),
    "LogSumExp": _along_axis("logsumexp"),
    "IfElse": lambda graph, node, test, *choices: [
        step("where", test, *choices[k :: len(node.outputs)]) for k in range(len(node.outputs))
    ],
    "BatchedDot": lambda graph, node, a, b: step("matmul", a, b),
    "StructuredDot": lambda graph, node, a, b: step("matmul", a, b),
    "PosDefMatrix": lambda graph, node, a: step(
        "ufunc", step("min", step("diagonal", step("cholesky", a, lower=True))), constant(0.0),
        name="greater",
    ),
    "SLogDet": lambda graph, node, a: _items(step("slogdet", a)),
    "Eigh": lambda graph, node, a: _items(
        step("eigh", a, UPLO=getattr(node.op, "UPLO", "L" if getattr(node.op, "lower", 1) else "U"))
    ),
    "Convolve1d": lambda graph, node, a, b, full: step(
        "convolve", a, b, mode="full" if _fixed(full, node) else "valid"
    ),
}  # fmt: skip
