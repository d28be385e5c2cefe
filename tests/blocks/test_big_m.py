from dataclasses import replace

import numpy as np
import pytest

from pyomo_isparse.blocks.tabulation import walked
from pyomo_isparse.core.clock import Clock
from tests.blocks.blocks import block_of, facilities, recourse_of


def with_big_m(block, big):
    """The capacities of 1000 never bind, so any larger one gives the same values."""
    technology, row_upper = (
        np.where(np.abs(part) == 1000, np.sign(part) * big, part)
        for part in (block.technology.toarray(), block.program.row_upper)
    )
    return block_of(replace(block.program, row_upper=row_upper), technology)


@pytest.mark.parametrize("big", [1e7, 1e8, 1e9, 1e10, 1e12])
@pytest.mark.parametrize("presolve", [True, False])
def test_a_big_m_lifts_no_entry(big, presolve):
    rng = np.random.default_rng(0)
    for _ in range(30):
        block = facilities(rng, 10, 5)
        truth = walked(recourse_of(block), Clock())
        table = walked(recourse_of(with_big_m(block, big), presolve), Clock())
        assert not (table > truth + 1e-5).any()
