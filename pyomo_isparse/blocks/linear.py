"""The oracle of a block that is an LP or a MIP.

A cut never rests on a solver's word. It is rebuilt from the row multipliers by weak duality, on the
block's own data, which makes it valid whether or not the multipliers are optimal.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.backends.base import STOPS, Trouble, Unbounded
from pyomo_isparse.backends.careful import Answer, shifted, solve_carefully
from pyomo_isparse.backends.mips import Mips
from pyomo_isparse.backends.proofs import refutation
from pyomo_isparse.blocks import tabulation
from pyomo_isparse.blocks.base import Exact, Oracle, OracleContext, serves
from pyomo_isparse.blocks.batch import TALLEST, Batch, Member
from pyomo_isparse.blocks.bunches import FEWEST
from pyomo_isparse.blocks.shared import SharedProgram
from pyomo_isparse.core import effort
from pyomo_isparse.core.clock import Stopped
from pyomo_isparse.core.fingerprints import Digests, digest
from pyomo_isparse.core.problem import Block, Floats, Ints, Minorant, Program, Status
from pyomo_isparse.core.tolerances import AGREEMENT, FEASIBILITY, TAME, ZERO
from pyomo_isparse.kernels.branching import branch_and_bound
from pyomo_isparse.kernels.compiler import pays
from pyomo_isparse.kernels.duality import arrays, lagrangian
from pyomo_isparse.reductions.implied import Recourse
from pyomo_isparse.reductions.rewriting import Rewriter
from pyomo_isparse.reductions.scaling import cost_unit

#: The compiled simplex takes up to so many rows where solves share a basis: in a bunch, and in a
#: restricted problem.
_TALLEST_SHARED = 10_000


@serves("LP", "MILP")
class LinearOracle(Oracle):
    """See `Oracle`. The solver sees costs divided by `unit`, which brings them near 1.

    Blocks that differ in their costs alone have equal keys `bunch` (see `SharedProgram`).
    """

    recourse: Recourse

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
        self._scaled = program.in_cost_unit(self.unit)
        self._rows, self._links = arrays(program.matrix), arrays(recourse.technology)
        self._moving = bool((recourse.switch >= 0).any())
        self._integer = bool(program.integer.any())
        self._crossed = bool(
            (program.lower > program.upper).any() or (program.row_lower > program.row_upper).any()
        )
        self._has_big_m = bool(np.abs(recourse.technology.data).max(initial=0.0) > TAME)
        self.mips = Mips(shared.clock, self.is_worth_compiling, shared.solver)
        #: By point: the tolerance that was met, the answer, and its columns.
        self._solved: dict[bytes, tuple[float, Exact, csr_array | None]] = {}
        self._shared = shared
        self._bunch = bunch
        #: Fetches the solution of the last `relaxed`.
        self._columns: Callable[[], Floats] = self._scaled.cost.copy
        self._bunch_columns: Callable[[], Floats] | None = None
        #: The multipliers of the last plane, unless the compiled simplex has them.
        self._duals: Floats | None = None

    @classmethod
    def groups(
        cls, blocks: Mapping[int, Block], setting: OracleContext
    ) -> Iterator[dict[int, Oracle]]:
        """Blocks with one matrix share a solver object. Each bunch stays together if it can."""
        families: dict[bytes, list[tuple[bytes, int, Recourse]]] = {}
        digests, rewriter = Digests(), Rewriter(setting.first, setting.options)
        for index, block in blocks.items():
            setting.clock.check()
            recourse = rewriter(block)
            family = families.setdefault(
                digests(recourse.program.matrix, recourse.program.integer), []
            )
            family.append((digests(*_feasible_set(recourse)), index, recourse))
        for matrix, family in families.items():
            family.sort(key=lambda member: member[:2])
            sizes = Counter(bunch for bunch, _, _ in family)
            count = math.ceil(len(family) / setting.group_size)
            for members in np.array_split(np.arange(len(family)), count):
                setting.clock.check()
                shared = SharedProgram(setting.solver, setting.clock)
                group: dict[int, Oracle] = {}
                for bunch, index, recourse in (family[at] for at in members):
                    name, linking = blocks[index].name, blocks[index].linking
                    key = matrix, bunch, digests(linking)
                    group[index] = oracle = cls(name, recourse, shared, key)
                    oracle._adopt(blocks[index], setting, index, sizes[bunch] >= FEWEST)
                yield group

    def _adopt(self, block: Block, setting: OracleContext, index: int, bunched: bool) -> None:
        """Finish the oracle of `block`, whose index this is, and which may be one of a bunch."""
        self._join(setting.batch, index, block.linking, _TALLEST_SHARED if bunched else TALLEST)

    def _join(self, batch: Batch | None, index: int, linking: Ints, tallest: int) -> None:
        """Join the block's bunch, and let the compiled simplex have the first try if it suits."""
        if self._bunch is not None:
            self._shared.join(self._bunch, self._scaled.cost)
        if batch is not None and not self._crossed:
            cost = self._scaled.cost
            member = Member(index, linking, self.recourse, cost, self.unit, bunch=self._bunch)
            self.compiled = batch.join(member, tallest)

    def extended(
        self, recourse: Recourse, key: Hashable, costed: bool, compiled: bool, last: Oracle | None
    ) -> Oracle:
        shared = self._shared.sibling((key, costed))
        kind, unit = (type(self), self.unit) if costed else (LinearOracle, 1.0)
        oracle = kind(self.name, recourse, shared, unit=unit)
        if compiled:
            oracle._compile_alone(last)
        return oracle

    def _compile_alone(self, last: Oracle | None) -> None:
        """Let the compiled simplex have the first try, from the basis of `last`."""
        batch, links = Batch(), np.arange(self.recourse.technology.shape[1])
        self._join(batch, 0, links, _TALLEST_SHARED)
        batch.start()
        older = (last and last.compiled) or self._shared.last_compiled
        if self.compiled is not None and older is not None:
            self.compiled.take_basis(older, links[:0], links[:0])
        self._shared.last_compiled = self.compiled

    @property
    def bunched(self) -> bool:
        if self.compiled and self.compiled.active:
            return self.compiled.bunched
        return self._shared.bunches(self._bunch)

    def seconds(self) -> tuple[float, float]:
        program = self.recourse.program
        compiled = math.nan if self.compiled is None else effort.block_compiled(program)
        return effort.block_lp(program), compiled

    def table_seconds(self) -> float:
        return tabulation.seconds(self.recourse) if self.recourse.technology.shape[1] else math.inf

    def table_key(self) -> bytes:
        own = self.recourse.program
        return digest(*_feasible_set(self.recourse), own.matrix, own.cost)

    def tabulate(self) -> Floats | None:
        return tabulation.completed(self, tabulation.filled(self.recourse, self._shared.clock))

    def floor(self) -> float:
        program, cost = self.recourse.program, self.recourse.program.cost
        upper = program.upper + np.maximum(self.recourse.step, 0.0)
        used = cost != 0
        return float(cost[used] @ np.where(cost > 0, program.lower, upper)[used])

    def _at(self, point: Floats) -> Program:
        """The block's program at `point`, with scaled costs."""
        scaled, recourse = self._scaled, self.recourse
        upper = scaled.upper
        if self._moving:
            upper = np.maximum(upper + recourse.step * point[recourse.switch], scaled.lower)
        if self._has_big_m:
            sides = shifted(scaled, recourse.technology, point)
        else:
            shift = recourse.technology @ point
            sides = scaled.row_lower - shift, scaled.row_upper - shift
        columns = scaled.cost, scaled.lower, upper, scaled.integer
        return Program(*columns, scaled.matrix, *sides, curves=scaled.curves)

    def relaxed(self, point: Floats) -> tuple[float, Minorant]:
        self.solves += 1
        if self._crossed:
            return math.inf, Minorant(1.0, np.zeros(len(point)), feasibility=True)
        if self.compiled is not None and (found := self.compiled.relaxed(point)):
            self._columns, self._duals = self.compiled.columns, None
            return found
        if self._shared.bunches(self._bunch) and (found := self._from_bunch(point)):
            return found
        return self._on_solver(point)

    def _on_solver(self, point: Floats) -> tuple[float, Minorant]:
        """`relaxed` on a back end."""
        program = self._at(point)
        backend, status = self._shared.solve(program, self, point)
        self._columns = backend.values
        if status is Status.OPTIMAL:
            duals = backend.duals()
            plane = self._dual_plane(program.cost, duals)
            found = self._if_proven(plane, point, backend.objective() * self.unit)
            return found or self._carefully(program, (backend.values(), duals), point)
        ray = refutation(program, backend.ray()) if status is Status.INFEASIBLE else None
        return self._feasibility_cut(ray, point) or self._carefully(program, status, point)

    def columns(self) -> Floats:
        return self._columns()

    def multipliers(self, plane: Minorant) -> Floats:
        duals = self.compiled.duals() if self._duals is None and self.compiled else self._duals
        assert duals is not None
        return duals * (1.0 if plane.feasibility else self.unit)

    def refined(self, point: Floats) -> Minorant | None:
        self.solves += 1
        return self._carefully(self._at(point), Status.FAILED, point)[1]

    def attained(self, point: Floats) -> Exact | None:
        """See `Oracle`. The solution of a bunch is checked once, for all its members."""
        shared = self._shared
        common = self._columns is self._bunch_columns and shared.holds(self._bunch, point)
        found = shared.checked if common and shared.checked else self._attained(point)
        if not common or found is None or found.columns is None:
            return found
        shared.checked = found
        return found._replace(value=self._scaled.value(found.columns) * self.unit)

    def _attained(self, point: Floats) -> Exact | None:
        columns, program = self._columns(), self._at(point)
        if self._integer and np.abs(columns - program.rounded(columns)).max() > ZERO:
            return None
        columns = program.tidied(columns)
        miss = program.violation(columns)
        if miss > ZERO and not self._integer and program.is_linear:
            guess = columns, np.zeros(len(program.row_lower))
            found = solve_carefully(program, self._shared.clock, self._shared.solver, guess).values
            columns, miss = (columns, miss) if found is None else (found, 0.0)
        if miss > (ZERO if self._integer and program.is_linear else FEASIBILITY):
            return None
        return Exact(-math.inf, program.value(columns) * self.unit, columns)

    def exact(self, point: Floats, tolerance: float) -> Exact:
        """See `Oracle`. No point is solved twice, unless a smaller tolerance is asked for."""
        known = self._solved.get(key := point.tobytes())
        if known is None or known[0] > tolerance:
            self.solves += 1
            found = self._exact(self._at(point), tolerance / self.unit)
            met = tolerance if found.value > found.bound + ZERO * self.unit else 0.0
            columns = None if found.columns is None else csr_array(found.columns[None])
            known = self._solved[key] = met, found._replace(columns=None), columns
        return known[1]._replace(columns=None if known[2] is None else known[2].toarray()[0])

    def _exact(self, program: Program, slack: float) -> Exact:
        answer = self.mips.solve(program, lambda: self._shared.holding(program), slack)
        if answer.status in STOPS:
            raise Stopped(answer.status)
        if answer.status is Status.INFEASIBLE:
            return Exact(math.inf, math.inf, None)
        if answer.status is not Status.OPTIMAL or answer.values is None:
            raise Trouble(f"block {self.name} could not be solved reliably")
        value = program.value(answer.values) * self.unit
        return Exact(answer.bound * self.unit, value, answer.values)

    def is_worth_compiling(self) -> bool:
        """See `Oracle`. Other blocks count as this one, so that threads cannot sway it."""
        if self.compiled is None or self._has_big_m:
            return False
        mips = len(self.compiled.batch) * (1 + len(self._solved))
        return pays(branch_and_bound, self.earlier + mips * effort.block_mip(self._scaled))

    def _from_bunch(self, point: Floats) -> tuple[float, Minorant] | None:
        """The answer of `relaxed` from the bunch's basis, if that is optimal for this block."""
        shared, cost = self._shared, self._scaled.cost
        if not shared.holds(self._bunch, point) and not shared.solve_bunch(
            self._bunch, point, self._at(point)
        ):
            return None
        value = float(cost @ shared.columns) * self.unit
        found = self._if_proven(self._dual_plane(cost, shared.price(cost)), point, value)
        shared.credit.score(found is not None, found is None)
        self.priced += found is not None
        self._columns = self._bunch_columns = shared.columns.copy
        return found

    def _if_proven(
        self, plane: Minorant | None, point: Floats, value: float
    ) -> tuple[float, Minorant] | None:
        """The answer of `relaxed`, if the plane proves the solver's `value`."""
        if plane is None:
            return None
        height = plane.at(point)
        if abs(height - value) > AGREEMENT * abs(value) + ZERO * self.unit:
            return None
        return min(value, height), plane

    def _carefully(
        self, program: Program, guess: Answer | Status, point: Floats
    ) -> tuple[float, Minorant]:
        """The answer of `relaxed` by `solve_carefully`. Its value may be above the plane."""
        verdict = solve_carefully(program, self._shared.clock, self._shared.solver, guess)
        if verdict.status is Status.INFEASIBLE and (
            found := self._feasibility_cut(verdict.duals, point)
        ):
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

    def _feasibility_cut(self, ray: Floats | None, point: Floats) -> tuple[float, Minorant] | None:
        """The answer of `relaxed` from a ray, if its cut removes `point`."""
        if ray is None:
            return None
        plane = self._dual_plane(self._scaled.cost, ray, ray=True)
        return (math.inf, plane) if plane is not None and plane.at(point) > 0 else None


def _feasible_set(recourse: Recourse) -> tuple[object, ...]:
    """All that decides a block's solutions at a point, but for its matrix."""
    program = recourse.program
    bounds = program.lower, program.upper, program.row_lower, program.row_upper
    return *bounds, recourse.technology, recourse.switch, recourse.step
