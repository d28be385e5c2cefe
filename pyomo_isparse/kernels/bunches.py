"""Solves blocks that differ in their costs alone by one LP, for the sum of their costs."""

import numpy as np

from pyomo_isparse.core.problem import Flags, Floats, Ints
from pyomo_isparse.core.tolerances import ZERO
from pyomo_isparse.kernels import dual_simplex
from pyomo_isparse.kernels.blocks import (
    COST,
    HEIGHT,
    OWN_DUALS,
    OWN_STATES,
    WIDTH,
    PackedBlocks,
    PassPlanes,
    agreed,
    conclude,
    keep_plane,
    links_of,
    prove,
    set_up,
)
from pyomo_isparse.kernels.compiler import engine
from pyomo_isparse.kernels.dual_simplex import INFEASIBLE, OPTIMAL


@engine
def solve_bunch(
    packed: PackedBlocks,
    blocks: Ints,
    point: Floats,
    box: tuple[Floats, Floats, Flags],
    capping: bool,
    trying: bool,
    levels: Floats,
    floors: Floats,
    values: Floats,
    violated: Flags,
    planes: PassPlanes,
) -> bool:
    """As `solve_blocks`, for those of `blocks` for which the sum's basis is optimal too.

    The sum starts from the first block's basis. Returns False if the sum has no optimum.
    """
    first = packed.places[blocks[0]]
    links, binary = links_of(packed, blocks[0], point, box)
    alone, sources, sound = set_up(packed, first, links[0])
    cost = np.zeros(first[WIDTH])
    for block in blocks:
        for j in range(len(cost)):
            cost[j] += packed.real[packed.places[block, COST] + j]
    states = alone.states.copy()
    work = dual_simplex.with_cost(alone, cost, states)
    dual_simplex.factor(work)
    outcome = dual_simplex.solve(work)[0] if sound else INFEASIBLE
    if outcome != OPTIMAL:
        return False
    for block in blocks:
        place = packed.places[block]
        for j in range(len(cost)):
            cost[j] = packed.real[place[COST] + j]
        for i in range(place[HEIGHT]):
            packed.duals[place[OWN_DUALS] + i] = 0.0
        dual_simplex.compute_duals(work)
        proven, constant = prove(packed, place, links[0], work, sources, outcome, sound)
        value = agreed(work, proven)
        if not np.isnan(value) or packed.pivots[block] < 0:
            packed.pivots[block] = 0
            for v in range(len(states)):
                packed.states[place[OWN_STATES] + v] = states[v]
        if not np.isnan(value):
            found = conclude(packed, block, work, value, constant, trying, ZERO)
            if found[0] == OPTIMAL:
                values[block] = found[1]
                height = keep_plane(packed, block, found, links, binary, capping, floors, planes)
                violated[block] = height > levels[block]
    return True
