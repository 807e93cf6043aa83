"""Averages over a Gibbs density exp(−V/kT) or any ergodic SDE, by postprocessed integrators."""

from . import _imports, particles, plots, spaces, theory  # noqa: F401
from ._version import __version__
from .compiler.simd.lanes import where
from .estimator.draw import draw
from .estimator.estimate import estimate
from .estimator.free_energy import free_energy
from .estimator.log_partition import log_partition
from .estimator.quantiles import quantiles
from .estimator.response import response
from .estimator.tune import tune
from .methods.baoab import BAOAB
from .methods.corrected import LinearCorrected
from .methods.hmc import HMC
from .methods.names import METHODS
from .methods.rock import PSKRock
from .methods.scheme import Scheme
from .methods.theta import Theta
from .model.potential import Potential
from .model.sde.equation import SDE
from .model.transforms.inverse import Inverse
from .results.average import Average
from .results.correlation import TimeCorrelation
from .results.estimate import Estimate
from .results.free_energy import FreeEnergy
from .results.histogram import Histogram
from .results.passage import Passage
from .results.samples import Samples
from .results.sweep import Sweep
from .results.tuning import Tuning
from .sampling.runs.averages import ensemble_average, time_average
from .sampling.runs.correlations import correlation
from .sampling.runs.histograms import histogram
from .sampling.runs.passages import first_passage
from .sampling.runs.sampling import sample, standard_noise
from .studies.sweep import sweep
from .support.errors import AccuracyWarning, Interrupted, TrajectoryError
from .theory.gibbs import quadrature

__all__ = [
    "BAOAB",
    "HMC",
    "METHODS",
    "SDE",
    "AccuracyWarning",
    "Average",
    "Estimate",
    "FreeEnergy",
    "Histogram",
    "Interrupted",
    "Inverse",
    "LinearCorrected",
    "PSKRock",
    "Passage",
    "Potential",
    "Samples",
    "Scheme",
    "Sweep",
    "Theta",
    "TimeCorrelation",
    "TrajectoryError",
    "Tuning",
    "__version__",
    "correlation",
    "draw",
    "ensemble_average",
    "estimate",
    "first_passage",
    "free_energy",
    "histogram",
    "log_partition",
    "particles",
    "plots",
    "quadrature",
    "quantiles",
    "response",
    "sample",
    "spaces",
    "standard_noise",
    "sweep",
    "theory",
    "time_average",
    "tune",
    "where",
]
