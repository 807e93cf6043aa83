"""A sweep whose temperatures are all served by one tempered run, with a weight for each."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ..estimator.request import Request, check_request
from ..estimator.tune import tuning_for
from ..methods.names import DEFAULT
from ..model.potential import Potential
from ..model.transforms.umbrella import is_to_learn
from ..model.variable import ENERGY
from ..sampling.diagnostics.start import bias_warnings, check_start
from ..sampling.engine.checkpoint import Checkpoint
from ..sampling.engine.run import Run
from ..sampling.engine.settings import Settings
from ..sampling.runs.averages import sum_sink
from ..sampling.runs.execute import resolve_seed_and_stages
from ..sampling.runs.keywords import check_keywords
from ..sampling.runs.retuned import with_stored_tuning
from ..support import checks
from ..support.errors import TrajectoryError
from .sweep_runs import TEMPERATURES, SweepRuns

_SPAN = 1000  # The ladder goes no higher.
_TUNED = ("method", "mobility", "noise", "kT", "sigma", "seed", "threads", "progress", "executor")


class TemperedSweep:
    """`run` has the keywords of the sweep, and `values` those of each point of its grid."""

    def __init__(self, V: Potential, run: Mapping[str, Any], values: Sequence[Mapping[str, Any]]):
        self._run, self._values = run, values
        self.chooses_step = run.get("h") is None and "h" not in values[0]
        if run.get("control") not in (None, False):
            raise ValueError("control variates serve only one temperature; give control=None")
        request = self._request(V, values[0])
        # With these the points can be checked, before any time goes into tuning.
        self.untuned = {
            **run, "umbrella": None, "x0": request.base.given_x0[0].copy(),
            "h": run.get("h") or 1.0, "trajectories": request.trajectories,
        }  # fmt: skip

    @classmethod
    def of(
        cls, V: Potential, run: Mapping[str, Any], values: Sequence[Mapping[str, Any]]
    ) -> TemperedSweep | None:
        if not is_to_learn(given := run.get("umbrella")):
            return None
        if not isinstance(given, str) or given.strip() != ENERGY:
            remedy = f'give "{ENERGY}" for tempering, or the umbrella of fp.tune(..., umbrella=...)'
            raise checks.refusal("umbrella", given, remedy)
        return cls(V, run, values)

    def _request(self, V: Potential, at: Mapping[str, Any]) -> Request:
        """Given h, it runs as any sweep does: with no mobility, and the usual method and noise."""
        given = {**self._run, **at}
        if "x0" not in given:
            raise TypeError("x0 is missing; give x0=... as a keyword")
        options = {name: given.get(name) for name in _TUNED}
        for name, usual in (("method", DEFAULT), ("mobility", 1), ("noise", "double")):
            if given.get("h") is not None and options[name] is None:
                options[name] = usual
        if given.get("reject_radius") is not None and options["mobility"] is None:
            options["mobility"] = 1  # The radius is measured without one.
        x0, count, h = given["x0"], given.get("trajectories"), given.get("h")
        return check_request(V, None, x0, count, h, **options, control=False, umbrella=ENERGY)

    def runs(
        self, points: Sequence[Settings], places: Sequence[Mapping[str, int]], observable: Any,
        checkpoint: Checkpoint, sums: Mapping[str, Any],
    ) -> SweepRuns:  # fmt: skip
        """One for each set of points that differ only in temperature, unless it cannot be tuned."""
        if max(point.kT for point in points) > _SPAN * min(point.kT for point in points):
            raise ValueError(
                f"one tempered run serves temperatures up to {_SPAN:,} times apart; split the sweep"
            )
        groups: dict[Any, list[int]] = {}
        for number, place in enumerate(places):
            others = (i for name, i in place.items() if name not in TEMPERATURES)
            groups.setdefault(tuple(others), []).append(number)
        found = SweepRuns(at_start={number: [] for number in range(len(points))})
        seed = checkpoint.with_seed(points[0]).seed
        for numbers in groups.values():
            temperatures, doubts = [points[number].kT for number in numbers], list[str]()
            coldest = numbers[temperatures.index(min(temperatures))]
            V, at = points[coldest].problem.given, {**self._values[coldest], "seed": seed}
            try:
                request = replace(self._request(V, at), hottest=max(temperatures))
                tuning = tuning_for(request, doubts.extend)
            except (TrajectoryError, ValueError) as error:
                found.failures |= dict.fromkeys(numbers, error)
                continue
            keywords = {**self._run, "sigma": None, "seed": seed, **tuning}
            x0, h, count = (keywords.pop(name) for name in ("x0", "h", "trajectories"))
            settings = check_keywords(V, x0, h, count, keywords, reject=sums["last_only"])
            (settings,) = with_stored_tuning([settings], numbers[:1])
            settings = resolve_seed_and_stages(settings, checkpoint, numbers[0])
            phi = settings.problem.observable(observable, settings.x0[0])
            doubts += check_start(settings, phi) + bias_warnings(settings)
            sink = sum_sink(settings, phi, temperatures, **sums)
            found.runs.append(Run([settings], sink, numbers[:1]))
            found.at_start |= {number: [*dict.fromkeys(doubts)] for number in numbers}
            found.served[numbers[0]] = numbers
        if not found.runs:
            raise found.failures[0]
        return found
