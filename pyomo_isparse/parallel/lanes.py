"""Builds the blocks' oracles, in lanes that share a solver object."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pyomo_isparse.backends.base import Solver
from pyomo_isparse.blocks.batch import TALLEST, TALLEST_BUNCHED, Batch
from pyomo_isparse.blocks.epigraph import Epigraph
from pyomo_isparse.blocks.function import FunctionOracle
from pyomo_isparse.blocks.linear import LinearOracle
from pyomo_isparse.blocks.shared import SharedProgram
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.fingerprints import digest
from pyomo_isparse.core.problem import Block, FunctionBlock, Program
from pyomo_isparse.options import Options
from pyomo_isparse.reductions.implied import Recourse
from pyomo_isparse.reductions.rewriting import Rewriter
from pyomo_isparse.reductions.scaling import cost_unit

#: Blocks are cut into at least this many lanes. Results depend on the lanes, so up to four
#: threads give the same ones.
_LANES = 8


def build_lanes(
    blocks: Mapping[int, Block | FunctionBlock],
    first: Program,
    solver: Solver,
    options: Options,
    clock: Clock,
    workers: int,
    batch: Batch | None = None,
) -> list[list[Epigraph]]:
    """The epigraphs of `blocks`, which are given by index. One thread at a time works on a lane."""
    lanes: list[list[Epigraph]] = []
    families: dict[bytes, list[tuple[bytes, int, Recourse]]] = {}
    known, rewriter = _Digests(), Rewriter(first, options)
    for index, block in blocks.items():
        clock.check()
        if isinstance(block, FunctionBlock):
            oracle = FunctionOracle(block, clock)
            lanes.append([Epigraph(index, block, oracle, first, options, clock)])
            continue
        recourse = rewriter(block)
        program = recourse.program
        hessian = None if program.hessian is None else program.hessian / cost_unit(program)
        family = families.setdefault(known(program.matrix, program.integer, hessian), [])
        family.append((_bunch(recourse, known), index, recourse))

    longest = -(-len(blocks) // max(_LANES, 2 * workers))
    for family in families.values():
        family.sort(key=lambda member: member[:2])
        sizes = Counter(bunch for bunch, _, _ in family)
        pieces = -(-len(family) // max(longest, 4))
        for piece in np.array_split(np.arange(len(family)), pieces):
            clock.check()
            shared = SharedProgram(solver, clock)
            lanes.append([])
            for bunch, index, recourse in (family[at] for at in piece):
                block = blocks[index]
                linear = LinearOracle(block.name, recourse, shared, bunch + known(block.linking))
                if batch is not None:
                    tallest = TALLEST_BUNCHED if sizes[bunch] > 2 else TALLEST
                    linear.join(batch, index, block.linking, tallest)
                lanes[-1].append(Epigraph(index, block, linear, first, options, clock, len(blocks)))
    return sorted(lanes, key=len, reverse=True)


class _Digests:
    """As `digest`, but it reads each array or matrix once, however many blocks share it."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[bytes, Any]] = {}

    def __call__(self, *parts: Any) -> bytes:
        for part in parts:
            if id(part) not in self._known:
                self._known[id(part)] = digest(part), part
        return b"".join(self._known[id(part)][0] for part in parts)


def twin_key(recourse: Recourse) -> bytes:
    """Equal for blocks that are the same function of their linking variables."""
    program = recourse.program
    return _bunch(recourse) + digest(program.matrix, program.cost, program.hessian)


def _bunch(recourse: Recourse, digest: Callable[..., bytes] = digest) -> bytes:
    program = recourse.program
    bounds = program.lower, program.upper, program.row_lower, program.row_upper
    return digest(*bounds, recourse.technology, recourse.switch, recourse.step)
