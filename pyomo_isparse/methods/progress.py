"""The best solution's value and the proven bound, and when they are close enough."""

from __future__ import annotations

import bisect
import math
from dataclasses import replace
from typing import NamedTuple

from pyomo_isparse.core.tolerances import AGREEMENT, BLUR, CONTRADICTION, PRECISION, ROUNDING, ZERO
from pyomo_isparse.options import Options
from pyomo_isparse.reporting.monitor import Monitor


class Allowance(NamedTuple):
    """The gaps that the options allow, and the size of the terms whose rounding adds to them."""

    relative: float
    absolute: float
    terms: float

    def noise(self, value: float) -> float:
        """The gap that rounding alone may leave at an objective of `value`."""
        blur = AGREEMENT * min(abs(value), self.terms) + PRECISION * self.terms
        return blur + ZERO + _error(value)

    def gap(self, value: float) -> float:
        """The gap that counts as closed at an objective of `value`."""
        return max(self.absolute, self.relative * abs(value), self.noise(value))


class Progress:
    """Both values include the objective's constant, in the minimising sense and scaled units."""

    def __init__(self, options: Options, monitor: Monitor) -> None:
        self.bound = -math.inf
        self.objective = math.inf
        #: The sum of the sizes of the objective's terms, at the best point known.
        self.magnitude = 0.0
        #: That sum at the best solution alone: another point's says nothing about rounding here.
        self._terms = 0.0
        #: The bound of the whole model's side in a race. It is shown, and nothing rests on it.
        self._rival = -math.inf
        self._options = options
        self._monitor = monitor

    @property
    def allowance(self) -> Allowance:
        options = self._options
        return Allowance(options.rel_gap, options.abs_gap / self._monitor.unit, self._terms)

    def allow_no_gap(self) -> None:
        """From now on, only rounding may separate the bound from the best solution."""
        self._options = replace(self._options, rel_gap=0.0, abs_gap=0.0)

    def allowed(self, value: float) -> float:
        return self.allowance.gap(value)

    @property
    def cutoff(self) -> float:
        """A bound of this much proves the best solution optimal."""
        if self.objective == math.inf:
            return math.inf
        return self.objective - 0.999 * self.allowed(self.objective)

    @property
    def closed(self) -> bool:
        return self.objective < math.inf and self.bound >= self.cutoff

    @property
    def contradicted(self) -> bool:
        """Whether the bound exceeds the value of a solution, which no valid cut can cause."""
        excess = self.bound - self.objective - _error(self.objective)
        return excess > CONTRADICTION * (1 + self._terms)

    @property
    def blurred(self) -> bool:
        """Whether the gap is so small that solvers' tolerances explain it."""
        if self.objective == math.inf:
            return False
        return self.cutoff - self.bound <= BLUR * (1 + self._terms)

    def prove(self, bound: float) -> None:
        self.bound = max(self.bound, float(bound))
        self._publish()

    def attain(self, objective: float, magnitude: float) -> None:
        self.objective = float(objective)
        self.magnitude = self._terms = float(magnitude)
        self._publish()

    def show(self, rival: float) -> None:
        self._rival = rival
        self._publish()

    def forget_bound(self) -> None:
        self.bound = -math.inf
        self._monitor.retract()
        self._publish()

    def _publish(self) -> None:
        objective, bound = self.objective, max(self.bound, self._rival)
        met = objective < math.inf and bound >= objective - self.allowance.noise(objective)
        self._monitor.bounds(objective if met else bound, objective)


class Pace:
    """A search's bounds, over the seconds for which it has run."""

    def __init__(self, seconds: float = 0.0) -> None:
        self.seconds, self.bound = seconds, -math.inf
        self._times: list[float] = []
        self._bounds: list[float] = []

    def reach(self, bound: float) -> None:
        if bound > self.bound:
            self.bound = bound
            self._times.append(self.seconds)
            self._bounds.append(bound)

    def seconds_to_reach(self, cutoff: float) -> float:
        """Estimate the seconds until the bound is `cutoff`, from the later half of its time."""
        if not self._times:
            return math.inf
        gain = self.bound - self._bounds[max(bisect.bisect(self._times, self.seconds / 2) - 1, 0)]
        return (cutoff - self.bound) * self.seconds / 2 / gain if gain > 0 else math.inf


def _error(value: float) -> float:
    """What adding the objective's constant may have rounded away."""
    return ROUNDING * abs(value) if math.isfinite(value) else 0.0
