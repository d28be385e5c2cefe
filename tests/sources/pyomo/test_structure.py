import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks import catalog
from pyomo_isparse.sources.pyomo.reading import read
from tests.sources.pyomo.support import (
    add_first_stage,
    add_recourse,
    assert_same_problem,
    first_stage,
    flattened,
    names,
    two_stage,
)


def checked(model, **options):
    reading = read(model, **options)
    assert_same_problem(model, reading)
    return reading


def block_names(reading):
    return [block.name for block in reading.problem.blocks]


def farmer(scenarios):
    model = pyo.ConcreteModel()
    crops, rng = range(3), np.random.default_rng(0)
    model.x = pyo.Var(crops, bounds=(0, None))
    model.land = pyo.Constraint(expr=sum(model.x.values()) <= 500)

    @model.Block(range(scenarios))
    def s(block, _):
        block.buy = pyo.Var(crops, bounds=(0, None))
        block.sell = pyo.Var(crops, bounds=(0, 900))
        block.feed = pyo.Constraint(
            crops, rule=lambda b, i: rng.uniform(2, 3) * model.x[i] + b.buy[i] - b.sell[i] >= 200
        )

    trade = sum(230 * b.buy[i] - (150 + 9 * i) * b.sell[i] for b in model.s.values() for i in crops)
    model.cost = pyo.Objective(expr=200 * sum(model.x.values()) + trade / scenarios)
    return model


@pytest.mark.parametrize("scenarios", [1, 2, 5])
@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers])
def test_scenario_blocks(scenarios, domain):
    model = two_stage(scenarios, domain)
    reading = checked(model)
    assert block_names(reading) == names(model.s.values())
    assert first_stage(reading) == {"x"} and not reading.notes


@pytest.mark.parametrize("scenarios", [1, 2, 4])
def test_wrapper_and_first_stage_in_a_block(scenarios):
    model = pyo.ConcreteModel()
    model.all = wrapper = pyo.Block()
    wrapper.first = first = pyo.Block()
    cost = add_first_stage(first)
    first.extra = pyo.Var(domain=pyo.Binary)
    first.needs = pyo.Constraint(expr=first.extra >= first.x[0])
    wrapper.second = pyo.Block()
    wrapper.second.s = pyo.Block(range(scenarios))
    cost += sum(add_recourse(block, first.x, k) for k, block in wrapper.second.s.items())
    wrapper.cost = pyo.Objective(expr=cost + first.extra)
    reading = checked(model)
    assert len(reading.problem.blocks) == scenarios
    assert first_stage(reading) == {"all.first.x", "all.first.extra"} and not reading.notes


def test_nested_blocks_that_share_variables_stay_together():
    model = two_stage()
    for block in model.s.values():
        block.part = pyo.Block(range(2))
        for i, part in block.part.items():
            part.z = pyo.Var(bounds=(0, 1))
            part.row = pyo.Constraint(expr=block.y[i] + block.short + part.z >= 2)
    assert block_names(checked(model)) == names(model.s.values())


def test_groups_of_scenarios_are_opened():
    model = pyo.ConcreteModel()
    cost = add_first_stage(model)
    model.region = pyo.Block(range(2))
    for region in model.region.values():
        region.s = pyo.Block(range(3))
        cost += sum(add_recourse(block, model.x, k) for k, block in region.s.items())
    model.cost = pyo.Objective(expr=cost)
    assert len(checked(model).problem.blocks) == 6


def test_one_scenario_declares_the_first_stage():
    model = pyo.ConcreteModel()
    model.s = pyo.Block(range(4))
    cost = add_first_stage(model.s[0])
    cost += sum(add_recourse(block, model.s[0].x, k) for k, block in model.s.items())
    model.cost = pyo.Objective(expr=cost)
    reading = checked(model)
    assert block_names(reading) == names(model.s.values())
    assert first_stage(reading) == {"s[0].x"}


@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers])
def test_recourse_variables_and_rows_outside_their_block(domain):
    model = two_stage()
    model.excess = pyo.Var(range(4), domain=domain, bounds=(0, None))
    model.risk = pyo.Constraint(range(4), rule=lambda m, k: m.excess[k] >= m.s[k].short - 1)
    model.cost.set_value(model.cost.expr + sum(model.excess.values()))
    reading = checked(model)
    assert first_stage(reading) == {"x"}
    assert "risk[2]" in names(reading.block_constraints(2))


def test_blocks_by_theme_give_way_to_the_matrix():
    model = pyo.ConcreteModel()
    cost, scenarios = add_first_stage(model), range(8)
    model.supply, model.sales = pyo.Block(), pyo.Block()
    model.supply.y = y = pyo.Var(scenarios, range(3), bounds=(0, None))
    model.supply.rows = pyo.Constraint(y.index_set(), rule=lambda _, k, i: y[k, i] <= model.x[i])
    model.sales.z = z = pyo.Var(scenarios, range(9), bounds=(0, 1))
    model.sales.rows = pyo.Constraint(
        scenarios, rule=lambda _, k: sum(z[k, :]) <= (k + 1) * sum(y[k, :])
    )
    model.cost = pyo.Objective(expr=cost - sum(z.values()))
    reading = checked(model)
    assert len(reading.problem.blocks) == 8 and first_stage(reading) == {"x"}


