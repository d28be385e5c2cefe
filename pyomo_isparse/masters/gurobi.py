"""One search tree in Gurobi, through gurobipy."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import gurobipy as gp
import numpy as np
from gurobipy import GRB

from pyomo_isparse.backends.base import Trouble
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Program
from pyomo_isparse.core.tolerances import MASTER_DUAL, SOLVER_PRIMAL
from pyomo_isparse.errors import SolverError
from pyomo_isparse.masters.base import Guide, Relay, entries
from pyomo_isparse.masters.layout import CutRows

#: These go on top of the user's settings. The first turns off the reductions, symmetry among
#: them, that take the rows which Gurobi sees for the whole model.
_REQUIRED = {
    "LazyConstraints": 1,
    "DualReductions": 0,
    "FeasibilityTol": SOLVER_PRIMAL,
    "IntFeasTol": SOLVER_PRIMAL,
    "OptimalityTol": MASTER_DUAL,
    "MIPGap": 0.0,
    "Cutoff": GRB.INFINITY,
}


class GurobiTree:
    """Gurobi as a `TreeSolver`. `settings` are Gurobi parameters, those of the licence included."""

    name = "gurobi"

    def __init__(self, settings: Mapping[str, Any]) -> None:
        self._settings = settings
        self._environment(1).dispose()  # a missing licence is an error before any work is done

    def search(
        self, program: Program, fixed: int, guide: Guide, clock: Clock, threads: int
    ) -> None:
        with self._environment(threads) as environment, gp.Model(env=environment) as model:
            try:
                callback = _Callback(_load(model, program), guide)
                limits = {"MIPGapAbs": guide.gap(), "TimeLimit": clock.remaining()}
                for name, value in {**_REQUIRED, **limits}.items():
                    model.setParam(name, value)
                callback.solve(model, clock)
            except gp.GurobiError as error:
                raise Trouble(f"Gurobi failed ({error})") from None

    def _environment(self, threads: int) -> Any:
        environment = gp.Env(empty=True)
        try:
            for name, value in [("OutputFlag", 0), ("Threads", threads), *self._settings.items()]:
                environment.setParam(name, value)
            return environment.start()
        except (gp.GurobiError, TypeError, ValueError) as error:
            environment.dispose()
            raise SolverError(
                f"The master_solver 'gurobi' cannot start: {error}. Check its licence and its "
                "options, or leave master_solver out to use HiGHS."
            ) from None


def _load(model: Any, program: Program) -> list[Any]:
    """Give Gurobi the program, and return its variables."""
    kinds = np.where(program.integer, GRB.INTEGER, GRB.CONTINUOUS)
    columns = model.addMVar(len(kinds), program.lower, program.upper, program.cost, kinds)
    lower, upper = program.row_lower, program.row_upper
    for sense, side, wanted in (
        (GRB.EQUAL, lower, lower == upper),
        (GRB.GREATER_EQUAL, lower, (lower != upper) & np.isfinite(lower)),
        (GRB.LESS_EQUAL, upper, (lower != upper) & np.isfinite(upper)),
    ):
        if wanted.any():
            model.addMConstr(program.matrix[wanted], columns, sense, side[wanted])
    return columns.tolist()


class _Callback:
    def __init__(self, variables: list[Any], guide: Guide) -> None:
        self._variables = variables
        self._guide = guide
        self._relay = Relay()

    def solve(self, model: Any, clock: Clock) -> None:
        if (start := self._guide.new_solution()) is not None:
            model.setAttr("Start", self._variables, start.tolist())
        try:
            model.optimize(self)
        finally:
            self._relay.release()
        if model.Status == GRB.INTERRUPTED:
            clock.interrupted = True  # while it runs, Gurobi takes Ctrl-C for itself
        elif model.Status not in (GRB.OPTIMAL, GRB.INFEASIBLE, GRB.TIME_LIMIT):
            raise Trouble(f"Gurobi ended with status {model.Status}")
        self._advance(
            model.NodeCount, math.inf if model.Status == GRB.INFEASIBLE else model.ObjBound
        )

    def __call__(self, model: Any, where: int) -> None:
        if self._relay.error is None:
            with self._relay.catching():
                self._respond(model, where)
        if self._relay.error is not None:
            model.terminate()

    def _respond(self, model: Any, where: int) -> None:
        guide, codes = self._guide, GRB.Callback
        if where == codes.MIPSOL:
            self._add(model, guide.enforce(np.array(model.cbGetSolution(self._variables))))
        elif where == codes.MIP:
            self._advance(model.cbGet(codes.MIP_NODCNT), model.cbGet(codes.MIP_OBJBND))
        elif where == codes.MIPNODE:
            if model.cbGet(codes.MIPNODE_STATUS) == GRB.OPTIMAL:
                columns = np.array(model.cbGetNodeRel(self._variables))
                node = int(model.cbGet(codes.MIPNODE_NODCNT))
                # Gurobi does not tell a node's depth. This is that of a balanced tree.
                self._add(model, guide.separate(columns, node, node.bit_length()))
            if (solution := guide.new_solution()) is not None:
                model.cbSetSolution(self._variables, solution.tolist())

    def _add(self, model: Any, rows: CutRows | None) -> None:
        if rows is None:
            return
        for (indices, values), lower in zip(entries(rows), rows.lower.tolist(), strict=True):
            body = gp.LinExpr(values, [self._variables[j] for j in indices])
            model.cbLazy(body, GRB.GREATER_EQUAL, lower)

    def _advance(self, nodes: float, bound: float) -> None:
        infinite = abs(bound) >= GRB.INFINITY
        self._guide.advance(int(nodes), math.copysign(math.inf, bound) if infinite else bound)
