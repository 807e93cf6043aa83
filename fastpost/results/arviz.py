"""Draws as ArviZ's groups: a `DataTree`, or `InferenceData` with ArviZ before 1.0."""

import importlib.metadata
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..support import checks
from .model import Model

Groups = dict[str, Mapping[str, Any]]
_DATA = "observed_data", "constant_data"


def _of_function(model: Model, label: str, f: Any, x: np.ndarray, rng: Any) -> Mapping[str, Any]:
    if f is not True:
        values = model.evaluate(label, f, x, rng)
        return values if isinstance(values, Mapping) else {"y": values}
    if label == "log_likelihood" and model.reports:
        return model.reports.log_likelihood.at(x)
    remedy = "give a function of the variables that returns a dict, such as {'y': ...}"
    if model.reports:
        remedy += ", or pass the result to pymc.sample_posterior_predictive"
    elif label == "log_likelihood":
        remedy += ". True needs samples of a model from PyMC that have not been through a file"
    raise checks.refusal(label, f, remedy)


def groups_of(
    model: Model, x: np.ndarray, log_likelihood: Any, predictive: Any, rng: Any
) -> Groups:
    """Those that follow from the draws x [chain, draw, i]."""
    own = model.variables.split(x) if model.variables else {"x": x}
    groups: Groups = {"posterior": {**own, **model.deterministics(x)}}
    for group, label, f in (
        ("log_likelihood", "log_likelihood", log_likelihood),
        ("posterior_predictive", "predictive", predictive),
    ):
        if f is not None and f is not False:
            groups[group] = _of_function(model, label, f, x, rng)
    data, predicted = model.data(), groups.get("posterior_predictive", {})
    wanted = [*groups.get("log_likelihood", ()), *predicted]
    observed = {name: np.asarray(data[name]) for name in wanted if name in data}
    if reports := model.reports:
        observed, groups["constant_data"] = {**reports.observed, **observed}, reports.constants
    if predicted and not observed:
        warnings.warn(
            f"there are no observed data for ArviZ's plot_ppc, since no parameter or column is "
            f"named {' or '.join(map(repr, predicted))}. {checks.nearest('', data)}",
            stacklevel=3,
        )
    return {name: group for name, group in {**groups, "observed_data": observed}.items() if group}


def _dataset(model: Model, name: str, group: Mapping[str, Any]) -> Any:
    """Each axis has coordinates, as in the datasets that ArviZ makes itself."""
    names, lead = model.variables, [] if name in _DATA else ["chain", "draw"]
    dims = names.dims if names else {"x": ["coordinate"]}
    variables = {}
    for key, values in group.items():
        values = np.atleast_1d(values)
        count = values.ndim - len(lead)
        axes = [*dims.get(key, ())]
        if name == "log_likelihood":  # A vector's density has no axis for its entries.
            axes = axes[:count]
        axes = axes if len(axes) == count else [f"{key}_dim_{k}" for k in range(count)]
        variables[key] = ([*lead, *axes][: values.ndim], values)
    found = checks.optional("xarray", "arviz").Dataset(variables)
    labels = names.coords if names else {}
    return found.assign_coords(
        {
            a: list(labels[a] if len(labels.get(a, ())) == n else range(n))
            for a, n in found.sizes.items()
        }
    )


def inference_data(model: Model, groups: Groups, attributes: Mapping[str, Any]) -> Any:
    try:
        legacy = importlib.metadata.version("arviz").startswith("0.")
    except importlib.metadata.PackageNotFoundError:
        legacy = False
    arviz = checks.optional("arviz" if legacy else "arviz_base", "arviz")
    for name in {"chain", "draw"}.intersection(key for group in groups.values() for key in group):
        raise ValueError(f"ArviZ keeps the name {name!r} for an axis; give the variable another")
    datasets = {name: _dataset(model, name, group) for name, group in groups.items()}
    datasets["posterior"].attrs.update(attributes)
    if legacy:
        return arviz.InferenceData(**datasets)
    return checks.optional("xarray", "arviz").DataTree.from_dict(datasets)
