"""The outcome of a solve, as the results objects of Pyomo's two solver interfaces."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any, NoReturn

from pyomo.common.collections import ComponentMap
from pyomo.common.enums import ObjectiveSense
from pyomo.contrib.solver.common.results import (
    Results,
    SolutionStatus,
    TerminationCondition,
    legacy_solution_status_map,
    legacy_solver_status_map,
    legacy_termination_condition_map,
)
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import NoDualsError, NoReducedCostsError, NoSolutionError
from pyomo.core import Objective, SymbolMap
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import Solution, SolverResults

from pyomo_isparse.problem import Status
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
_NO_DUALS = "isparse gives no {}. Fix the integer variables and solve with an LP solver for them."


class Loader(SolutionLoader):
    """Holds a solution's values, so they stay right whatever is solved later."""

    def __init__(self, model: Any, assignments: Iterable[tuple[Any, float]] | None) -> None:
        self._pyomo_model = model
        self._assignments = None if assignments is None else list(assignments)

    def get_number_of_solutions(self) -> int:
        return int(self._assignments is not None)

    def _pairs(self, variables: Sequence[Any] | None) -> list[tuple[Any, float]]:
        if self._assignments is None:
            raise NoSolutionError
        if variables is None:
            return self._assignments
        known = ComponentMap(self._assignments)
        members = (v for var in variables for v in (var.values() if var.is_indexed() else [var]))
        return [(var, known[var]) for var in members if var in known]

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        return ComponentMap(self._pairs(vars_to_load))

    def load_vars(self, vars_to_load: Sequence[Any] | None = None) -> None:
        load_values(self._pairs(vars_to_load))

    def get_duals(self, cons_to_load: Any = None) -> NoReturn:
        raise NoDualsError(_NO_DUALS.format("duals"))

    def get_reduced_costs(self, vars_to_load: Any = None) -> NoReturn:
        raise NoReducedCostsError(_NO_DUALS.format("reduced costs"))

    def load_import_suffixes(self) -> None:
        # Duals that an earlier solve left would pass for those of this solution.
        self._collect_and_clear_import_suffixes()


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
    """Results of `pyomo.contrib.solver`."""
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
    legacy.problem.number_of_constraints = legacy.problem.number_of_variables = math.nan
    legacy.problem.lower_bound, legacy.problem.upper_bound = bounds[:: int(sense)]

    legacy._smap_id = legacy._smap = None
    if incumbent is not None and not results.solver_config.load_solutions:
        solution, symbols = Solution(), SymbolMap()
        solution.status = legacy_solution_status_map(results)
        solution.gap = abs(incumbent - results.objective_bound)
        solution.objective["objective"] = {"Value": incumbent}
        for position, (var, value) in enumerate(results.solution_loader.get_vars().items()):
            symbols.addSymbol(var, f"x{position}")
            solution.variable[f"x{position}"] = {"Value": value}
        legacy.solution.insert(solution)
        legacy._smap_id, legacy._smap = id(symbols), symbols
    return legacy
