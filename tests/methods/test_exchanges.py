import numpy as np
import pytest

from pyomo_isparse.methods.benders.decomposed import begin
from pyomo_isparse.methods.benders.heuristics import exchanges
from pyomo_isparse.methods.progress import Progress
from pyomo_isparse.options import Options
from pyomo_isparse.reporting.monitor import Monitor
from tests.cuts.cases import case


@pytest.mark.parametrize("kind", ["plain", "incomplete", "general", "rows"])
def test_from_the_worst_point_to_one_that_no_step_or_swap_improves(kind):
    truth, options = case(kind, 0), Options(threads=1, rel_gap=1e-7)
    totals = truth.points @ truth.problem.first.cost + truth.values.sum(axis=1)
    monitor = Monitor(options)
    state = begin(truth.problem, options, monitor, Progress(options, monitor))
    worst = truth.points[np.where(totals < np.inf, totals, -np.inf).argmax()]
    began = state.relaxed_objective(worst)
    exchanges.TabuSearch(state).run(worst, 0.3)
    moves = truth.points - state.incumbent
    near = (moves.clip(min=0).sum(axis=1) <= 1) & (moves.clip(max=0).sum(axis=1) >= -1)
    assert state.progress.objective == pytest.approx(totals[near].min())
    assert state.progress.objective < began
