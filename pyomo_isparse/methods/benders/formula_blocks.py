"""Blocks that are formulas: their tables, and the proof that they are defined where it matters."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from pyomo_isparse.blocks.epigraph import Epigraph
from pyomo_isparse.core.problem import AnyBlock, Floats, FunctionBlock, Problem, program_blocks
from pyomo_isparse.errors import ModelError, SolverError
from pyomo_isparse.methods.benders.root.node import choose_strategy, solve_root
from pyomo_isparse.methods.benders.root.tables import ENTRY_BYTES, fill
from pyomo_isparse.methods.benders.search.choice import search
from pyomo_isparse.methods.benders.state import Infeasible, State
from pyomo_isparse.methods.progress import Progress
from pyomo_isparse.options import Options
from pyomo_isparse.parallel.threads import ThreadTeam
from pyomo_isparse.reductions.absorbing import absorb
from pyomo_isparse.reductions.advice import remedy
from pyomo_isparse.reporting.monitor import Monitor


def prepare_formulas(problem: Problem, state: State) -> None:
    """Tabulate every formula, and refuse one that is undefined at a feasible point."""
    formulas = {
        k: cast(FunctionBlock, b) for k, b in enumerate(problem.blocks) if b.kind == "formula"
    }
    if not formulas:
        return
    entries = [2 ** len(block.linking) for block in formulas.values()]
    megabytes = ENTRY_BYTES * np.bincount(state.team.homes[list(formulas)], entries).max() / 1e6
    if megabytes > state.options.table_memory:
        widest = max(formulas.values(), key=lambda block: len(block.linking))
        raise ModelError(
            f"The nonlinear terms need {megabytes:.0f} MB of tables, more than table_memory="
            f"{state.options.table_memory:g}. The widest is {widest.name}, in "
            f"{len(widest.linking)} binaries. Raise table_memory, or linearise such terms."
        )
    fill(state, np.zeros(len(problem.blocks), bool))
    gaps = state.team.map(_has_gaps)
    suspects = [block for k, block in formulas.items() if gaps[k]]
    if not suspects or (point := _undefined_point(problem, suspects, state.monitor)) is None:
        return
    for block in suspects:
        if _undefined(block, point[None, block.linking])[0]:
            raise ModelError(
                f"The term {block.name} is undefined (a division by zero, or an argument out of "
                f"range) at a feasible point, where its binaries are "
                f"{point[block.linking].astype(int).tolist()}. Add a constraint that excludes such "
                "points, or change the term."
            )


def _has_gaps(block: Epigraph) -> bool:
    return block.table is not None and block.table.gaps


def _undefined(block: FunctionBlock, points: Floats) -> Floats:
    """-1 where the formula has no value, and 0 elsewhere."""
    return -1.0 * ~np.isfinite(block.function(points))


def _undefined_point(
    problem: Problem, suspects: list[FunctionBlock], monitor: Monitor
) -> Floats | None:
    """A feasible point where as many formulas as possible are undefined, roughly."""
    linear = [k for k, block in enumerate(problem.blocks) if block.is_linear]
    first = absorb(problem, linear).problem.first.without_costs()
    convex = [block for block in program_blocks(problem.blocks).values() if not block.is_linear]
    marks: list[AnyBlock] = [replace(b, function=partial(_undefined, b)) for b in suspects]
    marks += [replace(block, program=block.program.without_costs()) for block in convex]
    options = Options(abs_gap=0.9, threads=1)
    quiet = Monitor(options)
    quiet.clock = monitor.clock
    team = ThreadTeam(dict(enumerate(marks)), first, options, monitor.clock)
    state = State(first, 0.0, team, options, quiet, Progress(options, quiet))
    try:
        strategy = choose_strategy(state)
        solve_root(state, strategy, searching=False)
        if state.progress.objective >= 0 and state.progress.bound < -0.5:
            search(state, strategy)
    except Infeasible:
        return None
    if state.progress.objective >= 0 and state.progress.bound < -0.95:
        raise SolverError(
            f"Could not tell whether {suspects[0].name} is defined. {remedy(problem)}"
        )
    return state.incumbent
