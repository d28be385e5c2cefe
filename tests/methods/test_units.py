"""Models in awkward units, with big-Ms and with penalties, each with its known optimum."""

import random

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.repn import generate_standard_repn

import pyomo_isparse
from pyomo_isparse.storage.checkpoint import read_checkpoint, write_checkpoint


def solved(model, **options):
    solver = pyo.SolverFactory("isparse")
    solver.solve(model, **options)
    return solver.report


def assert_optimum(model, value, method="benders", **options):
    report = solved(model, **options)
    assert (report.status, report.method) == ("optimal", method), report.message
    assert report.objective == pytest.approx(value, rel=1.1e-4)
    assert pyo.value(model.cost) == pytest.approx(value, rel=1.1e-4)
    assert report.history.bound.max() <= value + 1e-7 * abs(value)
    return report


def carbon_budget(per_tonne):
    """With the wind farm 330 TWh are left: 200 from coal, and 130 from gas."""
    m = pyo.ConcreteModel()
    m.farm = pyo.Var(domain=pyo.Binary)
    m.quota = pyo.Var(range(3), bounds=(0, None))
    m.cap = pyo.Constraint(expr=sum(m.quota.values()) <= 2e8 * per_tonne)
    m.season = pyo.Block(range(3))
    for s, b in m.season.items():
        b.coal, b.gas, b.wind = (pyo.Var(bounds=(0, None)) for _ in range(3))
        b.serve = pyo.Constraint(expr=b.coal + b.gas + b.wind >= 100 + 20 * s)
        b.blow = pyo.Constraint(expr=b.wind <= 10 * m.farm)
        b.emit = pyo.Constraint(expr=1e6 * per_tonne * b.coal <= m.quota[s])
    running = sum(5e7 * b.coal + 7e7 * b.gas for b in m.season.values())
    m.cost = pyo.Objective(expr=1.5e9 * m.farm + running)
    return m


@pytest.mark.parametrize("per_tonne", [1e-9, 1, 1e3, 1e6])
def test_a_carbon_budget(per_tonne):
    model = carbon_budget(per_tonne)
    assert_optimum(model, 2.06e10)
    assert sum(q.value for q in model.quota.values()) == pytest.approx(2e8 * per_tonne, rel=1e-3)


def test_a_checkpoint_is_in_the_users_units(tmp_path):
    model, path = carbon_budget(1e3), tmp_path / "saved"
    assert_optimum(model, 2.06e10, checkpoint=path)
    saved = read_checkpoint(str(path))
    assert saved.bound == pytest.approx(2.06e10, rel=1e-4)
    assert sorted(saved.incumbent) == pytest.approx(
        sorted([1, *(q.value for q in model.quota.values())])
    )
    # A kilogram lets coal replace 1e-9 TWh of gas, which saves 2e7 dollars for each.
    assert pytest.approx(saved.coefficients[saved.indices > 0].min()) == -0.02
    write_checkpoint(str(path), saved._replace(bound=2.46e10))  # as the first release found it
    assert_optimum(carbon_budget(1e3), 2.06e10, checkpoint=path)


def test_a_users_family_works_in_the_users_units():
    seen = []

    @pyomo_isparse.register_cut_family("in kilograms")
    def family(block, point, estimate):
        constants, slopes = block.planes()
        seen.append((block.value(np.array([0, 5e10])), block.tangent([0, 5e10]).slope[1]))
        assert (constants + slopes @ point).max() == pytest.approx(estimate, rel=1e-4)
        return [block.tangent(point)]

    model = carbon_budget(1e3)
    for b in model.season.values():
        b.blow.set_value(b.wind <= 50 * model.farm)
        b.little = pyo.Constraint(expr=b.wind <= 20 * model.farm + 10)
    model.spare = pyo.Var(domain=pyo.Binary)
    model.half = pyo.Constraint(expr=2 * model.spare >= 1)  # so that the LP leaves a gap
    model.cost.expr += 1e9 * model.spare
    assert solved(model, cuts=["in kilograms"], threads=1).status == "optimal"
    assert sorted(seen)[0] == pytest.approx((50 * 5e7 + 50 * 7e7, -0.02))


