"""Potentials with an observable and a start, ready to run."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np

import fastpost as fp

from . import paper


@dataclass(frozen=True, eq=False)
class Problem:
    """A potential with an `observable` and a start `x0`."""

    _make: Callable[[], fp.Potential]
    observable: Any
    x0: tuple[float, ...]
    description: str

    @cached_property
    def potential(self) -> fp.Potential:
        return self._make()


def _second_moment(x: np.ndarray) -> float:
    return x[0] ** 2 + x[1] ** 2


def _off_valley(x: np.ndarray) -> float:
    return (x[1] + x[0] ** 2) ** 2


def _stretch(x: np.ndarray) -> float:
    return (paper.radius(x) - 1) ** 2


PROBLEMS: Mapping[str, Problem] = MappingProxyType(
    {
        "coupled-quadratic": Problem(paper.coupled_quadratic, _second_moment, (-3.0, -3.0), ""),
        "curved-well": Problem(paper.curved_well, _off_valley, (1.0, 2.0), ""),
        "stiff-valley": Problem(paper.stiff_valley, _off_valley, (1.0, 2.0, 3.0), ""),
        "spring": Problem(paper.spring, _stretch, (1.0,) + (0.0,) * 9, ""),
    }
)
