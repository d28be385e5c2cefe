"""Cuts from blocks whose coupling rows are priced, against brute force."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.linalg import block_diag
from scipy.sparse import csr_array

from benchmarks.field import planning
from pyomo_isparse.blocks.coupling import coupled
from pyomo_isparse.blocks.priced import PricedBlock
from pyomo_isparse.core.problem import Block, Problem
from pyomo_isparse.kernels import separable
from pyomo_isparse.methods.benders.root import priced_cuts
from pyomo_isparse.options import Options
from pyomo_isparse.plugins.pipeline import read_model
from pyomo_isparse.reporting.monitor import Monitor
from tests.cuts.cases import envelope_value, epigraph, program, value
from tests.kernels.cubes import cube
from tests.methods.truth import extensive


def almost_apart(seed):
    """Three pieces on five binaries, one of them shared, and three rows across them.

    Those rows have every kind of side, and links of their own, of which the last is continuous.
    """
    rng = np.random.default_rng(seed)
    needs = [np.hstack([rng.integers(1, 4, (2, 2)), np.eye(2)]) for _ in range(3)]
    matrix = block_diag(*(np.vstack([need, np.eye(2, 4)]) for need in needs))
    links, opens = np.zeros((15, 6)), rng.random(6) < 0.7
    switches = [2, 3, 6, 7, 10, 11]
    links[switches, [0, 1, 2, 3, 3, 4]] = np.where(opens, -9, 9)
    row_lower, row_upper = np.full(15, -np.inf), np.full(15, np.inf)
    row_lower[[0, 1, 4, 5, 8, 9]], row_upper[switches] = rng.integers(2, 9, 6), 9 * ~opens
    across = rng.integers(-1, 3, (3, 12)) * np.tile([1, 1, 0, 0], 3)
    matrix = np.hstack([np.vstack([matrix, across]), np.vstack([np.zeros((12, 2)), [[0, 0]] * 3])])
    matrix[14, -2:] = 1, -1
    links[12:] = rng.integers(-2, 3, (3, 6)) * (rng.random((3, 6)) < 0.4)
    row_upper[12], row_lower[13] = rng.integers(4, 9), rng.integers(-3, 2)
    row_lower[14] = row_upper[14] = rng.integers(0, 7)
    cost = np.append(rng.uniform(0.5, 2, 12) * np.tile([1, 1, 6, 6], 3), [3, 4])
    upper = np.where(rng.random(14) < 0.15, 3, np.inf)  # some vertices are infeasible
    block = Block(
        "b", np.arange(6), program(cost, upper, matrix, row_lower, row_upper), csr_array(links)
    )
    return Problem(program(np.ones(6), [1] * 5 + [2], [], [], integer=[1] * 5 + [0]), [block])


def priced(problem, widest=2, **settings):
    block = epigraph(problem, **settings)
    split = coupled(block.oracle.recourse, block.binary, widest)
    return split and PricedBlock(block, split)


@pytest.mark.parametrize("presolve", [False, True])
def test_no_cut_removes_a_feasible_point(presolve):
    points = np.array([[*corner, z] for corner in cube(5) for z in (0.0, 0.6, 2.0)])
    cuts = several = 0
    for seed in range(12):
        problem, rng = almost_apart(seed), np.random.default_rng(seed)
        values = np.array([value(problem.blocks[0], x) for x in points])
        if (relaxations := priced(problem, presolve=presolve)) is None:
            continue  # presolve has left too few other rows
        for _ in range(8):
            point = np.append(rng.choice([0, 1, *rng.random(3)], 5), rng.uniform(0, 2))
            relaxations.reprice(point)
            if len(relaxations):
                relaxations._resting = 0
                cut = relaxations.cut(point)
                assert (cut.constant + points @ cut.slope <= values + 1e-7).all()
                cuts += 1
        several += len(relaxations) > 1
        for at in range(0, len(points), 7) if len(relaxations) else ():
            here, flipped = relaxations.flips(points[at])
            neighbours = [3 * (at // 3 ^ 1 << j) + at % 3 for j in range(5)]
            assert here <= values[at] + 1e-7 and (flipped[:5] <= values[neighbours] + 1e-7).all()
    assert cuts >= 40 and several >= 5


def test_a_cut_is_exact_at_the_integer_point_of_its_multipliers():
    checked = 0
    for seed in range(8):
        problem, point = almost_apart(seed), np.array([1, 0, 1, 1, 0, 1.0])
        if (truth := value(problem.blocks[0], point)) < math.inf:
            (relaxations := priced(problem)).reprice(point)
            assert relaxations.cut(point).at(point) == pytest.approx(truth, rel=1e-5)
            checked += 1
    assert checked >= 4


def test_tilting_keeps_under_the_greatest_function_and_can_beat_each_alone():
    slots, corners, gains = np.array([0, 2, 5]), cube(5), 0
    first, second = corners[:, :2] @ [1, 2], 4 + corners[:, 2:] @ [1, 2, 4]
    for seed in range(30):
        rng = np.random.default_rng(seed)
        tables = rng.uniform(0, 5, 12) + rng.uniform(0, 2, (3, 12))
        constants, point = rng.uniform(0, 0.3, 3), rng.random(5)
        functions = tables[:, first.astype(int)] + tables[:, second.astype(int)]
        functions += constants[:, None]
        alone = [envelope_value(corners, function, point) for function in functions]
        assert separable.hull_values(tables, slots, point) + constants == pytest.approx(
            alone, abs=1e-4
        )
        slope, best = np.empty(5), int(np.argmax(alone))
        basis = np.empty(7, np.int64), np.empty(7)
        constant = constants[best]
        constant += separable.summed_plane(tables[best], slots, point, slope, *basis)
        constant = separable.tilt_in_turn(tables, constants, slots, point, constant, slope)
        assert (constant + corners @ slope <= functions.max(axis=0) + 1e-12).all()
        assert constant + slope @ point >= max(alone) - 1e-4
        gains += constant + slope @ point > max(alone) + 0.01
    assert gains >= 5


def lots(items, periods):
    options = Options()
    return epigraph(
        read_model(planning.lot_sizing(items, periods, 2), options, Monitor(options)).problem
    )


def test_the_rows_that_items_share_are_found():
    block = lots(3, 6)
    split = coupled(block.oracle.recourse, block.binary, 8)
    assert len(split.rows) == 6
    assert [piece.links.tolist() for piece in split.pieces] == np.arange(18).reshape(3, 6).tolist()


def test_a_long_chain_is_cut_at_seams_that_move():
    block = lots(1, 12)
    splits = [coupled(block.oracle.recourse, block.binary, 5, turn) for turn in (0.0, 0.2)]
    for split in splits:
        assert max(len(piece.links) for piece in split.pieces) == 5
        columns = np.concatenate([piece.columns for piece in split.pieces])
        assert sorted(columns) == list(range(36))
    assert not set(splits[0].rows) & set(splits[1].rows)


@pytest.mark.parametrize(
    ("items", "periods", "left"), [(4, 6, 0.1), (1, 12, 0.4)], ids=["items", "seams"]
)
def test_pricing_closes_most_of_the_roots_gap(items, periods, left, monkeypatch):
    monkeypatch.setattr(priced_cuts, "_WIDTHS", (6,))
    monkeypatch.setattr("pyomo_isparse.blocks.tabulation.MAX_SUPPORT", 6)
    model, solver = planning.lot_sizing(items, periods, 4), pyo.SolverFactory("isparse")
    optimum = extensive(model).value
    solver.solve(model, method="benders", threads=1)
    report = solver.report
    assert report.status == "optimal" and report.objective == pytest.approx(optimum, rel=1e-4)
    assert 0 <= optimum - report.root_bound + 1e-6 < left * (optimum - report.lp_bound)


def test_pricing_ends_when_it_no_longer_moves_the_bound(monkeypatch):
    monkeypatch.setattr(priced_cuts, "_WIDTHS", (6,))
    monkeypatch.setattr(priced_cuts, "_PROMISE", 0.0)  # as when the best solution costs nothing
    calls, reprice = [], priced_cuts.Pricing._reprice

    def counted(*arguments):
        calls.append(reprice(*arguments))
        assert len(calls) < 50

    monkeypatch.setattr(priced_cuts.Pricing, "_reprice", counted)
    pyo.SolverFactory("isparse").solve(planning.lot_sizing(4, 6, 2), root_only=True, threads=1)
    assert len(calls) > 2
