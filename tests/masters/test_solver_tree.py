"""What is particular to a search inside SCIP or Gurobi."""

import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.sparse import csr_array

from pyomo_isparse.errors import MissingExtraError, SolverError
from pyomo_isparse.masters.select import has_scip, tree_solver
from pyomo_isparse.methods.benders import state
from pyomo_isparse.methods.benders.search import choice as search
from pyomo_isparse.pyomo_versions import SolverFactory as NewFactory
from tests.masters.problems import TREES, case, covering, optimum, run

#: For each interface, the module that it needs, and an option that ends a search at once.
STOPS = {"scip": ("pyscipopt", "limits/nodes"), "gurobi": ("gurobipy", "NodeLimit")}
INTERFACES = [
    "scip_direct",
    "new:scip_persistent",
    "gurobi",
    "gurobi_direct",
    "gurobi_persistent",
    "appsi_gurobi",
    "new:gurobi_persistent",
]


def configured(interface, **options):
    family = "scip" if "scip" in interface else "gurobi"
    pytest.importorskip(STOPS[family][0])
    if interface.startswith("new:"):
        solver = NewFactory(interface[4:])
        solver.config.solver_options.update(options)
    else:
        solver = pyo.SolverFactory(interface)
        solver.options.update(options)
    return solver


def check_solved(problem, report, last):
    assert (report.status, report.search) == ("optimal", last)
    assert report.objective == pytest.approx(optimum(problem), rel=1e-4)
    assert report.bound <= optimum(problem) + 1e-6


@pytest.mark.parametrize("interface", INTERFACES)
def test_an_object_searches_with_its_own_options(interface, tmp_path):
    family = "scip" if "scip" in interface else "gurobi"
    problem, log = covering(0), tmp_path / "log"
    check_solved(problem, run(problem, configured(interface))[0], f"tree on {family}")
    stopping = configured(interface, **{STOPS[family][1]: 0})
    check_solved(problem, run(problem, stopping, logfile=log)[0], "tree on highs")
    assert f"The search moves from {family} to highs" in log.read_text()


@pytest.mark.parametrize("interface", ["scip_direct", "gurobi_direct"])
def test_an_unknown_option_is_named(interface, capfd):
    with pytest.raises(SolverError, match="Misspelt"):
        run(covering(0), configured(interface, Misspelt=1))
    assert capfd.readouterr() == ("", "")


def test_other_solvers_and_subclasses_are_solved_repeatedly():
    class Own(type(configured("gurobi_direct"))):
        pass

    assert [tree_solver(spec) for spec in (Own(), "auto", "highs", "glpk")] == [None] * 4


