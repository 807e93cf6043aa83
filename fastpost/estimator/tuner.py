"""Takes trajectories from their start to equilibrium, and makes each choice on the way."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..methods.names import name_or_method
from ..model.symmetry import particles_of, sides_of
from ..results.tuning import Tuning
from ..sampling.diagnostics.confinement import Tails, look_outward
from ..sampling.diagnostics.start import check_functions, check_start
from ..sampling.engine.sinks import SumSink
from ..support.integers import arange, spread
from . import method, mobility, step, wells
from .choices import Choices, has_inertia, pace
from .control import MAX_DEGREE, Demand, fit_control
from .flat import MAX_DENSE, box_warning, flat_directions, flat_warning
from .keywords import Request
from .learner import Learner
from .mixing import TIMES, judge, not_mixed
from .pilots import GiveUp, Pilots
from .umbrella import learner_for, put_under
from .window import DRAWS, Window, advance, spacing

_FIRST_STEPS = 32  # Of a window while the mobility changes much: just enough for a full matrix.
_SETTLED_STEPS = 128  # They span 16 correlation times where the mobility is right.
_ROUNDS = 64  # At the first length. A start may be 1e100 times too steep.
_SETTLED = 4.0  # A round that changes no step by a larger factor has settled.
_NOISY = 8  # With each so many coordinates, noise alone changes the mobility by one more unit.
_TRUST = 1e4  # The most by which a round may lengthen or shorten the step in any direction.
_BACK_OFF = 4.0  # From an unstable step. With less, too many rounds would be wasted.
_MAX_SETBACKS = 40  # In a row. Together they shrink h by 1e24.
_FLAT_ROUNDS = 3  # Later the mobility would have sent trajectories far along a flat direction.
_ALIKE = 16.0  # Scales that differ by less are not worth a mobility to an implicit method.
_PARTED = 4  # Correlation times, after which copies of a trajectory are independent.
_LONGEST_TAIL = 30.0  # A greater rise of the curvature is an outlier, and no trend.
_QUADRUPLED = 2**18  # Steps. Longer windows only double, so that they overshoot less.
_NEARER = 1.3  # By so much a window must span more correlation times than the one before.
_MORE_PATIENT = 8  # Three more doublings then nearly always suffice.
_TEMPERED = 4.0  # Times shorter. The bias of a rare event then falls from some 10% to about 1%.
_TRAPPED_STEPS = 2**12  # A barrier that holds trajectories for fewer is no obstacle.
_INFINITY = 1e90  # Far beyond any unit of length, and short of where squares overflow.
_THROWN = 3  # So many setbacks in a row suggest a throw that went unseen, so it goes back further.
_STARTS = 8  # Whose curvature sets the first step. Any others can still set it back.


class Tuner:
    """Call `start`, `equilibrate`, `add_control`, `fill` and `keep_given_step`, in that order.

    Attributes:
        choices: Those so far.
        window: The last one, and `values` the observable's at its draws.
        learner: That of the umbrella, if one is being learned.
        draws: Those of each trajectory in a window, if there is room.
        note: What has gone wrong so far, if tuning were to end here.
        trapped: Whether the last window showed trajectories to stay in different wells.
        tau: The correlation time of the observable, and `slowest` that of anything, in steps.
    """

    def __init__(
        self, request: Request, pilots: Pilots, doubt: Callable[[list[str]], None]
    ) -> None:
        self.request, self.doubt, base = request, doubt, request.base
        self.pilots, self.phi = pilots, request.phi
        problem, dim = base.problem.moving(request.mobility), base.V.dim
        self.choices = Choices(
            problem, method.PLAIN, math.nan, base.x0, np.zeros((dim, 0)), math.nan
        )
        self.learning = request.mobility_is_open and dim > 1
        self.may_be_implicit = request.method is None
        self.window: Window | None = None
        self._latest: Window | None = None  # It may be from before equilibration.
        self.values = np.zeros((0, 0, 0))
        self.note = self.method_note = ""
        self.tau = self.slowest = self.usual = math.nan
        self.tails = Tails()
        self.learner: Learner | None = None
        self.draws, self.trapped = DRAWS, False
        self._trust, self._setbacks = _TRUST, 0

    def _set_back(self, steps: int) -> None:
        c, self._setbacks = self.choices, self._setbacks + 1
        if self._setbacks == _MAX_SETBACKS:
            raise self.pilots.last_failure()
        if steps > _SETTLED_STEPS:  # The curvature has a tail that the windows have missed.
            c.set_back()
            if self.window and self._setbacks % _THROWN == 0:
                c.u = self.window.u[:, 0].copy()
        else:
            c.h /= _BACK_OFF
        self._trust = 1.0

    def _advance(self, steps: int, draws: int = DRAWS) -> Window:
        """A window without an unstable step."""
        c = self.choices
        if self._latest:
            self._latest.shrink()
        while (window := advance(self.pilots, c, steps, spacing(c, steps, draws))) is None:
            self._set_back(steps)
        if abs(c.u).max() > _INFINITY:
            raise GiveUp(
                "V does not confine the trajectories, which ran off to infinity; give bounds=, or "
                "check the sign of V and of its gradient"
            )
        self._setbacks, self._trust = 0, min(_TRUST, max(2.0, self._trust**2))
        self._latest = window
        return window

    def _adapt(self, window: Window) -> float:
        """The next mobility and h of an explicit method. Gives the factor by which they change."""
        c, kT = self.choices, self.pilots.base.kT
        dim, before, change, most = c.u.shape[1], c.h, 1.0, self._trust * c.h
        if c.flat.shape[1] == dim:
            return change
        if self.learning:
            # Curvatures become about 1, so that the step is about `unit`.
            unit = 2 * step.SHARE
            dense = dim <= MAX_DENSE and not c.in_box
            c.problem, change = mobility.learn(window, dense, c.h / unit / _TRUST, most / unit)
            change /= 1 + min(dim, MAX_DENSE) / _NOISY
            before, most = min(unit, 2 * step.SHARE / (c.curvature * c.margin)), unit
        length = math.sqrt(kT * min(before, c.h) if not self.learning else kT * before)
        self.usual = step.measure_curvature(c, window, length)
        c.h = min(most, step.stable_step(c))
        return max(change, c.h / before, before / c.h)

    def _settle(self) -> Window:
        """Short rounds, until the mobility and the step no longer change much."""
        c, steps = self.choices, _FIRST_STEPS
        for count in range(1, 2 * _ROUNDS):
            window = self._advance(steps)
            if count == 1:
                x = c.problem.to_user(window.z[:, -1].copy())
                window.particles = c.particles = particles_of(c.problem.given, x)
            if count <= _FLAT_ROUNDS and not c.flat.size:
                c.flat = flat_directions(window)
                window.adopt(c)
            if self._adapt(window) < _SETTLED or count >= _ROUNDS:
                if steps >= _SETTLED_STEPS:
                    break
                steps = _SETTLED_STEPS
        return window

    def _softest(self, window: Window) -> float:
        """The least curvature that the draws show, under the present mobility."""
        return self.pilots.base.kT / max(mobility.extent(window, self.choices.problem), 1e-300)

    def _is_stiff(self, window: Window) -> bool:
        c = self.choices
        given = c.problem.moving(self.request.mobility)
        return method.is_stiff(
            replace(c, problem=given, h=c.h * (c.problem.finest / given.finest) ** 2), window
        )

    def _choose_method(self, window: Window) -> None:
        """An explicit method is chosen anew after each window, as slower motion comes to light."""
        c, given, softest = self.choices, self.request.method, self._softest(window)
        c.method = given or method.explicit_method(c, softest)
        if not c.is_plain:
            note = self._take_stiff_steps(c, window)
            self.note = self.method_note = note * ("harmonic" in note or self._is_stiff(window))
            self.learning = False
            return
        c.h = min(c.h, step.stable_step(c))
        if self.may_be_implicit and method.implicit_pays(c, c.curvature * self._tail / softest):
            if self._is_stiff(window) and method.has_hessian(c):
                trial = replace(c, method=method.IMPLICIT)
                self._take_stiff_steps(trial, window)
                if step.is_resolved(trial):  # Then an explicit method takes such steps too.
                    self.may_be_implicit = False
                else:
                    vars(c).update(vars(trial))
                    self.learning = False

    def _take_stiff_steps(self, c: Choices, window: Window) -> str:
        """Set the mobility and h for a method that need not resolve every mode. Gives its note."""
        if self.learning:  # The method deals with correlations, and a full matrix would slow it.
            finest = c.problem.finest
            c.problem = mobility.diagonal_part(c.problem, _ALIKE)
            length = math.sqrt(self.pilots.base.kT * c.h) * finest / c.problem.finest
            step.measure_curvature(c, window, length)
            c.h = step.stable_step(c)
        self._check_start(c)
        c.control = self.request.control
        return step.stiff_step(self.pilots, c)

    @property
    def _tail(self) -> float:
        """How much further a long run may take the curvature: as far again, in its logarithm."""
        return min(self.choices.curvature / max(self.usual, 1e-300), _LONGEST_TAIL)

    def _check_start(self, c: Choices) -> None:
        self.doubt(check_start(self.pilots.settings(c), self.phi and c.problem.mobile(self.phi)))

    def start(self) -> None:
        """Find the scales and the method, and look for other wells and for ways out."""
        c, base = self.choices, self.pilots.base
        self.doubt(
            check_functions(
                replace(base, problem=c.problem, x0=c.problem.from_unbounded(c.u[:1])), self.phi
            )
        )
        starts = c.problem.from_unbounded(
            np.array([*{u.tobytes(): u for u in c.u}.values()][:_STARTS])
        )
        longest = max(sides_of(c.problem.given), default=math.inf) / c.problem.finest
        c.curvature = max(step.first_curvature(c.problem.V, z, base.kT, longest) for z in starts)
        c.curvature = max(c.curvature, step.least_curvature(c, base.kT))
        c.h = step.stable_step(c) / 2
        if self.learning:  # From the start, so that all pilots share their compiled code.
            c.problem = c.problem.moving(mobility.uniform(base.V.dim, c.curvature))
            c.h, c.curvature = c.h * c.curvature, 1.0
        window = self._settle()
        if c.flat.shape[1] == base.V.dim and not self.phi:
            raise GiveUp("V is flat in every direction; add a term that confines, or give bounds=")
        if self.phi and (text := flat_warning(window, self.phi) or box_warning(window, self.phi)):
            raise GiveUp(text)
        self._choose_method(window)
        if c.is_plain:
            self._check_start(c)
        window.shrink()
        hot = wells.heat_half(self.pilots, c)
        centre, moves = wells.exits(self.pilots, c, hot)
        if c.particles:  # No way out leads round a box.
            moves[:, c.particles.each(np.isfinite(c.particles.box))] = 0
        self.tails = look_outward(base, self.phi, centre, moves)
        self.doubt(self.tails.warnings)
        if variable := self.request.variable:
            self.begin_umbrella(learner_for(variable, self.request, window))

    def begin_umbrella(self, learner: Learner) -> None:
        """The method stays of its kind, as any stiffness seems great where V is made flat."""
        self.learner, self.may_be_implicit = learner, False
        self.draws, learner.plain_h = max(self.draws, learner.draws), self.choices.h

    def equilibrate(self, patience: float, until_trapped: bool = False) -> bool:
        """Lengthen the windows until trajectories mix. False if that takes more steps than this.

        It is more patient while they have nearly mixed, and each window brings them nearer. Any
        umbrella is learned on the way.
        """
        c, learner, times = self.choices, self.learner, math.inf
        steps = first = max(_SETTLED_STEPS, self.draws)
        while True:
            window = self._advance(steps, self.draws)
            values = window.values(self.phi) if self.phi else window.z[..., :0]
            self.window, self.values = window, values
            if not np.isfinite(self.values).all():
                self._blame_observable(window)
            found = judge(window, self.values)
            umbrella = learner and learner.learn(window, found, self.values)
            softest = self._softest(window := window.thinned())
            before = pace(c.method, c.h * softest)
            self.tau, self.slowest = steps / found.own_times, steps / found.times
            enough = learner.is_done(found, c) if learner else found.enough()
            self.note = self.method_note if enough else not_mixed(found, c, steps, self.method_note)
            self.trapped = found.trapped and steps >= _TRAPPED_STEPS
            if until_trapped and self.trapped:
                return False
            inertia = has_inertia(c.method)
            nearing, times = found.times >= max(TIMES / 4, _NEARER * times), found.times
            too_long = steps >= patience * (_MORE_PATIENT if nearing else 1)
            if plain := c.is_plain:
                if enough or too_long or (learner and learner.settled):
                    self._simplify(window)
                self._adapt(window)
                c.margin *= max(1.0, math.sqrt(self._tail) * step.SHARE) if enough else 1
                c.h = min(c.h, step.stable_step(c))
                self._choose_method(window)
            overshot = not plain and step.shorten_for_slowest(c, softest)
            overshot = overshot or (bool(learner) and step.shorten_if_singular(c, window))
            if plain and not c.is_plain:  # Its long steps may find wells that short ones did not.
                wells.heat_half(self.pilots, c)
            if overshot or (plain and not c.is_plain):
                steps = first
            elif enough:
                break
            elif too_long:
                return False
            elif learner and not learner.settled:
                steps *= learner.growth
            elif inertia or not has_inertia(c.method):  # Else inertia speeds up the next window.
                steps *= 4 if found.times < TIMES / 4 and steps < _QUADRUPLED else 2
            if learner and umbrella:
                put_under(umbrella, learner, self.pilots, c, window)
        slower = before / pace(c.method, c.h * self._softest(window))
        self.tau, self.slowest = max(1.0, self.tau * slower), max(1.0, self.slowest * slower)
        return True

    def _blame_observable(self, window: Window) -> None:
        """A run says where it is not finite."""
        assert self.phi is not None
        m, n, _ = np.argwhere(~np.isfinite(self.values))[0]
        there = replace(self.choices, u=window.u[m, n][None].repeat(len(window.u), axis=0))
        self.pilots.run(there, SumSink(there.problem.mobile(self.phi), len(there.u)), 1, sigma=0.0)
        raise self.pilots.last_failure()

    def _simplify(self, window: Window) -> None:
        c = self.choices
        if self.learning and c.u.shape[1] > mobility.ALWAYS_DENSE:
            if (simpler := mobility.simplest_form(c, window)) is not c.problem:
                c.h *= (c.problem.finest / simpler.finest) ** 2
                c.problem, self.learning, self._trust = simpler, False, math.inf

    def add_control(self, demand: Demand, most_effort: float = math.inf) -> None:
        c, request = self.choices, self.request
        c.control = request.control
        if not (self.phi and request.control_is_open and step.is_resolved(c)) or c.in_box:
            return
        assert self.window is not None
        mean, sd = self.window.moments(self.values)
        noise = self.window.residuals(self.values).var(axis=(0, 1))
        work = c.step_work + self.phi.work(c.problem.V.params)
        work *= float((demand(mean, sd) * noise).max()) * self.tau
        degree = 1 if self.tails.heavy else MAX_DEGREE
        c.control = fit_control(
            self.pilots, c, self.phi, self.tau, work, demand, degree, most_effort
        )

    def shorten_tempered_step(self) -> None:
        """For runs that bound no bias. Its weights would magnify that of the longest step."""
        c = self.choices
        if c.problem.umbrella and c.problem.umbrella.hottest and c.is_plain:
            shorter = c.at(c.h / _TEMPERED)
            self.slowest *= pace(c.method, c.h) / pace(c.method, shorter.h)
            c.method, c.h = self.request.method or shorter.method, shorter.h

    def fill(self) -> None:
        """As many trajectories as were asked for. Copies of one run on until they have parted."""
        c, wanted = self.choices, self.request.trajectories
        count = len(c.u)
        c.u = c.u[spread(count, wanted) if wanted <= count else arange(wanted) % count]
        if wanted > count:
            steps = min(math.ceil(_PARTED * self.slowest), self.window.steps if self.window else 1)
            while advance(self.pilots, c, steps, every=steps) is None:
                self._set_back(steps)

    def keep_given_step(self) -> None:
        """If the mobility was given too, then h cannot be made to suit."""
        c, h = self.choices, self.request.h
        if h is None or self.request.mobility_is_open:
            return
        softest = self._softest(self.window) if self.window else 0.0
        self.doubt(step.given_step_warnings(c, h, self.pilots.base.kT, softest))
        moved = c.at(h)
        slower = pace(c.method, c.h) / pace(c.method, h)
        c.method, c.h = self.request.method or moved.method, h
        self.tau, self.slowest = max(1.0, self.tau * slower), max(1.0, self.slowest * slower)

    def tuning(self, c: Choices, preferred_h: float) -> Tuning:
        """These choices as keywords. A mobility that was left open is scaled to suit their h."""
        request, h = self.request, c.h
        M: Any = request.given_mobility
        if request.mobility_is_open:
            h = request.h or preferred_h
            M = (c.problem.mobility.given if c.problem.mobility else 1.0) * (c.h / h)
        keywords = {
            "x0": self.pilots.base.problem.to_user(c.u), "trajectories": len(c.u),
            "kT": self.pilots.base.kT, "method": name_or_method(self.pilots.settings(c).method),
            "h": h, "mobility": M, "noise": self.pilots.base.noise, "control": c.control,
            "umbrella": c.problem.umbrella,
        }  # fmt: skip
        return Tuning(keywords)
