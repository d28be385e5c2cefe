"""A stage's outcomes as blocks, each with the cuts on the cost-to-go of its regime.

A *task* is an outcome at one point of the incoming links. Tasks come in batches: outcome `picks[i]`
at `points[i]`.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.blocks.batch import is_compiled
from pyomo_isparse.core import effort
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Block, Flags, Floats, Ints, Units, origin_of
from pyomo_isparse.kernels.compiler import pays
from pyomo_isparse.kernels.dual_simplex import UNFINISHED
from pyomo_isparse.kernels.outcomes import Solved, solve_outcomes
from pyomo_isparse.multistage.future import CostToGo, HeldCuts
from pyomo_isparse.multistage.graph import Listing
from pyomo_isparse.multistage.outcome import Outcome
from pyomo_isparse.multistage.packing import PackedOutcomes, can_pack
from pyomo_isparse.multistage.rounding import with_given_state
from pyomo_isparse.multistage.states import Encoding, ScaledOutcome, as_blocks
from pyomo_isparse.multistage.workers import Workers
from pyomo_isparse.parallel.threads import ThreadTeam
from pyomo_isparse.reductions.steps import presolve_blocks
from pyomo_isparse.reductions.widening import stacked, with_columns

#: The packed outcomes are given up once they have left so many tasks, and that share of all.
_MISSES, _MISSED_SHARE = 100, 0.2


class Stage:
    """One stage, with a block for each outcome.

    A block's last column is the cost-to-go, which is held at 0 until it has a bound.
    `given` is the incoming state, if the user has given it.
    """

    def __init__(
        self,
        position: int,
        listing: Listing,
        outcomes: Sequence[Outcome],
        encodings: tuple[Encoding, Encoding],
        futures: list[CostToGo],
        unit: float,
        workers: Workers,
        given: Floats | None = None,
    ) -> None:
        self.position, self.listing, self.outcomes = position, listing, outcomes
        self.number, self.regimes = listing.number, listing.regimes
        self.entering, self.leaving = encodings
        #: The cost-to-go of each regime. A copy on another rank has only the cuts that they hold.
        self.futures = futures
        self.copied: Sequence[HeldCuts] = ()
        self.integer = self.leaving.digital.any() or any(one.integer.any() for one in outcomes)
        #: The outcomes whose cost has no lower bound, or no probability. Only their rows count.
        self.unpriced = np.zeros(len(outcomes), bool)
        #: Whether the rows have been given room for the rounding of the given state.
        self.eased = False
        self.workers, self.compiled = workers, False
        #: Solves so far, and an estimate of their seconds without the compiled simplex.
        self.solves, self.work = 0, 0.0
        #: Counts the changes of the outcomes.
        self.revision = 0
        self.unit, self.given = unit, given
        self.scaled = self._scaled()
        first = self.scaled[0].block.program
        self.lp_seconds = effort.block_lp(first) if first.is_linear else effort.block_convex(first)
        self._team: ThreadTeam | None = None
        self._built: tuple[Sequence[HeldCuts], bool] = (), False
        self._tasks = self._misses = 0

    def __getstate__(self) -> dict[str, Any]:
        dropped = {"workers": None, "_team": None, "futures": (), "_built": ((), False)}
        return {name: value for name, value in vars(self).items() if name != "_packed"} | dropped

    @property
    def clock(self) -> Clock:
        return self.workers.clock

    @property
    def seconds(self) -> float:
        """An estimate of the time of a task."""
        program = self.scaled[0].block.program
        if self.integer:
            return effort.block_mip(program)
        return effort.block_compiled(program) if self.compiled else self.lp_seconds

    @property
    def known(self) -> Flags:
        """The outcomes whose cost-to-go has a bound."""
        return np.array([cuts.known for cuts in self.held()])[self.regimes]

    @cached_property
    def largest(self) -> float:
        """The size of the largest finite bound or side, in scaled units."""
        programs = [one.block.program for one in self.scaled]
        ends = [end for p in programs for end in (p.lower, p.upper, p.row_lower, p.row_upper)]
        sizes = np.abs(np.concatenate(ends))
        return float(sizes[sizes < math.inf].max(initial=0.0))

    @cached_property
    def factors(self) -> Floats:
        """For each outcome, what turns its scaled outgoing columns into links."""
        return np.array([one.factors for one in self.scaled])

    @cached_property
    def order(self) -> Ints:
        """The outcomes by regime, and then along the direction in which their sides vary most.
        Neighbours then have similar bases."""
        sides = [one.block.program.row_lower for one in self.scaled]
        if len(sides) < 3 or len(set(map(len, sides))) > 1:
            return np.arange(len(sides))
        uppers = np.array([one.block.program.row_upper for one in self.scaled])
        spread = np.nan_to_num(np.where(np.isinf(sides), uppers, sides), posinf=0.0)
        spread -= spread.mean(axis=0)
        places = spread.sum(axis=1)
        for _ in range(3):  # the power method
            places = spread @ (places @ spread / (np.abs(places).max() or 1.0))
        return np.lexsort((places, self.regimes))

    @property
    def is_packed(self) -> bool:
        """Whether `solve_packed` has the first try at every task."""
        return self.compiled and self._can_pack and not self.unpriced.any()

    def held(self) -> Sequence[HeldCuts]:
        """The cuts that the LPs of each regime hold."""
        return self.copied or [future.held() for future in self.futures]

    def compile_if_due(self, work: float) -> None:
        """Switch to a compiled simplex, if `work` seconds without it make it worth loading."""
        if not self.compiled and work >= effort.WARM:
            convex = not all(one.block.is_linear for one in self.scaled)
            self.compiled = (
                pays(solve_outcomes, work) if self._can_pack else is_compiled(convex, work)
            )

    def solve_packed(self, points: Floats, picks: Ints, *wanted: bool) -> Solved:
        """The tasks as the compiled simplex solves them. `wanted` are the columns and the duals."""
        share, points = self.workers.threads.share, np.ascontiguousarray(points)
        solved = self._packed.solve(self.held(), points, picks, share, *wanted)
        misses = int(np.count_nonzero(solved.outcomes == UNFINISHED))
        self.count(len(picks) - misses)
        self._tasks, self._misses = self._tasks + len(picks), self._misses + misses
        if self._misses > max(_MISSES, _MISSED_SHARE * self._tasks):
            self._can_pack = self.compiled = False
        return solved

    @contextmanager
    def team(self, picks: Ints) -> Iterator[ThreadTeam]:
        """A team with at least these outcomes, under the cuts that matter now."""
        if not self.is_packed:
            yield self._whole_team()
            return
        with closing(self.team_of(self.blocks(set(picks.tolist())))) as team:
            yield team

    def team_of(self, blocks: dict[int, Block]) -> ThreadTeam:
        options, pass_seconds = self.workers.options, len(blocks) * self.seconds
        if pass_seconds < 10 * effort.WORTH_A_THREAD:
            options = replace(options, threads=1)
        return ThreadTeam(blocks, self.entering.box, options, self.clock)

    def blocks(self, outcomes: Iterable[int]) -> dict[int, Block]:
        """These outcomes with a row for each cut."""
        made: dict[tuple[int, ...], csr_array] = {}
        held = self.held()
        blocks = {k: with_cuts(self.scaled[k], held[self.regimes[k]], made) for k in outcomes}
        for k in (k for k in blocks if self.unpriced[k]):
            blocks[k] = replace(blocks[k], program=blocks[k].program.without_costs())
        return blocks

    def use(self, workers: Workers) -> None:
        """Drop the blocks and their bases, so that they are built anew for `workers`."""
        if self._team is not None:
            self._team.close()
        self.workers, self._team = workers, None
        if "_packed" in vars(self):
            self._packed.forget_basis()

    def ignore_costs(self, outcomes: Flags | int) -> None:
        """Mark these outcomes as unpriced."""
        self.unpriced[outcomes] = True
        self.revision += 1
        self.use(self.workers)

    def ease(self) -> bool:
        """Give the rows room for the rounding of a given state. Says whether that is new."""
        if self.given is None or self.eased:
            return False
        self.eased = True
        self.scaled = self._scaled()
        for stale in "_packed", "factors":
            vars(self).pop(stale, None)
        self.use(self.workers)
        return True

    def forget_work(self) -> None:
        """Choose the solvers from here on as a new stage would."""
        self.work, self.compiled, self._tasks, self._misses = 0.0, False, 0, 0
        if not vars(self).get("_can_pack", True):
            del self._can_pack

    def count(self, solves: int) -> None:
        self.solves += solves
        self.work += solves * self.lp_seconds

    @cached_property
    def _can_pack(self) -> bool:
        return self.workers.options.block_solver == "auto" and can_pack(self.scaled)

    @cached_property
    def _packed(self) -> PackedOutcomes:
        return PackedOutcomes(self.scaled, self.regimes)

    def _whole_team(self) -> ThreadTeam:
        held, (before, compiled) = self.held(), self._built
        same = list(map(id, held)) == list(map(id, before)) and compiled == self.compiled
        if self._team is not None and same:
            return self._team
        team = self.team_of(self.blocks(range(len(self.scaled))))
        if self.compiled and not self._can_pack:
            team.compile()
        for k, block in team.blocks.items():
            block.oracle.earlier, j = 10 * self.work, self.regimes[k]
            # A cost-to-go of 0 may have made the old planes too high.
            if self._team is not None and before[j].known:
                block.succeed(self._team.blocks[k], before[j].keys, held[j].keys)
        if self._team is not None:
            self._team.close()
        self._team, self._built = team, (held, self.compiled)
        return team

    def _scaled(self) -> list[ScaledOutcome]:
        programs = [replace(one.program, integer=one.integer) for one in self.outcomes]
        if self.given is not None:
            units = self.entering.units if self.eased else None
            programs = [
                with_given_state(program, one.incoming, self.given, units)
                for program, one in zip(programs, self.outcomes, strict=True)
            ]
        made = as_blocks(self.number, self.outcomes, programs, self.entering, self.leaving)
        scales = Units(self.entering.units, self.unit)
        blocks: Any = presolve_blocks([b for b, _ in made], self.entering.box, scales, self.clock)
        factors: dict[tuple[int, int], Floats] = {}
        scaled = []
        for block, (_, columns) in zip(blocks, made, strict=True):
            origin: Any = origin_of(block)
            units = origin.units.columns
            if (key := (id(units), id(columns))) not in factors:
                factors[key] = units[columns] / self.leaving.units
            bare = Block(block.name, block.linking, block.program, block.technology)
            scaled.append(ScaledOutcome(bare, units, origin.rows, columns, factors[key]))
        return scaled


def with_cuts(
    outcome: ScaledOutcome, cuts: HeldCuts, made: dict[tuple[int, ...], csr_array]
) -> Block:
    """An outcome with the cost-to-go and a row for each cut. Matrices are shared through `made`."""
    block, outside, count = outcome.block, cuts.feasibility, len(cuts.keys)
    lower, upper, unit = cuts.limits
    program = with_columns(block.program, [unit], lower / unit, upper / unit, False)
    scale, width = np.where(outside, 1.0, 1 / unit), len(program.cost)
    key = id(block.program.matrix), id(outcome.factors), id(cuts)
    if key not in made:
        entries = np.column_stack([-cuts.slopes * outcome.factors * scale[:, None], ~outside])
        rows, places = np.nonzero(entries)
        columns = np.append(outcome.columns, width - 1)[places]
        lengths = np.bincount(rows, minlength=count)
        made[key] = stacked(program.matrix, entries[rows, places], columns, lengths)
        made[key].sum_duplicates()
    if (links := (id(block.technology), count)) not in made:
        made[links] = stacked(block.technology, np.empty(0), np.empty(0, int), [0] * count)
        made[links].sum_duplicates()
    program = replace(
        program,
        matrix=made[key],
        row_lower=np.append(program.row_lower, cuts.constants * scale),
        row_upper=np.append(program.row_upper, np.full(count, np.inf)),
    )
    return Block(block.name, block.linking, program, made[links])
