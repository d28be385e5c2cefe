"""Small seeded problems whose root leaves a gap, and their optima from the extensive form."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import csr_array

from pyomo_isparse.core.problem import Block, Problem, Program
from pyomo_isparse.methods.solve import solve
from pyomo_isparse.options import Options
from pyomo_isparse.reporting.monitor import Monitor

#: For each `master_solver`, the module that it needs and how the report names its search.
SEARCHES = {
    "highs": ("highspy", "tree on highs"),
    "appsi_highs": ("highspy", "repeated solves on appsi_highs"),
    "scip": ("pyscipopt", "tree on scip"),
    "gurobi": ("gurobipy", "tree on gurobi"),
}
TREES = ["scip", "gurobi"]
PLAIN = {"presolve": False, "cuts": [], "threads": 1}


def program(cost, upper, integer, matrix, row_lower, row_upper, lower=0.0):
    rows, width = np.shape(matrix)
    return Program(
        np.asarray(cost, float),
        np.full(width, lower, float),
        np.full(width, upper, float),
        np.full(width, integer, bool),
        csr_array(np.asarray(matrix, float)),
        np.full(rows, row_lower, float),
        np.full(rows, row_upper, float),
    )


def covering(seed, width=9, blocks=3, shortage=True, integer=False, first=None):
    """The first stage supplies five needs in each block, and recourse makes up the rest."""
    random = np.random.default_rng(seed)
    weights = random.integers(2, 9, (1, width))
    stage = program(random.uniform(4, 9, width), 1, True, weights, -np.inf, 0.7 * weights.sum())
    parts = []
    for k in range(blocks):
        supply = random.uniform(1, 6, (5, width)) * (random.random((5, width)) < 0.6)
        needs = random.uniform(0.3, 0.5, 5) * supply.sum(axis=1)
        most = np.inf if shortage else 0.25 * needs
        prices = random.uniform(3, 9, 5) / blocks
        recourse = program(prices, most, integer, np.eye(5), needs, np.inf)
        parts.append(Block(f"b{k}", np.arange(width), recourse, csr_array(supply)))
    return Problem(replace(stage, **(first or {})), parts, offset=3.0)


def scaled(problem, factor):
    def priced(part):
        return replace(part, cost=factor * part.cost)

    blocks = [replace(block, program=priced(block.program)) for block in problem.blocks]
    return Problem(priced(problem.first), blocks, factor * problem.offset)


def odd_sum(seed):
    """Every block wants twice the sum of the binaries to be odd, which only fractions can do."""
    base, total = covering(seed, width=6), csr_array(np.full((1, 6), 2.0))
    recourse = program([1.0], 0.5, False, [[1.0]], 5.0, 5.0)
    odd = [Block(f"odd{k}", np.arange(6), recourse, total) for k in range(2)]
    return replace(base, blocks=[*base.blocks, *odd])


def twins(seed):
    """The first stage's own rows and costs cannot tell its columns apart; the blocks can."""
    ones = csr_array(np.ones((1, 9)))
    return covering(seed, first={"cost": np.zeros(9), "matrix": ones, "row_upper": np.array([3.0])})


def unlimited(seed):
    """Only the blocks' cuts bound the master: selling, below zero, earns without limit."""
    free = {"lower": np.full(5, -np.inf), "upper": np.full(5, np.inf), "cost": np.full(5, 0.5)}
    base = covering(seed, width=5, blocks=4, first=free)
    return replace(base, first=replace(base.first, row_upper=np.array([np.inf])))


KINDS = {
    "complete": covering,
    "incomplete": lambda seed: covering(seed, shortage=False),
    "integer recourse": lambda seed: covering(seed, width=7, integer=True),
    "incomplete integer": lambda seed: covering(seed, width=7, integer=True, shortage=False),
    "continuous links": lambda seed: covering(seed, first={"integer": np.arange(9) < 6}),
    "incomplete continuous": lambda seed: covering(
        seed, shortage=False, first={"integer": np.arange(9) < 6}
    ),
    "general integers": lambda seed: covering(seed, first={"upper": np.full(9, 3.0)}),
    "maximising": lambda seed: replace(covering(seed), sense=-1, offset=-100.0),
    "grouped": lambda seed: covering(seed, width=5, blocks=66),
    "tiny costs": lambda seed: scaled(covering(seed), 1e-7),
    "huge costs": lambda seed: scaled(covering(seed), 1e7),
    "infeasible": odd_sum,
    "twins": twins,
    "unlimited": unlimited,
}


@functools.cache
def case(kind, seed):
    problem = KINDS[kind](seed)
    return problem, optimum(problem)


def extensive(problem):
    """The costs, integrality, bounds and rows of the whole problem."""
    parts = [problem.first, *(block.program for block in problem.blocks)]
    columns = np.cumsum([0, *(len(part.cost) for part in parts)])
    rows = np.cumsum([0, *(len(part.row_lower) for part in parts)])
    matrix = np.zeros((rows[-1], columns[-1]))
    for k, part in enumerate(parts):
        matrix[rows[k] : rows[k + 1], columns[k] : columns[k + 1]] = part.matrix.toarray()
    for k, block in enumerate(problem.blocks, 1):
        matrix[rows[k] : rows[k + 1], block.linking] = block.technology.toarray()
    cost, integer, lower, upper, row_lower, row_upper = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("cost", "integer", "lower", "upper", "row_lower", "row_upper")
    )
    return cost, integer, Bounds(lower, upper), LinearConstraint(matrix, row_lower, row_upper)


def optimum(problem):
    """In the minimising sense; None if there is no solution."""
    cost, integer, bounds, rows = extensive(problem)
    unit = np.abs(cost).max() / 100
    result = milp(
        cost / unit,
        integrality=integer,
        bounds=bounds,
        constraints=rows,
        options={"mip_rel_gap": 1e-9},
    )
    assert result.status in (0, 2), result.message
    return None if result.status == 2 else problem.offset + unit * result.fun


def run(problem, master_solver, needed=True, **settings):
    """The report and the solution of plain Benders, unless `settings` say otherwise.

    The test is skipped if a `needed` solver is missing.
    """
    if isinstance(master_solver, str) and master_solver in SEARCHES and needed:
        pytest.importorskip(SEARCHES[master_solver][0])
    options = Options().updated({**PLAIN, "master_solver": master_solver, **settings})
    with Monitor(options) as monitor:
        solution = solve(problem, options, monitor)
    return monitor.report, solution
