"""Small random blocks, and their values by SciPy's own copy of HiGHS."""

import math

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import csr_array

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Block, Program
from pyomo_isparse.options import Options
from pyomo_isparse.parallel.threads import ThreadTeam
from pyomo_isparse.reductions.implied import tighten, unchanged
from tests.kernels.cubes import cube


def program_of(cost, matrix, row_lower, row_upper, lower=0.0, upper=math.inf, integer=False):
    """Scalars stand for all columns or all rows."""
    matrix = csr_array(np.array(matrix, float))
    rows, columns = matrix.shape
    return Program(
        *(np.full(columns, part, float) for part in (cost, lower, upper)),
        np.full(columns, integer, bool),
        matrix,
        *(np.full(rows, side, float) for side in (row_lower, row_upper)),
    )


def block_of(program, technology):
    technology = csr_array(np.array(technology, float))
    return Block("block", np.arange(technology.shape[1]), program, technology)


def general(rng, size, rows=5, columns=7):
    """Rows and bounds of all kinds, with many ties and some infeasible vertices."""
    matrix = rng.integers(-2, 3, (rows, columns)) * (rng.random((rows, columns)) < 0.6)
    matrix[0, 1:] = 0
    technology = rng.integers(-2, 3, (rows, size)) * (rng.random((rows, size)) < 0.5)
    lower = rng.choice([0, 0, -2, -math.inf], columns)
    upper = rng.choice([2, 4, math.inf], columns)
    middle = matrix @ rng.integers(0, 3, columns) + technology @ rng.integers(0, 2, size)
    row_lower = middle - rng.choice([0, 1, math.inf], rows)
    row_upper = middle + rng.choice([0, 1, math.inf], rows)

    def prices(low, high):
        return rng.integers(0, 3, len(low)) * (1 * np.isfinite(low) - np.isfinite(high) * (low < 0))

    # A cost that is made of feasible duals keeps the block bounded.
    cost = prices(row_lower, row_upper) @ matrix + prices(lower, upper)
    cost -= rng.integers(0, 3, columns) * np.isfinite(upper)
    return block_of(program_of(cost, matrix, row_lower, row_upper, lower, upper), technology)


def facilities(rng, size, clients=3, penalty=None, integer=False):
    """Sites with capacity rows, some of which a 1 closes. Without a penalty, demand must be met."""
    demand = rng.integers(1, 6, clients)
    capacity = rng.choice([4, 9, 1000], size)
    opens = rng.random(size) < 0.7
    served = np.hstack([np.tile(np.eye(clients), size), np.eye(clients)])
    loads = np.kron(np.eye(size, size + 1), np.ones(clients)) * rng.integers(1, 3, served.shape[1])
    exactly = rng.random(clients) < 0.5
    program = program_of(
        np.append(rng.uniform(0, 9, size * clients), np.full(clients, penalty or 0)),
        np.vstack([served, loads]),
        np.append(demand, np.full(size, -math.inf)),
        np.append(np.where(exactly, demand, math.inf), np.where(opens, 0, capacity)),
        upper=np.append(np.full(size * clients, math.inf), np.full(clients, 9 if penalty else 0)),
        integer=integer,
    )
    switches = np.diag(np.where(opens, -capacity, capacity))
    return block_of(program, np.vstack([np.zeros((clients, size)), switches]))


def optimum(program, shift=0.0, upper=None, integral=False):
    found = milp(
        program.cost,
        constraints=LinearConstraint(
            program.matrix, program.row_lower - shift, program.row_upper - shift
        ),
        bounds=Bounds(program.lower, program.upper if upper is None else upper),
        integrality=program.integer & integral,
        options={"mip_rel_gap": 0, "presolve": False},
    )
    assert found.status in (0, 2), found.message
    return found.fun if found.status == 0 else math.inf


def values(block, points=None, integral=False):
    """Q at `points`, or on the whole cube."""
    points = cube(len(block.linking)) if points is None else points
    return np.array([optimum(block.program, block.technology @ x, None, integral) for x in points])


def recourse_of(block, presolve=True):
    size = len(block.linking)
    if not presolve:
        return unchanged(block)
    return tighten(block, np.zeros(size), np.ones(size), np.ones(size, bool))


def team_of(blocks, **options):
    """The blocks as a solve builds them, on a first stage of binaries without rows."""
    first = program_of(0, np.zeros((0, len(blocks[0].linking))), 0, 0, upper=1, integer=True)
    return ThreadTeam(dict(enumerate(blocks)), first, Options(threads=1, **options), Clock())


def oracle_of(block, **options):
    return team_of([block], **options).blocks[0].oracle


def assert_valid(plane, points, truth, tolerance=1e-7):
    """No feasible point is cut off."""
    ceiling = np.where(np.isfinite(truth), 0.0, math.inf) if plane.feasibility else truth
    assert (plane.constant + points @ plane.slope <= ceiling + tolerance).all()
