"""The checkpoint of a search: its tuning, its runs, and how far it has come.

It is saved from the start of each round, so a search that resumes takes that round again, from
wherever its runs had got to. Tuning follows from the seed, and an unfinished one is repeated.
"""

from __future__ import annotations

import json
from dataclasses import asdict, astuple, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...methods.parse import parse
from ...model.transforms.problem import Problem
from ...model.transforms.rescaled import with_rescaling
from ...model.variable import Variable
from ...sampling.engine import identity, stored_tuning
from ...sampling.engine.checkpoint import Checkpoint
from ...support.errors import warn
from ..journal import Phase
from ..mixing import Mixing
from ..pilots import Pilots
from ..request import Request
from ..sde.structure import structure_of
from ..state import Curvature, State
from ..symmetry import Symmetry
from ..tolerance import Tolerance
from .exact import runs_from
from .quantities import Quantity
from .runs import Lengths, Runs


@dataclass(frozen=True)
class Progress:
    """A checkpoint stores these members.

    Attributes:
        failures: The number of rounds in which a trajectory has failed.
        tried: The names of the challengers that have been tried.
        quantity: What the quantity has chosen. Its arrays are stored apart from the rest.
    """

    failures: int = 0
    tried: tuple[str, ...] = ()
    quantity: dict[str, Any] = field(default_factory=dict)


_TUNED = "x0", "trajectories", "method", "h", "mobility", "control", "umbrella"


def _identity(request: Request) -> dict[str, Any]:
    """All that the user gave but the tolerance, the time and the machine."""
    base, umbrella = request.base, request.base.problem.umbrella
    return {
        **identity.problem_of(base),
        "x0": identity.value_of(base.given_x0),
        "trajectories": request.trajectories,
        "method": request.method and str(request.method),
        "unbiased": request.unbiased or None,
        "h": request.h,
        "mobility": None if request.mobility_is_open else identity.value_of(request.given_mobility),
        "control": request.control.digest if request.control else request.control_is_open,
        "umbrella": umbrella.digest if umbrella else str(request.variable or request.may_temper),
    }


def _with_stored_tuning(request: Request, file: Checkpoint) -> Request:
    """For a call that is given `**tuning`, if the tuner has chosen otherwise this time."""
    call, record, base = (
        file.header["search"]["call"],
        file.header["runs"][0]["tuning"],
        request.base,
    )
    mobility, umbrella = stored_tuning.mobility_in(record, file.arrays), base.problem.umbrella
    umbrella = umbrella and stored_tuning.umbrella_in(record, file.arrays, umbrella.variable)
    problem = Problem.of(base.problem.given, base.kT, None, umbrella)
    warn(f"{file} holds another tuning than this call's. The search goes on with that one")
    request = replace(
        request, base=replace(base, problem=problem, given_x0=file.arrays[record["x0"]]),
        method=call["method"] and parse(call["method"]), h=call["h"],
        trajectories=call["trajectories"],
    )  # fmt: skip
    if request.mobility_is_open or base.varying:
        return request
    rescaling = stored_tuning.rescaling_in(record, file.arrays)
    given = with_rescaling(rescaling, mobility.given if mobility else 1.0)
    return replace(request, mobility=mobility, given_mobility=given, rescaling=rescaling)


def _listed(tolerance: Tolerance | None) -> list[list[float]]:
    assert tolerance is not None
    return [part.tolist() for part in astuple(tolerance)]


def _record(state: State) -> dict[str, Any]:
    assert state.mixing is not None
    return {
        "method": str(state.integrator), "friction": state.friction, "limits": dict(state.limits),
        "curvature": asdict(state.curvature), "mixing": asdict(state.mixing),
        "learned_umbrella": state.request.variable is not None,
        "may_be_implicit": state.request.may_be_implicit, "may_temper": state.request.may_temper,
        "tolerance": _listed(state.request.tolerance),
        "left_out": np.asarray(state.left_out).tolist(),
    }  # fmt: skip


def _state_in(file: Checkpoint, request: Request) -> State:
    search, record = file.header["search"], file.header["runs"][0]["tuning"]
    stored, V, given = search["state"], request.base.problem.given, request.base.problem.umbrella
    variable = request.variable or (Variable.energy(V) if stored["learned_umbrella"] else None)
    umbrella = stored_tuning.umbrella_in(record, file.arrays, variable) if variable else given
    rescaling = stored_tuning.rescaling_in(record, file.arrays)
    problem = Problem.of(V, request.base.kT, None, umbrella, rescaling)
    problem, u = (
        problem.moving(stored_tuning.mobility_in(record, file.arrays)),
        file.arrays[search["u"]],
    )
    request = replace(
        request, variable=variable, may_be_implicit=stored["may_be_implicit"],
        may_temper=stored["may_temper"], tolerance=Tolerance(*map(np.array, stored["tolerance"])),
        rescaling=rescaling,
    )  # fmt: skip
    state = State(
        request, problem, u, Symmetry.of(problem, u), Curvature(**stored["curvature"]),
        stored["limits"], request.method or parse(stored["method"]), stored["friction"],
        stored_tuning.control_in(record, file.arrays, V), mixing=Mixing(**stored["mixing"]),
        left_out=np.array(stored.get("left_out", 0.0), dtype=float),
    )  # fmt: skip
    return replace(state, symmetry=structure_of(state, u)) if request.keeps_dynamics else state


