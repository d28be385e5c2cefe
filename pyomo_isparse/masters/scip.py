"""One search tree in SCIP, through PySCIPOpt."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pyscipopt as scip
from pyscipopt import SCIP_EVENTTYPE, SCIP_LPSOLSTAT, SCIP_PARAMSETTING, SCIP_RESULT

from pyomo_isparse.backends.base import Trouble
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Floats, Program
from pyomo_isparse.core.tolerances import SOLVER_PRIMAL
from pyomo_isparse.errors import SolverError
from pyomo_isparse.masters.base import Guide, Relay, entries
from pyomo_isparse.masters.layout import CutRows

#: The user's settings go on top of these.
_TUNING = {
    "separating/maxstallrounds": 3,
    "branching/relpscost/maxreliable": 1.0,
}
#: These go on top of the user's. Presolve, symmetry, components and restarts would all take the
#: rows that SCIP sees for the whole model.
_REQUIRED = {
    "presolving/maxrounds": 0,
    "presolving/maxrestarts": 0,
    "estimation/restarts/restartpolicy": "n",
    "misc/usesymmetry": 0,
    "misc/allowstrongdualreds": False,
    "constraints/components/propfreq": -1,
    "misc/catchctrlc": False,
    "numerics/feastol": SOLVER_PRIMAL,
    "limits/gap": 0.0,
    "limits/absgap": 0.0,
}
_INFINITY = 1e20
#: After integrality and all of SCIP's linear constraints.
_LAST = -5_000_000


class ScipTree:
    """SCIP as a `TreeSolver`, on one thread. `settings` are SCIP parameters."""

    name = "scip"

    def __init__(self, settings: Mapping[str, Any]) -> None:
        self._settings = settings
        if settings:
            self._model(heuristics=True).free()

    def search(
        self, program: Program, fixed: int, guide: Guide, clock: Clock, threads: int
    ) -> None:
        # Once there is a solution, the guide's own heuristic does better than ones blind to cuts.
        model = self._model(heuristics=guide.cutoff() == math.inf)
        try:
            handler = _Handler(_load(model, program, fixed), guide)
            # The handler must own no constraint. PySCIPOpt lets a constraint and its transformed
            # copy share one reference to their Python object, and drops it with the copy. The
            # original then points to freed memory.
            model.includeConshdlr(
                handler,
                "blocks",
                "the cuts of the blocks",
                sepapriority=1_000_000,
                enfopriority=_LAST,
                chckpriority=_LAST,
                sepafreq=1,
                needscons=False,
            )
            model.attachEventHandlerCallback(handler.node_solved, [SCIP_EVENTTYPE.NODESOLVED])
            model.setParam("limits/time", min(clock.remaining(), _INFINITY))
            handler.solve()
        finally:
            # Freeing calls the handler's locks. That must not wait for the garbage collector.
            model.free()

    def _model(self, heuristics: bool) -> Any:
        model = scip.Model()
        model.hideOutput()
        model.setHeuristics(SCIP_PARAMSETTING.FAST if heuristics else SCIP_PARAMSETTING.OFF)
        model.setSeparating(SCIP_PARAMSETTING.OFF)
        known = model.getParams()
        for name, value in {**_TUNING, **self._settings, **_REQUIRED}.items():
            try:
                if name not in known:
                    raise KeyError("there is no such parameter")
                model.setParam(name, value)
            except (KeyError, TypeError, ValueError) as error:
                raise SolverError(
                    f"SCIP refuses the master_solver's option {name}={value!r}: {error.args[0]}. "
                    "Correct or remove it."
                ) from None
        return model


def _load(model: Any, program: Program, fixed: int) -> list[Any]:
    """Give SCIP the program, and return its variables."""

    def finite(sides: Floats) -> list[float]:
        return sides.clip(-_INFINITY, _INFINITY).tolist()

    kinds = np.where(program.binary, "B", np.where(program.integer, "I", "C")).tolist()
    lower = np.where(program.integer, np.ceil(program.lower - SOLVER_PRIMAL), program.lower)
    upper = np.where(program.integer, np.floor(program.upper + SOLVER_PRIMAL), program.upper)
    columns = zip(kinds, finite(lower), finite(upper), program.cost.tolist(), strict=True)
    variables = [model.addVar("", *column) for column in columns]
    rows = zip(entries(program), finite(program.row_lower), finite(program.row_upper), strict=True)
    for number, ((indices, values), least, most) in enumerate(rows):
        body = scip.quicksum(a * variables[j] for j, a in zip(indices, values, strict=True))
        own = number < fixed
        model.addCons(
            scip.ExprCons(body, least, most),
            separate=own,
            enforce=own,
            check=own,
            propagate=own,
            removable=not own,
        )
    return variables


class _Handler(scip.Conshdlr):
    """The constraint that each theta covers its blocks."""

    def __init__(self, variables: list[Any], guide: Guide) -> None:
        self._variables = variables
        self._transformed: list[Any] = []
        self._guide = guide
        self._relay = Relay()
        self._limit = math.inf

    def solve(self) -> None:
        self._tighten()
        try:
            self.model.optimizeNogil()
        except Exception as error:  # PySCIPOpt raises no narrower class
            self._relay.release()
            raise Trouble(f"SCIP failed ({error})") from None
        self._relay.release()
        status = self.model.getStatus()
        if status in ("unbounded", "inforunbd"):
            raise Trouble("SCIP found the master unbounded")
        self._advance()

    def node_solved(self, *_: object) -> None:
        self._answer(self._advance, None)

    def consinitsol(self, constraints: Any) -> None:
        self._transformed = [self.model.getTransformedVar(v) for v in self._variables]

    def conslock(self, constraint: Any, locktype: int, nlockspos: int, nlocksneg: int) -> None:
        # A cut that is yet to come may hold any variable, with either sign.
        locks = nlockspos + nlocksneg
        for variable in self._variables:
            self.model.addVarLocksType(variable, locktype, locks, locks)

    def conscheck(self, constraints: Any, solution: Any, *_: object) -> dict[str, Any]:
        def check() -> Any:
            columns = np.array([solution[variable] for variable in self._variables])
            kept = self._guide.enforce(columns) is None
            return SCIP_RESULT.FEASIBLE if kept else SCIP_RESULT.INFEASIBLE

        return self._answer(check, SCIP_RESULT.INFEASIBLE)

    def consenfolp(self, *_: object) -> dict[str, Any]:
        def enforce() -> Any:
            if self.model.getLPSolstat() != SCIP_LPSOLSTAT.OPTIMAL:
                raise Trouble("SCIP found the master unbounded")
            return self._add(self._guide.enforce(self._columns()), SCIP_RESULT.FEASIBLE)

        return self._answer(enforce, SCIP_RESULT.CUTOFF)

    def consenfops(self, *_: object) -> dict[str, Any]:
        def branch() -> Any:
            # SCIP comes here when a node's LP has failed. A child's LP may do better.
            if not self.model.getPseudoBranchCands()[1]:
                raise Trouble("SCIP could not solve the LP of a node")
            return SCIP_RESULT.INFEASIBLE

        return self._answer(branch, SCIP_RESULT.CUTOFF)

    def conssepalp(self, *_: object) -> dict[str, Any]:
        def separate() -> Any:
            self._advance()
            place = self.model.getNNodes(), self.model.getDepth()
            return self._add(self._guide.separate(self._columns(), *place), SCIP_RESULT.DIDNOTFIND)

        return self._answer(separate, SCIP_RESULT.CUTOFF)

    def _answer(self, step: Callable[[], Any], otherwise: Any) -> dict[str, Any]:
        """The result of `step`. From the first exception on, `otherwise` winds the search down."""
        if self._relay.error is None:
            with self._relay.catching():
                return {"result": step()}
        if self.model.getStage() != scip.SCIP_STAGE.INITSOLVE:
            self.model.interruptSolve()
        return {"result": otherwise}

    def _columns(self) -> Floats:
        return np.array([variable.getLPSol() for variable in self._transformed])

    def _add(self, rows: CutRows | None, otherwise: Any) -> Any:
        self._tighten()
        if rows is None:
            return otherwise
        model, variables, infeasible = self.model, self._transformed, False
        for (indices, values), lower in zip(entries(rows), rows.lower.tolist(), strict=True):
            row = model.createEmptyRowUnspec(lhs=lower, local=False)
            model.cacheRowExtensions(row)
            for j, value in zip(indices, values, strict=True):
                model.addVarToRow(row, variables[j], value)
            model.flushRowExtensions(row)
            infeasible |= model.addCut(row, forcecut=True)
            model.releaseRow(row)
        return SCIP_RESULT.CUTOFF if infeasible else SCIP_RESULT.SEPARATED

    def _tighten(self) -> None:
        if (cutoff := self._guide.cutoff()) < self._limit:
            self._limit = cutoff
            self.model.setObjlimit(cutoff)

    def _advance(self) -> None:
        bound = self.model.getDualbound()
        if abs(bound) >= _INFINITY:
            bound = math.copysign(math.inf, bound)
        # Of the nodes that the limit has pruned, no more is known than that they reach it.
        self._guide.advance(self.model.getNNodes(), min(bound, self._limit))
