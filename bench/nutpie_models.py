"""The seven posteriors in PyMC, sampled by nutpie with the fastest settings that we found.

PyMC pins an older numba, so this imports nothing of fastpost and may run under another
interpreter: `python -m bench.nutpie_models NAME TOLERANCE...` prints one line of JSON.
"""

from __future__ import annotations

import json
import sys
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tests import posteriors


class Setting(NamedTuple):
    low_rank: bool
    tune: int
    depth: int
    acceptance: float

    def __str__(self) -> str:
        matrix = "low-rank" if self.low_rank else "diagonal"
        return f"{matrix}, tuning {self.tune}, depth {self.depth}, acceptance {self.acceptance}"


def _grid(low_rank: bool, tunes: list[int], depth: int, acceptances: list[float]) -> list[Setting]:
    return [Setting(low_rank, tune, depth, a) for tune in tunes for a in acceptances]


# The draws to time, and the settings that can win.
CANDIDATES = {
    "kidiq": (50_000, _grid(True, [150, 300, 1000], 2, [0.7, 0.8])),
    "sblri": (50_000, _grid(False, [150, 300, 1000], 2, [0.6, 0.7])),
    "mesquite": (50_000, _grid(True, [200, 300, 1000], 2, [0.6, 0.7])),
    "ark": (50_000, _grid(True, [200, 300, 1000], 2, [0.6, 0.7])),
    "mixture": (20_000, _grid(False, [100, 200, 1000], 2, [0.6, 0.7])),
    "diamonds": (15_000, _grid(True, [600, 1500], 2, [0.5, 0.6]) + _grid(True, [300], 3, [0.8])),
    "schools": (50_000, _grid(False, [100, 1000], 3, [0.8, 0.85])),
}


def build(name: str, data: dict[str, np.ndarray]) -> Any:
    """The free variables come in the order of the posterior's coordinates."""
    import pymc as pm
    import pytensor.tensor as pt

    y, X = data["y"], data.get("X", np.empty(0))

    def fit(mean: Any, sigma: Any) -> None:
        """A little faster than an observed `Normal`."""
        pm.Potential("y", -len(y) * pt.log(sigma) - pt.sum((y - mean) ** 2) / (2 * sigma**2))

    with pm.Model(check_bounds=False) as model:
        if name == "kidiq":
            b = pm.Flat("b", shape=2)
            fit(b[0] + b[1] * data["iq"], pm.HalfCauchy("sigma", 2.5))
        elif name == "sblri":
            fit(X @ pm.Normal("b", 0, 10, shape=5), pm.HalfNormal("sigma", 10))
        elif name == "mesquite":
            fit(X @ pm.Flat("b", shape=7), pm.HalfFlat("sigma"))
        elif name == "ark":
            y, X = y[5:], np.column_stack([np.ones(195)] + [y[5 - k : -k] for k in range(1, 6)])
            fit(X @ pm.Normal("b", 0, 10, shape=6), pm.HalfCauchy("sigma", 2.5))
        elif name == "diamonds":
            b, a = pm.Normal("b", shape=24), pm.StudentT("a", nu=3, mu=8, sigma=10)
            X = np.asfortranarray(X - X.mean(axis=0))
            fit(a + X @ b, pm.HalfStudentT("sigma", nu=3, sigma=10))
        elif name == "mixture":
            mu, sigma = pm.Normal("mu", 0, 2, shape=2), pm.HalfNormal("sigma", 2, shape=2)
            theta = pm.Beta("theta", 5, 5)
            first, second = (
                w / sigma[k] * pt.exp(-(((y - mu[k]) / sigma[k]) ** 2) / 2)
                for k, w in enumerate([theta, 1 - theta])
            )
            pm.Potential("y", pt.log(first + second).sum())  # Twice as fast as `NormalMixture`.
        else:
            z, mu, tau = pm.Normal("z", shape=8), pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
            pm.Normal("y", mu + tau * z, data["s"], observed=y)
    return model


