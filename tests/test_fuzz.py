"""Seeded fuzzing: any formula or file gives a result or a clear refusal, and nothing else."""

import dataclasses
import io
import json
import random
import warnings

import numpy as np
import pytest

import fastpost as fp
from fastpost.compiler.tracing.formula import FUNCTIONS
from tests.common import OU, ROUNDS, unwarned
from tests.results.test_files import assert_equal_samples
from tests.sampling.engine.test_checkpoints import KINDS, RUN, assert_same

PIECES = [
    *"xyzkeVπ012.+-*/^()[],<> ²³⁻₁√×·÷≤−'\"\\\n\0_=!٣é", *FUNCTIONS, "**", "<=", "x1", "x[0]",
    "A[1, 0]", "pi", "1e308", "1e-400", "9" * 400, "⁹" * 400, "x99999999999",
]  # fmt: skip
FORMULAS = ["x²/2 + k*e^-y", "where(0 < x < 1, A[0, 1], max(x1, z)^-2)", "log(1 + exp(x))·√y"]
ODD = [None, -1, 0, 2**70, 1.5, float("nan"), "", "x", True, [], {}, [[1]], {"a": 1}]


@pytest.fixture(autouse=True)
def no_foreign_warnings():
    warnings.simplefilter("error", RuntimeWarning)


def mutated(rng, items, pieces):
    items = list(items)
    for _ in range(rng.randint(1, 3)):
        i = rng.randrange(len(items) + 1)
        end = rng.choice([i, i, i + 1, i + 1, i + rng.randrange(9), len(items)])
        items[i:end] = rng.choices(pieces, k=rng.choice([0, 1, 1, end - i if end < i + 9 else 1]))
    return items


def test_formulas():
    rng, made = random.Random(0), 0
    for _ in range(10 * ROUNDS):
        text = "".join(mutated(rng, rng.choice([*FORMULAS, ""]), PIECES))
        try:
            V = fp.Potential.from_energy(text, dim=3, params={"k": 2, "A": np.eye(2)})
        except ValueError as error:
            assert str(error).startswith("in the formula, at column"), text
        else:
            made += 1
            assert made % 16 or V.gradient([0.1, 0.2, 0.3]).shape == (3,)
    assert made > ROUNDS / 4


def edited_archive(rng, content):
    """With whole checksums, and an entry or a value of the header that is missing or odd."""
    arrays = dict(np.load(io.BytesIO(content)))
    name = rng.choice([*arrays, *["header"] * 9 * ("header" in arrays)])
    if name == "header":
        node = header = json.loads(arrays[name].item())
        while True:
            key = rng.choice(list(node) if isinstance(node, dict) else range(len(node)))
            if not (isinstance(node[key], dict | list) and node[key] and rng.random() < 0.8):
                break
            node = node[key]
        node[key] = rng.choice(ODD)
        arrays[name] = np.array(json.dumps(header))
    else:
        old = np.atleast_1d(arrays.pop(name))
        if new := rng.choice([(), (old[:-1],), (old[..., None, None],), ("text",), ([old, old],)]):
            arrays[name] = np.array(new[0])
    np.savez(out := io.BytesIO(), **arrays)
    return out.getvalue()


def damaged(rng, content, suffix):
    if suffix == ".nc":  # Other damage is for the HDF5 library to find.
        return content[: rng.randrange(len(content))]
    if suffix == ".npz" and rng.random() < 0.5:
        return edited_archive(rng, content)
    return bytes(mutated(rng, content, b'\0\xff\n\r,;"#-.e19 ' if suffix == ".csv" else range(256)))


@unwarned
@pytest.mark.parametrize("suffix", [".csv", ".npz", ".nc"])
def test_samples(suffix, tmp_path):
    rng, path = random.Random(1), tmp_path / f"samples{suffix}"
    samples = fp.sample(OU, x0=1, h=0.1, steps=5, trajectories=2, seed=0)
    samples.save(path)
    content = path.read_bytes()
    for _ in range(ROUNDS * {".csv": 5, ".npz": 2}.get(suffix, 0) + 20):
        path.write_bytes(damaged(rng, content, suffix))
        try:
            loaded = fp.Samples.load(path)
        except ValueError as error:
            assert "use another copy" in str(error) or "upgrade fastpost" in str(error)
            continue
        assert loaded.x.shape == samples.x.shape and str(loaded)
        if suffix != ".csv":  # There one digit for another is a valid file.
            # Older files have no divergences, so a lost name cannot be told from one of those.
            lost = {"divergences": None} if loaded.divergences is None else {}
            assert_equal_samples(loaded, dataclasses.replace(samples, **lost))


@unwarned
@pytest.mark.parametrize("kind", ["time", "sample", "histogram"])
def test_checkpoints(kind, tmp_path):
    rng, path = random.Random(2), tmp_path / "run"
    KINDS[kind](steps=40, checkpoint=path, **RUN)
    content, whole = path.read_bytes(), KINDS[kind](steps=60, **RUN)
    for _ in range(ROUNDS):
        path.write_bytes(before := damaged(rng, content, ".npz"))
        try:
            resumed = KINDS[kind](steps=60, checkpoint=path, **RUN)
        except ValueError as error:
            assert "It is left as it is" in str(error) and path.read_bytes() == before
        else:
            assert_same(resumed, whole)