def seasons(seed, mw, dollar, weeks=12, hours=6):
    draw, m, weight = np.random.default_rng(seed), pyo.ConcreteModel(), 8760 / weeks / hours
    m.plants = pyo.Var(range(3), domain=pyo.NonNegativeIntegers)
    m.quota, m.week = pyo.Var(range(weeks), bounds=(0, None)), pyo.Block(range(weeks))
    m.cap = pyo.Constraint(expr=sum(m.quota.values()) <= 2.5e6 * mw)
    cost = 8.8e7 * m.plants[0] + 1e7 * m.plants[1] + 5.5e6 * m.plants[2]
    for w, b in m.week.items():
        b.run, b.rows = pyo.Var(range(4), range(hours), bounds=(0, None)), pyo.ConstraintList()
        for t in range(hours):
            for g, size in enumerate([400, 150, round(50 * draw.random(), 1)]):
                b.rows.add(b.run[g, t] <= size * mw * m.plants[g])
            b.rows.add(sum(b.run[:, t]) == int(draw.integers(600, 1500)) * mw)
            cost += weight / mw * (25 * b.run[0, t] + 70 * b.run[1, t] + 1e4 * b.run[3, t])
        b.rows.add(weight * (0.9 * sum(b.run[0, :]) + 0.45 * sum(b.run[1, :])) <= m.quota[w])
    m.cost = pyo.Objective(expr=dollar * cost)
    return m


@pytest.mark.parametrize("seed", range(3))
def test_megawatts_and_dollars_take_the_work_of_gigawatts_and_millions(seed, unraced):
    whole = seasons(seed, 1e-3, 1e-6)
    pyo.SolverFactory("highs").solve(whole, options={"mip_rel_gap": 0})
    small = assert_optimum(seasons(seed, 1e-3, 1e-6), whole.cost())
    large = assert_optimum(seasons(seed, 1, 1), 1e6 * whole.cost())
    assert large.block_solves == pytest.approx(small.block_solves, rel=0.5)


@pytest.mark.parametrize("big_m", [1e6, 1e9, 1e12])
def test_a_big_m_in_the_first_stage_leaks_nothing(big_m):
    m = pyo.ConcreteModel()
    m.x, m.z = pyo.Var(domain=pyo.Binary), pyo.Var(bounds=(0, None))
    m.off = pyo.Constraint(expr=m.z <= big_m * (1 - m.x))
    m.s = pyo.Block(range(2))
    for s in m.s.values():
        s.y = pyo.Var(range(2), bounds=(0, None))
        s.one = pyo.Constraint(expr=s.y[0] + m.z >= 0.9)
        s.two = pyo.Constraint(expr=s.y[1] + m.x >= 1)
    m.cost = pyo.Objective(expr=m.z + sum(100 * s.y[0] + 50 * s.y[1] for s in m.s.values()))
    assert_optimum(m, 100.9)


def capacity(limit=None, row_limit=None):
    m = pyo.ConcreteModel()
    m.x, m.z = pyo.Var(domain=pyo.Binary), pyo.Var(bounds=(0, limit))
    m.s = pyo.Block(range(2))
    for k, s in m.s.items():
        s.y = pyo.Var(range(2), bounds=(0, limit))
        s.demand = pyo.Constraint(expr=(4 + k, s.y[0] + s.y[1] + m.x, row_limit))
        s.capacity = pyo.Constraint(expr=s.y[0] <= m.z)
    m.cost = pyo.Objective(expr=2 * m.x + m.z + sum(s.y[0] + 5 * s.y[1] for s in m.s.values()))
    return m


@pytest.mark.parametrize("limit", [1e9, 1e14, 1e15, 1e20, 1e30, 1e300])
def test_far_bounds(limit):
    assert_optimum(capacity(limit, limit), 13)


def test_a_bound_of_1e15_is_no_limit():
    model = capacity(1e15)
    model.cost.expr -= 2 * model.z
    assert solved(model).status == "unbounded"


@pytest.mark.parametrize("size", [1e-3, 1, 1e12])
@pytest.mark.parametrize("where", ["row", "bounds", "fixed", "copy"])
def test_what_crosses_by_rounding_is_feasible(where, size):
    high, low = (0.1 + 0.2) * size * (1 + 3e-16), 0.3 * size
    assert high > low
    model = capacity()
    model.w = pyo.Var()
    model.high = pyo.Param(initialize=high, mutable=True)
    if where == "row":
        model.s[0].range = pyo.Constraint(expr=(model.high, model.w + 0 * model.s[0].y[0], low))
    elif where == "bounds":
        model.w.bounds = high, low
    elif where == "fixed":
        model.w.fix(high)
        model.under = pyo.Constraint(expr=model.w <= low)
    else:
        model.v = pyo.Var(bounds=(0, low))
        model.w.fix(high)
        model.same = pyo.Constraint(expr=model.v == model.w)
    model.cost.expr += model.w / size
    assert_optimum(model, 13.3)


