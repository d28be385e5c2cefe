"""A mix of the mean cost and of the mean of the worst costs (CVaR). All costs here minimise."""

from __future__ import annotations

import math
import numbers
from typing import Any, NamedTuple

import numpy as np

from pyomo_isparse.core.problem import Floats
from pyomo_isparse.errors import OptionError


class Risk(NamedTuple):
    """A risk measure: `weight` on the mean of the costs above the quantile `level`.

    The rest of the weight is on the mean of all costs.
    """

    level: float = 0.0
    weight: float = 0.0

    @staticmethod
    def of(cvar: Any) -> Risk:
        """The measure that the option `cvar` asks for."""
        if cvar is None:
            return Risk()
        pair = isinstance(cvar, tuple | list) and len(cvar) == 2
        if not pair or not all(isinstance(part, numbers.Real) for part in cvar):
            raise OptionError(f"cvar is {cvar!r}; it must be a level and a weight, as (0.9, 0.5).")
        if not 0 <= cvar[0] < 1:
            raise OptionError(
                f"The level of cvar is {cvar[0]}; it must be at least 0 and below 1. The worst "
                "tenth of the outcomes is 0.9."
            )
        if not 0 <= cvar[1] <= 1:
            raise OptionError(f"The weight of cvar is {cvar[1]}; it must be between 0 and 1.")
        return Risk(float(cvar[0]), float(cvar[1])) if cvar[0] and cvar[1] else Risk()

    def weights(self, costs: Floats, probabilities: Floats) -> Floats:
        """The weights under which the mean of `costs` is the measure. No others give it more.

        The last axis is that of the outcomes, so that many distributions are weighted at once.
        """
        if not self.weight:
            return probabilities
        costs, probabilities = np.broadcast_arrays(costs, probabilities)
        order, tail = np.argsort(-costs, kind="stable"), np.empty(costs.shape)
        reached = np.cumsum(np.take_along_axis(probabilities, order, -1), -1)
        np.put_along_axis(tail, order, np.diff(np.minimum(reached, 1 - self.level), prepend=0), -1)
        return (1 - self.weight) * probabilities + self.weight * tail / (1 - self.level)

    def measure(self, costs: Floats, probabilities: Floats) -> float:
        """The measure of `costs`. It is infinite if any cost is, however unlikely that one is."""
        if (costs == math.inf).any():
            return math.inf
        weights = self.weights(costs, probabilities)
        return float(weights[weights > 0] @ costs[weights > 0])

    def linearised(self, costs: Floats, probabilities: Floats, quantile: float) -> Floats:
        """A value for each scenario, with the threshold at that quantile of the costs.

        Their mean is the measure if `quantile` is the level, and otherwise no less.
        """
        order = np.argsort(costs)
        place = int(np.searchsorted(np.cumsum(probabilities[order]), quantile))
        threshold = costs[order[min(place, len(costs) - 1)]]
        tail = threshold + np.maximum(costs - threshold, 0.0) / (1 - self.level)
        return (1 - self.weight) * costs + self.weight * tail
