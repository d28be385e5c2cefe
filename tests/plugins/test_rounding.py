"""A conflict that is only the rounding of a zero is forgiven at every entry point."""

import pyomo.environ as pyo
import pytest

from pyomo_isparse import CutGenerator, solve_stages
from tests.plugins.models import benders_loop, highs


def limited(block, form, domain=pyo.Reals):
    """A variable that cannot be negative, and of which nothing else tells the size."""
    block.x = x = pyo.Var(domain=domain, bounds=(None if form in ("row", "fixed") else 0, None))
    if form in ("row", "twice"):
        block.limit = pyo.Constraint(expr=-2 * x <= 0 if form == "row" else x <= 2e-9)
    if form == "fixed":
        x.fix(0)
    return x


def day(block, on, x, miss, unit=1.0):
    """Costs 6 - 4 * on, if `x` can be at most `-miss`."""
    block.buy = pyo.Var(bounds=(0, None))
    block.serve = pyo.Constraint(expr=block.buy + 4 * unit * on >= 6 * unit)
    block.spare = pyo.Var(bounds=(0, unit))
    block.room = pyo.Constraint(expr=block.spare <= block.buy)
    block.carry = pyo.Constraint(expr=x + miss <= 0)
    return block.buy / unit


def with_cost(m, cost):
    m.cost = pyo.Objective(expr=cost)
    return m


def switched():
    m = pyo.ConcreteModel()
    m.on = pyo.Var(domain=pyo.Binary)
    return m


def whole(form, miss, shared=None, unit=1.0):
    """The optimum is 1 + 2 + 2. With a domain as `shared`, the variable is in the first stage."""
    m = switched()
    m.day = pyo.Block(range(2))
    x = limited(m, form, shared) if shared else None
    days = [day(b, m.on, x if shared else limited(b, form), miss, unit) for b in m.day.values()]
    return with_cost(m, m.on + sum(days))


def generated(form, miss, shared=None, unit=1.0):
    """The same as a master with two subproblems."""
    m = switched()
    roots = [m.on, limited(m, form, shared)] if shared else [m.on]
    m.eta, m.generator = pyo.Var(range(2), bounds=(0, None)), CutGenerator()
    m.generator.set_input(roots)

    def subproblem():
        sub = pyo.ConcreteModel()
        sub.copy = pyo.Var(range(len(roots)))
        x = sub.copy[1] if shared else limited(sub, form)
        with_cost(sub, day(sub, sub.copy[0], x, miss, unit))
        return sub, pyo.ComponentMap(zip(roots, sub.copy.values(), strict=True))

    for eta in m.eta.values():
        m.generator.add_subproblem(subproblem, {}, eta)
    return with_cost(m, m.on + sum(m.eta.values()))


def by_solver(*arguments):
    solver = pyo.SolverFactory("isparse")
    solver.solve(whole(*arguments))
    return solver.report.objective


def by_transformation(*arguments):
    m = whole(*arguments)
    pyo.TransformationFactory("isparse.benders").apply_to(m)
    if m.isparse.report.status == "infeasible":
        return None
    benders_loop(m)
    return m.isparse.objective()


def by_generator(*arguments):
    m = generated(*arguments)
    benders_loop(m, generator=m.generator)
    return m.cost()


def by_stages(form, miss):
    def stage(t, _):
        m = switched()
        m.before = pyo.Var(bounds=(0, 1))
        return with_cost(m, 2 * day(m, m.before, limited(m, form), miss) if t else m.on)

    return solve_stages(stage, [[(1, 0)]] * 2, {"before": "on"}, {"before": 0}).bound


@pytest.mark.parametrize("entry", [by_solver, by_transformation, by_generator, by_stages])
@pytest.mark.parametrize(("form", "miss"), [("bound", 3e-7), ("row", 9e-9), ("twice", 9e-9)])
def test_a_row_just_beyond_a_limit_of_zero(entry, form, miss):
    assert entry(form, miss) == pytest.approx(5)


@pytest.mark.parametrize("entry", [by_solver, by_transformation, by_generator])
@pytest.mark.parametrize(
    ("form", "domain"), [("bound", pyo.Reals), ("row", pyo.Integers), ("fixed", pyo.Reals)]
)
def test_a_block_just_beyond_a_limit_of_the_first_stage(entry, form, domain):
    assert entry(form, 3e-7, domain) == pytest.approx(5)


@pytest.mark.parametrize("shared", [None, pyo.Reals])
@pytest.mark.parametrize(("miss", "unit"), [(1e-6, 1), (3e-7, 1e-7), (9e-9, 1e-8)])
def test_a_miss_in_the_models_own_units_is_real(miss, unit, shared):
    arguments = "bound", miss, shared, unit
    assert by_solver(*arguments) is None
    assert by_transformation(*arguments) is None
    m = generated(*arguments)
    highs(m)
    m.generator.generate_cut()
    assert not pyo.check_optimal_termination(
        pyo.SolverFactory("highs").solve(m, load_solutions=False)
    )


def test_a_subproblem_is_eased_only_while_the_master_needs_it():
    m = generated("fixed", 3e-7, pyo.Reals)
    m.on.value = 1
    m.generator.load_recourse()
    assert [sub.buy.value for sub in m.generator.subproblems] == pytest.approx([2, 2])
    m.x.unfix()
    m.x.value = 1
    cuts = m.generator.generate_cut()
    m.x.value, m.eta[0].value, m.eta[1].value = 0, 9, 9
    assert min(cut.slack() for cut in cuts) < 0


@pytest.mark.parametrize(("miss", "crews"), [(9e-9, 1), (3e-7, 2)])
def test_a_loop_ends_where_an_integer_misses_a_feasibility_cut_by_a_hair(miss, crews):
    m = pyo.ConcreteModel()
    m.crews, m.day = pyo.Var(domain=pyo.Integers, bounds=(0, 3)), pyo.Block(range(2))
    for b in m.day.values():
        b.make = pyo.Var(bounds=(0, 4))
        b.staff = pyo.Constraint(expr=m.crews - b.make >= 1 + miss)
    with_cost(m, 10 * m.crews - sum(m.day[:].make))
    pyo.TransformationFactory("isparse.benders").apply_to(m)
    benders_loop(m)
    assert m.cost() == pytest.approx(10 * crews - 2 * (crews - 1))
