"""A user's subclass of a method runs as its base does, or is refused by name."""

import dataclasses
import pickle

import numpy as np
import pytest

import fastpost as fp
from tests.common import OU, square, unwarned

RUN = {"x0": 1, "h": 0.1, "seed": 0}


@unwarned
@pytest.mark.parametrize(
    "base",
    [fp.Theta(0, a=0.3), fp.BAOAB(0.5), fp.PSKRock(3), fp.LinearCorrected("euler", 2)],
    ids=str,
)
def test_a_subclass_that_sets_coefficients(base, tmp_path):
    class Mine(type(base)):
        def __init__(self):
            super().__init__(**{f.name: getattr(base, f.name) for f in dataclasses.fields(base)})

    expected = fp.sample(OU, method=base, steps=9, **RUN)
    for steps in (5, 9):
        found = fp.sample(OU, method=Mine(), steps=steps, checkpoint=tmp_path / "run", **RUN)
    np.testing.assert_array_equal(found.x, expected.x)
    found.save(tmp_path / "path.npz")
    assert fp.Samples.load(tmp_path / "path.npz").method == base
    assert pickle.loads(pickle.dumps(found)).method == base


@unwarned
def test_a_subclass_in_a_sweep_a_tuning_and_another_method():
    class Mine(fp.Theta):
        pass

    table = fp.sweep(OU, square, {"method": [Mine(0), Mine(0, a=0.3)]}, steps=9, **RUN)
    assert table.axes["method"] == ("euler", fp.Theta(0, a=0.3)) and (table.status == "ok").all()
    assert fp.tune(OU, x0=0, method=Mine(0), seed=0)["method"] == "euler"
    assert fp.LinearCorrected(Mine(0), 2) == fp.LinearCorrected("euler", 2)


def test_a_subclass_with_code_of_its_own_is_refused():
    class Stepping(fp.Theta):
        def step(self, x):
            return x

    with pytest.raises(TypeError, match="Stepping has code of its own"):
        fp.sweep(OU, square, {"method": ["euler", Stepping(0)]}, steps=9, **RUN)
