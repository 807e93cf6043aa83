"""A run's start, mobility, control variates and umbrella, as a checkpoint stores them.

A *record* is JSON, in which each array is replaced by its name in the file. An array is named by
its digest, so the runs of a sweep store it once.
"""

from collections.abc import Mapping
from dataclasses import astuple
from typing import Any

import numpy as np

from ...model.potential import Potential
from ...model.transforms.control import Control
from ...model.transforms.digest import digest_of
from ...model.transforms.mobilities import stored_mobility
from ...model.transforms.mobility import Mobility
from ...model.transforms.polynomials import Axes
from ...model.transforms.spline import Axis, Spline
from ...model.transforms.umbrella import Umbrella
from ...model.variable import Variable
from .settings import Settings

Arrays = dict[str, np.ndarray]


def store(arrays: Arrays, **values: np.ndarray) -> dict[str, str]:
    """Add these to the file's arrays, and give their names there."""
    names = {key: f"tuning/{digest_of(np.array(v.shape), v)}" for key, v in values.items()}
    arrays |= {names[key]: value for key, value in values.items()}
    return names


def record_of(point: Settings, arrays: Arrays) -> dict[str, Any]:
    mobility, control, umbrella = point.problem.mobility, point.control, point.problem.umbrella
    record: dict[str, Any] = {**store(arrays, x0=point.given_x0)}
    record["mobility"] = mobility and store(arrays, **mobility.arrays)
    record["control"] = control and {
        "degree": control.degree, "gain": control.gain, "scales": control.axes.scales,
        "code": control.code,
        **store(
            arrays, forward=control.axes.forward, backward=control.axes.backward,
            centre=control.axes.centre, weights=control.weights, unseen=control.unseen,
            points=control.points, values=control.values,
        ),
    }  # fmt: skip
    record["umbrella"] = umbrella and {
        "hottest": umbrella.hottest,
        "axes": [astuple(axis) for axis in umbrella.spline.axes],
        **store(arrays, coefficients=umbrella.spline.coefficients),
    }
    return record


def mobility_in(record: Mapping[str, Any], arrays: Arrays) -> Mobility | None:
    part = record["mobility"]
    return stored_mobility({key: arrays[name] for key, name in part.items()}) if part else None


def control_in(record: Mapping[str, Any], arrays: Arrays, V: Potential) -> Control | None:
    if not (part := record["control"]):
        return None
    forward, backward, centre = (arrays[part[name]] for name in ("forward", "backward", "centre"))
    return Control(
        Axes(forward, backward, centre, tuple(part["scales"])), part["degree"], gain=part["gain"],
        periodic=V.periodic, code=part["code"],
        **{name: arrays[part[name]] for name in ("weights", "unseen", "points", "values")},
    )  # fmt: skip


def umbrella_in(record: Mapping[str, Any], arrays: Arrays, variable: Variable) -> Umbrella | None:
    """The variable is code, so the file knows it only by the gradients that it gives."""
    if not (part := record["umbrella"]):
        return None
    axes = tuple(Axis(*numbers) for numbers in part["axes"])
    return Umbrella(variable, Spline(axes, arrays[part["coefficients"]]), part["hottest"])
