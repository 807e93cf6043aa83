"""Plans on their way to workers. Large data travel apart, so that a worker is sent them once."""

import hashlib
import io
import pickle
import threading
from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .plan import Plan

_LARGE = 2**16  # Bytes.
_KEPT = 16  # Parcels that a worker keeps open, with their data.


@dataclass(frozen=True)
class Parcel:
    """A pickled plan, and the digests of the data that it leaves out."""

    content: bytes
    needs: tuple[str, ...]


class Packer:
    """Makes parcels. `data` has all that they leave out, by digest."""

    def __init__(self) -> None:
        self.data: dict[str, Any] = {}
        self._digests: dict[int, str] = {}  # By the id of each value of `data`.

    def _digest(self, value: Any) -> str | None:
        plain = type(value) is np.ndarray and value.dtype.kind in "biuf"
        if (value.nbytes if plain else len(value) if type(value) is bytes else 0) < _LARGE:
            return None
        if id(value) in self._digests:
            return self._digests[id(value)]
        digest = hashlib.sha256(np.ascontiguousarray(value).data if plain else value).hexdigest()
        digest += f" {value.dtype} {value.shape} {value.strides}" if plain else ""
        self._digests[id(self.data.setdefault(digest, value))] = digest
        return digest

    def pack(self, plan: Plan) -> Parcel:
        needs, file, digest_of = {}, io.BytesIO(), self._digest

        class Pickler(pickle.Pickler):
            def persistent_id(self, value: Any) -> str | None:
                if digest := digest_of(value):
                    needs[digest] = True
                return digest

        Pickler(file).dump(plan)
        return Parcel(file.getvalue(), tuple(needs))


_opened: OrderedDict[Parcel, tuple[Plan, dict[str, Any]]] = OrderedDict()
_lock = threading.Lock()


def unpack(parcel: Parcel, sent: Mapping[str, Any]) -> Plan | None:
    """The plan, or None if it needs data that this process has not been sent."""
    with _lock:
        if parcel not in _opened:
            known = {**sent, **{k: v for _, data in _opened.values() for k, v in data.items()}}
            if not known.keys() >= set(parcel.needs):
                return None

            class Unpickler(pickle.Unpickler):
                def persistent_load(self, digest: str) -> Any:
                    return known[digest]

            plan = Unpickler(io.BytesIO(parcel.content)).load()
            _opened[parcel] = plan, {digest: known[digest] for digest in parcel.needs}
            if len(_opened) > _KEPT:
                _opened.popitem(last=False)
        _opened.move_to_end(parcel)
        return _opened[parcel][0]
