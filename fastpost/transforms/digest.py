"""How a checkpoint knows what `tune` has learned. Stored files depend on it."""

import hashlib

import numpy as np


def digest_of(*arrays: np.ndarray) -> str:
    return hashlib.sha256(b"".join(a.astype("<f8").tobytes() for a in arrays)).hexdigest()[:16]