class SearchCheckpoint:
    """Within `with`, the file is locked, and at its end it is saved. No path does nothing."""

    def __init__(self, path: Path | None, name: str, quantity: Quantity, pilots: Pilots) -> None:
        self._file, self._name, self._quantity, self._pilots = (
            Checkpoint(path),
            name,
            quantity,
            pilots,
        )
        self._call: dict[str, Any] = {}
        self._tolerance: list[list[float]] = []
        self._runs: Runs | None = None

    def __enter__(self) -> None:
        try:
            self._file.open()
        except BaseException:
            self._file.close()
            raise

    def __exit__(self, *_: object) -> None:
        try:
            if self._runs:
                self._file.save(self._runs.runs)
        finally:
            self._file.close()

    def begin(self, request: Request) -> Request:
        """Refuse the file of another call. The request gets the stored seed, if it had none."""
        file = self._file
        if file.path is None:
            return request
        call = {"kind of run": self._name, **self._quantity.identity(), **_identity(request)}
        self._call, self._tolerance = json.loads(json.dumps(call)), _listed(request.tolerance)
        if file.header and not file.header.get("search"):
            file.refuse(f"is from a run, and not from an unfinished or finished {self._name}")
        if file.header:
            with file.trusting_nothing():
                stored, runs = file.header["search"]["call"], file.header["runs"]
                tuned = request.base.given_to_tuner is not None and all(
                    r["tuning"]["tuned"] for r in runs
                )
                retuned = tuned and stored["x0"] != self._call["x0"]
                free = set(_TUNED) - (request.base.given_to_tuner or set()) if retuned else ()
                file.compare_settings(stored, self._call, [*free])
                if retuned and runs:
                    request, self._call = _with_stored_tuning(request, file), stored
        request, file.search = (
            replace(request, base=file.with_seed(request.base)),
            {"call": self._call},
        )
        if not file.header:
            file.save([])
        return request

    def resume(self, request: Request) -> tuple[Runs | None, Progress]:
        """The runs where the file left them, or None if it has none."""
        file, journal = self._file, self._pilots.journal
        if not file.header.get("runs"):
            return None, Progress()
        with file.trusting_nothing():
            search = file.header["search"]
            progress, lengths = Progress(**search["progress"]), Lengths(**search["lengths"])
            arrays = {key: file.arrays[name] for key, name in search.get("chosen", {}).items()}
            progress = replace(progress, quantity=progress.quantity | arrays)
            state = _state_in(file, self._quantity.restored(request, progress.quantity))
            if search["tolerance"] != self._tolerance:  # Rivals that lost may win at another.
                progress = replace(progress, tried=())
            self._pilots.used, doubts = int(search["used_noise"]), [*map(str, search["doubts"])]
            phases = [Phase(**phase) for phase in search["phases"]]
        runs = runs_from(self._pilots, state, self._quantity, lengths)
        file.restore(runs.runs)
        journal.phases[:0] = phases
        journal.note("Resumed from the checkpoint.")
        journal.reach(state.doubting(doubts))
        return runs, progress

    def track(self, runs: Runs, progress: Progress) -> None:
        """Call this at the start of each round."""
        file, journal = self._file, self._pilots.journal
        if file.path is None:
            return
        tracked, self._runs = self._runs, None  # Ctrl-C must not save a mixture of two rounds.
        if runs is not tracked:
            file.follow(runs.runs)
        arrays = {k: v for k, v in progress.quantity.items() if isinstance(v, np.ndarray)}
        rest = {key: value for key, value in progress.quantity.items() if key not in arrays}
        file.search = {
            "call": self._call, "state": _record(runs.state),
            "progress": asdict(replace(progress, quantity=rest)),
            "chosen": stored_tuning.store(file.fixed_arrays, **arrays),
            "lengths": asdict(runs.lengths), "used_noise": self._pilots.used,
            "tolerance": self._tolerance,
            "doubts": [*journal.doubts], "phases": [*map(asdict, journal.phases)],
            **stored_tuning.store(file.fixed_arrays, u=runs.state.u),
        }  # fmt: skip
        self._runs = runs

    def save_if_due(self) -> None:
        if self._runs:
            self._file.save_if_due(self._runs.runs)
