"""Tables of linearised products in closed form, against an LP at each vertex."""

import math

import numpy as np
import pytest

from pyomo_isparse.blocks import products, tabulation
from pyomo_isparse.blocks.products import one_column
from pyomo_isparse.core.clock import Clock
from tests.blocks.blocks import block_of, facilities, program_of, recourse_of, values
from tests.blocks.test_tabulation import certified_share, rescaled


def linearised(rng, size, equation=True, slack=0.0):
    """Column i + 1 is column 0 times binary i, or times its complement. Two rows hold them all.

    With `slack` a product may fall short by that much, and so is none.
    """
    most, rows, links, uppers = 4.0, [], [], []
    unit, bits = np.eye(size + 1), np.eye(size)
    for i, flipped in enumerate(rng.random(size) < 0.3):
        on, constant = (-bits[i], 1.0) if flipped else (bits[i], 0.0)
        rows += [unit[i + 1], unit[i + 1] - unit[0], unit[0] - unit[i + 1]]
        links += [-most * on, 0 * on, most * on]
        uppers += [most * constant, 0.0, most * (1 - constant) + slack]
    wide = np.array([rng.integers(1, 5, size + 1), rng.integers(-2, 4, size + 1)])
    sides = rng.integers(2, 9, 2)
    program = program_of(
        rng.normal(size=size + 1),
        [*rows, *wide],
        [*np.full(len(rows), -math.inf), sides[0] if equation else -math.inf, -math.inf],
        [*uppers, *sides],
        upper=[most, *np.full(size, math.inf)],
    )
    return block_of(program, [*links, *rng.integers(-1, 2, (2, size))])


@pytest.mark.parametrize("low_bits", [2, 9])
@pytest.mark.parametrize("equation", [True, False])
def test_every_entry_is_the_optimum_and_none_is_above_it(monkeypatch, low_bits, equation):
    monkeypatch.setattr(products, "_LOW_BITS", low_bits)
    rng, infeasible = np.random.default_rng(low_bits), []
    for turn in range(12):
        block = linearised(rng, 4, equation)
        truth = values(block)
        table = one_column(recourse_of(block, presolve=turn % 2)).table()
        assert certified_share(table, truth) == 1
        assert (table <= truth + 1e-13).all()
        infeasible.append(np.isinf(truth).mean())
    assert not equation or 0.05 < np.mean(infeasible) < 0.9


def test_other_units_give_the_same_table_or_none():
    rng, found = np.random.default_rng(0), 0
    for _ in range(20):
        block = linearised(rng, 3)
        if form := one_column(recourse_of(rescaled(rng, block, 2, 1e4), presolve=False)):
            found += certified_share(form.table() / 1e4, values(block)) == 1
    assert found >= 5


@pytest.mark.parametrize("slack", [1e-6, 0.5])
def test_a_column_with_any_room_is_no_product(slack):
    assert one_column(recourse_of(linearised(np.random.default_rng(0), 4, slack=slack))) is None


def test_other_blocks_have_no_closed_form():
    assert one_column(recourse_of(facilities(np.random.default_rng(0), 4))) is None


@pytest.mark.parametrize("miss, entry", [(1e-8, math.nan), (0.1, math.inf)])
def test_a_vertex_that_is_barely_infeasible_is_left_to_the_solver(miss, entry):
    rows = [[0, 1], [-1, 1], [1, -1], [1, 1]]
    lower, upper = [-math.inf] * 3 + [1 + miss], [0, 0, 1, math.inf]
    block = block_of(
        program_of([1, 1], rows, lower, upper, upper=[1, math.inf]), [[-1], [0], [1], [0]]
    )
    table = one_column(recourse_of(block, presolve=False)).table()
    np.testing.assert_allclose(table, [entry, 1 + miss])


def test_a_large_cube_gets_the_table_of_the_walk_at_a_lower_price():
    recourse = recourse_of(linearised(np.random.default_rng(3), 15))
    table = tabulation.filled(recourse, Clock())
    assert not np.isnan(table).any()
    assert certified_share(tabulation.walked(recourse, Clock()), table) > 0.9
    assert tabulation.seconds(recourse) < tabulation._walk_seconds(recourse) / 3
