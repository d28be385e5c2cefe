"""What a multistage solve found, and how it got there."""

from __future__ import annotations

import math
from dataclasses import dataclass

from pyomo_isparse.core.intervals import Interval
from pyomo_isparse.reporting.display import Facts, counted
from pyomo_isparse.reporting.report import Report


@dataclass(repr=False)
class PolicyReport(Report):
    """The report of a solve by stages.

    `status` is "optimal" only of a proved gap. It is "converged" where a simulation shows the
    gap that was asked for, and "stalled" where the bound stopped rising.
    `objective` is the policy's value over the whole tree if `proved`, and else its simulated mean.
    """

    method: str = "nested"
    proved: bool = False
    #: A 95% interval for the policy's mean objective, where that was simulated.
    interval: Interval | None = None
    iterations: int = 0
    num_stages: int = 0

    def after(self, earlier: PolicyReport) -> None:
        """Put the times and the history of an `earlier` training before this one's."""
        start = earlier.time
        self._rounds = earlier._rounds + [r._replace(time=start + r.time) for r in self._rounds]
        self._spans = earlier._spans + [(name, start + a, start + b) for name, a, b in self._spans]
        names = earlier.times | self.times
        self.times = {n: earlier.times.get(n, 0.0) + self.times.get(n, 0.0) for n in names}

    def _facts(self) -> Facts:
        facts = dict(super()._facts())
        counts = counted(self.num_stages, "stage"), counted(self.iterations, "iteration")
        facts["Method"] = "nested cuts, {}, {}".format(*counts)
        if math.isfinite(self.gap):
            facts["Gap"] += ", proved on the whole tree" if self.proved else ", statistical"
        if self.interval is not None:
            low, high = self.interval
            facts["Simulated"] = f"{low:.8g} to {high:.8g} (95% interval of the mean)"
        facts["Time"] = facts.pop("Time")
        return list(facts.items())
