"""Saves runs in a checkpoint, and resumes them. docs/files.md describes the format."""

import json
import shutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ...support import checks
from ...support.errors import warn
from ...support.seeds import seed_from, seed_text
from ..kernels.block import (
    ACCEPTED,
    DIVERGENCES,
    FAILED_AT,
    LAST_LEAP,
    LEAPS,
    NEAR_SINGULAR,
    RAISED,
    REFLECTED,
    STATUS,
)
from . import identity, inheritance
from .checkpoint_file import VERSION, CheckpointFile
from .plan import State
from .run import Run
from .settings import Kept, Settings
from .stored_tuning import record_of

T = TypeVar("T")
_PLAIN_VERSION = 1  # It holds a run with no tuning, no sparse factor and no exact method.
_ROWS = {"status": STATUS, "failed_at": FAILED_AT, "raised": RAISED, "near_singular": NEAR_SINGULAR}
# Releases before 0.3.0 did not keep these counts.
_COUNTS = {
    "leaps": LEAPS,
    "last_leap": LAST_LEAP,
    "divergences": DIVERGENCES,
    "accepted": ACCEPTED,
    "reflected": REFLECTED,
}
# For each way of resuming a tuned run of release 0.2.0, the settings that need not match the file.
_REPLACED = {
    Kept.ALL: (),
    Kept.PATH: ("x0", "control", "mobility"),
    Kept.SUMS: ("x0", "control", "mobility", "umbrella", "method", "h", "bandwidth"),
}


def _layout_in(entry: Mapping[str, Any]) -> tuple[Any, Any]:
    return entry["points"][0]["bandwidth"], entry.get("factors")


