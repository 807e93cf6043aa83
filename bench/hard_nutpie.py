"""nutpie on the hard posteriors, with the fastest settings that we found.

PyMC pins an older numba, so this may run under another interpreter:
`python -m bench.hard_nutpie NAME TOLERANCE FORM` prints one line of JSON. The form is "centred", as
the model is written, or "non-centred".
"""

from __future__ import annotations

import json
import sys
from typing import Any

import numpy as np

from .hard_models import Form, Library, worst
from .nutpie_models import Setting, compiled, points_in, sample

ESS = 1000
_USUAL = Setting(False, 400, 10, 0.8)
# The draws to time, and the settings that can win beside the usual ones.
CANDIDATES = {
    "funnel": (20_000, [Setting(False, 100, 2, 0.7), Setting(False, 100, 3, 0.8)]),
    "centred": (20_000, [Setting(False, 100, 3, 0.8), Setting(False, 200, 3, 0.85)]),
    "volatility": (4000, [Setting(True, 400, 10, 0.8), Setting(True, 1000, 6, 0.8)]),
    "irt": (1500, [Setting(True, 400, 10, 0.8), Setting(True, 300, 4, 0.7)]),
    "hmm": (10_000, [Setting(True, 150, 2, 0.7), Setting(True, 300, 2, 0.7)]),
    "gp_poisson": (4000, [Setting(True, 400, 10, 0.8), Setting(True, 1000, 10, 0.9)]),
    "lotka": (3000, [Setting(True, 400, 10, 0.8), Setting(True, 300, 3, 0.7)]),
}


def _model(form: Form) -> Any:
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt

    def scan(step: Any, start: Any, rows: Any) -> Any:
        return pytensor.scan(lambda row, last: step(last, row), [pt.as_tensor(rows)], start)[0]

    # A scan cannot close over a random variable, so that is put in afterwards.
    x = pt.vector("x", shape=form.start.shape)
    energy = form.energy(Library(pt, scan, pt.linalg.cholesky, pt.softplus), x)
    with pm.Model(check_bounds=False) as model:
        u = pm.Flat("u", shape=len(form.start))
        pm.Potential("p", -pytensor.graph_replace(energy, {x: u}))
    return model


def seconds(name: str, tolerance: float, non_centred: bool) -> dict[str, Any]:
    """Until 1.96 standard errors are the tolerance, and until there are 1,000 effective draws.

    Tuning is counted. A setting whose draws are biased does not count.
    """
    form, (draws, settings), rows = Form(name, non_centred), CANDIDATES[name], []
    ready = compiled(_model(form), form.start + 0.01)  # It refuses a gradient that has a 0.
    for setting in (_USUAL, *settings):
        tuning = min(sample(ready, setting, 1)[1] for _ in range(2))
        trace, taken = sample(ready, setting, draws)
        u = points_in(trace, ["u"], draws)
        found, each = worst(form, u[None]), (taken - tuning) / draws
        penalty = np.inf if found["bias"] else 0.0
        rows.append((
            tuning + each * found["variance"] * (1.96 / tolerance) ** 2 + penalty,
            tuning + each * ESS / found["ess"] + penalty, str(setting),
        ))  # fmt: skip
    soonest, quickest = (min(rows, key=lambda row: row[k]) for k in range(2))
    return {"seconds": soonest[0], "setting": soonest[2], "draws": quickest[1], "all": rows}


if __name__ == "__main__":
    print(json.dumps(seconds(sys.argv[1], float(sys.argv[2]), sys.argv[3] == "non-centred")))
