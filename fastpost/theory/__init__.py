"""What methods do, computed without running them."""

from .linear_analysis import linear, linear_postprocessor, order_conditions, variance_ratio
from .stationary import stationary_average

__all__ = [
    "linear",
    "linear_postprocessor",
    "order_conditions",
    "stationary_average",
    "variance_ratio",
]
