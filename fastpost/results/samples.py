"""The result of `sample` and of `draw`."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..support import checks
from ..support.integers import arange
from ..support.names import Names
from ..support.seeds import Seed, check_seed
from . import arviz, export, sample_files
from .base import Result
from .model import Model
from .plots import runs as plots
from .tables import Table, shown_entries, to_third_digit

_QUANTILES = 0.05, 0.95


def resampled(weights: np.ndarray, count: int = 0) -> np.ndarray:
    """So many indices, or as many as weights. Each comes as often as its weight says, in order."""
    totals, count = np.cumsum(weights), count or len(weights)
    if not totals[-1] > 0:
        raise ValueError("these draws have no weight, so they cannot be resampled; run for longer")
    return np.searchsorted(totals, (arange(count) + 0.5) / count * totals[-1])


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Samples(Result):
    """The points that `sample` or `draw` kept.

    If the potential has variables, `samples["theta"]` gives the draws of one, indexed [trajectory,
    draw] and then as the variable is.

    Attributes:
        x: The points, indexed [trajectory, draw, coordinate].
        t: The time of each draw, counted from the end of the burn-in.
        weights: Under an umbrella, the weight of each draw, indexed [trajectory, draw] and with a
            sum of 1. The points have the true density only with these. Otherwise it is None.
        box: The three sides of the periodic box that the particles are in, or None.
        acceptance: For each trajectory, the share of its N steps that `HMC` accepted. It is None
            for other methods.
        divergences: For each trajectory, how many of its N steps were unstable. `HMC` rejects
            those. It is None for samples that were saved before release 0.3.0.
        steps: N, the number of steps after the burn-in.
        h: The step size.
        method: The method's name, or the method itself if it has none.
        kT: The temperature, or NaN for an SDE.
        seed: As given, or as drawn. Passing it as `seed=` repeats the run.
        burn_in: The time that was discarded first.
        rejected: How many trajectories were dropped. Their rows hold NaN.
        final: The last position X_N, with a row for each trajectory.
    """

    x: np.ndarray
    t: np.ndarray
    weights: np.ndarray | None = None
    box: np.ndarray | None = None
    acceptance: np.ndarray | None = None
    divergences: np.ndarray | None = None
    _model: Model = Model()  # noqa: RUF009  (It is frozen.)
    __iter__ = None  # Or Python would try samples[0], samples[1] and so on.

    @property
    def _names(self) -> Names:
        return self._model.variables or Names({"x": self.x.shape[2:]})

    @property
    def names(self) -> tuple[str, ...]:
        """A label for each coordinate of `x`, such as "tau" or "theta[0]"."""
        return self._names.labels

    def _is_derived(self, name: Any) -> bool:
        reports = self._model.reports
        return reports is not None and name in reports.deterministics.names.shapes

    def __contains__(self, name: Any) -> bool:
        return name in self._names.shapes or self._is_derived(name) or name in self.names

    def __getitem__(self, name: str) -> np.ndarray:
        if self._is_derived(name):
            return self._model.deterministics(self.x)[name]
        return self._names.take(name, self.x)

    def evaluate(self, f: Callable[..., Any], seed: Seed | None = None) -> Any:
        """Apply a plain Python function to every draw. It is not compiled, and may use any library.

        Args:
            f: It takes variables and parameters by name, as an observable does, and returns a
                number, an array or a dict of those. If it takes `rng`, that is a NumPy generator.
            seed: Fixes that generator. By default its numbers differ from call to call.

        Returns:
            An array indexed [trajectory, draw, ...], or a dict of such arrays. The rows of rejected
                trajectories hold NaN.
        """
        kept, rng = self._kept(), np.random.default_rng(check_seed(seed))
        found = self._model.evaluate("f", f, self.x[kept], rng)

        def whole(values: np.ndarray) -> np.ndarray:
            if kept.all():
                return values
            rows = np.full((len(kept), *values.shape[1:]), np.nan, np.result_type(values, float))
            rows[kept] = values
            return rows

        return (
            {k: whole(v) for k, v in found.items()} if isinstance(found, Mapping) else whole(found)
        )

    def _variables(self) -> dict[str, tuple[tuple[str, ...], Any]]:
        x = (("trajectory", "draw", "coordinate"), self.x)
        weights = {} if self.weights is None else {"weights": (x[0][:2], self.weights)}
        box = {} if self.box is None else {"box": (("axis",), self.box)}
        labels = {"coordinate": (("coordinate",), [*self.names])} if self._model.variables else {}
        return {
            "x": x,
            "t": (("draw",), self.t),
            **weights,
            **box,
            **labels,
            **super()._variables(),
        }

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` of `x` and any `weights`, over `t`. It needs the extra `xarray`.

        It also has each variable by itself. One whose name is taken gets the suffix "_variable".
        """
        members, labels = self._variables(), self._names.coords
        for name in self._model.variables.shapes if self._model.variables else ():
            axes, taken = self._names.axes(name), name in (*members, "trajectory", "draw")
            members[name + "_variable" * taken] = ("trajectory", "draw", *axes), self[name]
            members |= {axis: ((axis,), [*labels[axis]]) for axis in axes if axis in labels}
        return export.dataset(members, export.metadata(self)).set_coords("t")

    def _sample_stats(self, x: np.ndarray) -> dict[str, np.ndarray]:
        kept, shape = self._kept(), x.shape[:2]
        stats = {"step_size": np.full(shape, self.h)}
        if (energies := self._model.energies(x)) is not None and self.kT:
            stats["lp"] = -energies / self.kT
        if self.acceptance is not None:
            stats["acceptance_rate"] = np.broadcast_to(self.acceptance[kept, None], shape).copy()
        if self.divergences is not None:
            stats["divergences"] = self.divergences[kept]
            if not stats["divergences"].any():  # A run counts them, but does not note where.
                stats["diverging"] = np.zeros(shape, dtype=bool)
        return stats

    def to_arviz(
        self, log_likelihood: Callable[..., Any] | bool | None = None,
        predictive: Callable[..., Any] | None = None,
    ) -> Any:  # fmt: skip
        """The draws for ArviZ, in the groups that its functions need. It needs the extra `arviz`.

        `posterior` has each variable, or without any the points as "x". `sample_stats` has `lp`,
        `step_size`, `acceptance_rate`, and each chain's count of `divergences`. Where those lay is
        not known, so it has `diverging` only if there were none.

        Each trajectory that was not rejected is one chain. ArviZ knows no weights, so with those
        the draws are resampled: each is repeated, in its order, as often as its weight says.
        A trajectory with more than its share of the weight then runs on into the next chain.

        Args:
            log_likelihood: For `loo` and `compare`: a function as for `evaluate`, which returns a
                dict from the name of the data to the log density of each observation. For a model
                from PyMC, give True.
            predictive: For `plot_ppc`: such a function that simulates the data, with `rng`. A
                parameter or a table's column of the same name goes into `observed_data`. The
                run's seed fixes `rng`.

        Returns:
            A `DataTree` with ArviZ 1, and `InferenceData` with older versions.
        """
        x, attributes = self.x[self._kept()], export.metadata(self)
        if self.weights is not None:
            chosen = resampled(self.weights[self._kept()].ravel())
            x = x.reshape(-1, x.shape[2])[chosen].reshape(x.shape)
            attributes["resampled"] = "by the weights of an umbrella"
        rng = np.random.default_rng(self.seed)
        groups = arviz.groups_of(self._model, x, log_likelihood, predictive, rng)
        groups["sample_stats"] = self._sample_stats(x)
        return arviz.inference_data(self._model, groups, attributes)

    def to_mdtraj(self, topology: Any, trajectory: int = 0, *, resample: bool = True) -> Any:
        """One trajectory as an `mdtraj.Trajectory`. It needs the extra `mdtraj`.

        The coordinates are taken to be in nm. Its `time` is `t`, which is not physical time.
        Any `box` becomes its unit cell.

        Args:
            topology: OpenMM's or MDTraj's, with an atom for each three coordinates.
            trajectory: Which one, counted from 0.
            resample: MDTraj knows no weights, so with those each frame is repeated as often as its
                weight says, or dropped. With False you get the path as it ran under the umbrella.
        """
        index = checks.whole("trajectory", trajectory, -len(self.x), len(self.x) - 1)
        if not (kept := self._kept())[index]:
            remedy = f"it was rejected, so give one of {checks.shown(np.flatnonzero(kept))}"
            raise checks.refusal("trajectory", trajectory, remedy)
        chosen: Any = slice(None)
        if checks.flag("resample", resample) and self.weights is not None:
            chosen = resampled(self.weights[index])
        return export.frames(self.x[index, chosen], self.t[chosen], topology, self.box)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the samples to a file, with any names and weights, and the run's settings.

        Args:
            path: Its suffix chooses the format: `.npz`, `.csv`, or `.nc` with the extra `netcdf`.
        """
        sample_files.save(self, self._model.variables, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Samples:
        """Read what `save` wrote, in this release or an earlier one.

        Args:
            path: A `.npz`, `.csv` or `.nc` file.
        """
        members, names = sample_files.load(path)
        return cls(**members, _model=Model(names))

    def plot(self, ax: Any = None) -> Any:
        """Plot up to 6 coordinates of up to 4 trajectories against time, and return the axes.

        Args:
            ax: The matplotlib axes to draw on. By default, those of a new figure.
        """
        title = f"{self.method}, h = {self.h:g}" + ", under an umbrella" * (
            self.weights is not None
        )
        return plots.traces(ax, self.t, self.x, title, self._kept(), self._model.variables)

    def _kept(self) -> np.ndarray:
        return ~np.isnan(self.final[:, 0])

    def _lines(self) -> list[str]:
        draws = f"{self.x.shape[1]:,} draws of dimension {self.x.shape[2]}"
        lines = [draws + ", which need their weights" * (self.weights is not None)]
        if self.acceptance is not None and self.divergences is not None:
            accepted, diverged = np.nanmean(self.acceptance), self.divergences.sum()
            lines.append(f"{accepted:.0%} of the steps were accepted, and {diverged:,} diverged")
        return [*lines, self._run_line()]

    def _table(self) -> Table | None:
        """A summary of each variable, unless the draws mean nothing without their weights."""
        if not (names := self._model.variables) or self.weights is not None:
            return None
        shown, more = shown_entries(names)
        x = self.x[..., shown][self._kept()].reshape(-1, len(shown))
        columns = zip(shown, x.mean(0), x.std(0), *np.quantile(x, _QUANTILES, axis=0), strict=True)
        rows = [[names.label(i), *to_third_digit(values, values[1])] for i, *values in columns]
        header = ["", "mean", "sd", *(f"{q:.0%}" for q in _QUANTILES)]
        return Table([header, *rows], [*more, *self._lines()])

    def _repr_html_(self) -> str | None:
        return table.html() if (table := self._table()) else None

    def __str__(self) -> str:
        return str(self._table() or "\n".join(self._lines()))
