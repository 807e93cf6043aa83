"""A run's start, mobility, rescaling, control variates and umbrella, as a checkpoint has them.

A *record* is JSON, in which each array is replaced by its name in the file. An array is named by
its digest, so the runs of a sweep store it once.
"""

from collections.abc import Mapping
from dataclasses import astuple
from typing import Any

import numpy as np

from ...model.potential import Potential
from ...model.transforms.control import Control, Variates
from ...model.transforms.digest import digest_of
from ...model.transforms.mobilities import stored_mobility
from ...model.transforms.mobility import Mobility
from ...model.transforms.polynomials import Axes
from ...model.transforms.rescaling import Rescaling
from ...model.transforms.sparse_control import SparseControl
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


def _control_record(control: Variates, arrays: Arrays) -> dict[str, Any]:
    members = {name: value for name, value in vars(control).items() if name != "periodic"}
    members |= vars(members.pop("axes")) if isinstance(control, Control) else {}
    stored = {name: value for name, value in members.items() if isinstance(value, np.ndarray)}
    return members | store(arrays, **stored)


def record_of(point: Settings, arrays: Arrays) -> dict[str, Any]:
    mobility, control, umbrella = point.problem.mobility, point.control, point.problem.umbrella
    record: dict[str, Any] = {**store(arrays, x0=point.given_x0)}
    record["mobility"] = mobility and store(arrays, **mobility.arrays)
    rescaling = point.problem.rescaling
    record["rescaling"] = rescaling and store(arrays, **rescaling.arrays)
    record["control"] = control and _control_record(control, arrays)
    record["umbrella"] = umbrella and {
        "hottest": umbrella.hottest,
        "axes": [astuple(axis) for axis in umbrella.spline.axes],
        **store(arrays, coefficients=umbrella.spline.coefficients),
    }
    return record


def mobility_in(record: Mapping[str, Any], arrays: Arrays) -> Mobility | None:
    part = record["mobility"]
    return stored_mobility({key: arrays[name] for key, name in part.items()}) if part else None


def rescaling_in(record: Mapping[str, Any], arrays: Arrays) -> Rescaling | None:
    members: Any = {key: arrays[name] for key, name in (record.get("rescaling") or {}).items()}
    return Rescaling(**members) if members else None


def control_in(record: Mapping[str, Any], arrays: Arrays, V: Potential) -> Variates | None:
    if not (part := record["control"]):
        return None
    members: Any = {name: arrays[v] if isinstance(v, str) else v for name, v in part.items()}
    if "columns" in members:
        return SparseControl(**members, periodic=V.periodic).checked()
    forward, backward, centre = (members.pop(name) for name in ("forward", "backward", "centre"))
    axes = Axes(forward, backward, centre, tuple(members.pop("scales")))
    return Control(**members, axes=axes, periodic=V.periodic)


def umbrella_in(record: Mapping[str, Any], arrays: Arrays, variable: Variable) -> Umbrella | None:
    """The variable is code, so the file knows it only by the gradients that it gives."""
    if not (part := record["umbrella"]):
        return None
    axes = tuple(Axis(*numbers) for numbers in part["axes"])
    return Umbrella(variable, Spline(axes, arrays[part["coefficients"]]), part["hottest"])
