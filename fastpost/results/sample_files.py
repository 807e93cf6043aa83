"""Saved samples. docs/files.md describes the formats, which share one version number."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from .. import checks
from ..files import DAMAGE, replacing
from ..methods.names import name_or_method
from ..methods.parse import parse
from ..seeds import seed_from
from . import export

FORMAT, VERSION = "fastpost samples", 1
_ARRAYS = ("x", "t", "final")


def _save_npz(samples: Any, record: dict[str, Any], path: Path) -> None:
    with path.open("wb") as file:
        np.savez(file, **record, **{name: getattr(samples, name) for name in _ARRAYS})


def _load_npz(path: Path) -> dict[str, Any]:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        return {name: value if value.ndim else value.item() for name, value in archive.items()}


def _save_netcdf(samples: Any, record: dict[str, Any], path: Path) -> None:
    samples.to_xarray().assign_attrs(record).to_netcdf(path, engine="h5netcdf")


def _load_netcdf(path: Path) -> dict[str, Any]:
    data = checks.optional("xarray", "netcdf").load_dataset(path, engine="h5netcdf")
    return {**data.attrs, **{name: data[name].values for name in _ARRAYS if name in data}}


def _header(dim: int) -> str:
    return ",".join(["trajectory", "t", *(f"x{i + 1}" for i in range(dim))])


def _save_csv(samples: Any, record: dict[str, Any], path: Path) -> None:
    count, draws, dim = samples.x.shape
    # No comma, so that a spreadsheet keeps each of these lines in one cell.
    final = " ".join(map(repr, samples.final.ravel().tolist()))
    notes = {**record, "trajectories": count, "draws": draws, "final": final}
    with path.open("w", encoding="utf-8", newline="") as file:
        for name, value in notes.items():
            file.write(f"# {name}: " + json.dumps(value).replace(",", r"\u002c") + "\n")
        file.write(_header(dim) + "\n")
        for m, x in enumerate(samples.x):
            for start in range(0, draws, 2**14):
                rows = np.column_stack([v[start : start + 2**14] for v in (samples.t, x)]).tolist()
                file.writelines(f"{m},{','.join(map(repr, row))}\n" for row in rows)


def _load_csv(path: Path) -> dict[str, Any]:
    stored = {}
    with path.open(encoding="utf-8-sig") as file:
        while (line := file.readline()).startswith("#"):
            name, _, value = line[1:].partition(":")
            stored[name.strip()] = json.loads(value)
        if stored.get("format_version") != VERSION:
            return stored
        rows = np.loadtxt(file, delimiter=",", ndmin=2)
    with path.open("rb") as raw:
        raw.seek(-1, os.SEEK_END)
        if raw.read() not in b"\r\n":
            raise ValueError("its last line has no end")
    rows = rows.reshape(stored["trajectories"], stored["draws"], line.count(",") + 1)
    final = np.array(stored["final"].split(), dtype=float).reshape(len(rows), -1)
    if line.replace(" ", "").strip() != _header(final.shape[1]):
        raise ValueError("its columns have been changed")
    in_order = (rows[:, :, 0] == np.arange(len(rows))[:, None]) & (rows[:, :, 1] == rows[0, :, 1])
    if not (in_order.all() and (np.diff(rows[0, :, 1]) > 0).all()):
        raise ValueError("its rows have been changed or sorted")
    return {**stored, "x": rows[:, :, 2:].copy(), "t": rows[0, :, 1].copy(), "final": final}


_FORMATS = {
    ".npz": (_save_npz, _load_npz),
    ".csv": (_save_csv, _load_csv),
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


def save(samples: Any, path: str | os.PathLike[str]) -> None:
    suffix = check_format("path", path)
    record = {"format": FORMAT, "format_version": VERSION, **export.metadata(samples)}
    with replacing(path) as temporary:
        _FORMATS[suffix][0](samples, record, temporary)


def load(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The members of `Samples`."""
    suffix, file = check_format("path", path), Path(path).expanduser()
    file.open("rb").close()  # A missing file gets the usual error.
    try:
        stored = _FORMATS[suffix][1](file)
        if stored["format"] != FORMAT:
            raise KeyError("format")
        if stored["format_version"] <= VERSION:
            return {
                **{name: stored[name] for name in _ARRAYS},
                **{name: float(stored[name]) for name in ("h", "kT", "burn_in")},
                **{name: int(stored[name]) for name in ("steps", "rejected")},
                "method": name_or_method(parse(stored["method"])),
                "seed": seed_from(str(stored["seed"])),
            }
    except (*DAMAGE, OSError) as error:
        raise ValueError(
            f"{str(path)!r} is damaged, or Samples.save did not write it ({str(error)[:100]}); "
            "use another copy"
        ) from error
    raise ValueError(
        f"{str(path)!r} is from fastpost {stored.get('version')}, in format version "
        f"{stored['format_version']}; upgrade fastpost to read it"
    )
