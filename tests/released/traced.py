"""Runs of traced energies, whose checkpoints release 0.1.0 wrote with a tracer of its own.

With that release installed, `python -m tests.released.traced` writes them, and where each run
then ends.
"""

import json
import warnings
from pathlib import Path

import numpy as np
from fastpost.potentials import PROBLEMS

import fastpost as fp

FOLDER = Path(__file__).parent / "0.1.0" / "traced"
t = np.arange(300.0)
X = np.stack([np.ones(300), np.sin(t), 50 + 10 * np.cos(3 * t)], axis=1)
STENCIL = 3 * np.eye(40) - np.eye(40, k=1) - np.eye(40, k=-1)


def regression(x, X, y):
    return np.sum((y - X @ x[:3]) ** 2) * np.exp(-2 * x[3]) / 2 + len(y) * x[3]


def logistic(x, X, y):
    """Far out, its gradient used to cancel and then to overflow."""
    p = 1 / (1 + np.exp(-(X @ x)))
    return -np.sum(y * np.log(p) + (1 - y) * np.log(1 - p))


def field(x, k):
    return k * x @ STENCIL @ x / 2 + np.sum(np.diff(x) ** 4)


def masked(x):
    """Its Hessian has a narrower band than its loops show."""
    near = abs(np.arange(40)[:, None] - np.arange(40)) == 1
    return np.sum(np.where(near, (x[:, None] - x) ** 2, 0)) + x @ x


def average(energy, dim, params, x0, h, method, **run):
    V = fp.Potential.from_energy(energy, dim=dim, params=params)
    return fp.time_average(V, "x1", x0=x0, h=h, method=method, seed=0, **run).mean


def swept(**run):
    V = fp.Potential.from_energy(field, dim=40, params={"k": 1.0})
    return fp.sweep(V, "x1^2", {"k": [1, 2]}, x0=np.zeros(40), h=0.01, seed=0, **run).mean.sum()


def catalogue(name, **run):
    """Release 0.1.0 had their derivatives written by hand."""
    problem = PROBLEMS[name]
    run |= {"x0": problem.x0, "h": 1e-4, "method": "post-implicit", "seed": 0}
    return fp.time_average(problem.potential, problem.observable, **run).mean


RUNS = {
    "regression": lambda **run: average(
        regression, 4, {"X": X, "y": 9 * X.sum(1) + np.cos(7 * t)}, [9, 9, 9, 0], 1e-4,
        "post-implicit", **run,
    ),
    "logistic": lambda **run: average(
        logistic, 3, {"X": X / 10, "y": np.sin(5 * t) > 0}, [0, 0, 0], 5e-4, "euler", **run
    ),
    "field": lambda **run: average(field, 40, {"k": 1}, np.zeros(40), 0.1, "trapezoid", **run),
    "masked": lambda **run: average(masked, 40, {}, np.zeros(40), 0.1, "post-jacobian", **run),
    "sweep": swept,
    "cluster": lambda **run: catalogue("lennard-jones", **run),
    "chain": lambda **run: catalogue("bead-chain", **run),
}  # fmt: skip

if __name__ == "__main__":
    warnings.simplefilter("ignore", fp.AccuracyWarning)
    assert fp.__version__ == "0.1.0"
    FOLDER.mkdir()
    for name, run in RUNS.items():
        run(steps=20, checkpoint=FOLDER / f"{name}.npz")
        (FOLDER / f"{name}.npz.lock").unlink(missing_ok=True)
    means = {name: float(run(steps=30)) for name, run in RUNS.items()}
    (FOLDER / "means.json").write_text(json.dumps(means, indent=1) + "\n")