def test_degenerate_blocks():
    model = two_stage()
    model.lonely = pyo.Var(domain=pyo.Binary)
    model.no_rows, model.no_links, model.nothing = pyo.Block(), pyo.Block(), pyo.Block()
    model.no_rows.v = pyo.Var(bounds=(1, 2))
    model.no_links.v = pyo.Var(bounds=(0, 5))
    model.no_links.row = pyo.Constraint(expr=model.no_links.v >= 2)
    model.s[0].first_stage_only = pyo.Constraint(expr=model.x[0] + model.x[1] <= 1)
    model.cost.set_value(model.cost.expr - model.lonely + model.no_rows.v)
    reading = checked(model)
    assert block_names(reading)[4:] == ["no_rows", "no_links"]
    assert first_stage(reading) == {"x", "lonely"}
    assert reading.problem.first.matrix.shape[0] == 2


def test_a_row_across_all_blocks_promotes_its_variables():
    model = two_stage(6)
    model.service = pyo.Constraint(expr=sum(model.s[:].short) <= 3)
    reading = checked(model)
    assert len(reading.problem.blocks) == 6
    assert "s[0].short" in reading.notes[0] and len(reading.first_variables) == 9


def test_a_row_across_two_blocks_merges_them():
    model = two_stage(6)
    model.pair = pyo.Constraint(expr=sum(model.s[1].y.values()) + sum(model.s[4].y.values()) <= 5)
    reading = checked(model)
    assert len(reading.problem.blocks) == 5 and first_stage(reading) == {"x"}
    assert "'s[1]', 's[4]'" in reading.notes[0]


@pytest.mark.parametrize("keep_components", [True, False])
@pytest.mark.parametrize(
    "name",
    [
        "snip-8-12-4-s1",
        "lla-30-14-6-0.2-s1",
        "cap-5-8-6-s1",
        "cap-5-8-2-s1",
        "sslp-4-12-6-s1",
        "sslp-4-12-3-s1",
        "flow-6-14-5-s1",
    ],
)
def test_flat_families(name, keep_components):
    model = catalog.build(name)
    declared = read(model)
    assert block_names(declared) == names(model.scenario.values())
    assert first_stage(declared) == {"x"}
    flat = read(flattened(model, keep_components=keep_components)).problem
    assert len(flat.blocks) == len(model.scenario)
    assert flat.first.binary.sum() == len(model.x)


@pytest.mark.parametrize("keep_components", [True, False])
def test_flat_continuous_first_stage(keep_components):
    assert len(checked(farmer(3)).problem.blocks) == 3
    reading = checked(flattened(farmer(3), keep_components=keep_components))
    assert (len(reading.first_variables), len(reading.problem.blocks)) == (3, 9)


@pytest.mark.parametrize("keep_components", [True, False])
def test_flat_mixed_first_stage(keep_components):
    model = pyo.ConcreteModel()
    cost = add_first_stage(model)
    model.size = pyo.Var(range(3), bounds=(0, None))
    model.built = pyo.Constraint(range(3), rule=lambda m, i: m.size[i] <= 2 * m.x[i])
    model.s = pyo.Block(range(8))
    cost += sum(add_recourse(block, model.size, k) for k, block in model.s.items())
    model.cost = pyo.Objective(expr=cost + sum(model.size.values()))
    reading = checked(flattened(model, keep_components=keep_components))
    assert (len(reading.first_variables), len(reading.problem.blocks)) == (6, 8)


@pytest.mark.parametrize("keep_components", [True, False])
def test_flat_model_with_a_row_across_all_blocks(keep_components):
    model = two_stage(12)
    model.service = pyo.Constraint(expr=sum(model.s[:].short) <= 30)
    assert len(checked(flattened(model, keep_components=keep_components)).problem.blocks) == 12


@pytest.mark.parametrize("customers", [10, 500])
def test_one_variable_blocks_are_kept_where_there_are_no_others(customers):
    model = pyo.ConcreteModel()
    cost = add_first_stage(model, 8)
    model.z = pyo.Var(range(customers), bounds=(0, 1))
    model.cover = pyo.Constraint(
        range(customers), rule=lambda m, j: m.z[j] <= m.x[j % 8] + m.x[j % 5]
    )
    model.cost = pyo.Objective(expr=cost - 3 * sum(model.z.values()))
    assert len(checked(model).problem.blocks) == customers


@pytest.mark.parametrize("name", ["awkward-knapsack", "awkward-set-cover"])
def test_no_structure(name):
    assert not read(catalog.build(name)).problem.blocks


def test_the_blocks_option():
    model = two_stage()
    assert block_names(checked(model, blocks=model.s)) == names(model.s.values())
    reading = checked(model, blocks=[model.s[3], model.s[1]])
    assert block_names(reading) == ["s[3]", "s[1]"]
    assert "s[0].y" in first_stage(reading)


def test_the_first_stage_option():
    model = two_stage()
    for blocks in (None, model.s):
        reading = checked(model, blocks=blocks, first_stage=[model.x, model.s[0].short])
        assert block_names(reading) == names(model.s.values())
        assert first_stage(reading) == {"x", "s[0].short"}
    assert len(checked(model, first_stage=model.s[:].short).problem.blocks) == 1
    flat = flattened(two_stage(3, pyo.Integers))
    assert len(checked(flat, first_stage=flat.x).problem.blocks) == 3
    assert not checked(flat, first_stage=[flat.x, flat.y, flat.short]).problem.blocks
