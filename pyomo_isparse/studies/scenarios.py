"""`solve_scenarios`: a two-stage solve from a function that builds one scenario."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Solution
from pyomo_isparse.core.risk import Risk
from pyomo_isparse.errors import ModelError, OptionError, SolverError
from pyomo_isparse.methods.on_ranks import session
from pyomo_isparse.options import Options
from pyomo_isparse.plugins.solver.results import load_values
from pyomo_isparse.reporting.report import Report
from pyomo_isparse.sources.pyomo.scenario import read_scenario
from pyomo_isparse.structure.joining import Placement, Store
from pyomo_isparse.studies.arguments import names_for, options_for
from pyomo_isparse.studies.pricing import solve_under
from pyomo_isparse.studies.solving import solve_source
from pyomo_isparse.studies.sources import Created


class ScenarioResult:
    """What `solve_scenarios` found. It is the same on every rank."""

    def __init__(
        self,
        report: Report,
        build: Callable[[Any], Any],
        placements: Mapping[Any, Placement],
        first_stage: dict[str, float],
        solution: Solution | None,
        risk: Risk,
    ) -> None:
        self.report = report
        self.status = report.status
        self.message = report.message
        #: What was taken for granted, such as equal probabilities.
        self.assumptions = report.assumptions
        #: The expected objective, with its risk if any, or None without a solution.
        self.objective = report.objective
        #: Values by variable name; empty without a solution.
        self.first_stage = first_stage
        self._risk = risk
        self._build = build
        self._placements = placements
        self._solution = solution

    def scenario(self, name: Any) -> Any:
        """That scenario's model, built anew, with the solution loaded. One rank may ask alone."""
        solution = self._solution
        if solution is None:
            raise SolverError(f"There is no solution: the solve's status is '{self.status}'.")
        if name not in self._placements:
            example = next(iter(self._placements))
            raise OptionError(f"There is no scenario {name!r}. The first is named {example!r}.")
        placement = self._placements[name]
        if placement.blocks and not solution.recourse:
            raise OptionError("Scenario solutions were not kept. Solve with load_solutions=True.")
        model = self._build(name)
        reading, head, _ = read_scenario(model, str(name), Store(), Clock())
        if head.fingerprint != placement.fingerprint:
            raise ModelError(
                f"The scenario creator now gives another model for '{name}' than it gave the "
                "solve. Make it repeatable: seed its random numbers from the scenario's name, and "
                "sort any Python set that it runs through."
            )
        own = Solution(
            solution.first[placement.columns], [solution.recourse[k] for k in placement.blocks]
        )
        if self._risk.weight or not placement.weight:  # the solve may not have cared for its cost
            own = solve_under(own.first, reading.problem, Options(), Clock())[1] or own
        load_values(
            reading.assignments(own._replace(recourse=own.recourse[: len(reading.problem.blocks)]))
        )
        return model

    def __repr__(self) -> str:
        return repr(self.report)


def solve_scenarios(
    scenario_creator: Callable[..., Any],
    scenario_names: Iterable[Any],
    scenario_creator_kwargs: Mapping[str, Any] | None = None,
    *,
    cvar: tuple[float, float] | None = None,
    **options: Any,
) -> ScenarioResult:
    """Solve the two-stage problem whose scenarios `scenario_creator(name, **kwargs)` builds.

    The models follow mpi-sppy's convention, and are never in memory together. With
    `cvar=(level, weight)`, that weight goes to the mean of the scenarios beyond that quantile. The
    other keywords are the solver's options. With `comm`, every rank makes this call, and builds its
    own scenarios.
    """
    source = Created("solve_scenarios", scenario_creator, scenario_creator_kwargs)
    risk = Risk.of(cvar)
    with session(options_for("solve_scenarios", options)) as run:
        names = names_for(run, scenario_names)
        gathered, solution = solve_source(run, source, names, risk, run.options.load_solutions)
    if gathered is None:
        return ScenarioResult(run.monitor.report, source.build, {}, {}, None, risk)
    placements = dict(zip(names, gathered.joined.placements, strict=True))
    decision = {} if solution is None else gathered.decision(solution)
    return ScenarioResult(run.monitor.report, source.build, placements, decision, solution, risk)
