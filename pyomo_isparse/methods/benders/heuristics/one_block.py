"""A first solution from a MIP in which one block stands for all."""

from __future__ import annotations

import math
from dataclasses import replace

from pyomo_isparse.backends.highs import HighsBackend
from pyomo_isparse.core.problem import Floats
from pyomo_isparse.methods.benders import tasks
from pyomo_isparse.methods.benders.state import State
from pyomo_isparse.reductions.absorbing import joined
from pyomo_isparse.reductions.scaling import cost_unit

#: The MIP ends after so many nodes, or at this relative gap.
_NODES, _GAP = 50, 0.02


def propose(state: State, point: Floats) -> Floats | None:
    """Solve with the dearest block at `point`: what suits it is likeliest to suit the others."""
    fetched = state.team.map(tasks.fetch, int(state.pool.estimates(point).argmax()))
    if (block := next(filter(None, fetched), None)) is None:
        return None
    weighted = replace(block.program, cost=block.program.cost * len(state.profiles))
    program = joined(state.first, [replace(block, program=weighted)])
    program = replace(program, cost=program.cost / cost_unit(program))
    values = HighsBackend(program, state.monitor.clock, mip_max_nodes=_NODES).sketch(_GAP)
    found = None if values is None else state.complete(state.first.tidied(values[: len(point)]))
    return None if found is None or state.relaxed_objective(found) == math.inf else found