def compiled(model: Any, x0: Sequence[float]) -> Any:
    import nutpie

    shapes = {v.name: v.type.shape for v in model.free_RVs}
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes.values()])
    parts = np.split(np.array(x0, float), ends[:-1])
    start = {name: part.reshape(shapes[name]) for name, part in zip(shapes, parts, strict=True)}
    return nutpie.compile_pymc_model(
        model, initial_points=start, jitter_rvs=set(), var_names=list(shapes)
    )


def sample(model: Any, setting: Setting, draws: int) -> tuple[Any, float]:
    """The raw trace of one chain, and its seconds. Conversion for ArviZ is left out."""
    import nutpie

    more: dict[str, Any] = {"mass_matrix_eigval_cutoff": 1.01} if setting.low_rank else {}
    start = time.perf_counter()
    trace = nutpie.sample(
        model, draws=draws, tune=setting.tune, chains=1, cores=1, seed=1, maxdepth=setting.depth,
        target_accept=setting.acceptance, low_rank_modified_mass_matrix=setting.low_rank,
        save_warmup=False, progress_bar=False, return_raw_trace=True, **more,
    )  # fmt: skip
    return trace, time.perf_counter() - start


def points_in(trace: Any, names: Sequence[str], draws: int) -> np.ndarray:
    """The last draws of a raw trace, as rows with the entries of these variables."""
    import pyarrow

    table = pyarrow.record_batch(trace.get_arrow_trace()[0][0])
    return np.column_stack([table[name].to_pylist() for name in names])[-draws:]


def least_size(x: np.ndarray) -> float:
    """Of any coordinate of x [chain, draw, i], in its bulk or its tails, by ArviZ."""
    import arviz

    columns = np.moveaxis(x, 2, 0)
    tails = [arviz.ess(v, method="tail", prob=(0.05, 0.95)) for v in columns]
    return float(min(*(arviz.ess(v, method="bulk") for v in columns), *tails))


def _variance(trace: Any, names: list[str], draws: int, model: posteriors.Posterior) -> float:
    """The worst variance of a mean, in units of sd², times the number of draws."""
    import arviz

    x = model.observable(points_in(trace, names, draws).T)
    error = x.std(axis=1) / np.sqrt([arviz.ess(row, method="mean") for row in x]) / model.sd
    off = (x.mean(axis=1) - model.mean) / model.sd
    assert np.all(abs(off) <= 4 * np.hypot(error, 0.01)), off
    return float(error.max() ** 2 * draws)


def seconds(name: str, tolerances: Sequence[float]) -> dict[str, Any]:
    """For each tolerance, the time until 1.96 standard errors are that many sd on every mean.

    Tuning is counted, and compilation, with no cache, is given apart.
    """
    import nutpie  # noqa: F401  (Its import is not compilation.)
    import pytensor

    posterior, (draws, settings), totals = posteriors.load(name), CANDIDATES[name], []
    model = build(name, posterior.params)
    start = time.perf_counter()
    with pytensor.config.change_flags(numba__cache=False):
        ready = compiled(model, posterior.x0)
    compiling = time.perf_counter() - start
    for setting in settings:
        tuning = min(sample(ready, setting, 1)[1] for _ in range(3))
        trace, taken = min((sample(ready, setting, draws) for _ in range(2)), key=lambda r: r[1])
        variance = _variance(trace, [v.name for v in model.free_RVs], draws, posterior)
        needed = variance * (1.96 / np.array(tolerances)) ** 2
        totals.append(tuning + (taken - tuning) * needed / draws)
    return {
        "seconds": np.min(totals, axis=0).tolist(),
        "setting": [str(settings[k]) for k in np.argmin(totals, axis=0)],
        "compile": compiling,
    }


if __name__ == "__main__":
    print(json.dumps(seconds(sys.argv[1], [float(word) for word in sys.argv[2:]])))
