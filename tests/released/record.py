"""Records what a release offers and stores, through its public interface alone.

With that release installed, `python -m tests.released.record` writes tests/released/<version>/.
Those files are never made again: test_released.py holds every later release to them.
"""

import contextlib
import dataclasses
import functools
import inspect
import io
import json
import pickle
import re
import sys
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np

import fastpost as fp
from fastpost import potentials
from fastpost.frontends.cli import main

RUN = {"x0": [1, 0], "h": 0.05, "seed": 3, "trajectories": 3, "burn_in": 0.5}
COMMANDS = (
    "estimate", "free-energy", "tune", "average", "sample", "histogram", "sweep", "paper", "list",
    "quantiles", "response", "log-partition", "draw", "correlation", "first-passage",
)  # fmt: skip
# Functions are pickled as bytecode, which only the same Python can run.
WITH_BYTECODE = "functions-python{}.{}".format(*sys.version_info)


def energy(x, A):
    return x @ A @ x / 2 + fp.where(x[0] > 0, x[0] ** 4, 0)


def gradient(x, k, out):
    for i in range(len(x)):
        out[i] = k * x[i] + x[i] ** 3


def from_formula():
    return fp.Potential.from_energy("k*x^2/2 + y^2 + sin(x*y)/4", params={"k": 2})


def from_function():
    return fp.Potential.from_energy(energy, dim=2, params={"A": [[2, 0.5], [0.5, 1]]})


def with_bounds():
    return fp.Potential.from_energy(
        "x^2 + x*cos(y)", bounds={0: (0, None)}, periodic={1: (-np.pi, np.pi)}
    )


def equation():
    diffusion = [["sqrt(x)", "0"], ["y/4", "1"]]
    return fp.SDE(["1 - k*x", "x - y"], diffusion, params={"k": 2}, bounds={0: (0, None)})


def with_wells():
    return fp.Potential.from_energy("6*(x^2 - 1)^2 + (y - x)^2")


CHECKPOINTS = {
    "formula": lambda **run: fp.time_average(from_formula(), ["x^2", "y"], **run),
    "function": lambda **run: fp.sample(from_function(), method="post-thermal", **run),
    "catalogue": lambda **run: fp.time_average(
        potentials.curved_well(), lambda x: x[0], method="psk-rock", **run
    ),
    "single": lambda **run: fp.time_average(
        with_bounds(), "x", method=fp.BAOAB(0.8), noise="single", mobility=[[1, 0.5], [0.5, 2]],
        every=2, **run,
    ),
    "molecule": lambda **run: fp.sample(
        molecule(), **run | {"x0": atoms(66), "h": 1e-9, "kT": 2.5, "burn_in": 0}, every=10
    ),
    "sde": lambda **run: fp.time_average(equation(), "x", **run),
    "varying": lambda **run: fp.sample(from_formula(), mobility="2 + sin(x)", **run),
}  # fmt: skip
# What `tune` is given. A stored tuning must go on with the run that it began.
TUNED = {
    "control": (from_formula, {}),
    "tempering": (with_wells, {"umbrella": "V"}),
    "umbrella": (with_wells, {"umbrella": "x"}),
}


def molecule():
    from tests.molecules import alanine

    return alanine()


