"""HiGHS through highspy, warm-started from solve to solve."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, cast

import highspy
import numpy as np
from highspy import HighsModelStatus, HighsStatus
from scipy.sparse import csr_array, tril

from pyomo_isparse.backends.base import STOPS, MipAnswer, Trouble
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Floats, Ints, Program, Status
from pyomo_isparse.core.tolerances import HIGHS_SMALLEST, SINGULAR

_STATUS = {
    HighsModelStatus.kOptimal: Status.OPTIMAL,
    HighsModelStatus.kInfeasible: Status.INFEASIBLE,
    HighsModelStatus.kUnbounded: Status.UNBOUNDED,
    HighsModelStatus.kTimeLimit: Status.TIME_LIMIT,
    HighsModelStatus.kInterrupt: Status.INTERRUPTED,
}
_ROWWISE = int(highspy.MatrixFormat.kRowwise)
_DEVEX = 1
#: An LP with this many nonzeros may run long enough to be worth polling for Ctrl-C.
_LONG_LP = 100_000
#: Nodes for completing a partial start, as in HiGHS.
_START_NODES = 500


class HighsSolver:
    """Makes HiGHS back ends. `settings` are HiGHS options."""

    name = "highs"
    threadsafe = True

    def __init__(self, **settings: Any) -> None:
        self._settings = settings

    def load(self, program: Program, clock: Clock) -> HighsBackend:
        return HighsBackend(program, clock, **self._settings)


class HighsBackend:
    """See `Backend`. It also opens its basis, for those who can use one."""

    mip_presolve = "choose"
    #: Asked now and then, during a MIP solve, for a solution that was found elsewhere.
    hints: Callable[[], Floats | None] | None = None
    #: The nodes of the MIP solve under way.
    nodes = 0
    #: HiGHS's looks at the clock, about one a node or round of cuts, and the count that stops it.
    polls, most_polls = 0, math.inf

    def __init__(self, program: Program, clock: Clock, **settings: Any) -> None:
        assert program.curves is None
        self._clock = clock
        self._highs = cast(Any, highspy.Highs())  # its type stubs lack methods that it has
        self.configure(
            **{
                "output_flag": False,
                "small_matrix_value": HIGHS_SMALLEST,
                # A solve may fail on huge numbers, which is handled. Loading must not.
                "large_matrix_value": math.inf,
                "infinite_cost": math.inf,
                # Exact steepest-edge weights are rebuilt after every change of rows.
                "simplex_dual_edge_weight_strategy": _DEVEX,
                "qp_regularization_value": SINGULAR,
                **settings,
            }
        )
        # HiGHS ignores the rows of a model without columns.
        self._width = len(program.cost)
        padding = np.zeros(int(self._width == 0))
        self._cost = program.cost
        self._bounds = program.lower, program.upper
        self._row_bounds = program.row_lower, program.row_upper
        self._integers = np.flatnonzero(program.integer).astype(np.int32)
        self._integral = False
        self._pivots = 0
        self._quadratic = program.hessian is not None and program.hessian.nnz > 0
        matrix = program.matrix
        status = self._highs.passModel(
            self._width + len(padding),
            matrix.shape[0],
            matrix.nnz,
            _ROWWISE,
            1,
            0.0,
            *(np.concatenate([part, padding]) for part in (program.cost, *self._bounds)),
            *self._row_bounds,
            matrix.indptr,
            matrix.indices,
            matrix.data,
            np.zeros(self._width + len(padding), np.int32),
        )
        _require(status, "load a model")
        if self._quadratic:
            half = tril(program.hessian, format="csc")
            status = self._highs.passHessian(
                self._width, half.nnz, 1, half.indptr, half.indices, half.data
            )
            _require(status, "load a quadratic objective")
            # HiGHS's active-set method may stall, and tangents then take over.
            self.configure(qp_iteration_limit=1000 + 3 * (self._width + matrix.shape[0]))
        if len(self._integers):
            self._highs.cbMipInterrupt.subscribe(_poll, clock)
        if matrix.nnz >= _LONG_LP:
            self._highs.cbSimplexInterrupt.subscribe(_poll, clock)

    def configure(self, **settings: Any) -> None:
        for name, value in settings.items():
            _require(self._highs.setOptionValue(name, value), f"set its option {name}")

    def set_costs(self, cost: Floats) -> None:
        if cost is not self._cost:
            changed = (cost != self._cost).nonzero()[0]
            if len(changed):
                self._highs.changeColsCost(len(changed), changed, cost[changed])
            self._cost = cost

    def set_bounds(self, lower: Floats, upper: Floats) -> None:
        _change(self._highs.changeColsBounds, self._bounds, lower, upper)
        self._bounds = lower, upper

    def set_row_bounds(self, lower: Floats, upper: Floats) -> None:
        _change(self._highs.changeRowsBounds, self._row_bounds, lower, upper)
        self._row_bounds = lower, upper

    def add_rows(self, matrix: csr_array, lower: Floats, upper: Floats) -> None:
        status = self._highs.addRows(
            len(lower), lower, upper, matrix.nnz, matrix.indptr, matrix.indices, matrix.data
        )
        _require(status, "add rows")
        old_lower, old_upper = self._row_bounds
        self._row_bounds = np.concatenate([old_lower, lower]), np.concatenate([old_upper, upper])

    def delete_rows(self, rows: Ints) -> None:
        _require(self._highs.deleteRows(len(rows), rows), "delete rows")
        self._row_bounds = (
            np.delete(self._row_bounds[0], rows),
            np.delete(self._row_bounds[1], rows),
        )

    def solve_lp(self, afresh: bool = False) -> Status:
        self._clock.check()
        self._set_integral(False)
        # Presolve gives no dual ray, but it is another road for a second try.
        self._highs.setOptionValue("presolve", "on" if afresh else "off")
        if afresh:
            self._highs.clearSolver()
        # On ill-scaled rows it has been seen to pivot for ever.
        size = self._width + len(self._row_bounds[0])
        self._highs.setOptionValue(
            "simplex_iteration_limit", self._pivots or min(10_000 + 100 * size, highspy.kHighsIInf)
        )
        # For LPs, HiGHS compares its limit with the time of all runs on this object.
        status = self._run(self._highs.getRunTime()) or self._without_optimum()
        if status in STOPS:
            self._clock.check()
            return Status.FAILED
        return status

    @contextmanager
    def glancing(self, pivots: int) -> Iterator[None]:
        """Inside, an LP solve fails after `pivots`. Afterwards the basis is as it was."""
        basis = self._highs.getBasis()
        self._pivots = pivots
        try:
            yield
        finally:
            self._pivots = 0
            if basis.valid:
                self._highs.setBasis(basis)

    def keepsake(self) -> Any:
        """The basis, for `restore`."""
        return self._highs.getBasis()

    def restore(self, basis: Any) -> None:
        self._highs.setBasis(basis)

    def objective(self) -> float:
        return self._highs.getObjectiveValue()

    def values(self) -> Floats:
        return np.fromiter(self._highs.getSolution().col_value, float, self._width)

    def duals(self) -> Floats:
        return np.fromiter(self._highs.getSolution().row_dual, float, len(self._row_bounds[0]))

    def ray(self) -> Floats | None:
        if self._quadratic or not self._highs.getDualRayExist()[1]:
            return None
        _, found, ray = self._highs.getDualRay()
        return ray if found else None

    def basis(self) -> Ints | None:
        """The basic variables after an optimal LP: column j as j, and row i as -1 - i."""
        if self._highs.getNumNz() == 0:  # solved by inspection, with no factors to ask
            return -1 - np.arange(len(self._row_bounds[0]))
        status, basic = self._highs.getBasicVariables()
        return basic.astype(np.int64) if status == HighsStatus.kOk else None

    def price(self, basic_costs: Floats) -> Floats:
        """The duals that the current basis gives to other costs, in the order of `basis`."""
        return self._highs.getBasisTransposeSolve(basic_costs)[1]

    def iterations(self) -> int:
        """Pivots of the last `solve_lp`. Where HiGHS has no count, the number it gives is noise."""
        status, count = self._highs.getInfoValue("simplex_iteration_count")
        return max(0, int(count)) if status == HighsStatus.kOk else 0

    def solve_mip(
        self,
        rel_gap: float,
        abs_gap: float,
        start: Floats | None = None,
        progress: Callable[[Floats | None, float], None] | None = None,
    ) -> MipAnswer:
        highs = self._highs
        self._set_integral(True)
        self.configure(
            mip_rel_gap=rel_gap,
            mip_abs_gap=abs_gap,
            presolve=self.mip_presolve,
            simplex_iteration_limit=highspy.kHighsIInf,
        )
        highs.clearSolver()
        if start is not None and len(self._integers):
            start = self._completed(start)
            if start is not None:
                known = np.flatnonzero(np.isfinite(start))
                highs.setSolution(len(known), known, start[known])

        def improved(event: Any) -> None:
            if progress is not None:
                progress(np.array(event.data_out.mip_solution), event.data_out.mip_dual_bound)

        def polled(event: Any) -> None:
            self.polls += 1
            if self.polls > self.most_polls:
                event.interrupt()
            if progress is not None:
                self.nodes = event.data_out.mip_node_count
                progress(None, event.data_out.mip_dual_bound)

        def asked(event: Any) -> None:
            if self.hints is not None and (hint := self.hints()) is not None:
                event.data_in.setSolution(hint)

        # These listen to this one run alone: the runs before and after it solve other problems.
        highs.cbMipImprovingSolution.subscribe(improved)
        highs.cbMipInterrupt.subscribe(polled)
        if self.hints is not None:
            highs.cbMipUserSolution.subscribe(asked)
        try:
            status = self._run(0.0 if len(self._integers) else highs.getRunTime())
        finally:
            highs.cbMipImprovingSolution.unsubscribe(improved)
            highs.cbMipInterrupt.unsubscribe(polled)
            highs.cbMipUserSolution.unsubscribe(asked)
        if status is None or status not in (Status.OPTIMAL, *STOPS):
            status = status or self._without_optimum()
            return MipAnswer(status, None, math.inf if status is Status.INFEASIBLE else -math.inf)
        info = highs.getInfo()
        found = status is Status.OPTIMAL or self._has_solution()
        values, bound, duals = self.values() if found else None, -math.inf, None
        if len(self._integers) and info.valid:
            bound = info.mip_dual_bound
        elif not len(self._integers) and status is Status.OPTIMAL:
            bound, duals = self.objective(), self.duals()
        return MipAnswer(status, values, bound, max(info.mip_node_count, 0), duals)

    def sketch(self, rel_gap: float) -> Floats | None:
        """Any solution that a MIP solve finds within the limits that are set."""
        self.solve_mip(rel_gap, 0.0)
        return self.values() if self._has_solution() else None

    def _completed(self, start: Floats) -> Floats | None:
        """`start` with a whole value for each integer, if a short search finds them.

        HiGHS would run that search itself, but report its bounds as those of the whole model.
        """
        (lower, upper), integers = self._bounds, self._integers
        given = integers[start[integers] == np.round(start[integers])]
        if len(given) == len(integers):
            return start
        if not len(given):
            return None
        fixed = lower.copy(), upper.copy()
        fixed[0][given] = fixed[1][given] = start[given].clip(lower[given], upper[given])
        self.set_bounds(*fixed)
        self.configure(mip_max_nodes=_START_NODES)
        self._run(0.0)
        values = self.values() if self._has_solution() else None
        self.configure(mip_max_nodes=highspy.kHighsIInf)
        self.set_bounds(lower, upper)
        self._highs.clearSolver()
        if values is not None:
            values[integers] = np.round(values[integers])
        return values

    def _has_solution(self) -> bool:
        status = self._highs.getInfo().primal_solution_status
        return status == int(highspy.kSolutionStatusFeasible)

    def _set_integral(self, integral: bool) -> None:
        if integral != self._integral and len(self._integers):
            kinds = np.full(len(self._integers), integral, np.uint8)
            self._highs.changeColsIntegrality(len(kinds), self._integers, kinds)
        self._integral = integral

    def _run(self, time_so_far: float) -> Status | None:
        """Run HiGHS once. None means that it cannot tell unbounded from infeasible."""
        highs = self._highs
        highs.setOptionValue("time_limit", time_so_far + self._clock.remaining() + 1e-3)
        highs.run()
        if highs.getModelStatus() == HighsModelStatus.kUnboundedOrInfeasible:
            return None
        status = _STATUS.get(highs.getModelStatus(), Status.FAILED)
        if status in STOPS:
            return Status.INTERRUPTED if self._clock.interrupted else Status.TIME_LIMIT
        return status

    def _without_optimum(self) -> Status:
        """Tell unbounded from infeasible by a run without costs. Only its status counts."""
        cost = self._cost
        if not cost.any():
            return Status.INFEASIBLE
        self.set_costs(np.zeros_like(cost))
        is_mip = self._integral and len(self._integers)
        feasibility = self._run(0.0 if is_mip else self._highs.getRunTime()) or Status.INFEASIBLE
        self.set_costs(cost)
        return Status.UNBOUNDED if feasibility is Status.OPTIMAL else feasibility


def limit_threads(count: int = 1) -> None:
    """Let HiGHS use `count` threads for what this thread asks of it.

    Each thread has its own scheduler, which the first run on that thread sizes.
    """
    release_threads()
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", count)
    highs.run()


def release_threads() -> None:
    """End the threads that HiGHS started under this one. It starts them anew when needed."""
    highspy.Highs.resetGlobalScheduler(True)


def _poll(event: Any) -> None:
    event.interrupt(event.user_data.remaining() == 0)


def _change(setter: Any, old: tuple[Floats, Floats], lower: Floats, upper: Floats) -> None:
    if lower is old[0] and upper is old[1]:
        return
    changed = ((lower != old[0]) | (upper != old[1])).nonzero()[0]
    if len(changed):
        _require(setter(len(changed), changed, lower[changed], upper[changed]), "change bounds")


def _require(status: HighsStatus, action: str) -> None:
    if status == HighsStatus.kError:
        raise Trouble(f"HiGHS refused to {action}")
