"""SDEs that have no Gibbs form, or whose noise varies. Each has an exact stationary average."""

from __future__ import annotations

import math

from fastpost.model.sde.equation import SDE


def shear_flow(rate: float = 2.0) -> SDE:
    """A particle in a harmonic trap and a shear flow: f = (−x + rate y, −y), and g = √2.

    ⟨x²⟩ = 1 + rate²/2, ⟨xy⟩ = rate/2 and ⟨y²⟩ = 1.

    Args:
        rate: The rate of shear, over the trap's rate of relaxation.
    """
    return SDE(["-x + rate*y", "-y"], math.sqrt(2), params={"rate": rate}, name="shear-flow")


def active_particle(speed: float = 3.0, turning: float = 1.0) -> SDE:
    """An active Brownian particle in a harmonic trap, which swims in the direction θ = x[2].

    f = (−x + speed cos θ, −y + speed sin θ, 0), and g = (√2, √2, √(2 turning)). Then
    ⟨x² + y²⟩ = 2 + speed²/(1 + turning).

    Args:
        speed: That of its swimming.
        turning: Its coefficient of rotational diffusion.
    """
    return SDE(
        ["-x + speed*cos(z)", "-y + speed*sin(z)", "0"],
        ["sqrt(2)", "sqrt(2)", "sqrt(2*turning)"],
        params={"speed": speed, "turning": turning},
        periodic={2: (-math.pi, math.pi)},
        name="active-particle",
    )


def logistic_growth(growth: float = 1.0, noise: float = 0.5) -> SDE:
    """A population in a random environment (May, 1973): f = growth x(1 − x), and g = noise x.

    ⟨x⟩ = 1 − noise²/(2 growth). Where that is not positive, the population dies out.

    Args:
        growth: The rate at which a small population grows.
        noise: The strength of that rate's fluctuations.
    """
    params = {"growth": growth, "noise": noise}
    return SDE(
        ["growth*x*(1 - x)"], ["noise*x"], params=params, bounds=(0, None), name="logistic-growth"
    )


def cox_ingersoll_ross(rate: float = 2.0, level: float = 1.0, noise: float = 0.5) -> SDE:
    """The process of Cox, Ingersoll and Ross (1985): f = rate (level − x), and g = noise √x.

    Its mean is the level, and its variance is level noise²/(2 rate).

    Args:
        rate: That at which it reverts to its mean.
        level: That mean.
        noise: Its volatility. It reaches 0 if noise² is over 2 rate level.
    """
    params = {"rate": rate, "level": level, "noise": noise}
    return SDE(
        ["rate*(level - x)"], ["noise*sqrt(x)"], params=params, bounds=(0, None),
        name="cox-ingersoll-ross",
    )  # fmt: skip


def wall_particle(weight: float = 0.5, repulsion: float = 4.0) -> SDE:
    """A sphere that sinks towards a repelling wall, where its diffusion slows down.

    At the height x, in radii, it has V/kT = weight x + repulsion e^(−x), and the coefficient of
    diffusion D = x/(1 + x), after Brenner (1961). So f = D' − D V'/kT, g = √(2D), and its density
    is exp(−V/kT).

    Args:
        weight: Its buoyant weight, in kT for each radius.
        repulsion: The wall's energy at contact, in kT.
    """
    return SDE(
        ["1/(1 + x)^2 - x/(1 + x)*(weight - repulsion*exp(-x))"], ["sqrt(2*x/(1 + x))"],
        params={"weight": weight, "repulsion": repulsion}, bounds=(0, None), name="wall-particle",
    )  # fmt: skip


def mean_height(weight: float, repulsion: float) -> float:
    """That of `wall_particle`, from the series of the incomplete gamma function."""
    term, harmonic, mass, moment = 1 / weight, 1 / weight, 0.0, 0.0
    for k in range(1, 60 + 4 * math.ceil(abs(repulsion))):
        mass, moment = mass + term, moment + term * harmonic
        term, harmonic = term * repulsion / (weight + k), harmonic + 1 / (weight + k)
    return moment / mass
