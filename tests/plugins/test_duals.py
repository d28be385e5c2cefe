import pyomo.environ as pyo
import pytest

from benchmarks.claims import dual_error, duals, two_stage_lp
from pyomo_isparse.pyomo_versions import SolverFactory


@pytest.mark.parametrize("by_blocks", [False, True])
def test_they_solve_the_whole_lps_dual(by_blocks, monkeypatch):
    if by_blocks:
        monkeypatch.setattr("pyomo_isparse.methods.duals._whole", None)
    assert max(duals(seed, by_blocks) for seed in range(1, 20) if seed % 5) < 1e-7


def test_with_incomplete_recourse():
    assert max(duals(seed, True) for seed in range(0, 40, 5)) < 1e-7


@pytest.mark.parametrize("sense", [1, -1])
def test_the_signs_are_those_of_highs(sense):
    m = pyo.ConcreteModel()
    m.x, m.p = pyo.Var(range(5), bounds=(0, 9)), pyo.Param(initialize=2, mutable=True)
    m.rows = pyo.ConstraintList()
    for row in m.p <= m.x[0], m.x[1] >= m.x[0] + 1, m.p == m.x[2], m.x[3] == m.x[2]:
        m.rows.add(row)
    m.cost = pyo.Objective(expr=sense * sum((j + 1) * m.x[j] for j in m.x), sense=sense)
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    found = []
    for name in "highs", "isparse":
        pyo.SolverFactory(name).solve(m)
        found.append([*(m.dual[row] for row in m.rows.values()), *(m.rc[x] for x in m.x.values())])
    assert found[1] == pytest.approx(found[0])


def test_they_come_with_a_solution_that_is_loaded_later():
    model = two_stage_lp(1)
    model.solutions.load_from(pyo.SolverFactory("isparse").solve(model, load_solutions=False))
    assert dual_error(model) < 1e-7


def test_without_a_suffix_the_loader_gives_them():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(1, None))
    m.need = pyo.Constraint(expr=m.x >= 3)
    m.cost = pyo.Objective(expr=m.x**2 + 4 * m.y)
    loader = SolverFactory("isparse").solve(m).solution_loader
    assert loader.get_duals() == pytest.approx({m.need: 6})
    assert list(loader.get_reduced_costs([m.x, m.y]).values()) == pytest.approx([0, 4], abs=1e-6)


def test_equal_variables_with_quadratic_costs():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, 2))
    m.tie = pyo.Constraint(expr=m.x == m.y)
    m.cost = pyo.Objective(expr=(m.x - 5) ** 2 + m.y**2 / 4)
    loader = SolverFactory("isparse").solve(m).solution_loader
    assert loader.get_duals() == pytest.approx({m.tie: -6})
    assert list(loader.get_reduced_costs([m.x, m.y]).values()) == pytest.approx([0, -5], abs=1e-6)
