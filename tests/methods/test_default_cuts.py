"""What the default choice of cuts spares itself, and that the optimum stays."""

import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks import catalog
from benchmarks.field import others
from pyomo_isparse.core import effort
from pyomo_isparse.cuts import automatic
from pyomo_isparse.methods.benders.root import tables
from pyomo_isparse.methods.benders.root.default_cuts import DefaultCuts
from tests.methods.truth import extensive


def assert_solves(model):
    optimum, solver = model.objective.sense * extensive(model).value, pyo.SolverFactory("isparse")
    solver.solve(model, method="benders", threads=1)
    assert (solver.report.status, solver.report.method) == ("optimal", "benders")
    assert solver.report.objective == pytest.approx(optimum, rel=2e-4)
    return solver.report


def nearest_site():
    """Each client goes to one of four sites. Its LP is the convex hull of its solutions."""
    r, m = np.random.default_rng(1), pyo.ConcreteModel()
    m.open = pyo.Var(range(24), domain=pyo.Binary)
    m.client = pyo.Block(range(80))
    for b in m.client.values():
        near = r.choice(24, 4, replace=False).tolist()
        b.go, b.miss = pyo.Var(near, bounds=(0, 1)), pyo.Var(bounds=(0, 1))
        b.once = pyo.Constraint(expr=sum(b.go.values()) + b.miss == 1)
        b.needs = pyo.Constraint(near, rule=lambda b, j: b.go[j] <= m.open[j])
        b.cost = pyo.Expression(expr=sum(r.uniform(1, 2) * b.go[j] for j in near) + 20 * b.miss)
    m.objective = pyo.Objective(expr=10 * sum(m.open.values()) + sum(m.client[:].cost))
    return m


def test_blocks_without_binary_links_get_benders_cuts_alone(monkeypatch):
    asked = []
    monkeypatch.setattr(automatic, "separate", lambda *given: asked.append(given))
    report = assert_solves(others.portfolio(40, 200))
    assert report.lp_bound < report.objective - 1e-3
    assert not asked


@pytest.mark.parametrize(
    ("build", "fills_all"),
    [
        (nearest_site, False),
        (lambda: catalog.build("lla-40-24-8-0.2-s1"), True),
    ],
    ids=["hulls that add nothing", "hulls that raise the bound"],
)
def test_dear_tables_are_judged_by_a_sample(monkeypatch, build, fills_all):
    shares, fill = [], tables.fill

    def counted(state, chosen):
        fill(state, chosen)
        shares.append(state.tabulated.mean())

    monkeypatch.setattr(tables, "fill", counted)
    monkeypatch.setattr(tables, "_SAMPLE", 4)
    monkeypatch.setattr(effort, "TABLE", 10.0)
    monkeypatch.setattr(DefaultCuts, "_rounds", lambda _, relaxed, budget: relaxed)
    monkeypatch.setattr(DefaultCuts, "_search_beats_tables", lambda *_: False)
    assert_solves(build())
    assert 0 < shares[0] < 1
    assert shares[1:] == [1.0] * fills_all
