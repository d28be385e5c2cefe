"""The outcome of a solve, as the results objects of Pyomo's two solver interfaces."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.common.enums import ObjectiveSense
from pyomo.core import Objective, SymbolMap
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import Solution, SolverResults
from pyomo.opt import SolutionStatus as LegacySolutionStatus

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Status
from pyomo_isparse.plugins.lifting import suffixes_of
from pyomo_isparse.plugins.pipeline import Solved
from pyomo_isparse.plugins.suffixes import asks_for, fill, slacks
from pyomo_isparse.pyomo_versions import (
    SOLVER_CONFIG,
    NoDualsError,
    NoReducedCostsError,
    NoSolutionError,
    Results,
    SolutionLoader,
    SolutionStatus,
    TerminationCondition,
    error,
    legacy_solver_status_map,
    legacy_termination_condition_map,
)
from pyomo_isparse.reporting.report import Report

_TERMINATION = {
    Status.OPTIMAL: TerminationCondition.convergenceCriteriaSatisfied,
    Status.INFEASIBLE: TerminationCondition.provenInfeasible,
    Status.UNBOUNDED: TerminationCondition.unbounded,
    Status.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    Status.INTERRUPTED: TerminationCondition.interrupted,
    Status.ROOT_ONLY: TerminationCondition.iterationLimit,
    Status.FAILED: TerminationCondition.error,
}
_NO_SOLUTION = "The solve found no solution. Check results.termination_condition."


class Loader(SolutionLoader):
    """Holds a solution's values, so they stay right whatever is solved later."""

    def __init__(
        self, model: Any, assignments: Iterable[tuple[Any, float]] | None, outcome: Solved
    ) -> None:
        self._pyomo_model = model
        self.outcome = outcome
        #: The variables and their values. A list of pairs would set off full garbage collections.
        self._assignments: tuple[list[Any], list[float]] | None = None
        if assignments is not None:
            self._assignments = variables, values = [], []
            for variable, value in assignments:
                variables.append(variable)
                values.append(value)

    def get_number_of_solutions(self) -> int:
        return int(self._assignments is not None)

    @cached_property
    def _prices(self) -> tuple[ComponentMap, ComponentMap]:
        """The duals and reduced costs. Without a Suffix they are found when first asked for."""
        from pyomo_isparse.backends.base import Trouble
        from pyomo_isparse.methods.duals import price

        _, reading, solution, duals = self.outcome
        if reading is None or solution is None:
            raise error(NoDualsError, _NO_SOLUTION)
        if duals is None:
            try:
                solution, duals, _ = price(reading.problem, solution, Clock())
            except Trouble as trouble:
                raise error(NoDualsError, f"There are no duals: {trouble}.") from None
        return reading.prices(solution, duals)

    def _pairs(self, variables: Sequence[Any] | None) -> Iterable[tuple[Any, float]]:
        if self._assignments is None:
            raise error(NoSolutionError, _NO_SOLUTION)
        pairs = zip(*self._assignments, strict=True)
        return pairs if variables is None else _chosen(ComponentMap(pairs), variables)

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        return ComponentMap(self._pairs(vars_to_load))

    get_primals = get_vars  # its name before Pyomo 6.10.1

    def load_solution(self) -> None:
        self.load_vars()
        self.load_import_suffixes()

    def load_vars(self, vars_to_load: Sequence[Any] | None = None) -> None:
        load_values(self._pairs(vars_to_load))

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        return dict(_chosen(self._prices[0], cons_to_load))

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        if self._assignments is None:
            raise error(NoReducedCostsError, _NO_SOLUTION)
        return ComponentMap(_chosen(self._prices[1], vars_to_load))

    def get_slacks(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        """Each constraint's side less its body."""
        values, reading = self.get_vars(), self.outcome.reading
        assert reading is not None
        return dict(_chosen(slacks(reading.constraints(), values), cons_to_load))

    def load_import_suffixes(self) -> None:
        suffixes = suffixes_of(self._pyomo_model)
        for suffix in suffixes:  # what an earlier solve left would pass for this one's
            suffix.clear()
        if self.outcome.duals is not None:
            fill(suffixes, "dual", self.get_duals)
            fill(suffixes, "rc", self.get_reduced_costs)
        if self._assignments is not None:
            fill(suffixes, "slack", self.get_slacks)


def _chosen(known: Mapping[Any, float], wanted: Sequence[Any] | None) -> list[tuple[Any, float]]:
    if wanted is None:
        return list(known.items())
    members = (one for item in wanted for one in (item.values() if item.is_indexed() else [item]))
    return [(one, known[one]) for one in members if one in known]


def load_values(assignments: Iterable[tuple[Any, float]]) -> None:
    """Set values as Pyomo's solvers do: every other variable becomes stale."""
    StaleFlagManager.mark_all_as_stale()
    for var, value in assignments:
        var.set_value(value, skip_validation=True)
    StaleFlagManager.mark_all_as_stale(delayed=True)


def _sense(model: Any) -> ObjectiveSense:
    objective = next(model.component_data_objects(Objective, active=True), None)
    return ObjectiveSense.minimize if objective is None else objective.sense


def new_results(model: Any, report: Report, loader: Loader) -> Results:
    """The results object of `pyomo.contrib.solver` for a solve's report."""
    status = Status(report.status)
    results = Results()
    results.termination_condition = _TERMINATION[status]
    results.solution_loader = loader
    if loader.get_number_of_solutions():
        optimal = status is Status.OPTIMAL
        results.solution_status = SolutionStatus.optimal if optimal else SolutionStatus.feasible
        results.incumbent_objective = report.objective
    results.objective_bound = -math.inf * _sense(model) if report.bound is None else report.bound
    results.extra_info.report = report
    return results


def legacy_results(model: Any, results: Results) -> SolverResults:
    """Results of `pyomo.environ.SolverFactory`, with the solution in them unless it is loaded."""
    report, condition = results.extra_info.report, results.termination_condition
    legacy = SolverResults()
    legacy.solver.name = results.solver_name
    legacy.solver.status = legacy_solver_status_map[condition]
    legacy.solver.termination_condition = legacy_termination_condition_map[condition]
    legacy.solver.termination_message = legacy.solver.message = report.message or report.status
    legacy.solver.time = legacy.solver.wallclock_time = results.timing_info.wall_time
    legacy.solver.statistics.branch_and_bound.number_of_created_subproblems = report.nodes

    sense = _sense(model)
    incumbent = results.incumbent_objective
    bounds = results.objective_bound, math.inf * sense if incumbent is None else incumbent
    legacy.problem.name = model.name
    legacy.problem.sense = sense
    legacy.problem.number_of_objectives = 1
    loader = results.solution_loader
    reading, priced = loader.outcome.reading, loader.outcome.duals is not None
    for name, count in ({} if reading is None else reading.counts).items():
        setattr(legacy.problem, f"number_of_{name}", count)
    legacy.problem.lower_bound, legacy.problem.upper_bound = bounds[:: int(sense)]

    legacy._smap_id = legacy._smap = None
    if incumbent is not None and not results[SOLVER_CONFIG].load_solutions:
        solution, symbols = Solution(), SymbolMap()
        optimal = results.solution_status is SolutionStatus.optimal
        solution.status = LegacySolutionStatus.optimal if optimal else LegacySolutionStatus.feasible
        solution.gap = abs(incumbent - results.objective_bound)
        solution.objective["objective"] = {"Value": incumbent}
        costs = loader.get_reduced_costs() if priced else ComponentMap()
        rows = {"Dual": loader.get_duals()} if priced else {}
        if asks_for(suffixes_of(model), "slack"):
            rows["Slack"] = loader.get_slacks()
        for position, row in enumerate(reading.constraints() if rows else ()):
            symbols.addSymbol(row, f"c{position}")
            solution.constraint[f"c{position}"] = {key: rows[key][row] for key in rows}
        for position, (var, value) in enumerate(loader.get_vars().items()):
            symbols.addSymbol(var, f"x{position}")
            solution.variable[f"x{position}"] = {"Value": value}
            if var in costs:
                solution.variable[f"x{position}"]["Rc"] = costs[var]
        legacy.solution.insert(solution)
        legacy._smap_id, legacy._smap = id(symbols), symbols
    return legacy
