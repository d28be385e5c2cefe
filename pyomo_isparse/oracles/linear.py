"""The oracle of a block that is an LP, a MIP or a convex QP.

A cut never rests on a solver's word. It is rebuilt from the row multipliers by weak duality, on the
block's own data, which makes it valid whether or not the multipliers are optimal.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import replace

import numpy as np

from pyomo_isparse.backends.base import Backend, Trouble
from pyomo_isparse.backends.elastic import least_violation
from pyomo_isparse.backends.integral import solve_integral
from pyomo_isparse.clock import Stopped
from pyomo_isparse.kernels.duality import arrays, lagrangian
from pyomo_isparse.oracles.base import Exact
from pyomo_isparse.oracles.quadratic import Linearised, solve_by_tangents
from pyomo_isparse.oracles.shared import SharedProgram
from pyomo_isparse.presolve.implied import Recourse
from pyomo_isparse.presolve.scaling import cost_unit
from pyomo_isparse.problem import FEASIBILITY, Floats, Minorant, Program, Status

#: How far multipliers may miss dual feasibility, relative to their terms plus `_NOISE`.
_DOUBT = 1e-6
_NOISE = 1e-2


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
        hessian = None if program.hessian is None else program.hessian / self.unit
        self._scaled = replace(program, cost=program.cost / self.unit, hessian=hessian)
        self._rows, self._links = arrays(program.matrix), arrays(recourse.technology)
        self._moving = bool((recourse.switch >= 0).any())
        self._integer = bool(program.integer.any())
        self._void = bool(
            (program.lower > program.upper).any() or (program.row_lower > program.row_upper).any()
        )
        self._shared = shared
        self._bunch = bunch
        if bunch is not None and hessian is None:
            shared.join(bunch, self._scaled.cost)
        #: Fetches the solution of the last `relaxed`.
        self._columns: Callable[[], Floats] = self._scaled.cost.copy

    @property
    def bunched(self) -> bool:
        return self._shared.bunches(self._bunch)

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
        shift = recourse.technology @ point
        upper = scaled.upper
        if self._moving:
            upper = np.maximum(upper + recourse.step * point[recourse.switch], scaled.lower)
        sides = scaled.row_lower - shift, scaled.row_upper - shift
        return Program(
            scaled.cost, scaled.lower, upper, scaled.integer, scaled.matrix, *sides, scaled.hessian
        )

    def relaxed(self, point: Floats) -> tuple[float, Minorant]:
        self.solves += 1
        if self._void:
            return math.inf, Minorant(1.0, np.zeros(len(point)), feasibility=True)
        if self.bunched and (found := self._bunched(point)):
            return found
        program = self.at(point)
        backend = self._shared.holding(program)
        self._columns = backend.values
        for afresh in (False, True):
            status = backend.solve_lp(afresh)
            if status is Status.OPTIMAL:
                value, minorant = backend.objective() * self.unit, self._tangent(backend)
                # A second try that is valid but weak will do, unless there is a third way.
                last = afresh and program.hessian is None
                if minorant is not None and (last or self._touches(minorant, point, value)):
                    return value, minorant
            elif status is Status.INFEASIBLE and (proof := self._refutation(backend.ray(), point)):
                return math.inf, proof
            if program.hessian is not None and (found := self._by_tangents(program, point)):
                return found
        outcome = "is unbounded" if status is Status.UNBOUNDED else "could not be solved reliably"
        raise Trouble(f"the relaxation of block {self.name} {outcome}")

    def attained(self, point: Floats) -> Exact | None:
        columns = self._columns()
        program = self.at(point)
        value = program.value(columns) * self.unit
        if self._integer:
            if np.abs(columns - program.rounded(columns)).max() > 1e-9:
                return None
            columns = program.rounded(columns)
        if program.violation(columns) > FEASIBILITY:
            return None
        return Exact(-math.inf, value, columns)

    def exact(self, point: Floats, tolerance: float) -> Exact:
        self.solves += 1
        program, slack = self.at(point), tolerance / self.unit
        answer = solve_integral(
            self._shared.holding(program),
            program,
            self._shared.clock,
            lambda value, bound: value - bound <= 1.01 * slack + 1e-9 * abs(bound) < math.inf,
            (0.0, slack),
        )
        if answer.status in (Status.TIME_LIMIT, Status.INTERRUPTED):
            raise Stopped(answer.status)
        if answer.status is Status.INFEASIBLE:
            return Exact(math.inf, math.inf, None)
        if answer.status is not Status.OPTIMAL or answer.values is None:
            raise Trouble(f"block {self.name} could not be solved reliably")
        value = program.value(answer.values) * self.unit
        return Exact(answer.bound * self.unit, value, answer.values)

    def _bunched(self, point: Floats) -> tuple[float, Minorant] | None:
        shared, cost = self._shared, self._scaled.cost
        if not shared.holds(self._bunch, point) and not shared.solve_bunch(
            self._bunch, point, self.at(point)
        ):
            return None
        value = float(cost @ shared.columns) * self.unit
        minorant = self._dual_plane(cost, shared.price(cost), self.unit, doubt=1e-9)
        hit = minorant is not None and self._touches(minorant, point, value)
        shared.score(hit)
        self._columns = shared.columns.copy
        return (value, minorant) if hit and minorant is not None else None

    def _touches(self, minorant: Minorant, point: Floats, value: float) -> bool:
        error = abs(minorant.at(point) - value)
        share = 1e-8 if self._scaled.hessian is None else 1e-7
        return error <= share * (abs(value) + abs(minorant.constant)) + 1e-11 * self.unit

    def _tangent(self, backend: Backend) -> Minorant | None:
        cost, hessian = self._scaled.cost, self._scaled.hessian
        if hessian is None:
            return self._dual_plane(cost, backend.duals(), self.unit)
        columns = backend.values()
        bend = hessian @ columns
        return self._under(Linearised(columns, backend.duals(), cost + bend, 0.5 * columns @ bend))

    def _under(self, linearised: Linearised) -> Minorant | None:
        """A convex cost lies above its tangent, so a minorant of that LP is one of the QP."""
        plane = self._dual_plane(linearised.cost, linearised.duals, self.unit)
        drop = float(linearised.drop) * self.unit
        return None if plane is None else plane._replace(constant=plane.constant - drop)

    def _by_tangents(self, program: Program, point: Floats) -> tuple[float, Minorant] | None:
        found = solve_by_tangents(program, self._shared.solver, self._shared.clock)
        if isinstance(found, Status):
            proof = self._refutation(None, point) if found is Status.INFEASIBLE else None
            return None if proof is None else (math.inf, proof)
        self._columns = found.columns.copy
        plane = self._under(found)
        return None if plane is None else (program.value(found.columns) * self.unit, plane)

    def _refutation(self, ray: Floats | None, point: Floats) -> Minorant | None:
        if proof := self._proof(ray, point):
            return proof
        elastic = least_violation(self.at(point), self._shared.solver, self._shared.clock)
        return None if elastic is None else self._proof(elastic.duals(), point)

    def _dual_plane(
        self, cost: Floats, duals: Floats, unit: float, doubt: float = _DOUBT
    ) -> Minorant | None:
        scaled, recourse = self._scaled, self.recourse
        slope = np.empty(recourse.technology.shape[1])
        constant, found = lagrangian(
            self._rows,
            self._links,
            scaled.row_lower,
            scaled.row_upper,
            scaled.lower,
            scaled.upper,
            recourse.switch,
            recourse.step,
            cost,
            duals,
            _NOISE,
            slope,
        )
        if found > doubt or not math.isfinite(constant):
            return None
        slope *= unit
        return Minorant(constant * unit, slope)

    def _proof(self, ray: Floats | None, point: Floats) -> Minorant | None:
        """The feasibility cut of `ray`, if it is valid and cuts `point` off."""
        if ray is None or not ray.any():
            return None
        nothing = np.zeros(len(self._scaled.cost))
        plane = self._dual_plane(nothing, ray / np.abs(ray).max(), 1.0, doubt=0.1 * _DOUBT)
        if plane is None or plane.at(point) <= 1e-9 + 1e-13 * abs(plane.constant):
            return None
        return plane._replace(feasibility=True)
