"""Checkpoints. docs/files.md describes the format, which loads without pickle."""

import contextlib
import json
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn, TypeVar

import numpy as np

from ..._version import __version__
from ...compiler.simd.views import layout
from ...compiler.tracing.function import band_entries
from ...model.potential import stored_band
from ...support import checks
from ...support.errors import warn
from ...support.files import DAMAGE, check_writable, open_archive, replacing
from ...support.seeds import seed_from, seed_text
from ..kernels.block import FAILED_AT, NEAR_SINGULAR, RAISED, STATUS
from . import identity
from .plan import State
from .run import Run
from .settings import Settings

T = TypeVar("T")
FORMAT, VERSION = "fastpost checkpoint", 2
_PLAIN_VERSION = 1  # A run without an umbrella needs nothing newer.
_ROWS = {"status": STATUS, "failed_at": FAILED_AT, "raised": RAISED, "near_singular": NEAR_SINGULAR}


def _rebanded(matrices: np.ndarray, dim: int, old: int, new: int) -> np.ndarray:
    if old == new:
        return matrices
    i, j, _ = band_entries(dim, min(old, new))
    (old_stride, old_offset, _), (stride, offset, size) = layout(dim, old), layout(dim, new)
    moved = np.zeros((len(matrices), size))
    moved[:, i * stride + j + offset] = matrices[:, i * old_stride + j + old_offset]
    return moved


class _Refused(ValueError):
    pass