@pytest.mark.parametrize("blocks", [1, 3])
def test_a_missing_scip_names_its_extra(blocks, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyscipopt", None)
    assert not has_scip()
    with pytest.raises(MissingExtraError, match=r"\.\[scip\]"):
        run(covering(0, blocks=blocks), "scip", needed=False, cuts="auto")


@pytest.mark.parametrize("solver", TREES)
def test_nodes_and_bounds_are_reported_on_the_way(solver):
    problem = covering(0, width=22)
    report, _ = run(problem, solver)
    check_solved(problem, report, f"tree on {solver}")
    rows = report.history.query("phase == 'search'")
    assert rows.nodes.nunique() > 2
    assert rows.bound.nunique() > 2
    assert rows.bound.is_monotonic_increasing


@pytest.mark.parametrize("solver", TREES)
def test_a_cost_below_the_tolerances_still_counts(solver):
    """The last column earns 1e-10 a unit, 10 in all, and only a row limits it."""
    base = covering(0)
    matrix = np.zeros((2, 10))
    matrix[0, :9], matrix[1, 9] = base.first.matrix.toarray(), 1.0
    more = {"cost": -1e-10, "lower": 0.0, "upper": 1e11, "integer": False}
    more |= {"row_lower": 0.0, "row_upper": 1e11}
    grown = {name: np.append(getattr(base.first, name), value) for name, value in more.items()}
    problem = replace(base, first=replace(base.first, matrix=csr_array(matrix), **grown))
    report, _ = run(problem, solver)
    assert report.bound <= optimum(base) - 10 + 1e-6


class Deaf:
    """A solver that offers one solution until it is let through, whatever rows it is given."""

    name = "deaf"

    def search(self, program, fixed, guide, clock, threads):
        columns = np.zeros(len(program.cost))
        assert guide.enforce(columns) is not None
        assert any(guide.enforce(columns) is None for _ in range(100))
        guide.advance(1, 0.0)


def test_a_solver_that_ignores_rows_neither_loops_nor_misleads(monkeypatch):
    monkeypatch.setattr(state, "tree_solver", lambda spec: Deaf())
    problem, _ = case("complete", 0)
    check_solved(problem, run(problem, "auto")[0], "tree on highs")


REPEATED_SOLVES = """
import gc
from pyomo_isparse.methods.benders.search.solver_tree import _Guide
from tests.masters.problems import KINDS, run

def fail(*_):
    raise ZeroDivisionError

for seed in range(2):
    for kind in ("complete", "incomplete", "infeasible"):
        assert run(KINDS[kind](seed), "scip")[0].search == "tree on scip" or kind == "infeasible"
        gc.collect()
for method in ("enforce", "separate", "advance"):
    setattr(_Guide, method, fail)
    try:
        run(KINDS["continuous links"](0), "scip")
    except ZeroDivisionError:
        print(method)
"""


def test_scip_is_freed_cleanly_again_and_again():
    pytest.importorskip("pyscipopt")
    done = subprocess.run(
        [sys.executable, "-c", REPEATED_SOLVES],
        cwd=Path(__file__).parents[2],
        # This allocator overwrites freed objects, so that using one is likely to crash.
        env={**os.environ, "PYTHONMALLOC": "debug"},
        capture_output=True,
        text=True,
        check=False,
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.split() == ["enforce", "separate", "advance"]


@pytest.fixture
def stalled(monkeypatch):
    """Every search counts as deep, and as gaining slowly."""
    pytest.importorskip("pyscipopt")
    monkeypatch.setattr(search, "_DEEP", 2)
    monkeypatch.setattr(search, "_delegate_while_ahead", lambda _: None)
    monkeypatch.setattr(search.master_mip, "least_work", lambda *_: 0.0)
    monkeypatch.setattr(search.Tree, "is_stalled", True)
    monkeypatch.setattr(search, "_HEAD_START", 0.0)
    monkeypatch.setattr(search.Tree, "run_while_gaining", lambda *_, **__: False)


def test_by_default_scip_takes_over_a_deep_search_that_gains_slowly(stalled, monkeypatch):
    problem = covering(0)
    check_solved(problem, run(problem, "auto")[0], "tree on scip")
    check_solved(problem, run(problem, "highs")[0], "tree on highs")
    monkeypatch.setattr(search, "has_scip", lambda: False)
    check_solved(problem, run(problem, "auto")[0], "tree on highs")


@pytest.mark.parametrize("solver", TREES)
@pytest.mark.parametrize("family", ["isparse", "tilted", "disjunctive"])
def test_searches_after_the_papers_cuts(solver, family, monkeypatch):
    monkeypatch.setattr("pyomo_isparse.cuts.disjunctive._MOST_ROUNDS", 2)
    problem = covering(0)
    report, _ = run(problem, solver, cuts=[family], support_rule="greedy", support_size=2)
    check_solved(problem, report, f"tree on {solver}")


def test_our_tree_takes_the_search_back_from_a_solver_that_does_not_catch_up(stalled, monkeypatch):
    trials, real = [], search.solver_tree.search
    monkeypatch.setattr(
        search.solver_tree, "search", lambda *given: trials.append(given) or real(*given[:3], 0.0)
    )
    advance = search.solver_tree._Guide.advance
    monkeypatch.setattr(
        search.solver_tree._Guide, "advance", lambda self, nodes, _: advance(self, nodes, -np.inf)
    )
    problem = covering(0)
    check_solved(problem, run(problem, "auto")[0], "tree on highs")
    assert len(trials) == 1
