"""However a model is laid out and split, the arrays must be the same problem."""

import pyomo.environ as pyo
from hypothesis import given, settings
from hypothesis import strategies as st

from pyomo_isparse.sources.pyomo.reading import read
from tests.sources.pyomo.support import assert_same_problem

DOMAINS = [pyo.Reals, pyo.Reals, pyo.Integers, pyo.Binary]


def random_model(random):
    """Blocks nested at random, whose rows mostly keep to their own and the outer variables."""
    model = pyo.ConcreteModel()
    holders = [model]
    for k in range(random.randint(0, 6)):
        parent = random.choice([model, *holders])
        parent.add_component(f"b{k}", pyo.Block())
        holders.append(parent.component(f"b{k}"))
    for holder in holders:
        size = random.randint(holder is model, 4)
        holder.v = pyo.Var(range(size), domain=random.choice(DOMAINS), bounds=(-1, 3))
        holder.rows = pyo.ConstraintList()
    everything = list(model.component_data_objects(pyo.Var))
    for holder in holders:
        for _ in range(random.randint(0, 3)):
            pool = [*holder.v.values(), *holder.v.values(), *model.v.values()]
            chosen = random.choices(everything if random.random() < 0.15 else pool, k=3)
            body = sum(random.randint(-3, 3) * variable for variable in chosen)
            seat = random.choice(holders) if random.random() < 0.15 else holder
            seat.rows.add((random.choice([None, -2, 0]), body, random.randint(0, 3)))
    for _ in range(random.choice([0, 0, 1, 4])):
        one, other = random.choices(everything, k=2)
        random.choice(holders).rows.add(2 * one - 2 * other == 0)
    for variable in everything:
        if random.random() < 0.1:
            variable.fix(random.randint(0, 1))
    model.anchor = pyo.Var(bounds=(1, 2))
    cost = sum(random.randint(-4, 4) * variable for variable in everything) + model.anchor + 5
    model.cost = pyo.Objective(expr=cost, sense=random.choice([pyo.minimize, pyo.maximize]))
    return model


def check(random):
    model, options = random_model(random), {}
    outer = list(model.component_data_objects(pyo.Block, descend_into=False))
    if outer and random.random() < 0.3:
        options["blocks"] = random.sample(outer, random.randint(1, len(outer)))
    if random.random() < 0.3:
        variables = model.component_data_objects(pyo.Var)
        options["first_stage"] = [variable for variable in variables if random.random() < 0.3]
    assert_same_problem(model, read(model, **options))


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.randoms(use_true_random=True))
def test_random_models(random):
    check(random)
