"""A stage's outcomes as a batch of blocks, each with the cuts on the next stage's cost."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.blocks.epigraph import Epigraph
from pyomo_isparse.core import effort
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.nodes import Box
from pyomo_isparse.core.problem import Block, Flags, Floats, Ints, Units, origin_of
from pyomo_isparse.core.risk import Risk
from pyomo_isparse.core.tolerances import REACH
from pyomo_isparse.multistage.future import CostToGo, DenseCuts
from pyomo_isparse.multistage.reading import Outcome
from pyomo_isparse.multistage.rounding import with_given_state
from pyomo_isparse.multistage.states import Encoding, as_block
from pyomo_isparse.options import Options
from pyomo_isparse.parallel.threads import ThreadTeam
from pyomo_isparse.reductions.steps import presolve_blocks
from pyomo_isparse.reductions.widening import stacked, with_columns
from pyomo_isparse.structure.joining import Store


class Step(NamedTuple):
    """What the policy does in one outcome."""

    #: The stage's own cost, and a lower bound on that with all that follows. Both are minus
    #: infinity in an unpriced outcome.
    cost: float
    bound: float
    #: The next stage's links.
    state: Floats
    #: The outcome's columns, in the user's units.
    columns: Floats


class _BareOutcome(NamedTuple):
    """A scaled block without cuts. A link of the next stage is its column times its factor."""

    block: Block
    units: Floats
    columns: Ints
    factors: Floats


class Stage:
    """One stage, with a block for each outcome.

    A block's last column is the cost-to-go, which is held at 0 until it has a bound.
    `given` is the incoming state, if the user has given it.
    """

    def __init__(
        self,
        number: int,
        outcomes: Sequence[Outcome],
        chances: Floats,
        encodings: tuple[Encoding, Encoding],
        unit: float,
        options: Options,
        clock: Clock,
        given: Floats | None = None,
    ) -> None:
        self.number, self.outcomes, self.chances = number, outcomes, chances
        self.entering, self.leaving = encodings
        self.future = CostToGo(len(self.leaving.weights))
        self.integer = self.leaving.digital.any() or any(one.integer.any() for one in outcomes)
        #: The outcomes whose cost has no lower bound, or no probability. Only their rows count.
        self.unpriced = np.zeros(len(outcomes), bool)
        #: Whether the rows have been given room for the rounding of the given state.
        self.eased = False
        self.clock, self.compiled = clock, False
        #: Solves so far, and an estimate of their seconds without the compiled simplex.
        self.solves, self.work = 0, 0.0
        self._unit, self._given = unit, given
        self._bases = self._scaled()
        self._seconds = effort.block_lp(self._bases[0].block.program)
        pass_seconds = len(outcomes) * effort.block_compiled(self._bases[0].block.program)
        threaded = pass_seconds > 10 * effort.WORTH_A_THREAD or self.integer
        self._options = replace(options, threads=options.threads if threaded else 1, presolve=False)
        self._team: ThreadTeam | None = None
        self._built: tuple[Any, ...] = ()
        self._planes_hold = False
        self._held: Ints = np.empty(0, np.int64)

    @cached_property
    def largest(self) -> float:
        """The size of the largest finite bound or side, in scaled units."""
        programs = [base.block.program for base in self._bases]
        ends = [end for p in programs for end in (p.lower, p.upper, p.row_lower, p.row_upper)]
        sizes = np.abs(np.concatenate(ends))
        return float(sizes[sizes < math.inf].max(initial=0.0))

    def team(self, radius: float = math.inf) -> ThreadTeam:
        """The blocks with the cuts that matter now, and with the outgoing state within `radius`."""
        held = self.future.held()
        wanted = held.tobytes(), self.future.floor, radius, self.compiled
        if self._team is None or wanted != self._built:
            made: dict[tuple[int, ...], csr_array] = {}
            cuts = self.future.cuts()
            blocks = {k: self._block(k, cuts, radius, made) for k in range(len(self._bases))}
            team = ThreadTeam(blocks, self.entering.box, self._options, self.clock)
            if self.compiled:
                team.compile()
            for block in team.blocks.values():
                block.oracle.earlier = 10 * self.work
            if self._team is not None:
                self._team.close()
                # A box, or a cost-to-go of 0, may have made the old planes too high.
                for k in blocks if self._planes_hold else ():
                    team.blocks[k].succeed(self._team.blocks[k], self._held, held)
            self._team, self._built, self._held = team, wanted, held
            self._planes_hold = radius == math.inf and self.future.known
        return self._team

    def use(self, clock: Clock) -> None:
        """Drop the blocks, so that they are built anew under `clock`."""
        if self._team is not None:
            self._team.close()
        self.clock, self._team = clock, None

    def ignore_costs(self, outcomes: Flags | int) -> None:
        """Mark these outcomes as unpriced."""
        self.unpriced[outcomes] = True
        self.use(self.clock)

    def weights(self, risk: Risk, costs: Floats) -> Floats:
        """The outcomes' weights in the risk measure. The unpriced ones rank as the cheapest."""
        return risk.weights(np.where(self.unpriced, -np.inf, costs), self.chances)

    def measure(self, risk: Risk, costs: Floats) -> float:
        """The risk of the outcomes' costs. It is infinite if one is, however unlikely."""
        if (costs == math.inf).any():
            return math.inf
        return float(self.weights(risk, costs) @ np.where(self.unpriced, 0.0, costs))

    def count(self, solves: int) -> None:
        self.solves += solves
        self.work += solves * self._seconds

    def step(
        self,
        outcome: int,
        point: Floats,
        tolerance: float,
        relaxed: bool = False,
        radius: float = math.inf,
    ) -> Step | None:
        """The best decision under the cuts, or None if the outcome is infeasible at `point`."""
        step = self._solve(self.team(radius).blocks[outcome], point, tolerance, relaxed)
        if step is None and self._given is not None and not self.eased and radius == math.inf:
            self.eased = True
            self._bases = self._scaled()
            self.use(self.clock)
            return self.step(outcome, point, tolerance, relaxed)
        return step

    def _scaled(self) -> list[_BareOutcome]:
        made, store = [], Store()
        for k, outcome in enumerate(self.outcomes):
            program = replace(outcome.program, integer=outcome.integer)
            if self._given is not None:
                units = self.entering.units if self.eased else None
                program = with_given_state(program, outcome.incoming, self._given, units)
            name, outcome = f"{k} of stage {self.number}", outcome._replace(program=program)
            block, columns = as_block(name, outcome, self.entering, self.leaving)
            made.append((store(block), columns))
        scales = Units(self.entering.units, self._unit)
        scaled: Any = presolve_blocks([b for b, _ in made], self.entering.box, scales, self.clock)
        bases = []
        for block, (_, columns) in zip(scaled, made, strict=True):
            own = origin_of(block).units.columns
            factors = own[columns] / self.leaving.units
            bases.append(_BareOutcome(replace(block, origin=None), own, columns, factors))
        return bases

    def _solve(
        self, block: Epigraph, point: Floats, tolerance: float, relaxed: bool
    ) -> Step | None:
        self.count(1)
        # The first stage's bound is the model's, so it comes with a proof.
        quick = block.oracle.compiled if self.number and not relaxed else None
        if quick is not None and (found := quick.attained(point)) and found.columns is not None:
            return self._step(block, found.bound, found.columns)
        bound, _ = block.relaxed(point)
        if bound == math.inf:
            return None
        if relaxed:
            return self._step(block, bound, block.oracle.columns())
        if (found := block.oracle.attained(point)) is None:
            found = block.oracle.exact(point, tolerance)
        if found.columns is None:
            return None
        return self._step(block, max(bound, found.bound), found.columns)

    def _step(self, block: Epigraph, bound: float, columns: Floats) -> Step:
        base, box = self._bases[block.index], self.leaving.box
        state = (columns[base.columns] * base.factors).clip(box.lower, box.upper)
        width = len(self.outcomes[block.index].program.cost)
        cost = base.block.program.value(columns[:-1])
        if self.unpriced[block.index]:
            cost = bound = -math.inf
        return Step(cost, bound, state, (columns[:-1] * base.units)[:width])

    def _block(
        self, outcome: int, cuts: DenseCuts, radius: float, made: dict[tuple[int, ...], csr_array]
    ) -> Block:
        """An outcome with a row for each cut. Outcomes share their matrices through `made`."""
        future, base = self.future, self._bases[outcome]
        block, (constants, slopes, outside), count = base.block, cuts, len(cuts.constants)
        # The cost-to-go counts in a unit that keeps its rows' sides moderate.
        size = np.abs(constants[~outside]).max(initial=0.0) / REACH
        unit = 2.0 ** math.floor(math.log2(max(size, 1.0)))
        ends = (future.floor / unit, math.inf) if future.known else (0.0, 0.0)
        program = with_columns(block.program, [unit], *ends, False)
        if self.unpriced[outcome]:
            program = program.without_costs()
        scale, width = np.where(outside, 1.0, 1 / unit), len(program.cost)
        key = id(block.program.matrix), hash(base.columns.tobytes() + base.factors.tobytes())
        if key not in made:
            entries = np.column_stack([-slopes * base.factors * scale[:, None], ~outside])
            rows, places = np.nonzero(entries)
            columns = np.append(base.columns, width - 1)[places]
            lengths = np.bincount(rows, minlength=count)
            made[key] = stacked(program.matrix, entries[rows, places], columns, lengths)
            made[key].sum_duplicates()
        if (links := (id(block.technology),)) not in made:
            made[links] = stacked(block.technology, np.empty(0), np.empty(0, int), [0] * count)
            made[links].sum_duplicates()
        program = replace(
            program,
            matrix=made[key],
            row_lower=np.append(program.row_lower, constants * scale),
            row_upper=np.append(program.row_upper, np.full(count, np.inf)),
        )
        if radius < math.inf:
            lower, upper, own = program.lower, program.upper, base.columns
            lower[own], upper[own] = Box(lower[own], upper[own]).near_origin(radius)
        return Block(block.name, block.linking, program, made[links])
