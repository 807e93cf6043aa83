"""What a model from another library says of its draws, beside their density."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..compiler.tracing.parameters import Parameters
from ..compiler.tracing.traced import TracedFunction
from ..support.names import Names


@dataclass(frozen=True, eq=False)
class Report:
    """A source to trace, which gives the entries of arrays with these names, one after another."""

    source: Any
    names: Names

    def at(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """For points along the last axis. It is compiled on first use."""
        if not self.names.size:
            return {}
        params, dim = Parameters({}), x.shape[-1]
        function = TracedFunction("observable", "the model's values", self.source, dim, params)
        values = function.values(params, x.reshape(-1, dim))
        return self.names.split(values.reshape(*x.shape[:-1], function.size))


@dataclass(frozen=True, eq=False)
class Reports:
    """Pickles of potentials and of samples hold these members.

    Attributes:
        deterministics: Named functions of the variables.
        log_likelihood: That of each observation.
        observed: The observations, by name.
        constants: The other named data.
    """

    deterministics: Report
    log_likelihood: Report
    observed: Mapping[str, np.ndarray]
    constants: Mapping[str, np.ndarray]
