"""The tree on several threads, and HiGHS on the master, against the extensive form."""

import threading

import pyomo.environ as pyo
import pytest

from benchmarks import catalog
from benchmarks.field import others, planning
from pyomo_isparse.core import effort
from pyomo_isparse.methods.benders.root import default_cuts
from pyomo_isparse.methods.benders.search import choice, master_mip, node_threads, own_tree
from tests.methods.truth import extensive, worst_violation

MODELS = {
    "surgery": lambda: others.surgery(7, 3, 4),
    "relief": lambda: others.relief(8, 4),
    "flow": lambda: catalog.build("flow-8-26-3-s1"),
    "commitment": lambda: planning.unit_commitment(3, 2),
}


def solved(model, **options):
    optimum, solver = extensive(model).value, pyo.SolverFactory("isparse")
    solver.solve(model, method="benders", rel_gap=1e-6, **options)
    assert (solver.report.status, solver.report.method) == ("optimal", "benders")
    assert solver.report.objective == pytest.approx(optimum, rel=2e-6)
    assert solver.report.history["bound"].max() <= optimum * (1 + 1e-7)
    assert worst_violation(model) <= 1e-6
    return solver.report


@pytest.fixture
def seats(monkeypatch):
    """Threads join at once. Lists the seat of each step of a tree."""
    monkeypatch.setattr(effort, "WARM", 0.0)
    monkeypatch.setattr(node_threads, "_WORK", 0.0)
    monkeypatch.setattr(node_threads, "_SHARE", 0.0)
    taken, step = [], own_tree.Tree._step
    monkeypatch.setattr(
        own_tree.Tree, "_step", lambda t, seat: (taken.append(seat), step(t, seat))[1]
    )
    return taken


def test_threads_share_the_nodes(seats):
    before = threading.active_count()
    for build in MODELS.values():
        solved(build(), threads=3, time_limit=600, cuts=[], master_solver="highs")
    assert {1, 2} <= set(seats) and threading.active_count() == before


def test_a_solve_that_must_repeat_has_one_thread_in_its_tree(seats):
    solved(MODELS["surgery"](), threads=3, cuts=[])
    assert set(seats) == {0}


def test_an_error_in_another_thread_ends_the_solve(seats, monkeypatch):
    bound = own_tree.Tree._bound

    def failing(tree, node):
        if threading.current_thread() is not threading.main_thread():
            raise MemoryError
        return bound(tree, node)

    monkeypatch.setattr(own_tree.Tree, "_bound", failing)
    before = threading.active_count()
    with pytest.raises(MemoryError):
        solved(MODELS["surgery"](), threads=2, time_limit=600, cuts=[])
    assert threading.active_count() == before


@pytest.mark.parametrize("name", MODELS)
def test_highs_on_the_master_proves_no_false_bound(name, monkeypatch):
    bounds, search = [], master_mip.search
    monkeypatch.setattr(master_mip, "search", lambda *a: bounds.append(search(*a)) or bounds[-1])
    monkeypatch.setattr(master_mip, "least_work", lambda *_: 0.0)
    monkeypatch.setattr(own_tree.Tree, "is_stalled", True)
    monkeypatch.setattr(own_tree.Tree, "run_while_gaining", lambda *_, **__: False)
    monkeypatch.setattr(choice, "has_scip", lambda: False)
    solved(MODELS[name](), cuts=[], presolve=False, threads=1)
    assert bounds and bounds[0][0] > 0


def test_without_binary_links_few_fractional_nodes_get_a_pass(monkeypatch):
    passes, at_node = [], default_cuts.DefaultCuts._benders_at_node

    def watched(cuts, point):
        before = cuts._state.monitor.report.block_solves
        found = at_node(cuts, point)
        passes.append(cuts._state.monitor.report.block_solves > before)
        return found

    monkeypatch.setattr(default_cuts.DefaultCuts, "_benders_at_node", watched)
    solved(planning.power_expansion(2, 2, lumpy=True), threads=1)
    assert 0 < sum(passes) < len(passes)
