"""Any solver that Pyomo supports, as a back end."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.backends import pyomo_probes as probes
from pyomo_isparse.backends.base import STOPS, MipAnswer
from pyomo_isparse.backends.pyomo_dialects import Limits
from pyomo_isparse.backends.pyomo_drivers import Reply, find_solver, is_available, new_driver
from pyomo_isparse.backends.pyomo_mirror import Mirror
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Floats, Ints, Program, Status
from pyomo_isparse.core.tolerances import LOG_DIGITS, LOOSEST, USUAL_GAP, ZERO
from pyomo_isparse.errors import SolverError
from pyomo_isparse.reductions.rays import directions

_OPTIMAL = ("optimal", "globallyOptimal", "locallyOptimal", "convergenceCriteriaSatisfied")
_INFEASIBLE = ("infeasible", "provenInfeasible")
_NO_OPTIMUM = (*_INFEASIBLE, "unbounded", "infeasibleOrUnbounded")
#: Stands for no time limit, since a persistent solver would remember the last one.
_FOREVER = 2e6


class PyomoSolver:
    """Makes back ends on the Pyomo solver `spec`, a name or an object, which stays as it is.

    `role` is "master" or "block". Only in the second do the back ends give duals.
    """

    threadsafe = False

    def __init__(self, spec: Any, role: str) -> None:
        self.role = role
        named = isinstance(spec, str)
        self.name: str = spec if named else str(getattr(spec, "name", type(spec).__name__))
        self.template = find_solver(spec) if named else spec
        if self.template is None or not is_available(self.template):
            raise self.error("is not installed, has no valid licence, or is unknown to Pyomo")
        #: For each form of a row, the factor that turns the solver's dual into ours.
        self.signs = np.ones(3)
        self._proven: set[str] = set()
        if role == "block":
            self._calibrate()
        else:
            self.require("integer variables")

    def load(self, program: Program, clock: Clock) -> PyomoBackend:
        assert program.is_linear
        return PyomoBackend(self, program, clock)

    def error(self, fault: str) -> SolverError:
        others = "'glpk', 'cbc', 'gurobi', 'cplex' or 'xpress'"
        return SolverError(
            f"The {self.role}_solver '{self.name}' {fault}. Leave {self.role}_solver out to use "
            f"HiGHS, which comes with this package, or name another solver, such as {others}."
        )

    def require(self, feature: str) -> None:
        """Raise an error unless the solver gets a tiny program with that feature right."""
        if feature in self._proven:
            return
        self._proven.add(feature)
        program, expected = probes.FEATURES[feature]
        backend = PyomoBackend(self, program, Clock(), f"failed on a test of {feature}")
        try:
            values = backend.solve_mip(0.0, 0.0).values
            if values is None or not np.allclose(values, expected, atol=100 * LOOSEST):
                raise self.error(f"did not solve a tiny test of {feature}; check its options")
        except SolverError:
            self._proven.remove(feature)
            raise

    def _calibrate(self) -> None:
        """Find out the signs of the solver's duals, from a tiny LP whose duals are known."""
        backend = PyomoBackend(self, probes.DUALS, Clock(), "gave no duals for a tiny test LP")
        if backend.solve_lp() is not Status.OPTIMAL:
            raise self.error("did not solve a tiny test LP; check its options")
        self.signs = np.sign(backend.duals() * probes.TRUE_DUALS)[:3]
        if not np.allclose(backend.duals(), probes.TRUE_DUALS, atol=LOOSEST):
            raise self.error("gives no duals, and the cuts are made from them")


