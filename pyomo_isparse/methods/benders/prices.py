"""The duals of all rows after a solve through time, from the planes that the pieces have made.

Each plane comes from multipliers on its piece's rows. Weighted by the duals of a master over those
planes, they satisfy the whole LP's dual, and their objective is that master's bound.
"""

from __future__ import annotations

from typing import cast

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.blocks.elastic import ElasticOracle
from pyomo_isparse.blocks.epigraph import Epigraph
from pyomo_isparse.core.problem import Floats, Minorant, Problem, Solution, Status, origin_of
from pyomo_isparse.core.tolerances import FEASIBILITY, TAME
from pyomo_isparse.cuts.pool import CutPool
from pyomo_isparse.masters.layout import Layout
from pyomo_isparse.masters.proof import dual_bound, with_right_signs
from pyomo_isparse.methods.benders.state import State
from pyomo_isparse.methods.duals import plane_rows, pricing_master, with_integers_fixed


def prices(problem: Problem, state: State) -> Solution | None:
    """Return duals in the user's units, with the incumbent's integers fixed.

    None if they would not prove the incumbent optimal, as when a checkpoint gave the cuts.
    """
    assert state.incumbent is not None
    first, count = with_integers_fixed(state.first, state.incumbent), state.pool.blocks
    if (lowest := state.master.solve(first.lower, first.upper)) is None:
        return None
    room = state.progress.allowed(state.progress.objective) / count
    floors, planes = zip(*state.team.map(_tight_planes, lowest.point, room), strict=True)
    layout = Layout(first, np.arange(count), CutPool(count))
    layout.pool.floors[:], layout.unit = floors, state.master.layout.unit
    program, unit, factors = layout.program(), layout.unit, np.empty(0)
    if owned := [(index, plane) for index, own in enumerate(planes) for plane in own.values()]:
        matrix, lower, upper = plane_rows(problem, owned)
        matrix.data[matrix.indices < layout.width] /= unit
        factors = TAME / np.maximum(abs(matrix).max(axis=1).toarray().ravel(), TAME)
        scaled = csr_array(matrix.multiply(factors[:, None]))
        program = program.with_rows(scaled, factors * lower / unit, upper)

    master = pricing_master(program, state.monitor.clock)
    if not any(master.solve_lp(afresh) is Status.OPTIMAL for afresh in (False, True)):
        return None
    duals = with_right_signs(program, master.duals())
    proven = dual_bound(program, master.values(), duals, layout.width)
    if proven is None or state.offset + unit * proven.bound < state.progress.cutoff:
        return None
    own_rows, on_planes = np.split(duals, [len(first.row_lower)])
    in_turn = iter(on_planes * factors)
    rows = state.team.map(_multipliers, [{at: next(in_turn) for at in own} for own in planes])
    objective = problem.units.objective
    return Solution(objective * unit * own_rows / problem.row_units, [objective * r for r in rows])


def _tight_planes(block: Epigraph, point: Floats, room: float) -> tuple[float, dict[int, Minorant]]:
    """The floor that no multipliers at all give, and the planes that may bind at `point`.

    The others are not needed, and many are too steep for a solver. Keys are places in the history.
    """
    oracle, links = cast(ElasticOracle, block.oracle), point[block.linking]
    planes = [plane for plane, _ in oracle.history]
    heights = np.array([plane.at(links) for plane in planes])
    doubts = FEASIBILITY * np.array([np.abs(plane.slope) @ (1 + np.abs(links)) for plane in planes])
    rays = np.array([plane.feasibility for plane in planes], bool)
    highest = (heights - doubts)[~rays].max(initial=-np.inf)
    tight = np.flatnonzero(rays | (heights + doubts >= highest - room))
    return oracle.floor(), {int(place): planes[place] for place in tight}


def _multipliers(block: Epigraph, weights: list[dict[int, float]]) -> Floats:
    oracle = cast(ElasticOracle, block.oracle)
    total = np.zeros(len(oracle.recourse.program.row_lower))
    for place, weight in weights[block.index].items():
        total += weight * oracle.history[place][1]()
    return total / origin_of(block.block).rows
