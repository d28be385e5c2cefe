from dataclasses import replace

import numpy as np
import pytest

from tests.blocks.blocks import facilities, oracle_of, values


@pytest.mark.parametrize("penalty", [1e6, 1e8, 1e10, 1e12])
def test_a_huge_penalty_does_not_hide_the_small_costs(penalty):
    rng = np.random.default_rng(4)
    for _ in range(12):
        block = facilities(rng, 6, 5, penalty=penalty)
        upper = np.where(block.program.cost == penalty, 0.0, block.program.upper)
        # A solution that pays no penalty bounds the value, whatever the solver's tolerances.
        ceiling = values(replace(block, program=replace(block.program, upper=upper)))
        table = oracle_of(block).tabulate()
        assert table is None or (table <= ceiling + 1e-6).all()
