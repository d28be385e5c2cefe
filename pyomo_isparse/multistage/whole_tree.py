"""The way out of a dead end that no cut rules out: a small scenario tree, solved as one MIP.

A stage with integers may be feasible on a set of continuous states that is not convex. Cuts cannot
describe it, but a solution of the tree names a state for every node, and those make a policy.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.sparse import block_diag, coo_array, csr_array

from pyomo_isparse.core.curves import Curves
from pyomo_isparse.core.problem import Problem, Program
from pyomo_isparse.methods.solve import solve
from pyomo_isparse.multistage.nest import Choices, Nest
from pyomo_isparse.options import Options
from pyomo_isparse.reporting.monitor import Monitor

#: The MIP gets as many seconds as the training has had, and at least so many.
_SECONDS = 30.0


def solve_whole_tree(nest: Nest) -> tuple[Choices, float]:
    """The choices of a solution, if one is found, and a bound on the optimum.

    The MIP minimises the mean of the linear costs. So it gives a bound only where that is the
    objective, or where it is infeasible.
    """
    programs: list[Program] = []
    #: For each node: its stage, its outcome, its parent, its probability and its first column.
    nodes: list[tuple[int, int, int, float, int]] = []
    links, parents, width, height = [], [(-1, 0, 1.0)], 0, 0
    exact = not any(risk.weight for risk in nest.graph.risks)
    for arc, stage in zip(nest.graph.walk(), nest.stages, strict=True):
        children = []
        for parent, regime, chance in parents:
            for k in np.flatnonzero(arc.allowed[regime]).tolist():
                block, weight = stage.scaled[k].block, chance * arc.chances[regime, k]
                program, entries = block.program, block.technology.tocoo()
                priced = program.hessian is None and not stage.unpriced[k]
                exact &= priced or not weight
                program = replace(program, cost=weight * priced * program.cost, hessian=None)
                if parent < 0:
                    shift = block.technology @ nest.start
                    sides = program.row_lower - shift, program.row_upper - shift
                    program = replace(program, row_lower=sides[0], row_upper=sides[1])
                else:
                    t, outcome, _, _, start = nodes[parent]
                    before, own = nest.stages[t].scaled[outcome], entries.col
                    cells = height + entries.row, start + before.columns[own]
                    links.append((entries.data * before.factors[own], *cells))
                children.append((len(nodes), stage.regimes[k], weight))
                nodes.append((stage.position, k, parent, weight, width))
                programs.append(program)
                width, height = width + block.width, height + len(program.row_lower)
        parents = children
    data, rows, columns = map(np.concatenate, zip(*links, strict=True))
    matrix = block_diag([p.matrix for p in programs]) + coo_array(
        (data, (rows, columns)), (height, width)
    )
    names = "cost", "lower", "upper", "integer", "row_lower", "row_upper"
    vectors = {name: np.concatenate([getattr(p, name) for p in programs]) for name in names}
    curves = [
        p.curves and p.curves.moved(node[4] + np.arange(len(p.cost)))
        for p, node in zip(programs, nodes, strict=True)
    ]
    tree = Program(matrix=csr_array(matrix), curves=Curves.joined(curves), **vectors)
    monitor = Monitor.under(nest.clock.within(max(_SECONDS, nest.clock.elapsed())))
    options = nest.workers.options
    options = Options(method="extensive", rel_gap=options.rel_gap / 2, threads=1)
    solution = solve(Problem(tree, []), options, monitor)
    if solution is None:
        return [], math.inf if monitor.report.status == "infeasible" else -math.inf
    choices: Choices = [{} for _ in nest.stages]
    states = []
    for t, k, parent, _, start in nodes:
        scaled, box = nest.stages[t].scaled[k], nest.stages[t].leaving.box
        state = solution.first[start + scaled.columns] * scaled.factors
        states.append(box.rounded(state.clip(box.lower, box.upper)))
        choices[t].setdefault(
            (k, (nest.start if parent < 0 else states[parent]).tobytes()), states[-1]
        )
    bound = monitor.report.bound
    return choices, bound if exact and bound is not None else -math.inf
