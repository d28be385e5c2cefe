"""Every cut of every method, against brute force."""

import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks import catalog
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.cuts.pool import CutPool
from pyomo_isparse.reductions.absorbing import absorb
from pyomo_isparse.reductions.steps import presolve
from tests.cuts.cases import KINDS, case, run

METHODS = {
    "default": {},
    "benders": {"cuts": []},
    "level": {"cuts": [], "stabilization": "level"},
    "adaptive": {"support_size": "adaptive"},
    "together": {"cuts": ["isparse", "tilted", "disjunctive"], "support_size": 2},
    **{
        f"{family}-{rule}": {"cuts": [family], "support_rule": rule, "support_size": 3}
        for family in ("isparse", "tilted", "disjunctive")
        for rule in ("greedy", "cutpl")
    },
}


@pytest.fixture
def pooled(monkeypatch):
    """All cuts that reach a master."""
    cuts, add = [], CutPool.add
    monkeypatch.setattr(CutPool, "add", lambda pool, new: (cuts.extend(new), add(pool, new))[1])
    return cuts


def check(kind, seed, pooled, **settings):
    truth = case(kind, seed)
    report = run(truth.problem, **settings)
    optimum = truth.optimum
    if kind == "mixed":
        whole = absorb(truth.problem, [0, 1]).problem
        optimum = run(whole).objective
    assert (report.status, report.method) == ("optimal", "benders")
    assert report.objective == pytest.approx(optimum, rel=1e-6)
    columns, unit = presolve(truth.problem, Clock()).units
    for cut in pooled:
        factor = 1.0 if cut.feasibility else unit
        slopes = factor * cut.coefficients / columns[cut.indices]
        assert (
            truth.excess(cut._replace(constant=factor * cut.constant, coefficients=slopes)) <= 1e-6
        )
    assert pooled


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", KINDS)
def test_cuts_are_valid_and_the_optimum_is_found(kind, method, pooled, monkeypatch):
    monkeypatch.setattr("pyomo_isparse.methods.plan.SHAPING", [])  # the cuts are held by block
    if kind == "quadratic":  # row generation is slow on a curved cost, and may stop at any round
        monkeypatch.setattr("pyomo_isparse.cuts.disjunctive._MOST_ROUNDS", 2)
    for seed in (0, 1):
        pooled.clear()
        check(kind, seed, pooled, presolve=bool(seed), **METHODS[method])


@pytest.mark.parametrize("role", ["block_solver", "master_solver"])
def test_another_solver(role, pooled):
    if not pyo.SolverFactory("glpk").available(exception_flag=False):
        pytest.skip("needs GLPK")
    check("incomplete", 0, pooled, support_size=2, stabilization="level", **{role: "glpk"})


@pytest.mark.parametrize("stabilization", ["level", "in-out"])
@pytest.mark.parametrize("kind", ["plain", "incomplete", "mixed", "quadratic"])
def test_stabilization_does_not_move_the_lp_bound(kind, stabilization):
    settings = {"cuts": [], "root_only": True, "presolve": False}
    plain = run(case(kind, 0).problem, stabilization="none", **settings)
    report = run(case(kind, 0).problem, stabilization=stabilization, **settings)
    assert report.lp_bound == pytest.approx(plain.lp_bound, rel=1e-6)


@pytest.mark.parametrize("cuts", ["auto", ["tilted"]])
def test_quadratic_facility_location(cuts):
    instance = catalog.instance("quadratic-6-4-s1")
    opened = (np.arange(1, 64)[:, None] >> np.arange(6)) & 1
    service = (1 / (opened @ (1 / np.array(instance.distance)).T)).sum(axis=1)
    model, solver = instance.model(), pyo.SolverFactory("isparse")
    # With perspectives, the LP alone would close the gap.
    pyo.assert_optimal_termination(solver.solve(model, cuts=cuts, rel_gap=1e-6, reformulate=False))
    best = (opened @ instance.opening_cost + service).min()
    assert solver.report.objective == pytest.approx(best, rel=1e-6)
    assert solver.report.root_bound > solver.report.lp_bound