class PyomoBackend:
    """See `Backend`. `fault` is how to describe an exception from the solver."""

    def __init__(
        self, solver: PyomoSolver, program: Program, clock: Clock, fault: str = "failed"
    ) -> None:
        self._solver, self._program, self._clock, self._fault = solver, program, clock, fault
        self._values = np.zeros(len(program.cost))
        self._reply = Reply("unknown", -math.inf, None, {})
        self._boost = 1.0
        self._restart()

    def _restart(self) -> None:
        self._driver = new_driver(self._solver.template, self._solver.role == "block")
        self._mirror: Mirror | None = None
        self._seconds = 0.0
        self._limited = False

    def set_costs(self, cost: Floats) -> None:
        self._program = replace(self._program, cost=cost)

    def set_bounds(self, lower: Floats, upper: Floats) -> None:
        self._program = replace(self._program, lower=lower, upper=upper)

    def set_row_bounds(self, lower: Floats, upper: Floats) -> None:
        self._program = replace(self._program, row_lower=lower, row_upper=upper)

    def add_rows(self, matrix: csr_array, lower: Floats, upper: Floats) -> None:
        self._program = self._program.with_rows(matrix, lower, upper)
        if self._mirror is not None:
            self._mirror.add_rows(matrix)

    def delete_rows(self, rows: Ints) -> None:
        old = self._program
        kept = np.delete(np.arange(len(old.row_lower)), rows)
        self._program = replace(
            old,
            matrix=old.matrix[kept],
            row_lower=old.row_lower[kept],
            row_upper=old.row_upper[kept],
        )
        if self._mirror is not None:
            self._mirror.delete_rows(rows)

    def solve_lp(self, afresh: bool = False) -> Status:
        self._clock.check()
        if afresh:
            self._restart()
        answer = self._solve(self._relaxed(), Limits(None), None)
        if answer.status in STOPS:
            self._clock.check()
        if answer.values is not None:
            self._values = answer.values
        return answer.status

    def objective(self) -> float:
        return self._program.value(self._values)

    def values(self) -> Floats:
        return self._values.copy()

    def duals(self) -> Floats:
        if self._solver.role != "block" or self._mirror is None:
            raise SolverError("Duals exist only for a block's LP that was solved to optimality.")
        duals, forms = self._mirror.duals(self._reply.duals)
        return duals * self._solver.signs[forms] / self._boost

    def ray(self) -> Floats | None:
        return None  # none of Pyomo's interfaces has one

    def solve_mip(
        self,
        rel_gap: float,
        abs_gap: float,
        start: Floats | None = None,
        progress: Callable[[Floats | None, float], None] | None = None,
    ) -> MipAnswer:
        program = self._program
        if not program.integer.any():
            return self._solve(program, Limits(None), None)
        self._solver.require("integer variables")
        if (
            not self._driver.trusted
            and np.isinf(program.upper - program.lower)[program.integer].any()
        ):
            # If the rows conflict, GLPK's presolve tightens such a variable's bounds for ever.
            relaxation = self._solve(self._relaxed(), Limits(None), None)
            if relaxation.status is Status.INFEASIBLE:
                return relaxation
        # GLPK refuses a fractional bound on an integer variable.
        lower = np.where(program.integer, np.ceil(program.lower - ZERO), program.lower)
        upper = np.where(program.integer, np.floor(program.upper + ZERO), program.upper)
        if start is not None and not np.isfinite(start[program.integer]).all():
            start = None  # not every interface takes a partial start
        limits = Limits(None, min(float(rel_gap), 0.5), float(abs_gap))
        return self._solve(replace(program, lower=lower, upper=upper), limits, start)

    def _relaxed(self) -> Program:
        return replace(self._program, integer=np.zeros_like(self._program.integer))

    def _solve(self, program: Program, limits: Limits, start: Floats | None) -> MipAnswer:
        """Run the solver, and turn its claims into an answer that can be relied on."""
        if probes.plainly_infeasible(program):
            return MipAnswer(Status.INFEASIBLE, None, math.inf)
        if self._clock.remaining() == 0:
            return MipAnswer(self._stop(), None, -math.inf)
        self._reply = reply = self._run(program, limits, start)
        values = self._checked_values(program, reply)
        if reply.condition == "maxTimeLimit" and (early := self._clock.remaining()) <= 1.0:
            time.sleep(early and early + 0.02)  # a solver's own clock may count whole seconds
        late = self._clock.remaining() == 0
        at_gap = reply.condition == "feasible" and self._driver.dialect.feasible_at_gap
        if reply.condition in _OPTIMAL or (
            at_gap and not late and not self._driver.has_time_limit()
        ):
            if values is None:
                return MipAnswer(Status.FAILED, None, -math.inf)
            if not at_gap and self._driver.dialect.feasible_at_gap:
                limits = Limits(None)  # such a solver says "optimal" only when no gap is left
            return MipAnswer(Status.OPTIMAL, values, self._bound(program, values, limits))
        if late or reply.condition == "maxTimeLimit":
            # No other claim counts now: out of time, CBC may call a feasible program infeasible.
            proven = reply.condition == "maxTimeLimit" and limits.rel_gap is not None
            slack = 0.0 if self._driver.trusted else LOG_DIGITS * max(1.0, abs(reply.bound))
            bound = reply.bound - slack if proven else -math.inf
            return MipAnswer(self._stop() if late else Status.FAILED, values, bound)
        status = self._diagnosis(program, reply.condition)
        return MipAnswer(status, None, math.inf if status is Status.INFEASIBLE else -math.inf)

    def _stop(self) -> Status:
        return Status.INTERRUPTED if self._clock.interrupted else Status.TIME_LIMIT

    def _run(self, program: Program, limits: Limits, start: Floats | None) -> Reply:
        """Run the solver once on `program`, within the clock's limit."""
        driver, remaining = self._driver, self._clock.remaining()
        self._limited |= remaining < math.inf
        if self._limited:
            spent = self._seconds if driver.dialect.cumulative and limits.rel_gap is None else 0.0
            # A little more, so that our clock has run out when the solver's has.
            limits = limits._replace(seconds=min(spent + 1.02 * remaining + 0.05, _FOREVER))
        self._boost = boost = probes.cost_boost(program)
        if limits.abs_gap is not None:
            limits = limits._replace(abs_gap=min(boost * limits.abs_gap, 1e15))
        program = replace(program, cost=boost * program.cost)
        began = time.perf_counter()
        try:
            if self._mirror is None:
                self._mirror = Mirror(program, driver.incremental, driver.listener)
            self._mirror.update(program)
            if start is not None:
                for var, value in zip(self._mirror.columns, start.tolist(), strict=True):
                    var.set_value(value if math.isfinite(value) else None, skip_validation=True)
            warm = start is not None and driver.dialect.starts
            reply = driver.run(self._mirror.model, limits, warm)
            return reply._replace(bound=reply.bound / boost)
        except Exception as error:  # each solver raises classes of its own
            self._restart()
            if self._clock.remaining() == 0:  # Ctrl-C reaches a solver's process too
                return Reply("error", -math.inf, None, {})
            reason = " ".join(str(error).split()).rstrip(".")
            raise self._solver.error(f"{self._fault} ({type(error).__name__}: {reason})") from error
        finally:
            self._seconds += time.perf_counter() - began

    def _checked_values(self, program: Program, reply: Reply) -> Floats | None:
        """The reply's values, if they are a solution of `program`."""
        if reply.values is None or self._mirror is None:
            return None
        # Interfaces leave out variables that appear nowhere, and some leave out zeros.
        unreported = np.clip(0.0, program.lower, program.upper).tolist()
        pairs = zip(self._mirror.columns, unreported, strict=True)
        values = np.array([reply.values.get(id(var), other) for var, other in pairs], float)
        return values if probes.is_feasible(program, values) else None

    def _bound(self, program: Program, values: Floats, limits: Limits) -> float:
        """The lower bound that a run has proven, if the solver calls it optimal."""
        dialect, reported = self._driver.dialect, self._reply.bound
        objective = program.value(values)
        objective -= dialect.rounding * float(np.abs(program.cost * values)[~program.integer].sum())
        if program.integer.any():
            objective -= dialect.pruning * (1 + abs(objective))
        if limits.rel_gap is None or limits.abs_gap is None:
            return objective
        if self._driver.trusted and reported > -math.inf:
            return min(reported, objective)
        gap = limits.rel_gap if dialect.rel_gap else max(limits.rel_gap, USUAL_GAP)
        # Some solvers divide the gap by the bound, which may be larger than the objective.
        return objective - max(gap / (1 - gap) * abs(objective), limits.abs_gap)

    def _diagnosis(self, program: Program, condition: str) -> Status:
        """Find out why there is no optimum, since interfaces mix up infeasible and unbounded."""
        if condition in _INFEASIBLE and self._driver.trusted:
            return Status.INFEASIBLE
        if probes.plainly_bounded(program):
            return Status.INFEASIBLE if condition in _NO_OPTIMUM else Status.FAILED
        costless = program.without_costs()
        feasibility = PyomoBackend(self._solver, costless, self._clock).solve_mip(0.0, 0.0)
        if feasibility.status is not Status.OPTIMAL:
            return feasibility.status
        cone = directions(program)
        descent = PyomoBackend(self._solver, cone, self._clock).solve_mip(0.0, 0.0)
        if descent.status is not Status.OPTIMAL or descent.values is None:
            return self._stop() if self._clock.remaining() == 0 else Status.FAILED
        steep = descent.bound < -ZERO * float(np.abs(program.cost * descent.values).sum())
        return Status.UNBOUNDED if steep else Status.FAILED
