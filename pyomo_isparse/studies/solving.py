"""One two-stage solve over the scenarios of a source."""

from __future__ import annotations

import gc
import logging
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.core.clock import Stopped
from pyomo_isparse.core.problem import AnyBlock, Block, Floats, Problem, Solution
from pyomo_isparse.core.risk import Risk
from pyomo_isparse.core.tolerances import CANCELLATION
from pyomo_isparse.errors import ModelError
from pyomo_isparse.methods.on_ranks import Session
from pyomo_isparse.reductions.squares import with_squares_as_curves
from pyomo_isparse.reductions.widening import box_program, with_program
from pyomo_isparse.structure.joining import Head, Joined, Placement, Store, join, placed_block
from pyomo_isparse.studies.risk import with_excess, with_threshold
from pyomo_isparse.studies.sources import Sample, Source

logger = logging.getLogger("pyomo_isparse")

#: Scenarios that a rank builds before it hears of an error on another.
_BATCH = 64
#: Raises an error if the probabilities that have been read so far will not do.
Check = Callable[[list[float | None]], None]


class Gathered(NamedTuple):
    """The whole problem's outline, its first scenario, and this rank's blocks by position."""

    joined: Joined
    lead: Head
    blocks: dict[int, AnyBlock]

    def decision(self, solution: Solution) -> dict[str, float]:
        """The values of the shared variables, by name."""
        return dict(zip(self.lead.shared, (solution.first + 0.0).tolist(), strict=False))


def gather(
    run: Session,
    source: Source,
    names: Sequence[Any],
    risk: Risk,
    check: Check = lambda _: None,
) -> Gathered:
    """Read the scenarios, each rank its share, and join them into one problem."""
    ranks, clock, store = run.ranks, run.monitor.clock, Store()
    own: dict[int, Sample] = {}

    def read(places: range) -> None:
        for place in places:
            clock.check()
            own[place] = source.read(names[place], store, clock)
            if risk.weight:
                own[place] = _with_one_block(own[place])
        gc.collect(1)  # models that the creator held on to for a while
        check([sample.head.probability for sample in own.values()])

    def joined_up(heads: dict[int, Head]) -> tuple[Joined, Head]:
        ordered = [heads[place] for place in sorted(heads)]
        check([head.probability for head in ordered])
        return join(ordered)._replace(heads=()), ordered[0]

    def weighted_blocks(joined: Joined) -> dict[int, AnyBlock]:
        """This rank's blocks, weighted and by position. The unweighted ones are let go."""
        placed: dict[int, AnyBlock] = {}
        store = Store()
        for place in list(own):
            clock.check()
            sample, placement = own.pop(place), joined.placements[place]
            for position, block in zip(placement.blocks, sample.blocks, strict=True):
                placed[position] = (
                    store(_at_risk(sample, placement, joined.outline, risk, store))
                    if risk.weight
                    else placed_block(block, placement, store)
                )
        return placed

    with run.monitor.phase("read"):
        places = range(ranks.rank, len(names), ranks.size)
        for start in range(0, -(-len(names) // ranks.size), _BATCH):
            ranks.everywhere(partial(read, places[start : start + _BATCH]))
        with run.monitor.phase("join"):
            shares = ranks.collect(lambda: {place: own[place].head for place in own})
            joined, lead = ranks.on_first(
                lambda: joined_up({k: h for s in shares for k, h in s.items()})
            )
        blocks = ranks.everywhere(lambda: weighted_blocks(joined))
    if risk.weight:
        joined = joined._replace(outline=with_threshold(joined.outline, risk))
    run.monitor.report.assumptions = joined.assumptions
    for note in joined.notes + joined.warnings + joined.assumptions:
        run.monitor.say(note)
    for warning in joined.warnings if ranks.rank == 0 else ():
        logger.warning(warning)
    return Gathered(joined, lead, blocks)


def solve_source(
    run: Session,
    source: Source,
    names: Sequence[Any],
    risk: Risk,
    recourse: bool = False,
    check: Check = lambda _: None,
) -> tuple[Gathered | None, Solution | None]:
    """Read and solve the scenarios. There is no `Gathered` if the reading was stopped."""
    try:
        gathered = gather(run, source, names, risk, check)
    except Stopped as stop:
        run.stop(stop)
        return None, None
    return gathered, solve_gathered(run, gathered, recourse)


def solve_gathered(
    run: Session, gathered: Gathered, recourse: bool, start: Floats | None = None
) -> Solution | None:
    """The best solution, with the blocks' values only if `recourse`."""
    first = gathered.joined.outline.first
    if start is not None and len(start) != len(first.cost):
        start = None
    solution = run.solve_apart(gathered.joined.outline, gathered.blocks, recourse, start)
    if solution is None:
        return None
    return solution._replace(first=first.rounded(solution.first).clip(first.lower, first.upper))


def _with_one_block(sample: Sample) -> Sample:
    """The scenario with exactly one block, whose cost is linear: a CVaR puts that in a row."""
    head, blocks = sample.head, sample.blocks
    if not blocks:
        empty = box_program(np.empty(0), np.empty(0), np.empty(0, bool))
        blocks = [Block(head.name, np.empty(0, np.int64), empty, csr_array((0, 0)))]
    if blocks[1:] or not isinstance(block := blocks[0], Block):
        raise ModelError(
            f"Scenario '{head.name}' has terms that are not linear in binaries, or in the first "
            "stage alone, and cvar puts the cost into one row. Linearise them, or leave cvar out."
        )
    return Sample(
        head._replace(num_blocks=1), [with_program(block, with_squares_as_curves(block.program))]
    )


def _at_risk(
    sample: Sample, placement: Placement, outline: Problem, risk: Risk, store: Store
) -> Block:
    """The scenario's block in the whole problem, with its excess over the CVaR's threshold."""
    block, mean = (
        placed_block(sample.blocks[0], placement._replace(weight=1.0), store),
        outline.first.cost,
    )
    assert isinstance(block, Block)
    extra = np.bincount(placement.columns, sample.head.first.cost, len(mean)) - mean
    extra[np.abs(extra) <= 100 * CANCELLATION * np.abs(mean)] = 0.0
    offset = sample.head.offset - outline.offset
    offset *= abs(offset) > CANCELLATION * abs(outline.offset)
    return with_excess(block, placement.weight, extra, offset, risk)
