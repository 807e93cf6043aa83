"""Seeds: as users give them, as the noise takes them, and as files store them."""

import functools
import json
import numbers
import secrets
from typing import Any

import numpy as np

from . import checks

Seed = int | np.random.SeedSequence


def check_seed(seed: Any) -> Seed:
    if seed is None:
        return secrets.randbits(52)
    if isinstance(seed, np.random.SeedSequence):
        return seed
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral):
        raise checks.refusal("seed", seed, "give an integer or a SeedSequence", TypeError)
    if int(seed) < 0:
        raise ValueError(f"seed={seed} will not do; give an integer, 0 or more")
    return int(seed)


@functools.lru_cache(maxsize=16)
def noise_key(seed: Seed) -> int:
    sequence = np.random.SeedSequence(seed) if isinstance(seed, int) else seed
    return int(sequence.generate_state(1, np.uint64).view(np.int64)[0])


def generator(seed: Seed, *stream: int) -> np.random.Generator:
    """For draws outside the kernels. Each stream of a seed has its own."""
    return np.random.default_rng([noise_key(seed) % 2**64, *stream])


def seed_text(seed: Seed) -> str:
    """As JSON, since a seed may be too long for any file's integers."""
    if isinstance(seed, int):
        return str(seed)
    state = {"entropy": seed.entropy, "spawn_key": seed.spawn_key, "pool_size": seed.pool_size}
    return json.dumps(state, default=lambda value: np.asarray(value).tolist())


def seed_from(text: str) -> Seed:
    value = json.loads(text)
    return check_seed(value) if isinstance(value, int) else np.random.SeedSequence(**value)


def stored_seed(seed: Seed) -> int | str:
    return seed if isinstance(seed, int) and seed < 2**63 else seed_text(seed)


def seed_label(seed: Seed) -> str:
    return str(seed) if isinstance(seed, int) else "from a SeedSequence"
