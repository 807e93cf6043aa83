"""The two ends of a bridge: a potential and its reference, or two potentials.

Each potential is first tuned by itself. That finds its wells, checks its functions, and shows
whether its density has a finite mass.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...model.potential import Potential
from ...model.transforms.problem import Problem
from ...sampling.diagnostics.confinement import direction_of
from ...sampling.diagnostics.fidelity import later_differences
from ...support.seeds import generator
from ..adapters.mixing import has_mixed
from ..pilots import Pilots
from ..request import Impossible, Request
from ..schedule import run_schedule
from ..stages import WARM_UP
from ..start import started
from ..state import State
from .frames import Frame, Free, Shared
from .mass import infinite_mass, lost_mass
from .reference import Reference
from .rungs import ENOUGH_OVERLAP, Rung, link

_PATIENCE = 2**12  # An end need not mix, so no window of it costs more gradients than this.
_LOST_SHARE = 0.25  # The mass beyond a bound may take this share of the tolerance.
_REFERENCE_DRAWS = 32  # For each trajectory.


class Ends(NamedTuple):
    """The `rungs` of B and of A in a `frame`, and the last `states` of the potentials' tuning."""

    frame: Frame
    rungs: tuple[Rung, Rung]
    states: list[State]


def _tuned_alone(request: Request, pilots: Pilots, name: str) -> State:
    """It stops once trajectories are seen to stay in different wells, which the bridge may join."""
    assert request.tolerance is not None
    journal, allowed = pilots.journal, _LOST_SHARE * request.tolerance.least
    journal.enter(name)
    journal.note(f"Tuned {name} by itself.")
    request = replace(request, may_temper=True, patience=_PATIENCE)
    state = run_schedule(WARM_UP, started(request, journal), pilots)
    if text := infinite_mass(state, name):
        raise Impossible(text)
    settings = state.settings()
    journal.doubt(lost_mass(state, allowed) + later_differences(settings, None, settings.x0[:2]))
    return state


def _draws(state: State) -> tuple[np.ndarray, np.ndarray]:
    """Those of its last window, and its last points, in unbounded coordinates."""
    assert state.window is not None
    return state.window.u, state.u


def to_reference(request: Request, pilots: Pilots) -> Ends:
    state = _tuned_alone(request, pilots, "V")
    if state.symmetry.flat.size:
        way = direction_of(state.problem.charted, state.symmetry.flat[:, 0])
        raise Impossible(
            f"the density is improper: V is flat in the direction {way}, so Z is infinite. Add a "
            "term that confines it, give bounds= or periodic=, or give relative_to"
        )
    reference = Reference.fitted(state)
    rng = generator(request.base.seed, 2)
    frame = Free(reference, None, state.kT)
    exact = reference.draws((len(state.u), _REFERENCE_DRAWS), rng)
    own = frame.rung(1.0, *map(reference.problem.from_unbounded, _draws(state)))
    return Ends(frame, (frame.rung(0.0, exact, exact[:, 0]), own), [state])


def _moved_together(first: State, second: State) -> Ends:
    own, other = Reference.fitted(first), Reference.fitted(second)
    frame = Free(own, other, first.kT)
    moved = (own.like(other, other.problem.from_unbounded(u)) for u in _draws(second))
    rungs = (
        frame.rung(0.0, *moved),
        frame.rung(1.0, *map(own.problem.from_unbounded, _draws(first))),
    )
    return Ends(frame, rungs, [first, second])


def _may_be_moved(state: State) -> bool:
    symmetry = state.symmetry
    return (
        has_mixed(state)
        and symmetry.is_linear
        and not (symmetry.flat.size or symmetry.closed.any())
    )


def to_other(request: Request, other: Potential, frame: Shared, pilots: Pilots) -> Ends:
    """Densities that barely overlap as they are may do so once one is moved onto the other."""
    base, rungs, states = request.base, [], []
    for share, V, name in ((1.0, base.problem.given, "V"), (0.0, other, "relative_to")):
        alone = replace(request, base=replace(base, problem=Problem.of(V, base.kT)), variable=None)
        states.append(state := _tuned_alone(alone, pilots, name))
        rungs.append(frame.rung(share, *map(state.problem.moving(None).to_charted, _draws(state))))
    own, theirs = (state.symmetry.flat for state in states)
    if own.shape != theirs.shape or not np.allclose(own, theirs @ (theirs.T @ own), atol=1e-6):
        raise Impossible(
            "one potential is flat in a direction where the other is not, so its density is "
            "improper, and the ratio is 0 or infinite. Confine both, or neither"
        )
    found = Ends(frame, (rungs[1], rungs[0]), states)
    covered = request.variable or base.problem.umbrella
    overlap = link(*found.rungs).log_overlap
    if overlap < ENOUGH_OVERLAP and not covered and all(map(_may_be_moved, states)):
        if link(*(moved := _moved_together(*states)).rungs).log_overlap > overlap:
            pilots.journal.note("Moved and scaled relative_to onto V, as they barely overlap.")
            return moved
    return found
