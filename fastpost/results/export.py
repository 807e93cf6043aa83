"""Results as xarray and MDTraj objects."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._version import __version__
from ..support import checks
from ..support.seeds import stored_seed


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


def frames(x: np.ndarray, t: np.ndarray, topology: Any, box: np.ndarray | None) -> Any:
    """An MDTraj trajectory of the points x [draw, coordinate]."""
    mdtraj = checks.optional("mdtraj", "mdtraj")
    if hasattr(topology, "getNumAtoms"):
        topology = mdtraj.Topology.from_openmm(topology)
    if not isinstance(topology, mdtraj.Topology):
        remedy = "give OpenMM's or MDTraj's, such as pdb.topology"
        raise checks.refusal("topology", topology, remedy, TypeError)
    if 3 * topology.n_atoms != x.shape[1]:
        raise ValueError(
            f"the topology has {topology.n_atoms} atoms, and the samples have {x.shape[1]} "
            "coordinates, not 3 for each; give the topology that the system was made from"
        )
    cell = () if box is None else (np.tile(box, (len(x), 1)), np.full((len(x), 3), 90.0))
    return mdtraj.Trajectory(x.reshape(len(x), -1, 3).astype(np.float32), topology, t.copy(), *cell)
