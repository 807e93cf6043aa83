"""Copies of an expression, with other indices or buffers in it."""

from collections.abc import Mapping, Sequence
from typing import Any

from . import buffers
from .indices import Index, Position, as_index, as_position, combination, counter, entry, pair
from .nodes import EXTREME, Loop, N, Node, loop, make, ordered
from .values import Value, apply, largest, marked, real, total, unmarked


def rebuilt(node: Node, args: Sequence[Any]) -> Any:
    """The same operation on other arguments."""
    if all(new is old for new, old in zip(args, node.args, strict=True)):
        return node
    plain: list[Any] = [as_position(arg) if isinstance(arg, Index) else arg for arg in args]
    match node.op:
        case "combination":
            return as_index(combination(node.detail[0], zip(node.detail[1], plain, strict=True)))
        case "entry":
            return as_index(entry(*plain))
        case "first" | "second":
            return as_index(pair(plain[0], node.detail)[node.op == "second"])
        case "modulo":
            return as_index(plain[0] % node.detail)
        case "sum" | "max":
            return (total if node.op == "sum" else largest)(args[0], [node.detail])
        case "iterate":
            return node.detail.called(args)
        case "result":
            return args[0].detail.results(args[1:], [node.detail])[0]
        case "lookup":
            return make(Value, "lookup", tuple(args), node.detail, clears=EXTREME)
        case "marked":
            flags = node.detail
            return marked(args[0], flags) if flags > 0 else unmarked(args[0], ~flags)
    special: Any = {"real": real, "load": buffers.load}.get(node.op)
    return special(*plain) if special else apply(node.op, *args)


def reindexed(value: N, positions: Mapping[Loop, Position]) -> N:
    """The value or index with these positions in place of the counters of some loops."""
    moved = {old: as_index(p) for old, p in positions.items() if p is not counter(old)}
    new: dict[Node, Any] = {}
    for node in ordered([value], lambda node: not moved.keys().isdisjoint(node.loops)):
        if node.op == "counter":
            new[node] = moved[node.detail]
        elif node.op in ("sum", "max") and _clashes(node.detail, moved):
            taken = [*node.args[0].loops, *(other for p in moved.values() for other in p.loops)]
            fresh = loop(node.detail.turns, taken)
            body = reindexed(node.args[0], {**moved, node.detail: counter(fresh)})
            new[node] = (total if node.op == "sum" else largest)(body, [fresh])
        else:
            new[node] = rebuilt(node, [new.get(arg, arg) for arg in node.args])
    return new.get(value, value)


def _clashes(summed: Loop, moved: Mapping[Loop, Index]) -> bool:
    return summed in moved or any(summed in position.loops for position in moved.values())


def with_buffers(values: Sequence[Value], others: Mapping[Node, Node]) -> list[Value]:
    """The values, loading from other buffers."""
    new: dict[Node, Any] = dict(others)
    for node in ordered(values, lambda node: isinstance(node, Value)):
        new[node] = rebuilt(node, [new.get(arg, arg) for arg in node.args])
    return [new[value] for value in values]
