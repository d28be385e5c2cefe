"""The policy's decisions: the best solution of each task of a stage, under the cuts."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_isparse.blocks.epigraph import Epigraph
from pyomo_isparse.core.nodes import Box
from pyomo_isparse.core.problem import Floats, Ints, Problem, Solution
from pyomo_isparse.kernels.dual_simplex import OPTIMAL, UNFINISHED
from pyomo_isparse.methods.duals import price
from pyomo_isparse.multistage.stage import Stage, with_cuts
from pyomo_isparse.multistage.states import as_blocks


class Wish(NamedTuple):
    """How tasks are to be solved, and what is wanted of them beyond their costs and states."""

    #: The error that a MIP may leave.
    tolerance: float
    relaxed: bool = False
    columns: bool = False
    #: These come with the columns.
    duals: bool = False


class Steps(NamedTuple):
    """What the policy does, with a line for each task."""

    #: The stage's own cost, and a lower bound on that with all that follows. Both are infinite
    #: where the task is infeasible, and minus infinity in an unpriced outcome.
    costs: Floats
    bounds: Floats
    #: The cost-to-go as the cuts tell it, and the next stage's links.
    later: Floats
    states: Floats
    #: If they are wished for: the outcome's columns and its rows' duals, in the user's units.
    columns: Floats
    duals: Floats

    @staticmethod
    def infeasible(stage: Stage, count: int, wish: Wish) -> Steps:
        shapes = [one.program.matrix.shape for one in stage.outcomes] if wish.columns else [(0, 0)]
        height, width = np.max(shapes, axis=0)
        costs, bounds, later = np.full((3, count), math.inf)
        return Steps(
            costs,
            bounds,
            later,
            np.zeros((count, len(stage.leaving.weights))),
            np.full((count, width), np.nan),
            np.full((count, height * wish.duals), np.nan),
        )

    @property
    def feasible(self) -> np.ndarray:
        return self.costs < math.inf

    def put(self, lines: Ints | list[int], others: Steps) -> None:
        """Overwrite these lines. The `others` may be of narrower outcomes."""
        for own, other in zip(self, others, strict=True):
            own[(lines, *map(slice, other.shape[1:]))] = other


def take_steps(stage: Stage, points: Floats, picks: Ints, wish: Wish) -> Steps:
    """Solve outcome `picks[i]` at `points[i]`. Raises `Unbounded` if the cuts do not bound one."""
    steps, left = Steps.infeasible(stage, len(picks), wish), np.arange(len(picks))
    if stage.is_packed:
        left = _take_packed(stage, points, picks, wish, steps)
    if len(left):
        stage.count(len(left))
        lines: dict[int, list[int]] = {}
        for line in left.tolist():
            lines.setdefault(int(picks[line]), []).append(line)

        def solve_own(block: Epigraph) -> None:
            for line in lines.get(block.index, ()):
                stage.clock.check()
                _solve(stage, block, points[line], wish, steps, line)

        with stage.team(picks[left]) as team:
            if len(lines) == 1:
                solve_own(team.blocks[next(iter(lines))])
            else:
                team.map(solve_own)
    if not steps.feasible.all() and stage.ease():
        return take_steps(stage, points, picks, wish)
    return steps


def step_within(stage: Stage, k: int, point: Floats, wish: Wish, radius: float) -> Steps:
    """The step in outcome k, with the outgoing state within `radius` in scaled units."""
    return _limited(stage, k, point, wish, lambda box: box.near_origin(radius))


def step_to(stage: Stage, k: int, point: Floats, wish: Wish, state: Floats) -> Steps:
    """The best step in outcome k that passes on the links `state`."""
    columns = state / stage.scaled[k].factors
    return _limited(stage, k, point, wish, lambda box: Box(*[columns.clip(*box)] * 2))


def prices(
    stage: Stage, k: int, point: Floats, columns: Floats, state: Floats
) -> tuple[Floats, Floats]:
    """The duals of an outcome's rows and the reduced costs of its columns, in the user's units.

    They are those of the LP with the cuts, once the integers of the step are fixed. The reduced
    cost of an incoming state is the slope of the cost in that state.
    """
    outcome, scaled = stage.outcomes[k], stage.scaled[k]
    height, width = outcome.program.matrix.shape
    [(block, _)] = as_blocks(0, [outcome], [outcome.program], stage.entering, stage.leaving)
    # The scaled sides have the room that a given state needs.
    own, rows = scaled.block.program, scaled.rows
    program = replace(block.program.in_cost_unit(stage.unit), integer=own.integer)
    program = replace(program, row_lower=own.row_lower * rows, row_upper=own.row_upper * rows)
    plain = scaled._replace(block=replace(block, program=program), factors=1 / stage.leaving.units)
    block = with_cuts(plain, stage.held()[stage.regimes[k]], {})
    values = np.zeros(block.width)
    values[:width], values[scaled.columns] = columns[:width], state * stage.leaving.units
    links = point * stage.entering.units
    first = replace(
        stage.entering.box, lower=links, upper=links, integer=np.zeros(len(links), bool)
    )
    solution, duals, _ = price(Problem(first, [block]), Solution(links, [values]), stage.clock)
    program, multipliers = block.program, duals.recourse[0].copy()
    fixing = len(own.row_lower) - len(outcome.incoming)
    multipliers[fixing : len(own.row_lower)] = 0.0
    reduced = program.reduced_costs(solution.recourse[0], multipliers)
    return stage.unit * multipliers[:height], stage.unit * reduced[:width]


def _take_packed(stage: Stage, points: Floats, picks: Ints, wish: Wish, steps: Steps) -> Ints:
    """Fill the lines that the compiled simplex settles, and return the others."""
    order = np.argsort(stage.regimes[picks], kind="stable")
    solved = stage.solve_packed(points[order], picks[order], True, wish.duals)
    done = np.flatnonzero(solved.outcomes == OPTIMAL)
    lines, box, outgoing = order[done], stage.leaving.box, stage.scaled[0].columns
    steps.costs[lines], steps.bounds[lines], steps.later[lines] = solved.values[done].T
    states = solved.columns[:, outgoing][done] * stage.factors[picks[lines]]
    steps.states[lines] = states.clip(box.lower, box.upper)
    if wish.columns and len(done):
        scaled = [stage.scaled[k] for k in picks[lines]]
        steps.columns[lines] = solved.columns[done, :-1] * [one.units for one in scaled]
        duals = (
            solved.duals[done] / [one.rows for one in scaled] if wish.duals else steps.duals[done]
        )
        steps.duals[lines] = stage.unit * duals[:, : steps.duals.shape[1]]
    return order[solved.outcomes == UNFINISHED]


def _limited(stage: Stage, k: int, point: Floats, wish: Wish, limit: Callable[[Box], Box]) -> Steps:
    blocks, own = stage.blocks([k]), stage.scaled[k].columns
    lower, upper = blocks[k].program.lower, blocks[k].program.upper
    lower[own], upper[own] = limit(Box(lower[own], upper[own]))
    steps = Steps.infeasible(stage, 1, wish)
    stage.count(1)
    with closing(stage.team_of(blocks)) as team:
        _solve(stage, team.blocks[k], point, wish, steps, 0)
    return steps


def _solve(
    stage: Stage, block: Epigraph, point: Floats, wish: Wish, steps: Steps, line: int
) -> None:
    """Fill a line of `steps`, unless the block is infeasible at `point`."""
    k, box = block.index, stage.leaving.box
    bound, columns = _solution(block, point, wish, needs_proof=stage.given is not None)
    if columns is None:
        return
    columns = block.oracle.restored(columns, point)
    scaled, cuts = stage.scaled[k], stage.held()[stage.regimes[k]]
    state = (columns[scaled.columns] * scaled.factors).clip(box.lower, box.upper)
    steps.states[line] = state = state if wish.relaxed or not stage.integer else box.rounded(state)
    steps.costs[line], steps.bounds[line] = scaled.block.program.value(columns[:-1]), bound
    steps.later[line] = cuts.at(state) if cuts.known else 0.0
    if stage.unpriced[k]:
        steps.costs[line] = steps.bounds[line] = -math.inf
    height, width = stage.outcomes[k].program.matrix.shape
    if wish.columns:
        steps.columns[line, :width] = (columns[:-1] * scaled.units)[:width]
    if wish.duals and not stage.unpriced[k]:
        steps.duals[line, :height] = prices(stage, k, point, steps.columns[line], state)[0]


def _solution(
    block: Epigraph, point: Floats, wish: Wish, needs_proof: bool
) -> tuple[float, Floats | None]:
    """A lower bound on the block at `point`, and its best columns if it has any."""
    quick = None if needs_proof or wish.relaxed else block.oracle.compiled
    if quick is not None and (found := quick.attained(point)) and found.columns is not None:
        return found.bound, found.columns
    bound, _ = block.relaxed(point)
    if bound == math.inf or wish.relaxed:
        return bound, block.oracle.columns() if bound < math.inf else None
    if (found := block.oracle.attained(point)) is None:
        found = block.oracle.exact(point, wish.tolerance)
    return max(bound, found.bound), found.columns
