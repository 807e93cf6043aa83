"""The runs that serve the points of a sweep, and what each point gets from them."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..compiler.tracing.function import Function
from ..model.domain import KT
from ..model.potential import known_functions
from ..results.average import Average
from ..sampling.engine.checkpoint import Checkpoint
from ..sampling.engine.plan import State
from ..sampling.engine.run import Run
from ..sampling.engine.settings import Settings
from ..sampling.runs.averages import average_of, sum_sink
from ..sampling.runs.execute import resolve_seed_and_stages
from ..sampling.runs.outcome import Outcome
from ..support.errors import TrajectoryError
from .sweep_checks import check_starts, examine_paths

TEMPERATURES = {"kT", "sigma"}
KEYWORDS = ("method", "h", "kT", "sigma")


@dataclass
class SweepRuns:
    """The dicts go by the numbers of points.

    Attributes:
        at_start: The warnings from before the first step.
        served: For a point that ran with a weight for each of several points, their numbers.
        failures: Why a point has no run.
    """

    runs: list[Run] = field(default_factory=list)
    at_start: dict[int, list[str]] = field(default_factory=dict)
    served: dict[int, list[int]] = field(default_factory=dict)
    failures: dict[int, Exception] = field(default_factory=dict)

    def results(self) -> Iterable[tuple[int, Average | None, str, list[str]]]:
        """Each point's number, result, status and warnings after the start."""
        found = sorted(itertools.chain(*map(_outcomes, self.runs)), key=lambda entry: entry[0])
        examine_paths(
            [(run, o) for n, run, o in found if isinstance(o, Outcome) and not self.at_start[n]]
        )
        for ran, run, outcome in found:
            before = outcome.warnings if isinstance(outcome, Outcome) else []
            for j, number in enumerate(self.served.get(ran, [ran])):
                if isinstance(outcome, Outcome):
                    status, outcome.warnings = "ok" if run.finished else "interrupted", [*before]
                    yield number, average_of(outcome, j), status, outcome.warnings
                elif outcome is None:
                    yield number, None, "interrupted", []
                else:
                    yield number, *_failed(outcome)
        for number, error in self.failures.items():
            yield number, *_failed(error)


def _outcomes(run: Run) -> Iterable[tuple[int, Run, Outcome | Exception | None]]:
    end = run.final_state() if run.has_result else None
    for k, (number, point) in enumerate(zip(run.numbers, run.points, strict=True)):
        own = slice(k * point.trajectories, (k + 1) * point.trajectories)
        try:
            state = end and State(end.step, end.rows[own], end.tally and end.tally[own])
            yield number, run, Outcome(run.plan, point, state) if state else None
        except (TrajectoryError, ValueError) as error:
            yield number, run, error


def _failed(error: Exception) -> tuple[None, str, list[str]]:
    return None, getattr(error, "reason", "raised"), [str(error)]


def _in_lanes(point: Settings, phi: Function, names: Iterable[str]) -> tuple[str, ...]:
    """The parameters that may differ between lanes: not arrays, counts or indices."""
    V, umbrella = point.problem.given, point.problem.umbrella
    functions, varying = [*known_functions(V).values(), phi], ()
    functions += [umbrella.variable.function(V)] if umbrella else []
    functions += [point.varying.function] if point.varying else []
    for name in names:
        if name in V.params and not np.ndim(V.params[name]):
            if all(function.can_vary(V.params, (*varying, name)) for function in functions):
                varying = (*varying, name)  # type: ignore[assignment]
    return varying


def grouped_runs(
    points: list[Settings], places: Sequence[Mapping[str, int]], phi: Function,
    checkpoint: Checkpoint, sums: Mapping[str, Any],
) -> SweepRuns:  # fmt: skip
    """A run for each set of points that can share lanes."""
    varying = _in_lanes(points[0], phi, places[0])
    problem = points[0].problem
    takes_kT = problem.given.bounds or problem.chart or problem.rescaling or points[0].varying
    if takes_kT and places[0].keys() & TEMPERATURES:
        varying += (KT,)
    groups: dict[Any, list[int]] = {}
    for number, place in enumerate(places):
        point = points[number] = resolve_seed_and_stages(points[number], checkpoint, number)
        own: list[float] = [i for name, i in place.items() if name not in (*KEYWORDS, *varying)]
        # Control variates and weights are made for one kT.
        own += [point.kT] if point.control or point.problem.umbrella else []
        groups.setdefault((point.method, point.h, *own), []).append(number)
    found = SweepRuns()
    for numbers in groups.values():
        members = [points[number] for number in numbers]
        sink = sum_sink(members[0], phi.with_params(members[0].V.params), **sums)
        doubts = check_starts(members, sink.observable, varying)
        found.at_start.update(zip(numbers, doubts, strict=True))
        found.runs.append(Run(members, sink, numbers, varying))
    return found
