"""Lets a script that tunes resume its checkpoint, although the tuner has now chosen otherwise.

That happens in another release, on another processor, or without a seed. The run then goes on with
the tuning in its file. Release 0.2.0 stored only digests of a large mobility, of control variates
and of an umbrella, so less can be kept of its runs.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...methods.parse import parse
from ...model.transforms.inverse import InverseMobility
from ...model.transforms.mobilities import check_mobility
from ...model.transforms.problem import Problem
from ...support.errors import warn
from ...support.integers import arange
from ..engine import identity, stored_tuning
from ..engine.checkpoint import Checkpoint
from ..engine.settings import Kept, Settings
from .keywords import steps_in
from .lost_mobility import recover_mobility

_NEWS = {
    Kept.ALL: "holds another tuning than this call's. The run goes on with that one: {run}",
    Kept.PATH: (
        "is from a run that release 0.2.0 tuned. It goes on with the stored method, h and mobility "
        "({run}), and from its plain sums, without control variates"
    ),
    Kept.SUMS: (
        "is from a run that release 0.2.0 tuned, and holds only a digest of its {lost}. Its sums "
        "are kept, and it goes on from a fresh equilibrium with the new tuning ({run}), without "
        "control variates. Python functions in V and the observable could not be checked against it"
    ),
}


def _with(point: Settings, stored: Mapping[str, Any], **found: Any) -> Settings:
    """With what was `found` in the file, except for whatever the user gave the tuner."""
    found |= {"trajectories": stored["trajectories"]}
    found = {
        name: value for name, value in found.items() if name not in (point.given_to_tuner or ())
    }
    rescaling = found.pop("rescaling", None)  # It goes with the mobility.
    rescaling = rescaling if "mobility" in found else point.problem.rescaling
    mobility = found.pop("mobility", point.problem.mobility)
    umbrella = found.pop("umbrella", point.problem.umbrella)
    problem = Problem.of(point.problem.given, point.kT, None, umbrella, rescaling).moving(mobility)
    x0, point = found.pop("x0", point.given_x0), replace(point, problem=problem, **found)
    x0 = x0[arange(point.trajectories) % len(x0)] if len(x0) > 1 else x0
    h = point.counting_h or point.h
    return replace(
        point, given_x0=x0, x0=problem.to_free(x0),
        burn_steps=steps_in("burn_in", point.burn_in, h),
        steps=point.steps if point.T is None else steps_in("T", point.T, h),
    )  # fmt: skip


def _whole(point: Settings, file: Checkpoint, i: int, stored: Mapping[str, Any]) -> Settings:
    record, arrays, umbrella = file.header["runs"][i]["tuning"], file.arrays, point.problem.umbrella
    if umbrella and record["umbrella"]:
        umbrella = stored_tuning.umbrella_in(record, arrays, umbrella.variable)
    return _with(
        point, stored, method=parse(stored["method"]), h=stored["h"], x0=arrays[record["x0"]],
        counting_h=record["counting_h"], mobility=stored_tuning.mobility_in(record, arrays),
        control=stored_tuning.control_in(record, arrays, point.problem.given), umbrella=umbrella,
        rescaling=stored_tuning.rescaling_in(record, arrays),
    )  # fmt: skip


def _from_digests(point: Settings, file: Checkpoint, i: int, stored: Mapping[str, Any]) -> Settings:
    M, mobility, umbrella = stored["mobility"], point.problem.mobility, point.problem.umbrella
    is_sample = stored["kind of run"] == "sample"
    if bool(umbrella) != bool(stored["umbrella"]):
        return point  # The checkpoint will refuse it.
    plain = functools.partial(_with, point, stored, counting_h=stored["h"], control=None)
    continued = functools.partial(
        plain, method=parse(stored["method"]), h=stored["h"], kept=Kept.PATH
    )
    if not umbrella or umbrella.digest == stored["umbrella"]:
        if not isinstance(M, str):
            return continued(mobility=check_mobility(M, point.V.dim))
        if mobility and identity.value_of(mobility.given) == M:
            return continued()
        trial = file.with_seed(continued())
        if is_sample and (found := recover_mobility(trial, point.h, stored, file.arrays, i)):
            return continued(mobility=found)
    return replace(point, kept=Kept.NOTHING) if is_sample else plain(kept=Kept.SUMS)


def _in_stored_order(point: Settings, file: Checkpoint, i: int) -> Settings:
    """The path under an `Inverse` depends on the order of its factor, which SciPy chooses."""
    record, own = file.header["runs"][i].get("tuning"), point.problem.mobility
    if not (record and isinstance(own, InverseMobility)):
        return point
    stored = stored_tuning.mobility_in(record, file.arrays)
    if stored is None or own.given != stored.given or own.digest == stored.digest:
        return point
    problem = point.problem.moving(stored)
    return replace(point, problem=problem, x0=problem.to_free(point.given_x0))


def _resumed(point: Settings, file: Checkpoint, i: int, stored: Mapping[str, Any]) -> Settings:
    point = _in_stored_order(point, file, i)
    if point.given_to_tuner is None:
        return point
    stored = {"noise": "double", **stored}  # Release 0.1.0 had no other.
    now, record = identity.problem_of(point), file.header["runs"][i].get("tuning")
    file.compare_settings({name: stored.get(name) for name in now}, now)
    same = stored["x0"] == identity.value_of(point.given_x0)
    if record and record["tuned"] and (record["counting_h"] or not same):
        return _whole(point, file, i, stored)
    if file.header["version"] == "0.2.0" and not same:
        return _from_digests(point, file, i, stored)
    return point


def with_stored_tuning(points: Sequence[Settings], numbers: Sequence[int] = (0,)) -> list[Settings]:
    """The settings of the points with these numbers, as their checkpoint has them tuned."""
    tuned = points[0].given_to_tuner is not None
    if not (tuned or isinstance(points[0].problem.mobility, InverseMobility)):
        return list(points)
    (file := Checkpoint(points[0].checkpoint)).read()
    if not file.header or file.header.get("search"):
        return list(points)
    with np.errstate(all="ignore"), file.trusting_nothing():
        stored = {
            number: (i, point)
            for i, run in enumerate(file.header["runs"])
            for number, point in zip(run["numbers"], run["points"], strict=True)
        }
        found = [
            _resumed(point, file, *stored[number]) if number in stored else point
            for point, number in zip(points, numbers, strict=True)
        ]
    if tuned and (first := found[0]) is not points[0] and first.kept in _NEWS:
        lost = "umbrella" if first.problem.umbrella else "mobility"
        warn(
            f"{file} " + _NEWS[first.kept].format(run=f"{first.method}, h={first.h:.3g}", lost=lost)
        )
    return found