@pytest.mark.parametrize("size", [1e3, 1e7])
def test_a_shortfall_of_one_in_a_large_number_is_no_rounding(size):
    m = pyo.ConcreteModel()
    m.x, m.s = pyo.Var(domain=pyo.Binary), pyo.Block(range(2))
    for s in m.s.values():
        s.own, s.hired = pyo.Var(bounds=(0, size)), pyo.Var(bounds=(0, None))
        s.demand = pyo.Constraint(expr=s.own + s.hired >= size + 1)
        s.contract = pyo.Constraint(expr=s.hired <= size * m.x)
    m.cost = pyo.Objective(expr=7 * m.x + sum(m.s[:].own) / size + 2 * sum(m.s[:].hired) / size)
    assert solved(m).objective == pytest.approx(9 + 4 / size, rel=1e-4)


@pytest.mark.parametrize("penalty", [1e6, 1e10, 1e13])
def test_an_unpaid_penalty_in_an_integer_block(penalty):
    weights, costs = [2, 8, 6, 8, 4, 3], [0.22, 0.93, 0.77, 0.84, 0.44, 0.44]
    m = pyo.ConcreteModel()
    m.x, m.s = pyo.Var(domain=pyo.Binary), pyo.Block(range(2))
    for s in m.s.values():
        s.y, s.short = pyo.Var(range(6), domain=pyo.Binary), pyo.Var(bounds=(0, None))
        s.cover = pyo.Constraint(expr=pyo.sum_product(weights, s.y) + s.short + m.x >= 15)
        s.cost = pyo.Expression(expr=pyo.sum_product(costs, s.y) + penalty * s.short)
    m.cost = pyo.Objective(expr=10 * m.x + sum(m.s[:].cost))
    assert_optimum(m, 3.44)


@pytest.mark.parametrize("penalty", [5e5, 5e7, 5e10])
def test_highs_finds_the_optimum_of_a_strengthened_model_with_a_penalty(penalty):
    fixed, costs = [0.02, 0.01, 0.04, 0.26], [[1.02, 1.04, 1.01, 1.1], [1.02, 1.07, 1.04, 1.12]]
    m = pyo.ConcreteModel()
    m.x, m.s = pyo.Var(range(4), domain=pyo.Binary), pyo.Block(range(2))
    for k, s in m.s.items():
        s.y, s.short = pyo.Var(range(4), bounds=(0, None)), pyo.Var(bounds=(0, None))
        s.demand = pyo.Constraint(expr=sum(s.y.values()) + s.short >= [6, 14][k])
        s.room = pyo.Constraint(range(4), rule=lambda s, i: s.y[i] <= [6, 9, 6, 7][i] * m.x[i])
        s.cost = pyo.Expression(expr=pyo.sum_product(costs[k], s.y) + penalty * s.short)
    m.cost = pyo.Objective(expr=pyo.sum_product(fixed, m.x) + sum(m.s[:].cost))
    pyo.TransformationFactory("isparse.strengthen").apply_to(m)
    assert len(m.isparse.theta) == 2 and m.isparse.report.bound <= 20.63 + 1e-6
    pyo.SolverFactory("highs").solve(m)
    assert m.cost() == pytest.approx(20.63, abs=3e-3)
    for x in m.x.values():
        x.value = 0
    m.isparse.load_recourse()  # at the true costs
    assert m.cost() == pytest.approx(20 * penalty)


