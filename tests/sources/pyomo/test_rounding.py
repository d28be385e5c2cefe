"""Values from an earlier solve mean the same with its rounding as without."""

import pyomo.environ as pyo
import pytest

import pyomo_isparse  # noqa: F401


def carried_over(level, most, form, fixed):
    """Each day starts at `level`, and holds `most`. With `on`, the optimum is 22 - 3 * most."""
    m = pyo.ConcreteModel()
    m.carried = pyo.Var(initialize=level) if fixed else pyo.Param(initialize=level, mutable=True)
    if fixed:
        m.carried.fix()
    m.on, m.day = pyo.Var(domain=pyo.Binary), pyo.Block(range(3))
    for b in m.day.values():
        b.level = pyo.Var(bounds=(0, most if form in ("copy", "bound") else None))
        b.buy = pyo.Var(bounds=(0, None))
        b.start = pyo.Constraint(
            expr=b.level == m.carried if form == "copy" else b.level >= m.carried
        )
        if form in ("row", "switch"):
            b.room = pyo.Constraint(expr=b.level <= most * (m.on if form == "switch" else 1))
        b.serve = pyo.Constraint(expr=b.level + b.buy + 2 * m.on >= 8)
    m.cost = pyo.Objective(expr=4 * m.on + sum(b.buy for b in m.day.values()))
    return m


def solved(m, **options):
    solver = pyo.SolverFactory("isparse")
    solver.solve(m, **options)
    return solver.report


@pytest.mark.parametrize("fixed", [True, False])
@pytest.mark.parametrize("most", [0, 0.01, 5])
@pytest.mark.parametrize("form", ["copy", "bound", "row", "switch"])
def test_a_level_just_beyond_its_limit(form, most, fixed):
    for method in "benders", "extensive":
        m = carried_over(most + 5e-7, most, form, fixed)
        assert solved(m, method=method).objective == pytest.approx(22 - 3 * most, abs=1e-5)
        assert m.day[0].level.value <= most + 1e-6
    assert solved(carried_over(most + 1e-5, most, form, fixed)).status == "infeasible"


def test_a_copy_stays_within_its_bounds_and_the_fixed_value_is_left_alone():
    m = carried_over(-1e-8, 5, "copy", fixed=True)
    assert solved(m).objective == pytest.approx(22)
    assert (m.day[0].level.value, m.carried.value) == (0, -1e-8)


@pytest.mark.parametrize(("value", "cost"), [(1 - 5e-7, 0), (5e-7, 1e4)])
def test_a_fixed_binary_is_whole_before_a_big_m_multiplies_it(value, cost):
    m = pyo.ConcreteModel()
    m.on = pyo.Var(domain=pyo.Binary)
    m.on.fix(value, skip_validation=True)
    m.make, m.buy = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.room = pyo.Constraint(expr=m.make <= 1e4 * m.on)
    m.serve = pyo.Constraint(expr=m.make + m.buy >= 1e4)
    m.cost = pyo.Objective(expr=m.buy)
    assert solved(m).objective == pytest.approx(cost, abs=1e-6)


def test_a_row_that_holds_as_written_still_holds():
    m = pyo.ConcreteModel()
    m.on, m.make, m.other = pyo.Var(domain=pyo.Binary), pyo.Var(), pyo.Var(bounds=(1, 2))
    m.on.fix(1 - 5e-7, skip_validation=True)
    m.make.fix(1e3 * m.on.value)
    m.rate = pyo.Constraint(expr=m.make == 1e3 * m.on)
    m.cost = pyo.Objective(expr=m.other)
    assert solved(m).objective == 1


@pytest.mark.parametrize(("need", "crews"), [(2 + 1e-8, 2), (2 + 5e-7, 2), (2 + 1e-4, 3)])
def test_a_side_just_above_a_whole_number(need, crews):
    m = pyo.ConcreteModel()
    m.on, m.day = pyo.Var(domain=pyo.Binary), pyo.Block(range(3))
    for b in m.day.values():
        b.crews, b.buy = pyo.Var(domain=pyo.Integers, bounds=(0, 9)), pyo.Var(bounds=(0, None))
        b.staff = pyo.Constraint(expr=b.crews >= need)
        b.serve = pyo.Constraint(expr=b.crews + 2 * b.buy + 4 * m.on >= 6)
    m.cost = pyo.Objective(expr=m.on + sum(b.crews + b.buy for b in m.day.values()))
    assert solved(m, method="benders").objective == pytest.approx(1 + 3 * crews)


def test_small_units_are_not_rounding():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1e-8)), pyo.Var(bounds=(0, 1e-8))
    m.need = pyo.Constraint(expr=m.x + m.y >= 5e-8)
    m.cost = pyo.Objective(expr=m.x)
    assert solved(m).status == "infeasible"


@pytest.mark.parametrize(
    ("fixed", "bounds", "rows"),
    [
        (1, (0, 1), lambda x, f: [1e-7 * x + 1e-7 * f >= 5e-7]),
        (5e-7, (0, 1), lambda x, f: [1e-7 * x >= f]),
        (0.5, (0, 1), lambda x, f: [x >= f, 1e-7 * x >= 5e-7]),
        (1, (0, None), lambda x, f: [x <= 2e-7 * f, x >= 8e-7]),
        (1, (0.5, 1), lambda x, f: [1e-6 * x + 3e-7 * f <= 5e-7]),
        (0, (1, 1), lambda x, f: [1e-7 * x >= 5e-7]),
        (0, (5, 1e6), lambda x, f: [1e-7 * x <= 1e-7]),
    ],
)
def test_nor_are_they_beside_a_fixed_variable_or_a_far_bound(fixed, bounds, rows):
    m = pyo.ConcreteModel()
    m.x, m.f, m.rows = pyo.Var(bounds=bounds), pyo.Var(), pyo.ConstraintList()
    m.f.fix(fixed)
    for row in rows(m.x, m.f):
        m.rows.add(row)
    m.cost = pyo.Objective(expr=m.x)
    assert solved(m).status == "infeasible"


def test_the_transformations_read_it_likewise():
    m = carried_over(5 + 1e-8, 5, "copy", fixed=True)
    m.on.fix(1 - 1e-8, skip_validation=True)
    m.spare = pyo.Var(bounds=(0, 1))
    m.cost.expr += m.spare
    pyo.TransformationFactory("isparse.benders").apply_to(m)
    m.on.value, m.spare.value = 1, 0  # as a solver leaves them
    m.isparse.load_recourse()
    assert pyo.value(m.cost) == pytest.approx(7)
