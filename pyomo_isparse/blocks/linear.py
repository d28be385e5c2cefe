"""The oracle of a block that is an LP, a MIP or a convex QP.

A cut never rests on a solver's word. It is rebuilt from the row multipliers by weak duality, on the
block's own data, which makes it valid whether or not the multipliers are optimal.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.backends.base import Backend, Trouble, Unbounded
from pyomo_isparse.backends.careful import Answer, shifted, solve_carefully
from pyomo_isparse.backends.mips import Mips
from pyomo_isparse.backends.proofs import refutation
from pyomo_isparse.blocks.base import Exact
from pyomo_isparse.blocks.batch import Batch, Seat
from pyomo_isparse.blocks.quadratic import Linearised, solve_by_tangents
from pyomo_isparse.blocks.shared import SharedProgram
from pyomo_isparse.core import effort
from pyomo_isparse.core.clock import Stopped
from pyomo_isparse.core.problem import Floats, Ints, Minorant, Program, Status
from pyomo_isparse.core.tolerances import (
    AGREEMENT,
    DUAL_DOUBT,
    FEASIBILITY,
    TAME,
    ZERO,
)
from pyomo_isparse.kernels.branching import branch_and_bound
from pyomo_isparse.kernels.compiler import pays
from pyomo_isparse.kernels.duality import arrays, lagrangian
from pyomo_isparse.reductions.implied import Recourse
from pyomo_isparse.reductions.scaling import cost_unit


class LinearOracle:
    """See `Oracle`. The solver sees costs divided by `unit`, which brings them near 1."""

    def __init__(
        self,
        name: str,
        recourse: Recourse,
        shared: SharedProgram,
        bunch: Hashable | None = None,
        unit: float | None = None,
    ) -> None:
        program = recourse.program
        self.name = name
        self.recourse = recourse
        self.unit = unit or cost_unit(program)
        self.solves = 0
        #: Those of them that its bunch's basis has settled.
        self.priced = 0
        #: The seconds of MIPs that were solved for the blocks whose place this one has taken.
        self.earlier = 0.0
        hessian = None if program.hessian is None else program.hessian / self.unit
        self._scaled = replace(program, cost=program.cost / self.unit, hessian=hessian)
        self._rows, self._links = arrays(program.matrix), arrays(recourse.technology)
        self._moving = bool((recourse.switch >= 0).any())
        self._integer = bool(program.integer.any())
        self._void = bool(
            (program.lower > program.upper).any() or (program.row_lower > program.row_upper).any()
        )
        self._steep = bool(np.abs(recourse.technology.data).max(initial=0.0) > TAME)
        self.mips = Mips(shared.clock, self.is_worth_compiling)
        #: By point: the tolerance that was met, the answer, and its columns.
        self._solved: dict[bytes, tuple[float, Exact, csr_array | None]] = {}
        self._shared = shared
        self._bunch = bunch
        self.seat: Seat | None = None
        if bunch is not None and hessian is None:
            shared.join(bunch, self._scaled.cost)
        #: Fetches the solution of the last `relaxed`.
        self._columns: Callable[[], Floats] = self._scaled.cost.copy
        self._bunch_columns: Callable[[], Floats] | None = None
        #: The multipliers of the last plane, unless the seat has them.
        self._duals: Floats | None = None

    def join(self, batch: Batch, index: int, linking: Ints, tallest: int) -> None:
        """Let the compiled simplex have the first try, if the block suits it."""
        if self._scaled.hessian is None and not self._void:
            self.seat = batch.join(
                index, linking, self.recourse, self._scaled.cost, self.unit, tallest
            )

    @property
    def bunched(self) -> bool:
        return not (self.seat and self.seat.active) and self._shared.bunches(self._bunch)

    @property
    def shared(self) -> SharedProgram:
        return self._shared

    def floor(self) -> float:
        program, cost = self.recourse.program, self.recourse.program.cost
        upper = program.upper + np.maximum(self.recourse.step, 0.0)
        used = cost != 0
        return float(cost[used] @ np.where(cost > 0, program.lower, upper)[used])

    def at(self, point: Floats) -> Program:
        """The block at `point`, with scaled costs."""
        scaled, recourse = self._scaled, self.recourse
        upper = scaled.upper
        if self._moving:
            upper = np.maximum(upper + recourse.step * point[recourse.switch], scaled.lower)
        if self._steep:
            sides = shifted(scaled, recourse.technology, point)
        else:
            shift = recourse.technology @ point
            sides = scaled.row_lower - shift, scaled.row_upper - shift
        return Program(
            scaled.cost, scaled.lower, upper, scaled.integer, scaled.matrix, *sides, scaled.hessian
        )

    def relaxed(self, point: Floats) -> tuple[float, Minorant]:
        self.solves += 1
        if self._void:
            return math.inf, Minorant(1.0, np.zeros(len(point)), feasibility=True)
        if self.seat is not None and (found := self.seat.relaxed(point)):
            self._columns, self._duals = self.seat.columns, None
            return found
        if self.bunched and (found := self._bunched(point)):
            return found
        program = self.at(point)
        backend = self._shared.holding(program, self)
        self._columns = backend.values
        if program.hessian is not None:
            return self._quadratic(backend, program, point)
        status = self._shared.solve()
        if status is Status.OPTIMAL:
            duals = backend.duals()
            plane = self._dual_plane(program.cost, duals)
            found = self._touching(plane, point, backend.objective() * self.unit)
            return found or self._carefully(program, (backend.values(), duals), point)
        ray = refutation(program, backend.ray()) if status is Status.INFEASIBLE else None
        return self._refuted(ray, point) or self._carefully(program, status, point)

    def columns(self) -> Floats:
        """Straight after a finite `relaxed`: its solution, integral or not."""
        return self._columns()

    def multipliers(self, plane: Minorant) -> Floats:
        """Straight after `relaxed`: the rows' multipliers that make its plane."""
        duals = self.seat.duals() if self._duals is None and self.seat else self._duals
        assert duals is not None
        return duals * (1.0 if plane.feasibility else self.unit)

    def refined(self, point: Floats) -> Minorant:
        """The plane of `relaxed`, with nothing left to a solver's tolerance."""
        self.solves += 1
        return self._carefully(self.at(point), Status.FAILED, point)[1]

    def attained(self, point: Floats) -> Exact | None:
        """A bunch's solution is checked once for all its members."""
        shared = self._shared
        common = self._columns is self._bunch_columns and shared.holds(self._bunch, point)
        found = shared.checked if common and shared.checked else self._attained(point)
        if not common or found is None or found.columns is None:
            return found
        shared.checked = found
        return found._replace(value=self._scaled.value(found.columns) * self.unit)

    def _attained(self, point: Floats) -> Exact | None:
        columns, program = self._columns(), self.at(point)
        if self._integer and np.abs(columns - program.rounded(columns)).max() > ZERO:
            return None
        columns = program.tidied(columns)
        miss = program.violation(columns)
        if miss > ZERO and not self._integer and program.hessian is None:
            guess = columns, np.zeros(len(program.row_lower))
            found = solve_carefully(program, self._shared.clock, self._shared.solver, guess).values
            columns, miss = (columns, miss) if found is None else (found, 0.0)
        if miss > (ZERO if self._integer else FEASIBILITY):
            return None
        return Exact(-math.inf, program.value(columns) * self.unit, columns)

    def exact(self, point: Floats, tolerance: float) -> Exact:
        """No point is solved twice, unless more is asked of it."""
        known = self._solved.get(key := point.tobytes())
        if known is None or known[0] > tolerance:
            self.solves += 1
            found = self._exact(self.at(point), tolerance / self.unit)
            met = tolerance if found.value > found.bound + ZERO * self.unit else 0.0
            columns = None if found.columns is None else csr_array(found.columns[None])
            known = self._solved[key] = met, found._replace(columns=None), columns
        return known[1]._replace(columns=None if known[2] is None else known[2].toarray()[0])

    def _exact(self, program: Program, slack: float) -> Exact:
        answer = self.mips.solve(program, lambda: self._shared.holding(program), slack)
        if answer.status in (Status.TIME_LIMIT, Status.INTERRUPTED):
            raise Stopped(answer.status)
        if answer.status is Status.INFEASIBLE:
            return Exact(math.inf, math.inf, None)
        if answer.status is not Status.OPTIMAL or answer.values is None:
            raise Trouble(f"block {self.name} could not be solved reliably")
        value = program.value(answer.values) * self.unit
        return Exact(answer.bound * self.unit, value, answer.values)

    def is_worth_compiling(self) -> bool:
        """Judged as if every block of the batch had done as this one, which no thread can sway."""
        if self.seat is None or self._steep:
            return False
        mips = len(self.seat.batch) * (1 + len(self._solved))
        return pays(branch_and_bound, self.earlier + mips * effort.block_mip(self._scaled))

    def _bunched(self, point: Floats) -> tuple[float, Minorant] | None:
        shared, cost = self._shared, self._scaled.cost
        if not shared.holds(self._bunch, point) and not shared.solve_bunch(
            self._bunch, point, self.at(point)
        ):
            return None
        value = float(cost @ shared.columns) * self.unit
        found = self._touching(self._dual_plane(cost, shared.price(cost)), point, value)
        shared.score(found is not None)
        self.priced += found is not None
        self._columns = self._bunch_columns = shared.columns.copy
        return found

    def _touching(
        self, plane: Minorant | None, point: Floats, value: float
    ) -> tuple[float, Minorant] | None:
        """The answer, if the plane proves the solver's `value`."""
        if plane is None:
            return None
        height = plane.at(point)
        share = AGREEMENT if self._scaled.hessian is None else DUAL_DOUBT
        if abs(height - value) > share * abs(value) + ZERO * self.unit:
            return None
        return min(value, height), plane

    def _carefully(
        self, program: Program, guess: Answer | Status, point: Floats
    ) -> tuple[float, Minorant]:
        """The value is proven at the point itself, so it may be above the plane."""
        verdict = solve_carefully(program, self._shared.clock, self._shared.solver, guess)
        if verdict.status is Status.INFEASIBLE and (found := self._refuted(verdict.duals, point)):
            return found
        if verdict.status is Status.OPTIMAL:
            assert verdict.values is not None and verdict.duals is not None
            self._columns = verdict.values.copy
            if (plane := self._dual_plane(program.cost, verdict.duals)) is not None:
                return verdict.bound * self.unit, plane
        raise self._trouble(verdict.status)

    def _trouble(self, status: Status) -> Trouble:
        outcome = "is unbounded" if status is Status.UNBOUNDED else "could not be solved reliably"
        kind = Unbounded if status is Status.UNBOUNDED else Trouble
        return kind(f"the relaxation of block {self.name} {outcome}")

    def _quadratic(
        self, backend: Backend, program: Program, point: Floats
    ) -> tuple[float, Minorant]:
        """By the solver's own method, or else by LPs."""
        assert program.hessian is not None
        clock, solver = self._shared.clock, self._shared.solver
        for afresh in (False, True):
            status = backend.solve_lp(afresh)
            if status is Status.OPTIMAL:
                columns = backend.values()
                bend = program.hessian @ columns
                tangent = Linearised(
                    columns, backend.duals(), program.cost + bend, columns @ bend / 2
                )
                found = self._touching(self._under(tangent), point, backend.objective() * self.unit)
                if found and program.violation(program.tidied(columns)) <= FEASIBILITY:
                    self._columns = columns.copy
                    return found
            if status is not Status.INFEASIBLE:
                linearised = solve_by_tangents(program, solver, clock)
                if isinstance(linearised, Status):
                    status = linearised
                elif (plane := self._under(linearised)) is not None:
                    self._columns = linearised.columns.copy
                    return plane.at(point), plane
            if status is Status.INFEASIBLE:
                rows = replace(program, cost=np.zeros_like(program.cost), hessian=None)
                verdict = solve_carefully(rows, clock, solver, status)
                if verdict.status is status and (found := self._refuted(verdict.duals, point)):
                    return found
        raise self._trouble(status)

    def _under(self, linearised: Linearised) -> Minorant | None:
        """A convex cost lies above its tangent, so a minorant of that LP is one of the QP."""
        plane = self._dual_plane(linearised.cost, linearised.duals)
        drop = float(linearised.drop) * self.unit
        return None if plane is None else plane._replace(constant=plane.constant - drop)

    def _dual_plane(self, cost: Floats, duals: Floats, ray: bool = False) -> Minorant | None:
        scaled, recourse = self._scaled, self.recourse
        slope = np.empty(recourse.technology.shape[1])
        bounds = scaled.row_lower, scaled.row_upper, scaled.lower, scaled.upper
        moves = recourse.switch, recourse.step
        constant = lagrangian(self._rows, self._links, bounds, *moves, cost, duals, ray, slope)
        if not math.isfinite(constant):
            return None
        unit, self._duals = 1.0 if ray else self.unit, duals
        return Minorant(constant * unit, slope * unit, ray)

    def _refuted(self, ray: Floats | None, point: Floats) -> tuple[float, Minorant] | None:
        """The feasibility cut of a proof, if it cuts `point` off."""
        if ray is None:
            return None
        plane = self._dual_plane(np.zeros(len(self._scaled.cost)), ray, ray=True)
        return (math.inf, plane) if plane is not None and plane.at(point) > 0 else None
