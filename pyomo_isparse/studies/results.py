"""What the studies give back. Values are in the sense of the scenarios' objective."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from pyomo_isparse.core.intervals import UNKNOWN, Interval
from pyomo_isparse.reporting import display
from pyomo_isparse.reporting.display import listing
from pyomo_isparse.reporting.report import Report

if TYPE_CHECKING:
    import pandas as pd


@dataclass(repr=False)
class StudyResult:
    """What all studies report: a decision, and its cost in each scenario."""

    #: "finished", or why not: "time_limit", "interrupted", or how a solve ended.
    status: str
    first_stage: dict[str, float]
    #: A row for each scenario that was priced, with its `probability` and its `cost`.
    costs: pd.DataFrame
    #: The mean cost of `first_stage`, with its risk if any. Infinite if a scenario is infeasible.
    objective: float | None = None
    #: The scenarios in which `first_stage` is infeasible.
    infeasible: list[Any] = field(default_factory=list)
    #: Why the study ended early, or why a value is missing, infinite or in doubt.
    message: str = ""
    #: What was taken for granted because the model does not say, such as equal probabilities.
    assumptions: list[str] = field(default_factory=list, kw_only=True)

    def _tell(self, sentence: str) -> None:
        if sentence not in self.message:
            self.message = f"{self.message} {sentence}".strip()

    def _stop(self, status: str, when: str) -> None:
        """End early, at the time limit or by Ctrl-C."""
        cause = "The time limit ran out" if status == "time_limit" else "The study was interrupted"
        self.status = status
        self._tell(f"{cause} {when}.")

    def plot(self, ax: Any = None) -> Any:
        """Draw the distribution of the costs, and the intervals (with the `plot` extra)."""
        from pyomo_isparse.reporting.plots import plot_costs

        return plot_costs(self.costs, self._marks(), ax)

    def _marks(self) -> dict[str, float | Interval | None]:
        return {"Objective": self.objective}

    def _facts(self) -> display.Facts:
        facts = {"Status": self.status.replace("_", " "), "Message": self.message}
        facts["Assumed"] = " ".join(self.assumptions)
        facts |= {label: _text(mark) for label, mark in self._marks().items()}
        facts |= {"Scenarios": f"{len(self.costs):,}", "Infeasible": listing(self.infeasible)}
        return [(label, text) for label, text in facts.items() if text]

    def __repr__(self) -> str:
        return "\n".join(display.facts_lines(self._facts()))

    def _repr_html_(self) -> str:
        return display.facts_html(self._facts())


@dataclass(repr=False)
class Evaluation(StudyResult):
    """What `evaluate_scenarios` found."""

    #: For the objective, if the scenarios are independent draws.
    interval: Interval = UNKNOWN

    def _marks(self) -> dict[str, float | Interval | None]:
        return {"Objective": self.objective, "Interval": self.interval}


@dataclass(repr=False)
class Study(StudyResult):
    """What `study_scenarios` found. `costs` also has `wait_and_see` and `mean_decision`."""

    #: That of the two-stage solve.
    report: Report = field(default_factory=Report)
    wait_and_see: float | None = None
    evpi: float | None = None
    #: The best decision for the mean scenario, and its objective over all scenarios.
    mean_first_stage: dict[str, float] = field(default_factory=dict)
    mean_objective: float | None = None
    vss: float | None = None

    def _marks(self) -> dict[str, float | Interval | None]:
        others = {"Wait and see": self.wait_and_see, "By the mean": self.mean_objective}
        return {"Objective": self.objective, **others}

    def _facts(self) -> display.Facts:
        values = {"EVPI": self.evpi, "VSS": self.vss}
        return [*super()._facts(), *((k, _text(v)) for k, v in values.items() if v is not None)]


@dataclass(repr=False)
class Sampled(StudyResult):
    """What `solve_sampled` found. The optimum lies from the lower interval to the upper."""

    lower_interval: Interval = UNKNOWN
    upper_interval: Interval = UNKNOWN
    #: Those of the replications that were finished.
    reports: list[Report] = field(default_factory=list)

    def _marks(self) -> dict[str, float | Interval | None]:
        ends = {"Lower": self.lower_interval, "Upper": self.upper_interval}
        return {"Objective": self.objective, **ends}


def _text(mark: float | Interval | None) -> str:
    if mark is None or mark == UNKNOWN:
        return ""
    return " to ".join(f"{end:.8g}" for end in mark) if isinstance(mark, tuple) else f"{mark:.10g}"
