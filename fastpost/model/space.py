"""What the coordinates are, as the user, `particles` or a front end has declared it."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..support import checks
from ..support.names import Names
from .chart import Chart
from .domain import Domain
from .reports import Reports

MAX_DIM = 2**20  # The noise counts coordinates in 20 bits.


class Origin(Protocol):
    """A user's problem, whose free coordinates another potential has taken for its own."""

    def place(self, z: np.ndarray) -> str: ...

    def resolves(self, z: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class Space:
    """Pickles of potentials hold these members.

    Attributes:
        dim: The number of coordinates.
        domain: Their bounds and periods, if they have any.
        axes: The number of coordinates of each particle, if they are known to be of particles.
        sides: The sides of any periodic box in which the distances between those are taken.
        has_units: Whether lengths are in nm and energies in kJ/mol, as in OpenMM.
        most_heat: Tempering may multiply kT by at most this, or it would change the model.
        variables: The names of the coordinates, if they were declared.
        chart: Other coordinates to run in, if some variables have constraints.
        reports: What else a model from another library says of a draw.
        origin: The problem that they are the free coordinates of, if they are not a user's.
    """

    dim: int
    domain: Domain | None = None
    axes: int | None = None
    sides: tuple[float, ...] = ()
    has_units: bool = False
    most_heat: float = math.inf
    variables: Names | None = None
    chart: Chart | None = None
    reports: Reports | None = None
    origin: Origin | None = None

    @functools.cached_property
    def names(self) -> Names:
        """As messages and tables name the coordinates: by their variables, or as x[0], x[1] ..."""
        return self.variables or Names({"x": (self.dim,)})

    @property
    def charted(self) -> Space:
        """That of the chart's coordinates, or without a chart itself."""
        chart = self.chart
        return Space(chart.dim, chart.domain, variables=chart.own_names) if chart else self

    def has_variables_of(self, other: Space) -> bool:
        """Whether both have the same variables in the same order, with the same constraints."""

        def declared(space: Space) -> tuple[Any, ...]:
            tied = space.chart.constraints if space.chart else {}
            return [*space.names.shapes.items()], {k: (c.demand, c.size) for k, c in tied.items()}

        return declared(self) == declared(other)

    def place(self, x: np.ndarray, show: Callable[[Any], str] = checks.shown) -> str:
        """A point, for a message."""
        return self.origin.place(x) if self.origin else self.names.point(x, show)

    def check_inside(self, label: str, points: np.ndarray) -> None:
        if self.domain:
            self.domain.check_inside(label, points, self.names)
        if self.chart:
            self.chart.check_inside(label, points)


def molecular_space(atoms: int) -> Space:
    """Above about three times its kT, a molecule turns its amide bonds or inverts its chirality."""
    return Space(3 * atoms, axes=3, has_units=True, most_heat=3.0)


def check_coordinates(given: Any, space: Space) -> tuple[int, ...]:
    """The indices of one or two coordinates, which may be given by their names."""

    def index(item: Any) -> Any:
        if isinstance(item, str) and item not in (labels := space.names.labels):
            remedy = f"give an index, or the name of one entry. {checks.nearest(item, labels[:50])}"
            raise checks.refusal("coordinates", item, remedy)
        return labels.index(item) if isinstance(item, str) else item

    listed = [*map(index, given[:3])] if isinstance(given, list | tuple) else index(given)
    return checks.coordinates(listed, space.dim)


def coordinate_name(i: int) -> str:
    """As files name coordinate i, where there are no variables."""
    return f"x{i + 1}"
