"""What the steps of an SDE share: reflection at its walls, and the increment of its noise.

N(x) is the increment of a step of weak order two for dX = g dW alone. For a constant g it is gQ.
Otherwise, with the columns g_a and random signs χ_a (after Abdulle, Vilmart and Zygalakis, 2013):

    N(x) = ½ Σ_a [g_a(x + gJ_a) − g_a(x − gJ_a)] + ½ [g(x + √(h/2) gχ) + g(x − √(h/2) gχ)] Q
    J_aa = (Q_a² − h)/2,    J_ab = (Q_a Q_b + sgn(b − a) h χ_a χ_b)/2

The signs are those of the second stream of normals. In a kernel, σ is a factor of Q and of s = σ√h,
and not of g.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from ...compiler.simd.compiler import kernel
from ...compiler.simd.fill import clear
from ...compiler.simd.lanes import fma, where
from ...compiler.simd.norms import squared_distance
from ...compiler.simd.scratch import empty_like, sized
from ...model.potential import Potential
from ...model.sde.coefficients import Noise
from ...model.sde.dynamics import Dynamics, noise_of, walls_of
from .recipe import Inputs

_SHORT_PROBE = 2.0**-10


@dataclass
class StepSize:
    """The coefficients of these steps.

    The move gJ is √h times as long as the noise's own, which in a small unit of time is far too
    long. So beyond h = 1 that difference is taken over a short move, and is a derivative. Its move
    is `probe` times as long as the noise's.
    """

    h: float
    probe: float

    @classmethod
    def of(cls, h: float) -> "StepSize":
        return cls(h, math.sqrt(h) if h <= 1 else _SHORT_PROBE)


class Form(NamedTuple):
    """All of an SDE that shapes a step. Brownian dynamics has no diffusion, and its N(x) is Q."""

    noise: Noise
    has_diffusion: bool
    has_walls: bool

    @classmethod
    def of(cls, V: Potential) -> "Form":
        return cls(noise_of(V), isinstance(V, Dynamics), walls_of(V) is not None)

    @property
    def needs_signs(self) -> bool:
        return not (self.noise.is_constant or self.noise.is_separable)

    def recipe(self, *roles: str, signs: bool = True) -> dict[str, Any]:
        """The members of a `Recipe` that follow from it, for a step with these `roles` too."""
        roles += ("diffusion",) * self.has_diffusion + ("reflect",) * self.has_walls
        return {
            "roles": roles, "normals": self.noise.columns, "leaps": not self.has_diffusion,
            "streams": 1 + (signs and self.needs_signs),
        }  # fmt: skip


def reflector(form: Form) -> Any:
    """A kernel `keep_inside(V, y, inputs)`, which reflects y in place, and notes that."""

    @kernel
    def reflect(V: Any, y: Any, inputs: Inputs) -> None:
        z = empty_like(y)
        V.reflect(y, z)
        inputs.pushed[0] += squared_distance(y, z)
        y[:] = z

    @kernel
    def leave(V: Any, y: Any, inputs: Inputs) -> None:
        pass

    return reflect if form.has_walls else leave


def _product(noise: Noise) -> Any:
    """A kernel `add(out, weight, g, v)`, which adds weight × g v."""
    dim, columns, diagonal, step = noise.dim, noise.columns, noise.is_diagonal, len(noise.shape)

    @kernel
    def add(out: Any, weight: float, g: Any, v: Any) -> None:
        for i in range(dim):
            if diagonal:
                out[i] = fma(g[i * step], weight * v[i], out[i])
            else:
                for a in range(columns):
                    out[i] = fma(g[i * columns + a], weight * v[a], out[i])

    return add


def plain_increment(form: Form) -> Any:
    """A kernel `add(V, x, inputs, weight, out)`, which adds weight × g(x) Q."""
    add_product, new_matrix = _product(form.noise), sized(math.prod(form.noise.shape))

    @kernel
    def of_diffusion(V: Any, x: Any, inputs: Inputs, weight: float, out: Any) -> None:
        g = new_matrix(x)
        V.diffusion(x, g)
        add_product(out, weight, g, inputs.q)

    @kernel
    def of_brownian(V: Any, x: Any, inputs: Inputs, weight: float, out: Any) -> None:
        out[:] = out + weight * inputs.q

    return of_diffusion if form.has_diffusion else of_brownian


@kernel
def _difference(m: Any, s: Any) -> Any:
    """The factor on J, and the weight of the difference that it spans."""
    return where(s > 0.0, m.probe / s, 0.0), s * (0.5 / m.probe)


def increment(form: Form) -> Any:
    """A kernel `add(V, m, x, inputs, out)`, which adds N(x). `m` is a `StepSize`."""
    noise, add_plain, keep_inside = form.noise, plain_increment(form), reflector(form)
    add_product, new_matrix = _product(noise), sized(math.prod(noise.shape))
    dim, columns, diagonal, step = noise.dim, noise.columns, noise.is_diagonal, len(noise.shape)

    @kernel
    def constant(V: Any, m: Any, x: Any, inputs: Inputs, out: Any) -> None:
        add_plain(V, x, inputs, 1.0, out)

    @kernel
    def on_both_sides(
        V: Any, x: Any, inputs: Inputs, g: Any, v: Any, ahead: Any, behind: Any
    ) -> None:
        """The diffusion at x + g v and at x − g v."""
        move, y = empty_like(x), empty_like(x)
        clear(move)
        add_product(move, 1.0, g, v)
        y[:] = x + move
        keep_inside(V, y, inputs)
        V.diffusion(y, ahead)
        y[:] = x - move
        keep_inside(V, y, inputs)
        V.diffusion(y, behind)

    @kernel
    def separable(V: Any, m: Any, x: Any, inputs: Inputs, out: Any) -> None:
        """Each g_a feels only J_aa and no sign, so one evaluation serves all the columns."""
        q, s = inputs.q, inputs.noise_scale
        span, weight = _difference(m, s)
        g, ahead, behind, v = new_matrix(x), new_matrix(x), new_matrix(x), empty_like(q)
        V.diffusion(x, g)
        for a in range(dim):
            v[a] = 0.5 * span * fma(q[a], q[a], -s * s)
        on_both_sides(V, x, inputs, g, v, ahead, behind)
        for a in range(dim):
            out[a] = fma(weight, ahead[a] - behind[a], out[a])
            v[a] = s * math.sqrt(0.5)
        on_both_sides(V, x, inputs, g, v, ahead, behind)
        ahead[:] = ahead + behind
        add_product(out, 0.5, ahead, q)

    @kernel
    def general(V: Any, m: Any, x: Any, inputs: Inputs, out: Any) -> None:
        q, s = inputs.q, inputs.noise_scale
        span, weight = _difference(m, s)
        g, ahead, behind = new_matrix(x), new_matrix(x), new_matrix(x)
        signs, J = empty_like(q), empty_like(q)
        V.diffusion(x, g)
        for a in range(columns):
            signs[a] = where(inputs.eta[a] < 0.0, -s, s) * math.sqrt(0.5)
        for a in range(columns):
            for b in range(columns):
                J[b] = span * (0.5 * q[a] * q[b] + (1.0 if b > a else -1.0) * signs[a] * signs[b])
            on_both_sides(V, x, inputs, g, J, ahead, behind)
            if diagonal:
                out[a] += weight * (ahead[a * step] - behind[a * step])
            else:
                for i in range(dim):
                    out[i] += weight * (ahead[i * columns + a] - behind[i * columns + a])
        on_both_sides(V, x, inputs, g, signs, ahead, behind)
        ahead[:] = ahead + behind
        add_product(out, 0.5, ahead, q)

    return constant if noise.is_constant else separable if noise.is_separable else general
