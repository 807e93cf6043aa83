"""The one way to choose among rivals: by the counted operations that an effective draw takes."""

from collections.abc import Iterable
from typing import Any, NamedTuple

# Costs are rough, so a rival must be this many times as cheap as the best simpler one to win.
MARGIN = 1.3


class Rival(NamedTuple):
    """`cost` is in operations for each effective draw, and `choice` is what a win would give."""

    name: str
    cost: float
    choice: Any = None


def cheapest(rivals: Iterable[Rival]) -> tuple[Rival, str]:
    """The winner among rivals that are listed simplest first, and a note that compares them."""
    best, *others = listed = list(rivals)
    for rival in others:
        best = rival if MARGIN * rival.cost < best.cost else best
    costs = "; ".join(f"{rival.name} {rival.cost:.2g}" for rival in listed)
    return best, f"Chose {best.name}. Operations for each effective draw: {costs}."