def atoms(dim):
    """A zigzag on which no two are near."""
    k = np.arange(dim // 3)
    return 0.2 * np.stack([k, np.sin(2 * k), np.cos(3 * k)], axis=1).ravel()


@functools.cache
def tunings():
    return {name: fp.tune(V(), "x^2", x0=[1, 0], seed=0, **how) for name, (V, how) in TUNED.items()}


def tuned_run(name, tuning, **run):
    return fp.time_average(TUNED[name][0](), "x^2", burn_in=0, **run, **tuning)


def results():
    V, run = from_formula(), {**RUN, "steps": 40}
    over = {"method": ["euler", fp.Theta(0, 0.1)], "h": [0.4, 0.2], "k": [1, 2]}
    average = fp.time_average(V, "x^2", **run)
    return {
        "average": average,
        "averages": fp.time_average(V, ["x^2", "y"], method="psk-rock", **run),
        "ensemble": fp.ensemble_average(V, "x^2", **run | {"seed": np.random.SeedSequence(5)}),
        "samples": fp.sample(V, every=10, method=fp.Theta(0, 0.1, c=0.3), **run),
        "histogram": fp.histogram(V, bins=5, **run),
        "histogram of two": fp.histogram(V, coordinates=(1, 0), bins=3, **run),
        "estimate": fp.estimate(V, "x^2", x0=[1, 0], tol=0.05, seed=0),
        "sweep": fp.sweep(V, ["x^2", "y^2"], over, x0=[1, 0], steps=2000, exact=0.4, seed=1),
        "error": fp.TrajectoryError("it diverged", 2, 7, np.array([1.0, 2.0]), "diverged"),
        "interrupted": fp.Interrupted("interrupted", average),
        "warning": fp.AccuracyWarning("too short"),
        **fp.METHODS,
        "theta": fp.Theta(0.75, 0.1, 0.2, 0.3, jacobian=True, fresh_noise=True),
        "rock": fp.PSKRock(7, 0.1),
        "corrected": fp.LinearCorrected("euler", 3),
        "analysis": fp.theory.linear("post-implicit"),
        "potential": V,
        "bounded": with_bounds(),
        "molecule": molecule(),
        "free energy": fp.free_energy(with_wells(), "x", x0=[1, 0], bins=8, tol=0.2, seed=0),
        "weighted": fp.sample(with_wells(), steps=2, seed=0, **tunings()["umbrella"]),
        "sde": equation(),
        "correlation": fp.correlation(equation(), "y", max_lag=1, **run),
        "passage": fp.first_passage(V, "x - 1.5", x0=[1, 0], h=0.01, trajectories=4, seed=0),
        "histogram along": fp.histogram(V, along="x*y", bins=5, **run),
    }


def functions():
    return {
        "traced": from_function(),
        "by hand": fp.Potential(gradient, dim=2, params={"k": 1}, bandwidth=0),
        "catalogue": potentials.curved_well(),
        "problem": potentials.Problem(from_function(), "x^2", [1, 0], "mine", fp.quadrature),
    }


def described(value):
    """All that a user can read from a value, as JSON."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, fp.Tuning):  # What it has learned shows only in its text, and in runs.
        plain = {key: item for key, item in value.items() if key not in ("control", "umbrella")}
        return described({"str": str(value), **plain})
    if isinstance(value, Mapping):
        return {str(key): described(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [described(item) for item in value]
    if isinstance(value, int | float | str | None):
        return value
    if isinstance(value, fp.Potential) and value.dim > 2:
        return described([value.energy(atoms(value.dim)), value.gradient(atoms(value.dim))])
    if isinstance(value, fp.Potential):
        x = [0.3, -0.7]
        path = fp.sample(value, **RUN, steps=3, method="post-implicit").x
        return described([value.params, value.gradient(x), value.hessian(x), path])
    if isinstance(value, fp.SDE):
        return described([str(value), fp.sample(value, **RUN, steps=3).x])
    if isinstance(value, potentials.Problem):
        return described([value.potential, value.observable, value.x0, value.exact(kT=2)])
    if isinstance(value, np.random.SeedSequence):
        return described(value.state)
    names = [f.name for f in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
    members = {n: getattr(value, n) for n in names or vars(value) if not n.startswith("_")}
    for name in ("interval", "free_energy", "order"):
        if callable(getattr(value, name, None)):
            members[name] = getattr(value, name)()
    return described({"class": type(value).__name__, "str": str(value), **members})


def public():
    """Every public object, by the name that a user writes."""
    found = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in (fp, fp.theory, fp.plots, fp.particles, potentials)
        for name in module.__all__
    }
    kinds = {name: value for name, value in found.items() if inspect.isclass(value)}
    kinds["fastpost.theory.linear()"] = type(fp.theory.linear("euler"))
    for name, kind in kinds.items():
        own = set(dir(kind)) - set(dir(BaseException))
        own -= set(dir(Mapping)) if issubclass(kind, Mapping) else set()
        found |= {f"{name}.{n}": getattr(kind, n) for n in sorted(own) if not n.startswith("_")}
    return found


def arguments(value):
    """Each argument's name, kind and default."""
    with contextlib.suppress(TypeError, ValueError):
        listed = inspect.signature(value).parameters.values()
        return [[p.name, p.kind.name, repr(p.default)] for p in listed if p.name[0] != "_"]
    return []


def flags(command):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.suppress(SystemExit):
        main([command, "--help"])
    return sorted(set(re.findall(r"--\w[\w-]*", out.getvalue().partition("\n\n")[0])))


def record(folder):
    folder.mkdir()
    expected = {
        "names": {name: arguments(value) for name, value in public().items()},
        "flags": {command: flags(command) for command in COMMANDS},
    }
    for name, objects in (("results", results()), (WITH_BYTECODE, functions())):
        expected[name] = described(objects)
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(objects))
    names = {name: v for name, v in public().items() if inspect.isclass(v) or inspect.isfunction(v)}
    (folder / "names.pickle").write_bytes(pickle.dumps(names))
    for name, run in CHECKPOINTS.items():
        run(**RUN, steps=20, checkpoint=folder / f"checkpoint-{name}.npz")
        expected[f"checkpoint-{name}"] = described(run(**RUN, steps=30).final)
    (folder / "tunings.pickle").write_bytes(pickle.dumps(learned := tunings()))
    for name, tuning in learned.items():
        tuned_run(name, tuning, steps=20, seed=3, checkpoint=folder / f"checkpoint-{name}.npz")
        expected[f"checkpoint-{name}"] = tuned_run(name, tuning, steps=30, seed=3).mean
    for lock in folder.glob("*.lock"):
        lock.unlink()
    lines = [
        f"{json.dumps(name)}: {json.dumps(value, ensure_ascii=False)}"
        for name, value in expected.items()
    ]
    (folder / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    warnings.simplefilter("ignore", fp.AccuracyWarning)
    record(Path(__file__).parent / fp.__version__)
