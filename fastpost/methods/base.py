"""What every method can tell the layers above."""

from typing import Any, NamedTuple


class Linear(NamedTuple):
    """A method on V = γx²/2, at z = −γh: X' = AX + BQ, and X̄ = CX plus noise of variance D² σ²h.

    R is the stationary variance of X over the exact one.
    """

    A: Any
    B: Any
    R: Any
    C: Any
    D2: Any


class Method:
    """A step and its postprocessor. Each kind of method is a frozen dataclass."""

    @property
    def implicit(self) -> bool:
        """Whether it solves equations, and so needs the Hessian."""
        return False

    @property
    def name(self) -> str:
        """Its name in `METHODS`, or else its repr."""
        return NAMES.get(self) or repr(self)

    def _linear(self, z: Any) -> Linear:
        raise NotImplementedError

    def _stability_limit(self) -> float:
        raise NotImplementedError

    def _decay(self, z: Any) -> Any:
        return abs(self._linear(z).A)

    def _has_gradient(self) -> bool:
        return False

    def __str__(self) -> str:
        return self.name


NAMES: dict[Method, str] = {}  # names.py fills it in.


def linear_form(method: Method, z: Any) -> Linear:
    """The method on a quadratic V. z is a number, an array or a power series."""
    return method._linear(z)


def decay(method: Method, z: Any) -> Any:
    """The factor by which a step shrinks the memory of the start, on a quadratic V."""
    return method._decay(z)


def has_gradient(method: Method) -> bool:
    """Whether its step takes the gradient at X̄, and leaves that in `inputs.g`."""
    return method._has_gradient()


def stability_limit(method: Method) -> float:
    """The greatest hλ at which a step is stable, for a curvature λ."""
    return method._stability_limit()
