"""What a potential's energy has declared of its particles: their box, and their cutoffs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..compiler.arrays.declarations import Step
from ..compiler.arrays.near_plain import Crowded
from ..compiler.graph.nodes import ACTIVE, Node
from ..compiler.graph.values import number_of
from ..compiler.tracing.function import Function
from ..compiler.tracing.recording import Recording
from ..compiler.tracing.traced import TracedFunction
from .potential import Potential, known_functions, remember, space_of, terms_of
from .space import Space

_MOST_SIDES = 8  # Only this many of the longest lengths are tried as the side of a box.


def _number(node: Node, V: Potential) -> float | None:
    """The node's value, if that is one number which follows from the parameters."""
    if node.op == "load" and not node.loops and node.args[0].op == "data":
        return float(node.args[0].detail[node.args[1].detail[0]])
    if node.op in ("parameter", "datum"):
        return float(V.params[node.detail] if node.op == "parameter" else node.detail)
    if isinstance(operation := getattr(np, node.op, None), np.ufunc) and not node.flags & ACTIVE:
        operands = [_number(arg, V) for arg in node.args]
        return None if None in operands else float(operation(*operands))
    return number_of(node)


def _undeclared_sides(recording: Recording, V: Potential) -> Iterator[float]:
    """An energy may take nearest images by hand, as d − L round(d/L). This gives each such L."""
    rounded = {node for node in recording.nodes if node.op in ("rint", "floor")}
    if rounded:
        yield 1.0  # A factor of 1 leaves no node.
    for node in (node for node in recording.nodes if node.op == "multiply"):
        for whole, factor in (node.args, node.args[::-1]):
            if whole in rounded and (side := _number(factor, V)):
                yield abs(side)


def _traced(V: Potential) -> Iterator[tuple[TracedFunction, Potential]]:
    """Its traced functions, each with the term of V whose parameters it reads."""
    for _, term in terms_of(V):
        yield from ((f, term) for f in known_functions(term).values() if type(f) is TracedFunction)


def is_fluid(V: Potential) -> bool:
    """Whether it has neighbour lists in a box, whose side may be a coordinate."""
    listing = ((f, term) for f, term in _traced(V) if f.has_lists(term.params))
    return any(g.sides != () for f, term in listing for g in f.recording(term.params).geometries)


def highest_step(V: Potential) -> Step:
    """That at the cutoff of any sum over pairs in its energy."""
    steps = [Step(0.0, 0.0)]
    for factor, term in terms_of(V):
        if isinstance(energy := known_functions(term).get("energy"), TracedFunction):
            declared = energy.recording(term.params).steps
            steps += [step._replace(height=abs(factor) * step.height) for step in declared]
    return max(steps)


def crowding_at(V: Potential, x: np.ndarray) -> str:
    """If a sum over pairs has no value at x for too many neighbours, the reason. Else ""."""
    for _, term in terms_of(V):
        gradient = known_functions(term)["gradient"]
        for source in gradient.sources() if gradient.has_lists(term.params) else ():
            try:
                if isinstance(source, Function) and source.dim == len(x):
                    source.interpret(x, term.params)
            except ValueError as error:
                if isinstance(error.__cause__, Crowded):
                    return str(error.__cause__)
    return ""


def _completed(V: Potential) -> Space:
    space = space_of(V)
    sides = {*space.sides, *(high - low for low, high in V.periodic.values())}
    axes = {space.axes} - {None}
    for function, term in _traced(V):
        declared = function.geometries(term.params)
        axes |= {geometry.axes for geometry in declared}
        boxes = {side for geometry in declared for side in geometry.sides or ()}
        with np.errstate(all="ignore"):
            sides |= boxes or set(_undeclared_sides(function.recording(term.params), term))
    longest = tuple(sorted(sides)[-_MOST_SIDES:])
    return replace(space, axes=axes.pop() if len(axes) == 1 else None, sides=longest)


def full_space(V: Potential) -> Space:
    """It is found on first use, since a box may be a parameter."""
    return remember(V, "space", None, lambda: _completed(V))


def _box(V: Potential) -> np.ndarray | None:
    declared = {geometry for f, term in _traced(V) for geometry in f.geometries(term.params)}
    if any(geometry.axes != 3 for geometry in declared):
        return None
    boxes = {tuple(np.resize(geometry.sides, 3)) for geometry in declared if geometry.sides}
    if not boxes and len(periodic := V.periodic) == V.dim:
        boxes = set(map(tuple, np.ptp([*periodic.values()], axis=1).reshape(-1, 3)))
    # Nearest images that are taken by hand show the side of a cube, but not which side is which.
    boxes = boxes or {(side,) * 3 for side in full_space(V).sides if side != 1 and not V.periodic}
    return np.array(boxes.pop(), dtype=float) if len(boxes) == 1 else None


def box_of(V: Potential) -> np.ndarray | None:
    """The sides along x, y and z, if V is one of particles in one periodic box in space."""
    box = None if V.dim % 3 else remember(V, "box", None, lambda: _box(V))
    return None if box is None else box.copy()