@pytest.mark.parametrize("unit", [1, 1e3, 1e-3])
def test_a_continuous_qp(unit):
    capacities, weights = [[4, 4, 3], [6, 8, 7]], [[1, 4, 4], [3, 4, 4]]
    m = pyo.ConcreteModel()
    m.x, m.s = pyo.Var(range(3), bounds=(0, 1)), pyo.Block(range(2))
    for k, s in m.s.items():
        s.y, s.rows = pyo.Var(range(3), bounds=(0, None)), pyo.ConstraintList()
        for i in range(3):
            s.rows.add(s.y[i] <= capacities[k][i] * unit * m.x[i])
        s.rows.add(sum(s.y.values()) >= [2, 6][k] * unit)
        s.cost = pyo.Expression(expr=sum(weights[k][i] * (s.y[i] / unit) ** 2 for i in range(3)))
    m.cost = pyo.Objective(expr=25 * m.x[0] + 19 * m.x[1] + 15 * m.x[2] + sum(m.s[:].cost))
    for options in {}, {"cuts": ["isparse"]}:
        assert solved(m, **options).objective == pytest.approx(63.815, abs=0.02)


@pytest.mark.parametrize("unit", [1e-8, 1e11])
def test_everything_in_one_odd_unit(unit):
    demands, sizes = [[6, 7], [6, 2], [2, 9]], [[8, 9, 12], [8, 14, 9], [13, 7, 7]]
    costs = [[14, 1, 9, 15, 4, 7], [18, 2, 7, 2, 8, 3], [6, 14, 15, 1, 10, 7]]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), domain=lambda m, i: pyo.Binary if i else pyo.NonNegativeReals)
    x = [m.x[0], unit * m.x[1], unit * m.x[2]]
    m.budget = pyo.Constraint(expr=4 * x[0] + x[1] + 2 * x[2] <= 3 * unit)
    m.s, cost = pyo.Block(range(3)), 32 * x[0] + 4 * x[1] + 32 * x[2]
    for k, s in m.s.items():
        s.y, s.rows = pyo.Var(range(6), bounds=(0, None)), pyo.ConstraintList()
        for j in range(2):
            s.rows.add(s.y[j] + s.y[j + 2] + s.y[j + 4] >= unit * demands[k][j])
        for i in range(3):
            s.rows.add(s.y[2 * i] + s.y[2 * i + 1] <= sizes[k][i] * x[i])
        cost += pyo.sum_product(costs[k], s.y)
    m.cost = pyo.Objective(expr=cost)
    assert_optimum(m, 201 * unit)


