"""One run of a Pyomo solver, through whichever of Pyomo's interfaces it has."""

from __future__ import annotations

import math
import numbers
import shutil
from collections.abc import Mapping
from typing import Any, NamedTuple

from pyomo.contrib.appsi import base as appsi
from pyomo.environ import SolverFactory
from pyomo.solvers.plugins.solvers.direct_or_persistent_solver import DirectOrPersistentSolver
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from pyomo_isparse.backends.pyomo_dialects import Limits, dialect_of
from pyomo_isparse.core.tolerances import BLOCK_DUAL, MASTER_DUAL
from pyomo_isparse.pyomo_versions import (
    LegacySolverWrapper,
    SolutionStatus,
    SolverBase,
    primal_values,
)


class Reply(NamedTuple):
    """What the solver claims. `values` is keyed by the id of a variable, `duals` by constraint."""

    #: The name of a termination condition, in any of Pyomo's vocabularies.
    condition: str
    bound: float
    values: Mapping[int, float] | None
    duals: Mapping[Any, float]


def find_solver(name: str) -> Any:
    """The available solver of that name, or None. Its persistent interface is preferred."""
    for candidate in (f"{name}_persistent", name):
        if candidate in SolverFactory or (candidate == name and shutil.which(name)):
            solver = SolverFactory(candidate)
            if is_available(solver):
                return solver
    return None


def is_available(solver: Any) -> bool:
    if isinstance(solver, SolverBase | appsi.Solver) and not isinstance(
        solver, LegacySolverWrapper | appsi.LegacySolverInterface
    ):
        return bool(solver.available())
    return not hasattr(solver, "available") or bool(solver.available(exception_flag=False))


def new_driver(template: Any, with_duals: bool) -> Driver:
    """A driver for one model. It has the settings of `template`, and does not change it."""
    if isinstance(template, SolverBase):
        return _Contrib(template, with_duals)
    if isinstance(template, appsi.Solver):
        return _Appsi(template, with_duals)
    return _Legacy(template, with_duals)


class Driver:
    """Solves one model again and again. `with_duals` asks for the duals of each optimal LP."""

    #: Whether the solver keeps the model between runs.
    incremental = False
    #: The solver, if it must be told of each change to the model.
    listener: Any = None
    #: Whether statuses and bounds come from the solver's own API, and not from parsing its log.
    trusted = True

    def __init__(self, template: Any, with_duals: bool, options: Any) -> None:
        self.dialect = dialect_of(template)
        self._with_duals = with_duals
        self._options = dict(options.items())
        if self.dialect.dual_tolerance:
            tolerance = BLOCK_DUAL if with_duals else MASTER_DUAL
            self._options = {self.dialect.dual_tolerance: tolerance, **self._options}

    def run(self, model: Any, limits: Limits, warm: bool) -> Reply:
        """Solve `model`; from its variables' values if `warm`."""
        raise NotImplementedError

    def has_time_limit(self) -> bool:
        """Whether the user gave the solver a time limit of its own."""
        return self.dialect.seconds in self._options

    def _options_for(self, limits: Limits) -> dict[str, Any]:
        ours = self.dialect.options(limits)
        # Some solvers ignore case in names.
        taken = {name.lower() for name in ours}
        others = {**(self.dialect.lp if limits.rel_gap is None else {}), **self._options}
        return {k: v for k, v in others.items() if str(k).lower() not in taken} | ours

    def _wants_duals(self, limits: Limits) -> bool:
        return self._with_duals and limits.rel_gap is None


def _number(bound: Any) -> float:
    known = isinstance(bound, numbers.Real) and abs(float(bound)) < 1e19
    return float(bound) if known else -math.inf


def _configured_copy(template: Any, wrapper: type) -> Any:
    """A new solver with the configuration of `template`, without the legacy `wrapper`."""
    kinds: tuple[Any, ...] = type(template).__mro__
    copy = next(k for k in kinds if not issubclass(k, wrapper))()
    for name in copy.config:
        if name in template.config and name not in ("solver_options", "timer", "auto_updates"):
            copy.config[name] = template.config[name]
    return copy


def _set_declared(config: Any, **settings: Any) -> None:
    for name, value in settings.items():
        if value is not None and name in config:
            config[name] = value


