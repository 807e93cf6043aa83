"""The time from a PyMC model to 1,000 effective draws on one core, by fastpost or by nutpie.

`python -m bench.pymc_draws NAME SAMPLER` prints one line of JSON. It needs PyMC, and so may run
under another interpreter. The cold time has the sampler's import and compilation, with no cache.
"""

from __future__ import annotations

import json
import os
import sys
import tempfile
import time
from typing import Any

import numpy as np

from .nutpie_models import Setting, least_size, points_in, sample

ESS, SEEDS, DRAWS = 1000, 5, 3000
_SETTINGS = [
    Setting(low_rank, *rest)
    for low_rank in (False, True)
    for rest in [(400, 10, 0.8), (150, 4, 0.8), (100, 2, 0.7)]
]


def _figures(x: np.ndarray) -> dict[str, Any]:
    """Of draws whose last axis has the variables' entries, of which some may never vary."""
    ess = least_size(x[..., np.ptp(x, axis=(0, 1)) > 0])
    mean, sd = x.mean(axis=(0, 1)).tolist(), x.std(axis=(0, 1)).tolist()
    return {"ess": ess, "mean": mean, "sd": sd}


def by_fastpost(model: Any) -> dict[str, Any]:
    start = time.perf_counter()
    import fastpost as fp

    V = fp.Potential.from_pymc(model)
    draws = fp.draw(V, seed=0, threads=1)
    cold, warm = time.perf_counter() - start, []
    for seed in range(1, SEEDS + 1):
        start = time.perf_counter()
        draws = fp.draw(V, seed=seed, threads=1)
        warm.append(time.perf_counter() - start)
    return {"cold": cold, "warm": np.median(warm), **_figures(draws.x)}


def by_nutpie(model: Any) -> dict[str, Any]:
    """It gets its best setting, and just the draws that it needs, both chosen afterwards."""
    start = time.perf_counter()
    import nutpie

    names = [rv.name for rv in model.free_RVs]
    ready = nutpie.compile_pymc_model(model, var_names=names)
    compiling, rows = time.perf_counter() - start, []
    for setting in _SETTINGS:
        tuning = min(sample(ready, setting, 1)[1] for _ in range(2))
        trace, taken = sample(ready, setting, DRAWS)
        found = _figures(points_in(trace, names, DRAWS)[None])
        warm = tuning + (taken - tuning) * ESS / found["ess"]
        rows.append({"cold": compiling + warm, "warm": warm, "setting": str(setting), **found})
    return min(rows, key=lambda row: np.nan_to_num(row["warm"], nan=np.inf))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as empty:
        os.environ |= {"FASTPOST_CACHE_DIR": "off", "PYTENSOR_FLAGS": f"base_compiledir={empty}"}
        from tests.pymc_models import MODELS

        sampler = {"fastpost": by_fastpost, "nutpie": by_nutpie}[sys.argv[2]]
        print(json.dumps(sampler(MODELS[sys.argv[1]]())))
