"""What a solve found, and how it got there."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from pyomo_isparse.core.tolerances import GAP_FLOOR
from pyomo_isparse.reporting import display

if TYPE_CHECKING:
    import pandas as pd


class Round(NamedTuple):
    """One row of the history. Values that are not known yet are infinite."""

    time: float
    phase: str
    bound: float
    objective: float
    gap: float
    cuts: int
    block_solves: int
    nodes: int


def relative_gap(objective: float | None, bound: float | None) -> float:
    """|objective - bound| / |objective|, or infinity while either is unknown."""
    if objective is None or bound is None or not math.isfinite(objective - bound):
        return math.inf
    return abs(objective - bound) / max(abs(objective), GAP_FLOOR)


@dataclass
class Report:
    """The last solve, in the sense of the model's own objective. An unknown value is None."""

    #: "optimal", "infeasible", "unbounded", "time_limit", "interrupted", "root_only" or "failed".
    status: str = "failed"
    #: Why the solve ended as it did, where the status does not say it all.
    message: str = ""
    #: "benders" or "extensive".
    method: str = "benders"
    #: What searched the master, if the root left a gap.
    search: str | None = None
    num_blocks: int = 0
    lp_bound: float | None = None
    root_bound: float | None = None
    bound: float | None = None
    objective: float | None = None
    block_solves: int = 0
    cuts: int = 0
    nodes: int = 0
    #: Seconds by phase, in the order in which the phases began.
    times: dict[str, float] = field(default_factory=dict)
    #: What was taken for granted because the model does not say, such as equal probabilities.
    assumptions: list[str] = field(default_factory=list, kw_only=True)
    _rounds: list[Round] = field(default_factory=list, repr=False)
    #: Each stretch of one phase, with its start and its end.
    _spans: list[tuple[str, float, float]] = field(default_factory=list, repr=False, kw_only=True)

    @property
    def gap(self) -> float:
        """The proven gap, relative to the objective."""
        return relative_gap(self.objective, self.bound)

    @property
    def time(self) -> float:
        """Seconds in all phases."""
        return sum(self.times.values())

    @property
    def history(self) -> pd.DataFrame:
        """A row for each round. What was not known yet is NaN."""
        import pandas as pd

        rounds = pd.DataFrame(self._rounds, columns=list(Round._fields))
        return rounds.replace([-math.inf, math.inf], math.nan)

    def plot(self, ax: Any = None) -> Any:
        """Draw the bound and the incumbent over time, by phase (with the `plot` extra).

        Returns the matplotlib Axes: `ax`, or those of a new figure.
        """
        from pyomo_isparse.reporting.plots import plot_run

        return plot_run(self, ax)

    def __repr__(self) -> str:
        return "\n".join(display.facts_lines(self._facts()))

    def _repr_html_(self) -> str:
        return display.facts_html(self._facts())

    def _facts(self) -> display.Facts:
        """What a reader wants to know of a solve. What is unknown is left out."""
        method = "extensive form"
        if self.method == "benders":
            method = (
                f"Benders, {display.counted(self.num_blocks, 'block')}" if self.num_blocks else ""
            )
        work = {"block solve": self.block_solves, "cut": self.cuts, "node": self.nodes}
        phases = [f"{name} {time:.2f}" for name, time in self.times.items() if time >= 0.005]
        facts = {
            "Status": self.status.replace("_", " "),
            "Message": self.message,
            "Assumed": " ".join(self.assumptions),
            "Objective": _number(self.objective),
            "Bound": _number(self.bound),
            "Gap": display.percent(self.gap) if math.isfinite(self.gap) else "",
            "LP bound": _number(self.lp_bound),
            "Root bound": _number(self.root_bound),
            "Method": method + (f", search: {self.search}" if self.search else ""),
            "Work": ", ".join(
                display.counted(count, noun) for noun, count in work.items() if count
            ),
            "Time": f"{self.time:.2f} s" + (f" ({', '.join(phases)})" if phases else ""),
        }
        return [(label, text) for label, text in facts.items() if text]


def _number(value: float | None) -> str:
    return "" if value is None else f"{value + 0.0:.10g}"
