"""Small seeded problems, and their truth by brute force."""

import itertools
import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import csr_array

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Block, FunctionBlock, Problem, Program
from pyomo_isparse.methods.solve import solve
from pyomo_isparse.options import Options
from pyomo_isparse.parallel.threads import ThreadTeam
from pyomo_isparse.reporting.monitor import Monitor

LINEAR = ("plain", "incomplete", "general", "rows", "mixed")
KINDS = (*LINEAR, "integer", "quadratic", "formula")


def program(cost, upper, matrix, row_lower, row_upper=np.inf, integer=False, lower=0.0, **rest):
    width, count = len(cost), len(matrix)
    return Program(
        np.array(cost, float),
        np.full(width, lower, float),
        np.full(width, upper, float),
        np.full(width, integer, bool),
        csr_array(np.reshape(matrix, (count, width)).astype(float)),
        np.full(count, row_lower, float),
        np.full(count, row_upper, float),
        **rest,
    )


def _first_stage(kind, rng):
    if kind == "general":
        cost = rng.uniform(0, 2, 4)
        return program(cost, [3, 2, 1, 1], [[1] * 4], -np.inf, 5, True, lower=[0, -1, 0, 0])
    cost = rng.uniform(1, 12 if kind == "quadratic" else 5, 5)
    if kind == "rows":
        return program(cost, 1, [[1] * 5, [1, 1, 0, 0, 0]], [2, -np.inf], [3, 1], True)
    if kind == "mixed":
        return program(cost, [1, 1, 1, 2, np.inf], [[0, 0, 0, 1, 1]], -np.inf, 3, [1, 1, 1, 0, 0])
    return program(cost, 1, [], [], integer=True)


def _covering(kind, name, width, rng):
    """Demands that the first stage helps or hinders. A dear slack makes the recourse complete."""
    rows, columns = 5, 4
    matrix = rng.integers(0, 4, (rows, columns)) * (rng.random((rows, columns)) < 0.7)
    links = rng.integers(-3, 7, (rows, width)) * (rng.random((rows, width)) < 0.7)
    needs = rng.integers(3, 9, rows).astype(float)
    cost, upper = rng.uniform(1, 5, columns), np.full(columns, 3.0)
    if kind == "incomplete":
        upper[:] = 1.5
        needs = np.minimum(needs, links @ [1, 0, 1, 1, 0] + matrix @ upper)
    else:
        matrix = np.hstack([matrix, np.eye(rows)])
        cost, upper = np.append(cost, [9.0] * rows), np.append(upper, [np.inf] * rows)
    # The first column runs only if the first binary is on, with a loose big-M.
    matrix = np.vstack([matrix, -np.eye(1, len(cost))])
    links = np.vstack([links, 20 * np.eye(1, width, 2)])
    needs = np.append(needs, 0.0)
    integer = (np.arange(len(cost)) < columns) & (kind == "integer")
    recourse = program(cost, upper, matrix, needs, integer=integer)
    return Block(name, np.arange(width), recourse, csr_array(links.astype(float)))


def _customer(name, width, rng):
    """One unit of demand, split among the open facilities at a quadratic cost."""
    hessian = csr_array(np.diag(2 * rng.uniform(5, 40, width)))
    matrix = np.vstack([np.ones(width), np.eye(width)])
    sides = [1] + [-np.inf] * width, [1] + [0] * width
    recourse = program(np.zeros(width), np.inf, matrix, *sides, hessian=hessian)
    links = np.vstack([np.zeros(width), -np.eye(width)])
    return Block(name, np.arange(width), recourse, csr_array(links))


def _ratio(name, width, rng):
    weight, profit = rng.uniform(1, 5, width), rng.uniform(5, 30, width)
    return FunctionBlock(
        name, np.arange(width), lambda x: -(x @ (weight * profit)) / (1 + x @ weight)
    )


def value(block, x):
    """Q(x), by a route that shares nothing with the package."""
    if isinstance(block, FunctionBlock):
        return float(block.function(x[None])[0])
    own, shift = block.program, block.technology @ x
    if own.hessian is not None:
        return 1 / (x @ (2 / own.hessian.diagonal())) if x.any() else math.inf
    rows = LinearConstraint(own.matrix, own.row_lower - shift, own.row_upper - shift)
    bounds, exact = Bounds(own.lower, own.upper), {"mip_rel_gap": 0}
    found = milp(own.cost, constraints=rows, integrality=own.integer, bounds=bounds, options=exact)
    return found.fun if found.success else math.inf


class Case(NamedTuple):
    problem: Problem
    #: The first stage's feasible points (a sample, for continuous variables), and Q at each.
    points: np.ndarray
    values: np.ndarray

    @property
    def optimum(self):
        return (self.points @ self.problem.first.cost + self.values.sum(axis=1)).min()

    def excess(self, cut):
        """The most by which a master's cut is wrong."""
        heights = cut.constant + self.points[:, cut.indices] @ cut.coefficients
        values = self.values[:, cut.block]
        allowed = np.where(values < math.inf, 0.0, math.inf) if cut.feasibility else values
        return (heights - allowed).max()


@cache
def case(kind, seed):
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    first = _first_stage(kind, rng)
    make = {"quadratic": _customer, "formula": _ratio}.get(kind, lambda *a: _covering(kind, *a))
    blocks = [make(f"b{k}", len(first.cost), rng) for k in range(2)]
    sides = [
        np.arange(lower, upper + 1) if integer else [0.0, 0.7, 2.0]
        for lower, upper, integer in zip(first.lower, first.upper, first.integer, strict=True)
    ]
    points = np.array(
        [x for x in map(np.array, itertools.product(*sides)) if not first.violation(x)]
    )
    values = np.array([[value(block, x) for block in blocks] for x in points])
    return Case(Problem(first, blocks), points, values)


def run(problem, **settings):
    options = Options(threads=1, rel_gap=1e-7).updated(settings)
    monitor = Monitor(options)
    solve(problem, options, monitor)
    return monitor.report


def epigraph(problem, size=3, **settings):
    """The first block, as families and rules see it."""
    options = Options(threads=1, presolve=False).updated(settings)
    team = ThreadTeam({0: problem.blocks[0]}, problem.first, options, Clock())
    (block,) = team.map(lambda block: block)
    block.support_size = size
    return block


def envelope_value(vertices, values, point):
    """The cut-generating LP's optimum, from its dual; infinite if the point is out of reach."""
    kept = np.isfinite(values)
    target = np.append(point, 1.0)
    if not kept.any():
        return math.inf
    rows = np.vstack([np.transpose(vertices)[:, kept], np.ones(kept.sum())])
    found = milp(np.asarray(values)[kept], constraints=LinearConstraint(rows, target, target))
    return found.fun if found.success else math.inf
