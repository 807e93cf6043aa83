"""Averages over the Gibbs density exp(−V/kT), by postprocessed integrators of Brownian dynamics."""

from ._version import __version__
from .errors import AccuracyWarning, Interrupted, TrajectoryError
from .model.methods import METHODS, Theta
from .model.potential import Potential
from .runs.averages import ensemble_average, time_average
from .runs.results import Average, Samples
from .runs.sampling import sample, standard_noise
from .simd.lanes import where

__all__ = [
    "METHODS",
    "AccuracyWarning",
    "Average",
    "Interrupted",
    "Potential",
    "Samples",
    "Theta",
    "TrajectoryError",
    "__version__",
    "ensemble_average",
    "sample",
    "standard_noise",
    "time_average",
    "where",
]
