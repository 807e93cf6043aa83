"""The potential V, given by its derivatives."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from . import automatic
from .evaluate import evaluate
from .function import Function, Lanes, band_entries
from .parameters import Parameters
from .user import UserFunction

T = TypeVar("T")

MAX_DIM = 2**20  # The noise counts coordinates in 20 bits.
MAX_MATRIX_ENTRIES = 2**25


class Potential:
    """A potential on `dim` coordinates. It never changes.

    Args:
        gradient: ∇V, as an `@njit` or a plain function. Its first argument is x. Further ones are
            looked up by name in `params`. A last one that names no parameter is the output, which
            arrives filled with zeros. Without one, the function returns its value.
        hessian: The matrix of second derivatives, in the same form, for implicit methods.
            By default it is derived from the gradient.
        energy: V itself, for `quadrature` and plots. Runs check the gradient against it.
        dim: The number of coordinates.
        params: Numbers and NumPy arrays, by name.
        bandwidth: The Hessian is zero for |i − j| > bandwidth. Work and memory are then linear
            in `dim`.
        name: For messages and plots.
    """

    def __init__(
        self,
        gradient: Callable[..., Any],
        hessian: Callable[..., Any] | None = None,
        energy: Callable[..., Any] | None = None,
        *,
        dim: int,
        params: Mapping[str, Any] | None = None,
        bandwidth: int | None = None,
        name: str | None = None,
    ) -> None:
        self._dim = checks.whole("dim", dim, 1, MAX_DIM)
        self._params = Parameters(params)
        self._bandwidth = (
            None if bandwidth is None else checks.whole("bandwidth", bandwidth, 0, MAX_DIM)
        )
        band = self._dim - 1 if self._bandwidth is None else min(self._bandwidth, self._dim - 1)
        self._name = None if name is None else str(name)
        given = {"gradient": gradient, "hessian": hessian, "energy": energy}
        self._functions: dict[str, Function] = {
            role: function
            if isinstance(function, Function)
            else UserFunction(
                role, function, self._dim, self._params, band if role == "hessian" else None
            )
            for role, function in given.items()
            if function is not None or role == "gradient"
        }
        self._memo: dict[Any, Any] = {}

    @classmethod
    def from_energy(
        cls,
        energy: str | Callable[..., Any],
        *,
        dim: int | None = None,
        params: Mapping[str, Any] | None = None,
        name: str | None = None,
    ) -> Potential:
        """A potential with exact derivatives, from V alone. It always runs in lanes.

        Args:
            energy: A formula such as "x^4/4 - k*x^2/2", or a function of x and of parameters by
                name. A function may use loops, NumPy and `where`, but no `if` on a coordinate.
            dim: By default, the highest coordinate that is used.
        """
        if dim is not None:
            dim = checks.whole("dim", dim, 1, MAX_DIM)
        value, gradient = automatic.from_energy(energy, dim, Parameters(params))
        name = energy if name is None and isinstance(energy, str) else name
        return cls(gradient, energy=value, dim=value.dim, params=params, name=name)  # type: ignore[arg-type]

    @property
    def dim(self) -> int:
        return self._dim

    @property
    def params(self) -> Mapping[str, Any]:
        return self._params

    @property
    def bandwidth(self) -> int | None:
        return self._bandwidth

    @property
    def name(self) -> str | None:
        return self._name

    def with_params(self, /, **values: Any) -> Potential:
        """A copy with other values of some parameters. Nothing is compiled again."""
        for name in values:
            if name not in self._params:
                raise ValueError(f"{name!r} is not in params. {checks.nearest(name, self._params)}")
        params = Parameters({**self._params, **values})
        for name, value in values.items():
            if np.ndim(params[name]) != np.ndim(self._params[name]):
                shape = np.shape(self._params[name])
                wanted = f"an array like the present one, of shape {shape}" if shape else "a number"
                raise ValueError(f"{name}={checks.shown(value)} will not do; give {wanted}")
        other = copy.copy(self)
        other._params, other._memo = params, {}
        other._functions = {role: f.rebound(params) for role, f in self._functions.items()}
        return other

    def _function(self, role: str) -> Function:
        if role == "hessian" and role not in self._functions:
            band = None if self._bandwidth is None else min(self._bandwidth, self._dim - 1)
            self._functions[role] = automatic.hessian(
                self._functions["gradient"], self._params, band
            )
        if role not in self._functions:
            raise ValueError(f"this potential has no {role}; give Potential(..., {role}=...)")
        return self._functions[role]

    def _remember(self, topic: str, key: Any, compute: Callable[[], T]) -> T:
        """The last answer on this topic, if it was for this key."""
        found: tuple[Any, T] | None = self._memo.get(topic)
        if found is None or found[0] != key:
            found = self._memo[topic] = key, compute()
        return found[1]

    @property
    def _band(self) -> int:
        return self._function("hessian").band or 0

    def _at(self, role: str, x: ArrayLike) -> tuple[np.ndarray, tuple[int, ...]]:
        points = checks.real_array("x", x)
        if self._dim == 1 and points.shape[-1:] != (1,):
            points = points[..., None]
        if points.shape[-1:] != (self._dim,):
            raise ValueError(
                f"x has shape {points.shape}; its last axis must have length {self._dim}"
            )
        values = evaluate(self._function(role), self._params, points.reshape(-1, self._dim))
        return values, points.shape[:-1]

    def gradient(self, x: ArrayLike) -> np.ndarray:
        """∇V at one point, or at a stack of points along the last axis."""
        values, stack = self._at("gradient", x)
        return values.reshape(*stack, self._dim)

    def hessian(self, x: ArrayLike) -> np.ndarray:
        """The Hessian, as a dense matrix, at one point or at a stack of points."""
        values, stack = self._at("hessian", x)
        if self._band < self._dim - 1:
            i, j, position = band_entries(self._dim, self._band)
            stored, values = values, np.zeros((len(values), self._dim, self._dim))
            values[:, i, j] = stored[:, position]
        return values.reshape(*stack, self._dim, self._dim)

    def energy(self, x: ArrayLike) -> Any:
        """V at one point, as a float, or at a stack of points."""
        values, stack = self._at("energy", x)
        return values.reshape(stack)[()]

    def _obstacle(self) -> str | None:
        stepping = (f for role, f in self._functions.items() if role != "energy")
        obstacles = (f.routine(self._params, Lanes(1)).obstacle for f in stepping)
        return next(filter(None, obstacles), None)

    @property
    def vectorized(self) -> bool:
        """Whether the gradient and Hessian run in vector lanes. If not, `repr` says why."""
        return self._obstacle() is None

    def __repr__(self) -> str:
        facts = [repr(self._name)] * (self._name is not None) + [f"dim={self._dim}"]
        facts += [f"bandwidth={self._bandwidth}"] * (self._bandwidth is not None)
        for name, value in self._params.items():
            facts.append(f"{name}=<array {value.shape}>" if np.ndim(value) else f"{name}={value:g}")
        try:
            obstacle = self._obstacle()
        except (TypeError, ValueError) as error:
            return f"<Potential {', '.join(facts)}; cannot run: {error}>"
        lanes = f"not vectorized because of {obstacle}" if obstacle else "vectorized"
        return f"<Potential {', '.join(facts)}; {lanes}>"

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_memo": {}}
