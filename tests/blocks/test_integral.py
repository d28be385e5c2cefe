import numpy as np
import pytest

from pyomo_isparse.backends.base import MipAnswer
from pyomo_isparse.backends.highs import HighsBackend
from pyomo_isparse.backends.integral import Patience, solve_integral
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Status
from tests.blocks.blocks import program_of


class Lenient(HighsBackend):
    """Stops at the LP's optimum if that is integral within a solver's usual tolerance."""

    leaks = 0

    def solve_mip(self, *arguments):
        if self.solve_lp() is Status.OPTIMAL and 0 < (values := self.values())[0] < 1e-6:
            self.leaks += 1
            return MipAnswer(Status.OPTIMAL, values, self.objective())
        return super().solve_mip(*arguments)


@pytest.mark.parametrize(("kind", "share"), [(HighsBackend, 1), (HighsBackend, 0), (Lenient, 0)])
@pytest.mark.parametrize(
    ("penalty", "spare", "openable", "expected"),
    [(50, 1, 1, 11), (5, 1, 1, 5), (5, 0, 1, 11), (5, 0, 0.5, np.inf)],
)
def test_a_big_m_leaks_nothing(kind, share, penalty, spare, openable, expected):
    """A demand of 1 is met by a site that costs 10 to open, or by a dearer spare source.

    Without its `share` of nodes, the search with proofs leaves the matter to the solver.
    """
    program = program_of(
        [10, 1, penalty],
        [[-1e8, 1, 0], [0, 1, 1], [1, 0, 0]],
        [-np.inf, 1, -np.inf],
        [0, np.inf, openable],
        upper=[1, np.inf, spare],
        integer=[True, False, False],
    )
    clock = Clock()
    backend = kind(program, clock)
    status, values, bound, *_ = solve_integral(
        backend,
        program,
        clock,
        lambda value, bound: value - bound <= 1e-7,
        (0.0, 1e-7),
        patience=Patience(share),
    )
    assert bound == pytest.approx(expected)
    assert status is (Status.OPTIMAL if expected < np.inf else Status.INFEASIBLE)
    if expected < np.inf:
        assert program.value(values) == pytest.approx(expected)
        assert values[0] in (0, 1) and program.violation(values) <= 1e-6
    assert kind is HighsBackend or backend.leaks