class _Contrib(Driver):
    """The driver for `pyomo.contrib.solver`, whose persistent solvers find changes themselves."""

    def __init__(self, template: Any, with_duals: bool) -> None:
        super().__init__(template, with_duals, template.config.solver_options)
        self._solver = _configured_copy(template, LegacySolverWrapper)
        self.incremental = self._solver.is_persistent()
        if not self._solver.config.tee:
            self._options = {**self.dialect.quiet, **self._options}

    def run(self, model: Any, limits: Limits, warm: bool) -> Reply:
        _set_declared(
            self._solver.config,
            time_limit=limits.seconds,
            rel_gap=limits.rel_gap,
            abs_gap=limits.abs_gap,
            warmstart=warm,
            warmstart_discrete_vars=warm,
        )
        results = self._solver.solve(
            model,
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
            solver_options=self._options_for(limits),
        )
        values, duals = None, {}
        if results.solution_status in (SolutionStatus.optimal, SolutionStatus.feasible):
            values = {id(var): x for var, x in primal_values(results.solution_loader).items()}
        if results.solution_status is SolutionStatus.optimal and self._wants_duals(limits):
            duals = results.solution_loader.get_duals()
        condition = results.termination_condition.name
        return Reply(condition, _number(results.objective_bound), values, duals)


class _Appsi(Driver):
    """The driver for `pyomo.contrib.appsi`, whose solvers find changes themselves."""

    incremental = True

    def __init__(self, template: Any, with_duals: bool) -> None:
        self._solver = _configured_copy(template, appsi.LegacySolverInterface)
        # Each of these solvers has its own name for its options, such as `highs_options`.
        names = (n for n in dir(type(self._solver)) if n.endswith("_options") and n[0] != "_")
        self._options_name = next(names)
        super().__init__(template, with_duals, getattr(template, self._options_name))
        self.trusted = not self.dialect.rounding

    def run(self, model: Any, limits: Limits, warm: bool) -> Reply:
        _set_declared(
            self._solver.config,
            time_limit=None if self.dialect.seconds else limits.seconds,
            mip_gap=limits.rel_gap,
            warmstart=warm,
            load_solution=False,
        )
        setattr(self._solver, self._options_name, self._options_for(limits))
        results = self._solver.solve(model)
        condition = results.termination_condition.name
        values, duals = None, {}
        if condition not in ("infeasible", "unbounded", "infeasibleOrUnbounded") and (
            _number(results.best_feasible_objective) > -math.inf
        ):
            values = {id(var): x for var, x in results.solution_loader.get_primals().items()}
        if condition == "optimal" and self._wants_duals(limits):
            duals = results.solution_loader.get_duals()
        return Reply(condition, _number(results.best_objective_bound), values, duals)


class _Legacy(Driver):
    """The driver for shell, direct and persistent solvers of `pyomo.opt`, and their likes."""

    def __init__(self, template: Any, with_duals: bool) -> None:
        super().__init__(template, with_duals, getattr(template, "options", {}))
        self._in_process = isinstance(template, DirectOrPersistentSolver)
        self.trusted = self._in_process and self.dialect.rel_gap is not None
        # A shell solver keeps nothing between runs, and the options of a call are its own.
        self._solver = template
        if self._in_process:
            managed = {"manage_env": True} if getattr(template, "_manage_env", False) else {}
            self._solver = type(template)(options=dict(template.options.items()), **managed)
        if isinstance(template, PersistentSolver):
            self.incremental, self.listener = True, self._solver

    def run(self, model: Any, limits: Limits, warm: bool) -> Reply:
        keywords: dict[str, Any] = {}
        if self._wants_duals(limits):
            keywords["suffixes"] = ["dual"]
        if warm and self._in_process and self._solver.warm_start_capable():
            keywords["warmstart"] = True
        results = self._solver.solve(
            model, load_solutions=False, options=self._options_for(limits), **keywords
        )
        values, duals = None, {}
        if len(results.solution) and len(results.solution(0).variable):
            solution = results.solution(0)
            named = {**results._smap.aliases, **results._smap.bySymbol}
            values = {id(named[k]): x["Value"] for k, x in solution.variable.items() if k in named}
            duals = {
                named[symbol]: entry["Dual"]
                for symbol, entry in solution.constraint.items()
                if symbol in named and "Dual" in entry
            }
        condition = str(results.solver.termination_condition)
        return Reply(condition, _number(results.problem.lower_bound), values, duals)
