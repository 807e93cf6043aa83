"""The experiments of Vilmart (2014, section 5), through public functions alone.

The paper gives neither σ nor its step sizes. These take σ = √2, and half powers of two.
"""

import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from ..plots import gibbs_density
from ..sampling.runs.sampling import sample
from ..support.errors import AccuracyWarning
from ..support.files import save_figure
from ..support.integers import arange
from .sweep import sweep

_IMPLICIT = ["implicit-euler", "trapezoid", "post-jacobian", "post-implicit"]
_LINEAR = [*_IMPLICIT[:2], "post-noise", *_IMPLICIT[2:]]


class Experiments:
    """Each writes its figure and tables to `out`. `quick` makes runs 100 times shorter."""

    def __init__(self, catalogue: Any, out: Path, quick: bool, **options: Any) -> None:
        self.catalogue, self.out, self.quick, self.options = catalogue, out, quick, options
        self.written: list[Path] = []

    def _path(self, name: str) -> Path:
        self.written.append(self.out / name)
        return self.written[-1]

    def _convergence(
        self,
        ax: Any,
        name: str,
        methods: list[str],
        powers: tuple[int, int],
        T: float,
        **params: float,
    ) -> None:
        problem = self.catalogue.PROBLEMS[name]
        h = 2.0 ** -(arange(2 * powers[0], 2 * powers[1] + 1, 2 if self.quick else 1) / 2)
        table = sweep(
            problem.potential.with_params(**params),
            problem.observable,
            {"method": methods, "h": h},
            x0=problem.x0,
            T=T / 100 if self.quick else T,
            trajectories=10,
            exact=problem.exact(**params),
            **self.options,
        )
        settings = [f"{key}={value:g}" for key, value in params.items()]
        table.to_csv(self._path("-".join([name, *settings]).replace("=", "-") + ".csv"))
        table.plot(ax).set_title(", ".join([name, *settings]))

    def linear(self, axes: Any) -> None:
        for ax, eps in zip(axes, (1.0, 1e-6), strict=True):
            self._convergence(ax, "coupled-quadratic", _LINEAR, (0, 5), 1e5, eps=eps)

    def densities(self, axes: Any) -> None:
        for column, name in enumerate(("curved-well", "stiff-valley")):
            problem = self.catalogue.PROBLEMS[name]
            path = sample(
                problem.potential, x0=problem.x0, h=0.05, T=1e3, method="post-implicit",
                postprocess=False, **self.options,
            )  # fmt: skip
            path.save(self._path(f"{name}-trajectory.csv"))
            for ax, drawn in zip(axes[column::2], (None, path), strict=True):
                gibbs_density(
                    problem.potential, range=[(-2, 2), (-2, 1.5)], trajectory=drawn, ax=ax
                )

    def nonlinear(self, axes: Any) -> None:
        self._convergence(axes[0], "curved-well", _IMPLICIT, (1, 6), 1e5)
        self._convergence(axes[1], "stiff-valley", _IMPLICIT, (2, 7), 1e5)

    def spring(self, axes: Any) -> None:
        gibbs_density(self.catalogue.spring(dim=2), ax=axes[0]).set_title("spring, dim=2")
        self._convergence(axes[1], "spring", _IMPLICIT, (1, 6), 1e4)

    def run(self) -> Iterator[str]:
        """Gives each experiment's name as it starts."""
        from matplotlib.figure import Figure

        experiments: list[tuple[Callable[[Any], None], int]] = [
            (self.linear, 1), (self.densities, 2), (self.nonlinear, 1), (self.spring, 1),
        ]  # fmt: skip
        for experiment, rows in experiments:
            yield experiment.__name__
            figure = Figure(figsize=(10.5, 4.3 * rows), layout="constrained")
            with warnings.catch_warnings():
                # These step sizes are meant to be too large. The tables keep each point's warnings.
                warnings.simplefilter("ignore", AccuracyWarning)
                experiment(figure.subplots(rows, 2).ravel())
            save_figure(figure, self._path(f"{experiment.__name__}.png"), "png", 110)