class Checkpoint(CheckpointFile):
    """The file of a run, a sweep or a search.

    Attributes:
        search: What a search stores beside its runs, as JSON. It is None for any other call.
        fixed_arrays: Those which do not change as the runs advance.
    """

    def __init__(self, path: Path | None) -> None:
        super().__init__(path)
        self.search: dict[str, Any] | None = None
        self.fixed_arrays: dict[str, np.ndarray] = {}
        self._choices: dict[str, Any] = {}
        self._entries: list[dict[str, Any]] = []

    def read(self) -> None:
        super().read()
        self._choices = self.header.get("choices", {})

    def recall(self, name: str, choose: Callable[[], Any], read: Callable[[Any], T]) -> T:
        """Something that the run chose for itself, and must choose alike when it resumes.

        `choose` gives it as it is stored, and `read` takes it from that form.
        """
        if name not in self._choices:
            self._choices[name] = choose()
            return read(self._choices[name])
        with self.trusting_nothing():
            return read(self._choices[name])

    def choose(self, name: str, value: Any) -> None:
        """Change what `recall` gives, from the next save on."""
        self._choices[name] = value

    def with_seed(self, settings: Settings) -> Settings:
        """The settings with the seed of the stored run, if none was given."""
        if self.path is None:
            return settings
        given = seed_text(settings.seed)
        stored = self.recall("seed", lambda: given, seed_from)
        if settings.seed_drawn:
            return replace(settings, seed=stored)
        if seed_text(stored) != given:
            self.refuse(f"is from another run: its seed is {seed_text(stored)}, not {given}")
        return settings

    def restore(self, runs: Sequence[Run]) -> None:
        """Check that the file is of these runs, and move them on to where it left off."""
        if self.path is None:
            return
        if self.header and (self.header.get("search") is None) != (self.search is None):
            self.refuse("is from `estimate` or `free_energy`, and not from a run")
        if self.header and runs[0].points[0].kept is Kept.NOTHING:
            self._set_aside(self.path)
        self.follow(runs)
        if not self.header:
            return self.save(runs)
        with self.trusting_nothing():
            stored = self.header["runs"]
            if [run["numbers"] for run in stored] != [run["numbers"] for run in self._entries]:
                self.refuse("is from another run: its grid of points differs")
            for i, run in enumerate(runs):
                self._compare(i, run)
                run.state = self._stored_state(i, run)
        self.header, self.arrays = {}, {}

    def _set_aside(self, path: Path) -> None:
        copy = shutil.copy2(path, f"{path}.{self.header['version']}")
        self.header, self.arrays = {}, {}
        warn(
            f"{self} holds draws that cannot be read without the tuning of release 0.2.0, so the "
            f"run starts again. The old file is kept as {str(copy)!r}. To resume that, pickle the "
            "tuning with 0.2.0, and pass it here"
        )

    def follow(self, runs: Sequence[Run]) -> None:
        """These are the runs that it will save from now on."""
        self._entries, self.fixed_arrays = [], {}
        for i, run in enumerate(runs):
            entry = {
                "numbers": list(run.numbers),
                "points": [identity.settings_of(run.plan, point) for point in run.points],
                "code": identity.code_of(run.plan),
                "tuning": self._tuning_of(run.points[0]),
                "factors": identity.factors_of(run.plan),
            }
            self._entries.append(json.loads(json.dumps(entry)))
            x = self.arrays.get(f"{i}/probes") if run.points[0].kept is not Kept.SUMS else None
            if x is None or x.dtype != float or x.shape[1:] != (run.plan.V.dim,):
                x = identity.probe_points(run.points[0])
            self.fixed_arrays[f"{i}/probes"] = x
            for name, function in identity.functions_of(run.plan).items():
                self.fixed_arrays[f"{i}/probed_{name}"] = identity.values_at(
                    function, run.plan.V, x
                )

    def _tuning_of(self, point: Settings) -> dict[str, Any] | None:
        tuned, problem = point.given_to_tuner is not None, point.problem
        changed = problem.mobility or problem.umbrella or problem.rescaling
        if not (self.search or tuned or point.control or changed):
            return None
        return {
            "tuned": tuned,
            "counting_h": point.counting_h,
            **record_of(point, self.fixed_arrays),
        }

    def lacks_setting(self, name: str) -> bool:
        """Whether there is a stored run, and it has no setting of this name."""
        with self.trusting_nothing():
            return any(name not in run["points"][0] for run in self.header.get("runs", ()))

    def compare_settings(
        self, before: Mapping[str, Any], now: Mapping[str, Any], free: Sequence[str] = ()
    ) -> None:
        """Refuse the file if any setting differs that is not `free` to."""
        for name in (name for name in {**now, **before} if name not in free):
            if before.get(name) != now.get(name):
                difference = f"its {name} is {before.get(name)}, not {now.get(name)}"
                if name.startswith(("parameter", "dim", "bandwidth", "bounds", "periodic")):
                    self.refuse(f"is from another potential: {difference}")
                self.refuse(f"is from another run: {difference}")

    def _compare(self, i: int, run: Run) -> None:
        old, new, kept = self.header["runs"][i], self._entries[i], run.points[0].kept
        # Release 0.1.0 traced by other means, which found other bands and rounded otherwise.
        retraced = self.header["version"] == "0.1.0" and identity.is_traced(run.plan)
        for before, now in zip(old["points"], new["points"], strict=True):
            before.setdefault("noise", "double")  # Release 0.1.0 had no other.
            self.compare_settings(before, now, (*_REPLACED[kept], *["bandwidth"] * retraced))
        comparable = self.header["dialect"] == identity.dialect()
        exact = comparable or not identity.is_traced(run.plan)
        usual = identity.alike if exact else identity.alike_where_finite
        # A mobility that was recovered from the draws has lost its last digits.
        alike = identity.mostly_alike if retraced or kept is Kept.PATH else usual
        for name, function in identity.functions_of(run.plan).items():
            key = f"{i}/probed_{name}"
            if kept is Kept.SUMS:  # The probes were taken in coordinates that are lost.
                if not identity.formulas_of(function) <= set(
                    old["code"][name] or new["code"][name] or ()
                ):
                    self.refuse(f"is from another {name}: its formula differs")
            elif not alike(self.arrays[key], self.fixed_arrays[key]):
                self.refuse(f"is from another {name}: its values differ")
        for name, code in new["code"].items():
            if comparable and code and old["code"][name] not in (None, code):
                self.refuse(f"is from another {name}: its code or constants differ")

    def _stored_state(self, i: int, run: Run) -> State:
        plan, point, entry = run.plan, run.points[0], self.header["runs"][i]
        if (step := entry["step"]) > plan.end:
            done, h = step - point.burn_steps, point.counting_h or plan.h
            self.refuse(
                f"is past this run's end, at {done:,} steps", f"give T={done * h:.15g} or more"
            )
        rows = run.state.rows.copy()
        columns: dict[str, Any] = {**_ROWS, **({} if point.kept is Kept.SUMS else plan.columns)}
        columns |= {name: row for name, row in _COUNTS.items() if f"{i}/{name}" in self.arrays}
        if _layout_in(entry) != _layout_in(self._entries[i]):
            columns.pop("lu", None)  # It only gives a first guess, and a step can do without.
        for name, column in columns.items():
            rows[:, column] = self.arrays[f"{i}/{name}"].reshape(rows[:, column].shape)
        prefix = f"{i}/tally_"
        packed = {k.removeprefix(prefix): v for k, v in self.arrays.items() if k.startswith(prefix)}
        tally = plan.sink.unpack(packed) if packed else run.state.tally
        if packed and point.kept is not Kept.ALL and entry["points"][0].get("control"):
            tally = inheritance.without_control(run, tally)
        draws = plan.draws_before(checks.whole("step", step, 0, plan.end))
        if (packed or draws) and not plan.sink.fits(tally, len(rows), draws):
            raise ValueError("its tally is not that of its steps")
        if draws and point.kept is Kept.SUMS and point.problem.umbrella:
            tally = inheritance.reweighted(run, tally, step)
        return State(step, rows, tally)

    def save_if_due(self, runs: Sequence[Run]) -> None:
        if self.is_due:
            self.save(runs)

    def save(self, runs: Sequence[Run]) -> None:
        if self.path is None:
            return
        arrays, entries = dict(self.fixed_arrays), []
        for i, run in enumerate(runs):
            state, plan = run.state, run.plan
            entries.append({**self._entries[i], "step": state.step})
            columns: dict[str, Any] = {**_ROWS, **_COUNTS, **plan.columns}
            arrays |= {f"{i}/{name}": state.rows[:, column] for name, column in columns.items()}
            if state.tally is not None:
                arrays |= {f"{i}/tally_{k}": v for k, v in plan.sink.pack(state.tally).items()}
        newer = any(entry["tuning"] or entry["factors"] for entry in entries)
        plain = not (self.search or newer or any(run.plan.recipe.rejects for run in runs))
        header = {
            "dialect": identity.dialect(), "choices": self._choices, "runs": entries,
            "search": self.search,
        }  # fmt: skip
        self.write(_PLAIN_VERSION if plain else VERSION, header, arrays)
