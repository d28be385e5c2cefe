"""A first solution from a MIP in which one block stands for all."""

from __future__ import annotations

import math
from dataclasses import replace

from pyomo_isparse.backends.highs import HighsBackend
from pyomo_isparse.core.problem import Block, Floats
from pyomo_isparse.methods.benders.heuristics.base import View
from pyomo_isparse.reductions.absorbing import joined
from pyomo_isparse.reductions.scaling import cost_unit

_NODES, _GAP = 50, 0.02


def propose(view: View, point: Floats) -> Floats | None:
    """The block is the dearest at `point`: what suits it is the likeliest to suit the others."""
    block = view.block(int(view.estimates(point).argmax()))
    if not isinstance(block, Block) or block.program.hessian is not None:
        return None
    weighted = replace(block.program, cost=block.program.cost * len(view.linking))
    program = joined(view.first, [replace(block, program=weighted)])
    program = replace(program, cost=program.cost / cost_unit(program))
    values = HighsBackend(program, view.clock, mip_max_nodes=_NODES).sketch(_GAP)
    found = None if values is None else view.complete(view.first.tidied(values[: len(point)]))
    return None if found is None or view.sample(found) == math.inf else found
