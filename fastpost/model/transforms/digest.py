"""How a checkpoint knows arrays that it does not hold. Stored files depend on it."""

import hashlib

import numpy as np


def digest_of(*arrays: np.ndarray) -> str:
    return hashlib.sha256(b"".join(a.astype("<f8").tobytes() for a in arrays)).hexdigest()[:16]
