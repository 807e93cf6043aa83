"""Averages over the Gibbs density exp(−V/kT), by postprocessed integrators of Brownian dynamics."""

from . import plots, theory
from ._version import __version__
from .errors import AccuracyWarning, Interrupted, TrajectoryError
from .model.methods import METHODS, LinearCorrected, PSKRock, Theta
from .model.potential import Potential
from .runs.averages import ensemble_average, time_average
from .runs.histograms import histogram
from .runs.results import Average, Histogram, Samples
from .runs.sampling import sample, standard_noise
from .simd.lanes import where
from .studies.estimate import Estimate, estimate
from .studies.sweep import sweep
from .studies.table import Sweep
from .theory.gibbs import quadrature

__all__ = [
    "METHODS",
    "AccuracyWarning",
    "Average",
    "Estimate",
    "Histogram",
    "Interrupted",
    "LinearCorrected",
    "PSKRock",
    "Potential",
    "Samples",
    "Sweep",
    "Theta",
    "TrajectoryError",
    "__version__",
    "ensemble_average",
    "estimate",
    "histogram",
    "plots",
    "quadrature",
    "sample",
    "standard_noise",
    "sweep",
    "theory",
    "time_average",
    "where",
]
