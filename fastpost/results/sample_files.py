"""Saved samples. docs/files.md describes the formats, which share one version number."""

import io
import os
from pathlib import Path
from typing import Any

import numpy as np

from ..methods.names import name_or_method
from ..methods.parse import parse
from ..support import checks
from ..support.errors import quietly
from ..support.files import DAMAGE, open_archive, replacing
from ..support.names import Names
from ..support.seeds import seed_from
from . import export, sample_csv

FORMAT, VERSION = "fastpost samples", 5
# The arrays that each version must have. Samples are saved in the first version that holds them,
# so that older releases read them too. From version 3 on, the record says if there are weights.
_PLAIN = "x", "t", "final"
_ARRAYS = {1: _PLAIN, 2: (*_PLAIN, "weights"), 3: (*_PLAIN, "box"), 4: _PLAIN, 5: _PLAIN}
_ALL = (*_PLAIN, "weights", "box")
# These have a number for each trajectory, and the record holds them as text. Version 4 is that of
# an exact method, which has both. Older versions may have divergences, which older releases ignore.
# Version 5 has the names of variables, and says whether its method is exact.
_LISTED = {"acceptance": float, "divergences": np.int64}
_ROUNDED = 1e-3  # A spreadsheet may round small weights to 0, and their sum then falls short.


def _save_npz(samples: Any, record: dict[str, Any], path: Path) -> None:
    with path.open("wb") as file:
        names = (name for name in _ALL if getattr(samples, name) is not None)
        np.savez(file, **record, **{name: getattr(samples, name) for name in names})


def _load_npz(path: Path) -> dict[str, Any]:
    with open_archive(path) as archive:
        return {name: value if value.ndim else value.item() for name, value in archive.items()}


def _save_netcdf(samples: Any, record: dict[str, Any], path: Path) -> None:
    """It is made in memory, since HDF5 crashes the process after a write that fails."""
    image = io.BytesIO()
    data = samples.to_xarray()
    flat = data[
        [name for name in _ALL if name in data.data_vars and getattr(samples, name) is not None]
    ]
    flat.assign_attrs(record).to_netcdf(image, engine="h5netcdf")
    path.write_bytes(image.getbuffer())


def _load_netcdf(path: Path) -> dict[str, Any]:
    data = checks.optional("xarray", "netcdf").load_dataset(path, engine="h5netcdf")
    data = data.transpose("trajectory", "draw", "coordinate", ...)  # It may have been rearranged.
    return {**data.attrs, **{name: data[name].values for name in _ALL if name in data}}


def _load_csv(path: Path) -> dict[str, Any]:
    notes = sample_csv.notes_of(path)
    return sample_csv.load(path) if notes.get("format_version") in tuple(_ARRAYS) else notes


_FORMATS = {
    ".npz": (_save_npz, _load_npz),
    ".csv": (sample_csv.save, _load_csv),
    ".nc": (_save_netcdf, _load_netcdf),
}


def check_format(name: str, path: str | os.PathLike[str]) -> str:
    """The suffix of a path, once it is known that this format can be used."""
    suffix = Path(path).suffix.lower()
    if suffix not in _FORMATS:
        raise ValueError(f"{name}={str(path)!r} will not do; end it in {', '.join(_FORMATS)}")
    for module in ("xarray", "h5netcdf", "h5py") if suffix == ".nc" else ():
        checks.optional(module, "netcdf")
    return suffix


def save(samples: Any, names: Names | None, path: str | os.PathLike[str]) -> None:
    suffix = check_format("path", path)
    version = 3 if samples.box is not None else 1 if samples.weights is None else 2
    version = 5 if names else version if samples.acceptance is None else 4
    record = {"format": FORMAT, "format_version": version, **export.metadata(samples)}
    record |= {"weighted": int(samples.weights is not None)} if version >= 3 else {}
    record |= {"boxed": int(samples.box is not None)} if version >= 4 else {}
    if names:
        record |= {"exact": int(samples.acceptance is not None), "variables": names.as_text()}
    for name in (name for name in _LISTED if getattr(samples, name) is not None):
        record[name] = " ".join(map(repr, getattr(samples, name).tolist()))
    with replacing(path) as temporary:
        _FORMATS[suffix][0](samples, record, temporary)


def _check_arrays(
    x: np.ndarray, t: np.ndarray, final: np.ndarray, weights: np.ndarray | None = None,
    box: np.ndarray | None = None,
) -> None:  # fmt: skip
    count, draws, dim = x.shape
    numbers = all(array.dtype.kind == "f" for array in (x, t, final))
    if not (numbers and x.size and t.shape == (draws,) and final.shape == (count, dim)):
        raise ValueError("its arrays do not fit each other")
    if box is not None and not (box.shape == (3,) and ((box > 0) & (box < np.inf)).all()):
        raise ValueError("its box is not three lengths")
    if weights is not None:
        kept = weights[~np.isnan(final[:, 0])] if weights.shape == (count, draws) else np.zeros(0)
        if not (weights.dtype.kind == "f" and (kept >= 0).all() and abs(kept.sum() - 1) < _ROUNDED):
            raise ValueError("its weights do not fit its draws, or have been rounded or changed")


def _listed(stored: dict[str, Any], count: int) -> dict[str, np.ndarray]:
    exact = stored["exact"] if stored["format_version"] > 4 else stored["format_version"] == 4
    names = (name for name in _LISTED if name in stored or exact)
    found = {name: np.array(str(stored[name]).split(), dtype=_LISTED[name]) for name in names}
    if any(values.shape != (count,) or (values < 0).any() for values in found.values()):
        raise ValueError("its acceptance or its divergences do not fit its trajectories")
    return found


def _method_in(text: str) -> Any:
    """A file holds no code, so a user's own method is known only by its name."""
    return text if text.startswith("Scheme(") else name_or_method(parse(text))


def load(path: str | os.PathLike[str]) -> tuple[dict[str, Any], Names | None]:
    """The members of `Samples`, and the names of any variables."""
    suffix, file = check_format("path", path), Path(path).expanduser()
    file.open("rb").close()  # A missing file gets the usual error.
    try:
        with quietly():
            stored = _FORMATS[suffix][1](file)
        if stored["format"].lower() != FORMAT:
            raise KeyError("format")
        if stored["format_version"] <= VERSION:
            names = _ARRAYS[version := stored["format_version"]]
            names += ("weights",) * bool(version >= 3 and stored["weighted"])
            names += ("box",) * bool(version >= 4 and stored["boxed"])
            arrays = {name: stored[name] for name in names}
            _check_arrays(**arrays)
            variables = Names.from_text(stored["variables"]) if version >= 5 else None
            if variables and variables.size != arrays["x"].shape[2]:
                raise ValueError("its variables do not fit its draws")
            return {
                **arrays,
                **_listed(stored, len(arrays["x"])),
                **{name: float(stored[name]) for name in ("h", "kT", "burn_in")},
                **{name: int(stored[name]) for name in ("steps", "rejected")},
                "method": _method_in(str(stored["method"])),
                "seed": seed_from(str(stored["seed"])),
            }, variables
    except (*DAMAGE, OSError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:100]
        raise ValueError(
            f"{str(path)!r} is damaged, or Samples.save did not write it ({cause}); "
            "use another copy"
        ) from error
    raise ValueError(
        f"{str(path)!r} is from fastpost {stored.get('version')}, in format version "
        f"{stored['format_version']}; upgrade fastpost to read it"
    )
