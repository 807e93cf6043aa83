"""Scripts that tune and then run with a checkpoint, and the files that release 0.2.0 left of them.

A later tuner makes other choices from the same seed, and the scripts must resume all the same.
With 0.2.0 installed, `python -m tests.released.tuned` wrote the files. Never write them again.
"""

import json
import warnings
from pathlib import Path

import numpy as np

import fastpost as fp
from fastpost import potentials

FOLDER = Path(__file__).parent / "0.2.0" / "tuned"
STORED, WHOLE = 1024, 2048  # Steps: in each file, and in the run that resumes from it.

PLANE = fp.Potential.from_energy("k*x^2/2 + y^2 + sin(x*y)/4", params={"k": 2})
WELLS = fp.Potential.from_energy("6*(x^2 - 1)^2 + (y - x)^2")
# Its mobility has nine entries, and 0.2.0 stored only a digest of more than eight.
SPACE = fp.Potential.from_energy("x^2/2 + (y - x)^2/2 + (z/3 - y)^2/2")


def average(V, **run):
    return fp.time_average(V, "x^2", every=16, **run)


def ensemble(V, **run):
    return fp.ensemble_average(V, "x^2", **run)


def sample(V, **run):
    return fp.sample(V, every=32, **run)


def histogram(V, **run):
    return fp.histogram(V, bins=6, range=(-2, 2), **run)


def sweep(V, **run):
    return fp.sweep(V, "x^2", {"k": [2, 3]}, every=16, **run)


# The potential, what else `tune` is given, and the kind of run.
SCRIPTS = {
    "average": (PLANE, {}, average),
    "ensemble": (PLANE, {}, ensemble),
    "sample": (PLANE, {}, sample),
    "sweep": (PLANE, {}, sweep),
    "inertia": (SPACE, {"mobility": 1}, histogram),
    "implicit": (potentials.stiff_valley(), {}, average),
    "digest-average": (SPACE, {}, average),
    "digest-sample": (SPACE, {}, sample),
    "digest-histogram": (SPACE, {}, histogram),
    "tempering-average": (WELLS, {"umbrella": "V"}, average),
    "umbrella-average": (WELLS, {"umbrella": "x"}, average),
    "umbrella-sample": (WELLS, {"umbrella": "x"}, sample),
    "umbrella-histogram": (WELLS, {"umbrella": "x"}, histogram),
}


def tuning_of(name):
    V, given, _ = SCRIPTS[name]
    return fp.tune(V, "x^2", x0=np.ones(V.dim), trajectories=4, seed=0, **given)


def run_of(name, tuning, **run):
    V, _, kind = SCRIPTS[name]
    return kind(V, seed=3, **run, **tuning)


def tempered_sweep(**run):
    over = {"kT": [1, 2]}
    return fp.sweep(WELLS, "x^2", over, umbrella="V", x0=[1, 1], trajectories=4, every=16, **run)


def numbers(result):
    name = next(name for name in ("mean", "density", "x") if hasattr(result, name))
    return np.asarray(getattr(result, name)).tolist()


if __name__ == "__main__":
    warnings.simplefilter("ignore", fp.AccuracyWarning)
    FOLDER.mkdir()
    expected = {}
    for name in SCRIPTS:
        tuning = tuning_of(name)
        run_of(name, tuning, steps=STORED, checkpoint=FOLDER / f"{name}.npz")
        plain = {**tuning, "control": None}
        expected[name] = {
            "method": str(tuning["method"]),
            "h": tuning["h"],
            "stored": numbers(run_of(name, plain, steps=STORED)),
            "whole": numbers(run_of(name, plain, steps=WHOLE)),
        }
    table = tempered_sweep(steps=STORED, seed=3, checkpoint=FOLDER / "tempered-sweep.npz")
    expected["tempered-sweep"] = {"stored": numbers(table)}
    for lock in FOLDER.glob("*.lock"):
        lock.unlink()
    (FOLDER / "expected.json").write_text(json.dumps(expected) + "\n", encoding="utf-8")
