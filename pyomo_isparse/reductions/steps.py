"""The presolve of a whole problem.

In order: `limits`, `scaling`, `big_m`. Each part keeps its rows and columns, so the way back is
only a change of units, which `Problem.units` and each block's `origin` hold.
The bounds of `implied` come later, as they are the oracles' own business.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import (
    AnyBlock,
    Block,
    Floats,
    FunctionBlock,
    Origin,
    Problem,
    Program,
    Units,
    program_blocks,
)
from pyomo_isparse.reductions.big_m import widened, widened_block
from pyomo_isparse.reductions.limits import as_meant
from pyomo_isparse.reductions.magnitudes import unit_of
from pyomo_isparse.reductions.scaling import Scaler, Scaling, fit_first

#: A formula's size is judged at this many points.
_SAMPLES = 8


def presolve(problem: Problem, clock: Clock) -> Problem:
    """Return `problem` scaled, with its limits as they are meant."""
    scaler, first = Scaler(), as_meant(problem.first)
    meant = _as_meant(problem.blocks)
    scaling = fit_first(first, list(meant.values()), clock)
    fitted = _fitted(meant, scaler, scaler.program(first, scaling), scaling.columns, clock)
    costs = [_costs(first, scaling.columns)]
    for index, block in enumerate(problem.blocks):
        if isinstance(block, Block):
            costs.append(_costs(block.program, fitted[index][1].columns))
        else:
            costs.append(_rises(block))
    units = Units(scaling.columns, unit_of(np.concatenate(costs)))
    first = widened(scaler.program(first, scaling, units.objective))
    blocks = _built(problem.blocks, fitted, scaler, first, units, clock)
    return Problem(
        first, blocks, problem.offset / units.objective, problem.sense, units, scaling.rows
    )


def presolve_blocks(
    blocks: Sequence[AnyBlock], first: Program, units: Units, clock: Clock
) -> list[AnyBlock]:
    """More blocks for a first stage that is presolved already, such as those of another rank."""
    scaler = Scaler()
    fitted = _fitted(_as_meant(blocks), scaler, first, units.columns, clock)
    return _built(blocks, fitted, scaler, first, units, clock)


def _as_meant(blocks: Sequence[AnyBlock]) -> dict[int, Block]:
    meant = {}
    for index, block in program_blocks(blocks).items():
        program = as_meant(block.program, block.technology)
        meant[index] = block if program is block.program else replace(block, program=program)
    return meant


def _fitted(
    meant: dict[int, Block], scaler: Scaler, first: Program, units: Floats, clock: Clock
) -> dict[int, tuple[Block, Scaling]]:
    scalings = scaler.fit_blocks(list(meant.values()), first, units, clock)
    return dict(zip(meant, zip(meant.values(), scalings, strict=True), strict=True))


def _built(
    blocks: Sequence[AnyBlock],
    fitted: dict[int, tuple[Block, Scaling]],
    scaler: Scaler,
    first: Program,
    units: Units,
    clock: Clock,
) -> list[AnyBlock]:
    built: list[Any] = []
    for index, given in enumerate(blocks):
        clock.check()
        links = scaler.links(units.columns, given.linking)
        if isinstance(given, FunctionBlock):
            origin = Origin(given, units._replace(columns=np.empty(0)), links)
            function = partial(_divided, given.function, units.objective)
            built.append(replace(given, function=function, origin=origin))
            continue
        block, scaling = fitted[index]
        program = scaler.program(block.program, scaling, units.objective)
        technology = scaler.matrix(block.technology, scaling.rows, links)
        origin = Origin(given, Units(scaling.columns, units.objective), links, scaling.rows)
        scaled = Block(block.name, block.linking, program, technology, origin)
        built.append(widened_block(scaled, first))
    return built


def _costs(program: Program, units: Floats) -> Floats:
    """What a step of one unit costs, in each column that has a cost."""
    costs = np.abs(program.cost) * units
    if program.hessian is not None:
        costs = costs + program.hessian.diagonal() * units**2
    return costs[costs != 0]


def _rises(block: FunctionBlock) -> Floats:
    points = np.random.default_rng(0).integers(0, 2, (_SAMPLES, len(block.linking)))
    values = block.function(points.astype(float))
    return np.diff(values[np.isfinite(values)])


def _divided(function: Callable[[Floats], Floats], unit: float, points: Floats) -> Floats:
    return function(points) / unit
