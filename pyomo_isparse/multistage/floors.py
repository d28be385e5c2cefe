"""First lower bounds on the cost-to-go.

A finite horizon needs none, since cuts spread back from its last stage. In a cycle every stage
waits for another, so the bound begins as the discounted sum of the least that each can cost.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_isparse.core.problem import Problem
from pyomo_isparse.errors import ModelError
from pyomo_isparse.methods.solve import solve
from pyomo_isparse.multistage.graph import Graph
from pyomo_isparse.multistage.implied import passed_on
from pyomo_isparse.multistage.outcome import Outcome
from pyomo_isparse.multistage.stage import Stage
from pyomo_isparse.multistage.states import passing_into
from pyomo_isparse.options import Options
from pyomo_isparse.reporting.monitor import Monitor


def floors(graph: Graph, stages: Sequence[Stage]) -> list[float]:
    """A lower bound on the cost-to-go after each of the user's stages, at every state."""
    if graph.cycle is None:
        return [-math.inf] * (graph.count - 1) + [0.0]
    (start, discount), outcomes = graph.cycle, [stage.outcomes for stage in stages]
    least = [0.0] * graph.count
    for stage in stages[1:]:
        least[stage.number] = _least_cost(stage, passing_into(graph, outcomes, stage.position))
    after_last = discount * sum(least[start:]) / (1 - discount)
    return [sum(least[t + 1 :]) + after_last for t in range(graph.count)]


def _least_cost(stage: Stage, before: Sequence[Outcome]) -> float:
    """A bound on the stage's own cost, from any state that the outcomes `before` can pass on."""
    priced = np.flatnonzero(stage.listing.chances)
    programs = [stage.scaled[k].block.program for k in priced]
    ends = [(p.cost, np.where(p.cost > 0, p.lower, p.upper)) for p in programs]
    bounds = [float(cost[cost != 0] @ end[cost != 0]) for cost, end in ends]
    if min(bounds) >= 0:
        return min(bounds)
    # Bounds alone may give a floor that is far too low, and each lap wins back only its discount.
    lowers, uppers, _ = zip(*(passed_on(one, None) for one in before), strict=True)
    box, entering = stage.entering.box, stage.entering
    members = np.repeat(np.arange(len(entering.base)), np.diff(entering.matrix.indptr))
    plain, weights = ~entering.digital[members], entering.weights
    first = replace(
        box,
        lower=np.where(plain, np.min(lowers, 0)[members] / weights, box.lower),
        upper=np.where(plain, np.max(uppers, 0)[members] / weights, box.upper),
        integer=np.zeros(len(weights), bool),
    )
    for place in np.flatnonzero(np.array(bounds) < 0):
        block, monitor = stage.scaled[priced[place]].block, Monitor.under(stage.clock)
        relaxed = replace(block.program, integer=np.zeros(block.width, bool))
        problem = Problem(first, [replace(block, program=relaxed)])
        solve(problem, Options(method="extensive", threads=1), monitor)
        stage.clock.check()
        if monitor.report.status == "infeasible":  # the passes will say so
            bounds[place] = 0.0
        elif monitor.report.bound is not None:
            bounds[place] = monitor.report.bound
        elif bounds[place] == -math.inf:
            raise ModelError(
                f"The cycle needs a limit on what stage {stage.number} can gain from any state, "
                "and none was found. Give bounds to the outgoing states, and to the variables that "
                "can improve the objective without limit."
            )
    return min(bounds)
