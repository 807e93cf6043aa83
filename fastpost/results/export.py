"""Results as xarray and ArviZ objects, with a record of the run."""

import importlib.metadata
from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import checks
from .._version import __version__
from ..seeds import stored_seed


def metadata(result: Any) -> dict[str, Any]:
    return {
        "method": str(result.method),
        **{name: getattr(result, name) for name in ("h", "kT", "steps", "burn_in", "rejected")},
        "seed": stored_seed(result.seed),
        "version": __version__,
    }


def value_axes(ndim: int) -> tuple[str, ...]:
    return ("observable",) if ndim == 1 else tuple(f"observable_{i}" for i in range(ndim))


def dataset(variables: Mapping[str, Any], attributes: Mapping[str, Any]) -> Any:
    return checks.optional("xarray", "xarray").Dataset(variables, attrs=dict(attributes))


def posterior(x: np.ndarray, attributes: Mapping[str, Any]) -> Any:
    """A `DataTree`, or `InferenceData` with ArviZ before 1.0, as on Python 3.11."""
    try:
        legacy = importlib.metadata.version("arviz").startswith("0.")
    except importlib.metadata.PackageNotFoundError:
        legacy = False
    dims = {"x": ["coordinate"]}
    if legacy:
        data = checks.optional("arviz", "arviz").from_dict(posterior={"x": x}, dims=dims)
    else:
        from_dict = checks.optional("arviz_base", "arviz").from_dict
        data = from_dict({"posterior": {"x": x}}, sample_dims=["chain", "draw"], dims=dims)
    data.posterior.attrs.update(attributes)
    return data
