"""The record that `explain()` prints: each phase, the time that it took, and its decisions."""

from __future__ import annotations

import contextlib
import textwrap
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

from ..support import clock
from .state import State

_WIDTH = 100


@dataclass
class Phase:
    """`notes` are by topic, since a later decision on a topic replaces the earlier one."""

    name: str
    seconds: float = 0.0
    notes: dict[str, str] = field(default_factory=dict)


class Journal:
    """It only records, so the clock never changes a choice.

    Attributes:
        phases: Those so far.
        state: The latest state of tuning, from which an unfinished result is made.
        doubts: The texts of the warnings that have been given.
        obstacle: Why the tolerance is not met, if a search were to end here.
        divergences: The step sizes at which trajectories diverged from equilibrium, or near it.
        prefix: It goes before the name of each new phase, while a rival is being tuned.
    """

    def __init__(self, warn: Callable[[list[str]], None]) -> None:
        self.phases = [Phase("start")]
        self.state: State | None = None
        self.doubts: list[str] = []
        self.obstacle = self.prefix = ""
        self.divergences = 0
        self._warn, self._since = warn, clock.now()

    def _count_time(self) -> None:
        now = clock.now()
        self.phases[-1].seconds += now - self._since
        self._since = now

    def enter(self, name: str) -> None:
        self._count_time()
        if self.phases[-1].name != self.prefix + name:
            self.phases.append(Phase(self.prefix + name))

    @contextlib.contextmanager
    def aside(self) -> Iterator[None]:
        """Within this, the decisions and doubts of tuning are dropped. Only its time counts."""
        self._count_time()
        kept, prefix, self.phases, self.prefix = self.phases, self.prefix, [Phase("")], "aside: "
        try:
            yield
        finally:
            self._count_time()
            kept[-1].seconds += sum(phase.seconds for phase in self.phases)
            self.phases, self.prefix = kept, prefix

    def note(self, text: str, topic: str = "") -> None:
        if text:
            self.phases[-1].notes[topic or text] = text

    def doubt(self, texts: Iterable[str]) -> None:
        """Warn at once, as the rest may take an hour."""
        new = [text for text in dict.fromkeys(texts) if text not in self.doubts]
        self.doubts += new
        for text in new:
            self.note(f"Warning: {text}.")
        self._warn(new)

    def reach(self, state: State) -> None:
        """A rival's state and doubts count only once it has won."""
        if not self.prefix:
            self.state = state
            self.doubt(state.doubts)

    def reason(self, *causes: str) -> str:
        """Why the work has failed: any divergences, and then these causes."""
        count = self.divergences
        diverged = f"trajectories diverged at {count} step size{'s' * (count > 1)}"
        if not (self.doubts or (self.state and self.state.request.keeps_dynamics)):
            # Any doubt would have named a likelier cause.
            diverged += ", as they do in a funnel that is not rescaled, so try other coordinates"
        return "; ".join(filter(None, (diverged * bool(count), *causes)))

    def text(self) -> str:
        self._count_time()
        lines = []
        for phase in (phase for phase in self.phases if phase.notes):
            lines.append(f"{phase.name} ({phase.seconds:.2g} s)")
            for note in phase.notes.values():
                lines += textwrap.wrap(note, _WIDTH, initial_indent="  ", subsequent_indent="    ")
        total = sum(phase.seconds for phase in self.phases)
        return "\n".join([*lines, f"in all {total:.2g} s, without compilation"])
