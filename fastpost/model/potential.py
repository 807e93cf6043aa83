"""The potential V.

The members of `Potential` are a promise to users. What only this package needs of a potential is
in the functions that follow it.
"""

from __future__ import annotations

import contextlib
import copy
import numbers
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..compiler.arrays.array import known
from ..compiler.arrays.limits import Untraceable
from ..compiler.simd.compiler import require_jit
from ..compiler.simd.layouts import Banded, Layout, Sparse
from ..compiler.tracing.function import Function, Lanes
from ..compiler.tracing.parameters import Parameters
from ..compiler.tracing.recording import Unsized
from ..compiler.tracing.user import UserFunction
from ..support import checks, units
from ..support.errors import warn
from . import derivatives
from .declarations import check_variables, point_from
from .domain import check_domain
from .nested import within_trace
from .parameters import check_params
from .periods import check_periods
from .space import MAX_DIM, Space, molecular_space
from .sparsity import check_sparsity

T = TypeVar("T")
Point = ArrayLike | Mapping[str, ArrayLike]

MAX_DENSE_ENTRIES = 2**33  # They would take 69 GB.
_REMEMBERED = 32
_HOTTEST = 50.0  # In kJ/mol, which is 6,000 K. A greater kT was probably meant as kelvin.


class Potential:
    """The potential V, whose Gibbs density is exp(−V/kT). It never changes once it is made.

    `Potential.from_energy` makes one from V alone. This constructor takes derivatives that you
    have written.

    `V + W`, `V - W`, `c * V`, `V / c` and `V + c` are potentials too, for a number c. A sum lies
    within the bounds of both terms, and has the parameters of both. If one name has different
    values in them, each term keeps its own, and the sum has no parameter of that name.

    Args:
        gradient: ∇V, not the force, as a plain or an `@njit` function. Its first argument is the
            point x. Further ones are looked up by name in `params`. If the last one names no
            parameter, it is an array of zeros to fill in. Otherwise the function returns its value.
        hessian: The matrix of second derivatives, as a function of the same form. Implicit methods
            need it. By default it is derived from the gradient.
        energy: V itself, as a function of the same form, for `quadrature` and plots. Runs check
            the gradient against it.
        dim: The number of coordinates.
        params: Numbers, arrays and tables of pandas, by name; or a DataFrame, for its columns.
            They are copied.
        bandwidth: Says that entry (i, j) of the Hessian is zero for |i − j| > bandwidth. Work and
            memory are then linear in `dim`.
        name: For messages and plots.
        bounds: Keeps coordinates strictly between two ends, where an end may be None. Give one
            pair `(low, high)` for all of them, a list with a pair or None for each, or a dict
            from index to pair. The density is exp(−V/kT) on that box.
        periodic: Pairs in the same forms. V has the period high − low in each such coordinate,
            which is checked, and observables and results see it in [low, high).
        sparsity: In place of `bandwidth`: a `scipy.sparse` matrix that stores each entry at which
            the Hessian may not be zero. One triangle will do, and the diagonal is added. A Hessian
            that is derived needs none, since its pattern is found.
    """

    _sparsity: Sparse | None = None  # Pickles from before release 0.3.0 have none.
    _terms: tuple[tuple[float, Potential], ...] | None = None  # Only a sum has any.
    __array_ufunc__ = None  # So that NumPy leaves `np.float64(2) * V` to `__rmul__`.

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
        bounds: Any = None,
        periodic: Any = None,
        sparsity: Any = None,
    ) -> None:
        self._dim = checks.whole("dim", dim, 1, MAX_DIM)
        self._params = check_params(params)
        self._bandwidth = (
            None if bandwidth is None else checks.whole("bandwidth", bandwidth, 0, MAX_DIM)
        )
        if bandwidth is not None and sparsity is not None:
            raise ValueError("bandwidth and sparsity both say where the Hessian is zero; give one")
        self._sparsity = check_sparsity(sparsity, self._dim)
        layouts = {"hessian": declared_layout(self) or Banded.dense(self._dim)}
        self._name = None if name is None else str(name)
        given = {"gradient": gradient, "hessian": hessian, "energy": energy}
        self._functions: dict[str, Function] = {
            role: f if isinstance(f, Function)
            else UserFunction(role, f, self._dim, self._params, layouts.get(role))
            for role, f in given.items() if f is not None or role == "gradient"
        }  # fmt: skip
        self._memo: dict[Any, Any] = {}
        self._space = Space(self._dim, check_domain(bounds, periodic, self._dim))
        check_periods(self._space, self._functions, self._params)

    def _derive_hessian(self) -> Function:
        return derivatives.hessian(self._functions["gradient"], self._params, declared_layout(self))

    @classmethod
    def from_energy(
        cls,
        energy: str | Callable[..., Any],
        *,
        dim: int | None = None,
        params: Mapping[str, Any] | None = None,
        name: str | None = None,
        bounds: Any = None,
        periodic: Any = None,
        variables: Mapping[str, Any] | None = None,
    ) -> Potential:
        """Make a potential from V alone. Its derivatives are exact.

        Args:
            energy: A formula such as "x^4/4 - k*x^2/2", or a function of x and of parameters by
                name. A function may use loops, NumPy, SciPy's densities and `where`, but no `if` on
                a coordinate.
            dim: The number of coordinates. By default, the highest one in a formula, or in a
                function that uses x only as `x[0]`, `x[1]` and so on.
            params: Numbers, arrays and tables of pandas, by name; or a DataFrame, for its columns.
                They are copied.
            name: For messages and plots. By default, the formula.
            bounds: Keeps coordinates strictly between two ends, where an end may be None. Give one
                pair `(low, high)` for all of them, a list with a pair or None for each, or a dict
                from index to pair. The density is exp(−V/kT) on that box.
            periodic: Pairs in the same forms. V has the period high − low in each such coordinate,
                which is checked, and observables and results see it in [low, high).
            variables: In place of `dim`, `bounds` and `periodic`: a dict from names to spaces of
                `fastpost.spaces`. Each argument of the energy or of an observable is then a
                variable or a parameter, by name. Formulas use the names too, and a point may be a
                dict. As a vector, a point has each variable's entries in turn.
        """
        require_jit()
        space = None if dim is None else Space(checks.whole("dim", dim, 1, MAX_DIM))
        params = check_params(params)
        name = energy if name is None and isinstance(energy, str) else name
        if variables is not None:
            space = check_variables(variables, params)
            if dim not in (None, space.dim) or bounds is not None or periodic is not None:
                raise ValueError(
                    "variables says how many coordinates there are, and where they lie; drop dim, "
                    "bounds and periodic, and use spaces.Interval or spaces.Angle"
                )
        source, dim = derivatives.energy_source(energy, space, params)
        if not (space and space.variables):
            space = _plain_space(source, dim, is_confined=not (bounds is periodic is None))
            space = replace(space, domain=check_domain(bounds, periodic, dim))
        return traced_potential(source, space, params, name, cls)

    @classmethod
    def from_openmm(cls, system: Any, *, name: str | None = None) -> Potential:
        """Make a potential with the energy of an OpenMM system. It needs the extra `openmm`.

        Its units are nm and kJ/mol, and atom n has the coordinates 3n to 3n + 2. Every run on it
        needs a `kT`, which may be a quantity of OpenMM's. So may positions, such as
        `x0=pdb.positions`. Once it is made, it needs OpenMM no more.

        Args:
            system: An `openmm.System` without constraints, virtual sites or Ewald sums. It may have
                a `HarmonicBondForce`, `HarmonicAngleForce`, `PeriodicTorsionForce`,
                `NonbondedForce` and `GBSAOBCForce`. A `CMMotionRemover` is ignored. Any box must be
                rectangular. Without a cutoff it may have up to 4,000 atoms.
            name: For messages and plots.

        Raises:
            ValueError: The system has anything else. The message says how to make one that will do.
        """
        from ..frontends.openmm.system import read_system

        energy, atoms = read_system(system)
        V = cls.from_energy(energy, dim=3 * atoms, name=name)
        V._space = molecular_space(atoms)
        return V

    @classmethod
    def from_pymc(cls, model: Any, *, name: str | None = None) -> Potential:
        """Make a potential with the posterior of a PyMC model. It needs the extra `pymc`.

        Its variables are the model's free ones, with their names, dims and supports, and its
        energy is minus their log density. It holds a copy of the data, and once it is made it
        needs PyMC no more. `Samples.to_arviz` adds the deterministics and the observed data.

        Args:
            model: A `pymc.Model` whose free variables are all continuous.
            name: For messages and plots. By default, the model's.

        Raises:
            ValueError: The model has a discrete variable, or an operation that cannot be read.
                The message names it, and says what would do.
        """
        from ..frontends.pymc.model import read_model

        require_jit()
        return read_model(model, name, cls)

    @property
    def dim(self) -> int:
        """The number of coordinates. With variables, it counts all their entries."""
        return self._dim

    @property
    def variables(self) -> dict[str, tuple[int, ...]]:
        """The shape of each variable, by name and in order. It is empty if none was declared."""
        return dict(names.shapes) if (names := self._space.variables) else {}

    @property
    def params(self) -> Parameters:
        """The parameters, as a read-only mapping from names to values."""
        return self._params

    @property
    def bandwidth(self) -> int | None:
        """The bandwidth of the Hessian, if one was given."""
        return self._bandwidth

    @property
    def sparsity(self) -> Any:
        """The pattern of the Hessian as a `scipy.sparse` matrix of ones, if one was given."""
        return self._sparsity and self._sparsity.pattern()

    @property
    def name(self) -> str | None:
        """Its name in messages and plots, if it has one."""
        return self._name

    @property
    def bounds(self) -> dict[int, tuple[float, float]]:
        """The ends of each coordinate that has any, by index. A missing end is infinite."""
        return domain.pairs(periodic=False) if (domain := self._space.domain) else {}

    @property
    def periodic(self) -> dict[int, tuple[float, float]]:
        """The ends of each periodic coordinate, by index."""
        return domain.pairs(periodic=True) if (domain := self._space.domain) else {}

    def with_params(self, /, **values: Any) -> Potential:
        """A copy with other values of some parameters. New numbers compile nothing again.

        Args:
            **values: The new values, by name. An array must keep its number of axes.
        """
        for name in values:
            if name not in self._params:
                raise ValueError(f"{name!r} is not in params. {checks.nearest(name, self._params)}")
        params = self._params.replaced(check_params(values))
        for name, value in values.items():
            if np.ndim(params[name]) != np.ndim(self._params[name]):
                shape = np.shape(self._params[name])
                wanted = f"an array like the present one, of shape {shape}" if shape else "a number"
                raise checks.refusal(name, value, f"give {wanted}")
        other = copy.copy(self)
        other._params, other._memo = params, {}
        other._functions = {role: f.with_params(params) for role, f in self._functions.items()}
        check_periods(other._space, other._functions, params)
        return other

    def gradient(self, x: Point) -> np.ndarray:
        """∇V, in the shape of x. A drift or an observable may call this.

        Args:
            x: A point, or an array of points with the coordinates along its last axis; or a dict
                of all the variables.
        """
        if isinstance(x, Unsized):
            x.length = self._dim
        if known(x) is None:
            source = self._functions.get("energy") or self._functions["gradient"]
            return within_trace("gradient", source, self._params, self._space, x)
        values, stack = values_at(self, "gradient", x)
        return values.reshape(*stack, self._dim)

    def hessian(self, x: Point, *, sparse: bool = False) -> Any:
        """The Hessian, as a dense matrix for each point.

        Args:
            x: A point, or an array of points with the coordinates along its last axis; or a dict
                of all the variables.
            sparse: Give a `scipy.sparse.csr_array` instead, for one point.
        """
        sparse, layout = checks.flag("sparse", sparse), hessian_layout(self)
        if self._dim**2 > MAX_DENSE_ENTRIES and not sparse and not layout.is_dense:
            raise ValueError(
                f"with dim={self._dim:,}, a dense Hessian would take {8e-9 * self._dim**2:.3g} GB; "
                "give sparse=True"
            )
        values, stack = values_at(self, "hessian", x)
        if not sparse:
            return layout.to_dense(values).reshape(*stack, self._dim, self._dim)
        if len(values) != 1:
            raise ValueError(f"x holds {len(values)} points; with sparse=True give one at a time")
        return layout.to_sparse(values[0])

    def energy(self, x: Point) -> Any:
        """V, as a number for each point. Another energy or an observable may call this.

        It is the formula alone, which knows nothing of bounds, periods or spaces.

        Args:
            x: A point, or an array of points with the coordinates along its last axis; or a dict
                of all the variables.
        """
        if isinstance(x, Unsized):
            x.length = self._dim
        if known(x) is None:
            return within_trace("energy", function_of(self, "energy"), self._params, self._space, x)
        values, stack = values_at(self, "energy", x)
        return values.reshape(stack)[()]

    def __add__(self, other: Potential | float) -> Potential:
        return _linear(1.0, self, 1.0, other)

    def __sub__(self, other: Potential | float) -> Potential:
        return _linear(1.0, self, -1.0, other)

    def __rsub__(self, other: float) -> Potential:
        return _linear(-1.0, self, 1.0, other)

    def __mul__(self, factor: float) -> Potential:
        return _linear(checks.real("a potential's factor", factor), self)

    def __truediv__(self, divisor: float) -> Potential:
        if not (number := checks.real("a potential's divisor", divisor)):
            raise ZeroDivisionError("a potential cannot be divided by 0")
        return _linear(1 / number, self)

    def __neg__(self) -> Potential:
        return _linear(-1.0, self)

    __radd__, __rmul__ = __add__, __mul__

    def __deepcopy__(self, memo: Any) -> Potential:
        """It never changes, so the copy of a function that calls it can share it."""
        return self

    def _obstacle(self) -> str | None:
        stepping = (f for role, f in self._functions.items() if role != "energy")
        obstacles = (f.routine(self._params, Lanes(1)).obstacle for f in stepping)
        return next(filter(None, obstacles), None)

    @property
    def vectorized(self) -> bool:
        """Whether its derivatives run for many trajectories at once. If not, `repr` says why."""
        return self._obstacle() is None

    def __repr__(self) -> str:
        facts = [repr(self._name)] * (self._name is not None) + [f"dim={self._dim}"]
        facts += [f"bandwidth={self._bandwidth}"] * (self._bandwidth is not None)
        if self._sparsity:
            facts.append(f"sparsity=<{len(self._sparsity.columns):,} entries>")
        listed = (f"{name}{list(shape) or ''}" for name, shape in self.variables.items())
        facts += [f"variables=({', '.join(listed)})"] * bool(self.variables)
        for name, pairs in (("bounds", self.bounds), ("periodic", self.periodic)):
            facts += [f"{name}={checks.shown(pairs)}"] * bool(pairs and not self.variables)
        return f"<Potential {parameter_facts(self, facts)}>"

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_memo": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Releases 0.1.0 and 0.2.0 had no space. They stored at most a domain and a flag."""
        vars(self).update(state)
        if "_space" not in state:
            molecule = vars(self).pop("_has_units", False)
            space = molecular_space(self._dim // 3) if molecule else Space(self._dim)
            self._space = replace(space, domain=vars(self).pop("_domain", None))


def parameter_facts(V: Potential, first: list[str]) -> str:
    """For a repr: these facts, the parameters, and whether it runs in lanes."""
    values = (
        f"{name}=<array {value.shape}>" if np.ndim(value) else f"{name}={value:g}"
        for name, value in V.params.items()
    )
    try:
        obstacle = V._obstacle()
        lanes = f"not vectorized because of {obstacle}" if obstacle else "vectorized"
    except (TypeError, ValueError) as error:
        lanes = f"cannot run: {error}"
    return f"{', '.join([*first, *values])}; {lanes}"


def values_at(V: Potential, role: str, x: Point) -> tuple[np.ndarray, tuple[int, ...]]:
    """A row for each of the points that a user gave, and the shape of their stack."""
    if (numbers := known(x)) is None:
        raise Untraceable(f"it calls a potential's `{role}`, which cannot be traced")
    points = points_of(V, "x", numbers[0])
    if V.dim == 1 and points.shape[-1:] != (1,):
        points = points[..., None]
    if points.shape[-1:] != (V.dim,):
        raise ValueError(f"x has shape {points.shape}; its last axis must have length {V.dim}")
    return function_of(V, role).values(V.params, points.reshape(-1, V.dim)), points.shape[:-1]


def _linear(factor: float, V: Potential, sign: float = 1.0, other: Any = 0.0) -> Potential:
    from .sums import weighted_sum

    if isinstance(other, Potential):
        return weighted_sum([(factor, V), (sign, other)])
    if callable(other) or isinstance(other, str):
        remedy = f"make it a potential first, with fp.Potential.from_energy(..., dim={V.dim})"
        raise checks.refusal("a term of a sum", other, remedy, TypeError)
    return weighted_sum([(factor, V)], sign * checks.real("a term of a sum", other))


def _plain_space(source: Any, dim: int, is_confined: bool) -> Space:
    """A function that calls a molecule's energy, on as many coordinates, is a molecule too."""
    held = source.snapshot.objects if isinstance(source, UserFunction) else ()
    called = (getattr(one, "__self__", one) for one in held)
    spaces = [V._space for V in called if isinstance(V, Potential)]
    if not is_confined and any(space.domain or space.chart for space in spaces):
        warn(
            "this energy calls a potential whose bounds, periods or spaces do not carry over. Give "
            "them again, or add the potentials as V + W. If you want none, give bounds=(None, None)"
        )
    return next((space for space in spaces if space.has_units and space.dim == dim), Space(dim))


def traced_potential(
    source: Any, space: Space, params: Parameters, name: str | None,
    kind: type[Potential] = Potential,
) -> Potential:  # fmt: skip
    """The potential on this space whose energy is traced from this source."""
    energy: Any
    gradient: Any
    energy, gradient = derivatives.from_energy(source, space.dim, params)
    V = kind(gradient, energy=energy, dim=space.dim, params=params, name=name)
    V._space = space
    check_periods(space, V._functions, params)
    return V


def check_potential(V: Any, name: str = "V") -> Potential:
    if hasattr(V, "diffusion"):
        raise TypeError(f"{name} is an SDE, and this call needs the Gibbs density of a potential")
    if not isinstance(V, Potential):
        raise TypeError(
            f"{name}={checks.shown(V)} is not a potential; make one with fp.Potential.from_energy, "
            "or from a gradient with fp.Potential"
        )
    require_jit()
    return V


def points_of(V: Potential, name: str, given: Any) -> np.ndarray:
    """As an array. A molecule's points may have units, and a row for each atom."""
    if isinstance(given, Mapping):
        return point_from(V._space, name, given, is_start=name == "x0")
    if not V._space.has_units:
        return checks.real_array(name, given)
    points = checks.real_array(name, units.lengths(name, given))
    by_atom = points.shape[-2:] == (V.dim // 3, 3)
    return points.reshape(*points.shape[:-2], V.dim) if by_atom else points


def temperature_of(V: Potential, kT: Any, sigma: Any) -> tuple[float, float]:
    """kT and σ. A molecule has no default, since kT=1 would be 120 K."""
    if not V._space.has_units:
        return checks.temperature(kT, sigma)
    if kT is None and sigma is None:
        raise ValueError(f"a potential from OpenMM needs a temperature; {units.HOW_HOT}")
    found = checks.temperature(units.energy("kT", kT), sigma)
    if isinstance(kT, numbers.Real) and found[0] > _HOTTEST:
        kelvin = found[0] / units.GAS_CONSTANT
        warn(f"kT={found[0]:g} is {kelvin:,.0f} K. If you meant kelvin, {units.HOW_HOT}")
    return found


def known_functions(V: Potential) -> Mapping[str, Function]:
    """Those that were given or have been derived, by role: "gradient", "hessian" or "energy"."""
    return V._functions


def space_of(V: Potential) -> Space:
    """As it was declared when V was made. `geometry.full_space` adds what V's energy declares."""
    return V._space


def has_energy_by_hand(V: Potential) -> bool:
    return "energy" in V._functions and V._functions["energy"].is_by_hand


def terms_of(V: Potential) -> tuple[tuple[float, Potential], ...]:
    """The factors and potentials of a sum. Any other potential is its own one term."""
    return ((1.0, V),) if V._terms is None else V._terms


def name_of(V: Potential, i: int) -> str:
    """That of coordinate i, for messages."""
    return V._space.names.label(i)


def with_domain(V: Potential, bounds: Any, periodic: Any) -> Potential:
    other, domain = copy.copy(V), check_domain(bounds, periodic, V.dim)
    other._space, other._memo = replace(V._space, domain=domain), {}
    check_periods(other._space, other._functions, other._params)
    return other


def function_of(V: Potential, role: str) -> Function:
    """The function with this role. A Hessian that was not given is derived now."""
    functions = V._functions
    if role == "hessian" and role not in functions:
        functions[role] = V._derive_hessian()
    if role == "third" and (third := third_of(V)):
        return third
    if role not in functions:
        raise ValueError(f"this potential has no {role}; give Potential(..., {role}=...)")
    return functions[role]


def third_of(V: Potential) -> Function | None:
    """(x, C) ↦ Σ C_ij ∇H_ij(x), where C is stored as the Hessian is. None if H cannot be traced."""
    return remember(V, "third", None, lambda: function_of(V, "hessian").pullback(V.params))


def values_or_nan(function: Function, V: Potential, x: np.ndarray) -> np.ndarray:
    """At a stack of points that we chose, with NaN where the function raises."""
    points = x.reshape(-1, function.dim)
    try:
        values = function.values(V.params, points)
    except (ValueError, TypeError):  # Or it can be run only in Python.
        values = np.full((len(points), function.size), np.nan)
        for row, point in zip(values, points, strict=True):
            with contextlib.suppress(ValueError, TypeError):
                row[:] = function.interpret(point, V.params)
    return values.reshape(*x.shape[:-1], function.size)


def with_function(V: Potential, role: str, function: Function) -> Potential:
    """A copy that has this function too. A Hessian must give the same matrices as before."""
    other = copy.copy(V)
    other._functions, other._memo = {**V._functions, role: function}, {}
    return other


def declared_layout(V: Potential) -> Layout | None:
    """That which the user gave as `bandwidth` or `sparsity`."""
    return V._sparsity if V.bandwidth is None else Banded(V.dim, min(V.bandwidth, V.dim - 1))


def hessian_layout(V: Potential) -> Layout:
    """That in which the Hessian is stored. One that was not given is derived now."""
    return function_of(V, "hessian").layout or Banded.dense(V.dim)


def remember(V: Potential, topic: str, key: Hashable, compute: Callable[[], T]) -> T:
    """V's answer on this topic for this key, if it is among the last few, and else a new one."""
    answers: dict[Any, T] = V._memo.get(topic, {})
    if key not in answers:  # A new dict, since another thread may be reading this one.
        answers = V._memo[topic] = dict([*answers.items(), (key, compute())][-_REMEMBERED:])
    return answers[key]
