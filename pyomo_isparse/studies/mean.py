"""The mean-value problem: the best decisions for the mean scenario."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pyomo_isparse.core.problem import Block, Floats, FunctionBlock, Problem, Solution
from pyomo_isparse.core.tolerances import BLUR, TIE, USUAL_GAP
from pyomo_isparse.errors import SolverError
from pyomo_isparse.methods.on_ranks import Session
from pyomo_isparse.structure.joining import Placement, Store, placed_block
from pyomo_isparse.studies.averaging import NoMean, Weighted, mean_table
from pyomo_isparse.studies.pricing import solve_alone
from pyomo_isparse.studies.solving import Gathered
from pyomo_isparse.studies.sources import Sample, Source
from pyomo_isparse.studies.tables import as_problem

Decisions = list[dict[str, float]]


def mean_decisions(
    run: Session, source: Source, names: Sequence[Any], gathered: Gathered
) -> tuple[Decisions, str]:
    """The mean scenario's best decision and up to two that tie with it, or why there is none."""
    ranks, clock, placements = run.ranks, run.monitor.clock, gathered.joined.placements

    def share() -> dict[int, Sample]:
        own, store = {}, Store()
        for place in range(ranks.rank, len(names), ranks.size):
            clock.check()
            if placements[place].weight:
                sample = source.read(names[place], store, clock, named=True)
                formulas = [block for block in sample.blocks if isinstance(block, FunctionBlock)]
                own[place] = sample._replace(blocks=list(formulas))
        return own

    def decide() -> tuple[Decisions, str]:
        samples = {place: sample for own in shares for place, sample in own.items()}
        shared = sorted(set(gathered.lead.shared))
        try:
            problem = _mean_problem(samples, gathered, shared)
            value, solution = solve_alone(problem, run.options, clock)
        except NoMean as reason:
            return [], f"There is no mean scenario: {reason}."
        except SolverError as error:
            return [], str(error)
        if solution is None:
            return [], f"The mean scenario is {'infeasible' if value == math.inf else 'unbounded'}."
        first, order = problem.first, [shared.index(name) for name in gathered.lead.shared]
        points = _ties(problem, len(shared), value, solution, run)
        tidy = [first.rounded(point).clip(first.lower, first.upper)[order] for point in points]
        return [gathered.decision(Solution(point, [])) for point in tidy], ""

    shares = ranks.collect(share)
    return ranks.on_first(decide)


def _mean_problem(samples: dict[int, Sample], gathered: Gathered, shared: list[str]) -> Problem:
    """Its first stage starts with `shared`, within the bounds that all scenarios allow."""
    lead, placements, outer = (
        gathered.lead,
        gathered.joined.placements,
        gathered.joined.outline.first,
    )
    scenarios, formulas = [], defaultdict(list)
    position = {name: k for k, name in enumerate(shared)}
    places = np.array([position[name] for name in lead.shared], np.int64)
    for place, (head, blocks, table) in sorted(samples.items()):
        assert table is not None
        if head.shared != lead.shared and sorted(head.shared) != sorted(lead.shared):
            matched = dict(zip(head.shared, lead.shared, strict=True))
            table = table._replace(columns=tuple(matched.get(name, name) for name in table.columns))
        scenarios.append(Weighted(head.name, placements[place].weight, table))
        for block in blocks:
            formula = _on_shared(block, placements[place], places)
            formulas[tuple(formula.linking)].append(formula.function)
    mean = mean_table(scenarios, shared).program
    lower, upper, integer = mean.lower.copy(), mean.upper.copy(), mean.integer.copy()
    lower[places], upper[places] = outer.lower[: len(places)], outer.upper[: len(places)]
    integer[places] = outer.integer[: len(places)]
    mean = replace(mean, lower=lower, upper=upper, integer=integer)
    problem = as_problem(mean, len(shared), "mean")
    sums = [FunctionBlock("mean", np.array(k), partial(_sum, own)) for k, own in formulas.items()]
    return replace(problem, blocks=[*problem.blocks, *sums])


def _on_shared(
    block: Block | FunctionBlock, placement: Placement, places: np.ndarray
) -> FunctionBlock:
    """A scenario's formula, weighted, on the columns `places` of the mean problem."""
    if (placement.columns[block.linking] >= len(places)).any():
        raise NoMean(f"the cost {block.name} is nonlinear in second-stage binaries")
    formula = placed_block(
        block, placement._replace(columns=places.take(placement.columns, mode="clip")), Store()
    )
    assert isinstance(formula, FunctionBlock)
    return formula


def _sum(functions: list[Callable[[Floats], Floats]], points: Floats) -> Floats:
    return sum((function(points) for function in functions), np.zeros(len(points)))


def _ties(problem: Problem, width: int, value: float, best: Solution, run: Session) -> list[Floats]:
    """The best first stage, and any as good that a slight tilt of its costs gives, either way."""
    first, points = problem.first, [best.first]
    size = max(abs(value), first.terms(best.first)) or 1.0
    tilt = np.random.default_rng(0).uniform(0.1, 1, len(first.cost)) * USUAL_GAP * size
    tilt /= np.maximum(np.abs(best.first), 1.0) * math.sqrt(width or 1)
    tilt[width:] = 0.0
    for change in tilt, -tilt:
        tilted = replace(problem, first=replace(first, cost=first.cost + change))
        try:
            reached, other = solve_alone(tilted, run.options, run.monitor.clock)
        except SolverError:
            continue
        if other is not None:
            gain = float(change @ (best.first - other.first))
            if gain > BLUR * size and reached - change @ other.first - value <= TIE * gain:
                points.append(other.first)
    return points