class Checkpoint:
    """One run's file, locked from `open` to `close`. With no path, it does nothing."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self._lock: Any = None
        self._stored: dict[str, Any] = {}
        self._arrays: dict[str, np.ndarray] = {}
        self._choices: dict[str, Any] = {}
        self._identities: list[dict[str, Any]] = []
        self._probes: dict[str, np.ndarray] = {}
        self._began = self._due = time.monotonic()
        self._warned = False

    def _refuse(
        self, problem: str, remedy: str = "give another file, or delete this one"
    ) -> NoReturn:
        raise _Refused(f"checkpoint={str(self.path)!r} {problem}. It is left as it is; {remedy}")

    def open(self) -> None:
        if self.path is None:
            return
        import filelock

        if not self.path.is_file():
            check_writable("checkpoint", self.path)
        name = f"{self.path.resolve()}.lock"
        try:
            lock = filelock.FileLock(name, timeout=0)
            lock.acquire()
            self._lock = lock
        except filelock.Timeout:  # Without flock, a run that is killed leaves its lock behind.
            remedy = f"wait for that run, or give another file. If it has ended, delete {name!r}"
            self._refuse("is in use by another run", remedy)
        except (OSError, NotImplementedError):
            pass  # Each write is still atomic, and warns if it fails.
        if self.path.is_file():
            self._read(self.path)

    def close(self) -> None:
        if self._lock is not None:
            self._lock.release()

    @contextlib.contextmanager
    def _trusting_nothing(self) -> Iterator[None]:
        """Whatever goes wrong with what was read from the file is damage."""
        try:
            yield
        except _Refused:
            raise
        except (*DAMAGE, OSError):
            self._refuse("is truncated or damaged, or is not a checkpoint")

    def _read(self, path: Path) -> None:
        path.open("rb").close()  # A file that may not be read gets the usual error.
        with self._trusting_nothing(), open_archive(path) as archive:
            header = json.loads(archive["header"].item())
            if header["format"] != FORMAT:
                raise KeyError("format")
            if header["format_version"] > VERSION:
                version = f"{header.get('version')}, in format version {header['format_version']}"
                self._refuse(f"is from a newer fastpost {version}", "upgrade fastpost")
            self._arrays, self._stored, self._choices = dict(archive), header, {**header["choices"]}

    def recall(self, name: str, choose: Callable[[], Any], read: Callable[[Any], T]) -> T:
        """Something that the run chose for itself, and must choose alike when it resumes.

        `choose` gives it as it is stored, and `read` takes it from that form.
        """
        if name not in self._choices:
            self._choices[name] = choose()
            return read(self._choices[name])
        with self._trusting_nothing():
            return read(self._choices[name])

    def with_seed(self, settings: Settings) -> Settings:
        """The settings with the seed of the stored run, if none was given."""
        if self.path is None:
            return settings
        given = seed_text(settings.seed)
        stored = self.recall("seed", lambda: given, seed_from)
        if settings.seed_drawn:
            return replace(settings, seed=stored)
        if seed_text(stored) != given:
            self._refuse(f"is from another run: its seed is {seed_text(stored)}, not {given}")
        return settings

    def restore(self, runs: Sequence[Run]) -> None:
        """Check that the file is of these runs, and move them on to where it left off."""
        if self.path is None:
            return
        for i, run in enumerate(runs):
            points = [identity.settings_of(run.plan, point) for point in run.points]
            code = identity.code_of(run.plan)
            found = {"numbers": list(run.numbers), "points": points, "code": code}
            self._identities.append(json.loads(json.dumps(found)))
            x = self._arrays.get(f"{i}/probes")
            if x is None or x.dtype != float or x.shape[1:] != (run.plan.V.dim,):
                x = identity.probe_points(run.points[0])
            self._probes[f"{i}/probes"] = x
            for name, function in identity.functions_of(run.plan).items():
                self._probes[f"{i}/probed_{name}"] = identity.values_at(function, run.plan.V, x)
        if self._stored:
            with self._trusting_nothing():
                self._compare(runs)
                for i, run in enumerate(runs):
                    run.state = self._stored_state(i, run)
            self._arrays = {}
        else:
            self.save(runs)

    def _compare(self, runs: Sequence[Run]) -> None:
        stored = self._stored["runs"]
        if [run["numbers"] for run in stored] != [run["numbers"] for run in self._identities]:
            self._refuse("is from another run: its grid of points differs")
        for i, (old, new) in enumerate(zip(stored, self._identities, strict=True)):
            # Release 0.1.0 traced by other means, which found other bands and rounded otherwise.
            retraced = self._stored["version"] == "0.1.0" and identity.is_traced(runs[i].plan)
            alike = identity.mostly_alike if retraced else identity.alike
            for before, now in zip(old["points"], new["points"], strict=True):
                before.setdefault("noise", "double")  # Release 0.1.0 had no other.
                for name in (n for n in {**now, **before} if not retraced or n != "bandwidth"):
                    if before.get(name) != now.get(name):
                        difference = f"its {name} is {before.get(name)}, not {now.get(name)}"
                        if name.startswith(("parameter", "dim", "bandwidth", "bounds", "periodic")):
                            self._refuse(f"is from another potential: {difference}")
                        self._refuse(f"is from another run: {difference}")
            for name in ("potential", "observable"):
                key = f"{i}/probed_{name}"
                if key in self._probes and not alike(self._arrays[key], self._probes[key]):
                    self._refuse(f"is from another {name}: its values differ")
            comparable = self._stored["dialect"] == identity.dialect()
            for name, code in new["code"].items():
                if comparable and code and old["code"][name] not in (None, code):
                    self._refuse(f"is from another {name}: its code or constants differ")

    def _stored_state(self, i: int, run: Run) -> State:
        plan, step = run.plan, self._stored["runs"][i]["step"]
        if step > plan.end:
            done = step - run.points[0].burn_steps
            self._refuse(
                f"is past this run's end, at {done:,} steps", f"give T={done * plan.h:.15g} or more"
            )
        rows = run.state.rows.copy()
        columns: dict[str, Any] = {**_ROWS, **plan.columns}
        if "lu" in columns:
            bands = self._stored["runs"][i]["points"][0]["bandwidth"], stored_band(plan.V)
            self._arrays[f"{i}/lu"] = _rebanded(self._arrays[f"{i}/lu"], plan.V.dim, *bands)
        for name, column in columns.items():
            rows[:, column] = self._arrays[f"{i}/{name}"].reshape(rows[:, column].shape)
        prefix = f"{i}/tally_"
        tally = {k.removeprefix(prefix): v for k, v in self._arrays.items() if k.startswith(prefix)}
        state = State(step, rows, plan.sink.unpack(tally) if tally else run.state.tally)
        draws = plan.draws_before(checks.whole("step", step, 0, plan.end))
        if (tally or draws) and not plan.sink.fits(state.tally, len(rows), draws):
            raise ValueError("its tally is not that of its steps")
        return state

    def save_if_due(self, runs: Sequence[Run]) -> None:
        if self.path is not None and time.monotonic() >= self._due:
            self.save(runs)

    def save(self, runs: Sequence[Run]) -> None:
        if self.path is None:
            return
        began, arrays, entries = time.monotonic(), dict(self._probes), []
        for i, run in enumerate(runs):
            state, plan = run.state, run.plan
            entries.append({**self._identities[i], "step": state.step})
            columns: dict[str, Any] = {**_ROWS, **plan.columns}
            arrays |= {f"{i}/{name}": state.rows[:, column] for name, column in columns.items()}
            if state.tally is not None:
                arrays |= {f"{i}/tally_{k}": v for k, v in plan.sink.pack(state.tally).items()}
        version = VERSION if runs[0].points[0].problem.umbrella else _PLAIN_VERSION
        header = {
            "format": FORMAT, "format_version": version, "version": __version__,
            "dialect": identity.dialect(), "choices": self._choices, "runs": entries,
        }  # fmt: skip
        # Under the lock one name will do, and a run that was killed leaves no heap of them.
        try:
            with replacing(self.path, "new" if self._lock else None) as new, new.open("wb") as file:
                np.savez(file, header=np.array(json.dumps(header)), **arrays)  # type: ignore[arg-type]
        except OSError as error:
            if not self._warned:
                warn(
                    f"checkpoint={str(self.path)!r} could not be written ({error}). The run goes "
                    "on, and any earlier checkpoint is whole; make room, or mend the folder",
                    category=RuntimeWarning,
                )
            self._warned = True
        now = time.monotonic()
        self._due = now + max(1.0, min(60.0, (now - self._began) / 10), 200 * (now - began))