def test_the_bounds_of_completing_a_start_are_not_the_models():
    rng = np.random.default_rng(1)
    weights = rng.integers(10, 99, (5, 40))
    costs = (weights.mean(0) + rng.integers(0, 20, 40)).astype(int).tolist()
    m = pyo.ConcreteModel()
    m.x, m.s = pyo.Var(domain=pyo.Binary, initialize=1), pyo.Block([0])
    y = m.s[0].y = pyo.Var(range(40), domain=pyo.Binary)
    m.s[0].rows = pyo.ConstraintList()
    for row in weights.tolist():
        m.s[0].rows.add(pyo.sum_product(row, y) >= sum(row) // 2 * m.x)
    m.cost = pyo.Objective(expr=1 + 1000 * m.x + pyo.sum_product(costs, y))
    assert_optimum(m, 1, "extensive", warmstart=True, blocks=m.s, first_stage=m.x)


def facilities(unit=1.0, risk=0.0):
    r, sites, clients = random.Random(1), range(8), range(10)
    price = {(i, j): unit * r.uniform(3, 90) for i in sites for j in clients}
    m = pyo.ConcreteModel()
    m.open, m.threshold = pyo.Var(sites, domain=pyo.Binary), pyo.Var()
    m.day, total = pyo.Block(range(4)), 0
    for b in m.day.values():
        b.ship, b.rows = pyo.Var(sites, clients, bounds=(0, None)), pyo.ConstraintList()
        for j in clients:
            b.rows.add(sum(b.ship[:, j]) >= r.uniform(100, 4000))
        for i in sites:
            b.rows.add(sum(b.ship[i, :]) <= 58268 * m.open[i])
        cost = 25000 * unit * sum(m.open.values()) + sum(price[k] * b.ship[k] for k in price)
        total += cost / 4
        if risk:
            b.excess = pyo.Var(bounds=(0, None))
            b.rows.add(b.excess >= cost - m.threshold)
            total += risk * (m.threshold + 2 * b.excess) / 4
    m.cost = pyo.Objective(expr=total)
    return m


def by_highs(model):
    pyo.SolverFactory("highs").solve(model, options={"mip_rel_gap": 0})
    return model.cost()


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_cvar_in_dollars(unit):
    assert_optimum(facilities(unit, risk=10), 1e4 * unit * by_highs(facilities(1e-4, risk=10)))


@pytest.mark.parametrize("name", ["cbc", "glpk"])
def test_a_solver_with_eight_digits_in_both_roles(name):
    if not pyo.SolverFactory(name).available(exception_flag=False):
        pytest.skip(f"needs {name}")
    assert_optimum(facilities(), by_highs(facilities()), master_solver=name, block_solver=name)


def test_a_solution_that_misses_the_users_rows_is_not_handed_out(monkeypatch):
    """With units far too large, the search takes every demand for zero."""

    def blind(program, clock):
        return np.full(len(program.row_lower), 50.0), 25.0 * ~program.integer

    monkeypatch.setattr("pyomo_isparse.reductions.scaling.magnitudes", blind)
    model = capacity()
    report = solved(model)
    assert (report.status, report.objective, model.z.value) == ("failed", None, None)
    assert "misses a row of block s[0]" in report.message


@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_tilting_in_other_units(unit):
    m = pyo.ConcreteModel()
    m.x, m.z, m.cost = pyo.Var(domain=pyo.Binary), pyo.Var(bounds=(0, None)), pyo.Var()
    m.on = pyo.Constraint(expr=m.z <= 4 * unit * m.x)
    m.price = pyo.Constraint(expr=m.cost >= -m.z / unit)
    m.x.set_value(0.5, skip_validation=True)
    m.cut = pyo.Constraint(expr=pyomo_isparse.tilt(m, m.cost >= -9, support=[m.x]))
    for m.x.value, m.cost.value in (0, 0), (1, -4):
        assert m.cut.uslack() == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("noise", [1e-9, 1e-14, 1e-17, 1e-30, 1e-100])
def test_noise_in_the_place_of_zeros(noise):
    m, three = pyo.ConcreteModel(), range(3)
    m.open, m.day = pyo.Var(three, domain=pyo.Binary), pyo.Block(range(2))
    for s, b in m.day.items():
        b.x, b.short = pyo.Var(three, bounds=(0, None)), pyo.Var(three, bounds=(0, None))
        b.rows = pyo.ConstraintList()
        for j in three:
            b.rows.add(b.x[j] <= 10 * m.open[j] + noise * m.open[j - 1 if j else 2])
            b.rows.add(
                sum((1 if i == j else noise) * b.x[i] for i in three) + b.short[j] >= 2 + 2 * s
            )
        b.cost = pyo.Expression(expr=sum(b.x.values()) + 5 * sum(b.short.values()))
    m.cost = pyo.Objective(expr=sum(m.open.values()) + sum(m.day[:].cost) / 2)
    assert_optimum(m, 12)


@pytest.mark.parametrize(("small", "large"), [(1e-3, 1e6), (1, 1e9), (1e-3, 1e9)])
def test_a_small_product_beside_large_ones(small, large):
    """Each has its own cheap depot. Both open (2), and each of four products costs 1 + 2."""
    m, demands, cost = pyo.ConcreteModel(), [small, large, large, large], 0
    m.open, m.day = pyo.Var(range(2), domain=pyo.Binary), pyo.Block(range(2))
    for s, b in m.day.items():
        b.x, b.rows = pyo.Var(range(2), range(4), bounds=(0, None)), pyo.ConstraintList()
        for j, demand in enumerate(demands):
            b.rows.add(sum(b.x[:, j]) >= (1 + s) * demand)
            cost += sum((1 if i == (j > 0) else 4) / demand * b.x[i, j] for i in range(2))
        for i in range(2):
            b.rows.add(sum(b.x[i, :]) <= 10 * large * m.open[i])
    m.cost = pyo.Objective(expr=sum(m.open.values()) + cost)
    assert_optimum(m, 14)


@pytest.mark.parametrize("name", ["isparse.benders", "isparse.strengthen"])
def test_blocks_that_cost_nothing_at_the_root_get_no_tiny_unit(name):
    model = capacity()
    model.cost.expr = 2 * model.x + model.z + sum(5 * s.y[1] for s in model.s.values())
    pyo.TransformationFactory(name).apply_to(model)
    for row in model.isparse.cuts.values():
        assert max(map(abs, generate_standard_repn(row.body).linear_coefs)) < 1e3
    pyo.SolverFactory("highs").solve(model)
    assert 2 * model.x.value + model.z.value == pytest.approx(5)
