"""Run your own Benders loop, with the master's solver and the stopping rule in your hands.

Usage: python examples/benders_loop.py [solver name]
"""

import itertools
import math
import random
import sys

import pyomo.environ as pyo

import pyomo_isparse  # noqa: F401  (registers the transformations)


def build(products=24, segments=30, shelf=5):
    """Stock a few products. Each segment of customers buys its favourites among them."""
    rng = random.Random(3)
    model = pyo.ConcreteModel()
    model.stock = pyo.Var(range(products), domain=pyo.Binary)
    model.shelf = pyo.Constraint(expr=sum(model.stock.values()) <= shelf)

    @model.Block(range(segments))
    def segment(block, _):
        liked = rng.sample(range(products), 6)
        block.buy = pyo.Var(liked, bounds=(0, None))
        block.stocked = pyo.Constraint(liked, rule=lambda b, i: b.buy[i] <= 0.8 * model.stock[i])
        block.basket = pyo.Constraint(expr=sum(block.buy.values()) <= 1)
        block.revenue = sum(rng.uniform(4, 10) * y for y in block.buy.values())

    revenue = sum(block.revenue for block in model.segment.values())
    model.revenue = pyo.Objective(expr=revenue, sense=pyo.maximize)
    return model


def main(name="highs"):
    model, solver = build(), pyo.SolverFactory(name)
    pyo.TransformationFactory("isparse.benders").apply_to(model)
    print(f"The root left {len(model.isparse.cuts)} cuts.")

    best = -math.inf
    for round_ in itertools.count(1):
        pyo.assert_optimal_termination(solver.solve(model))
        estimate = pyo.value(model.isparse.objective)
        cuts = model.isparse.generate_cut()
        model.isparse.load_recourse()  # every choice of products is feasible here
        best = max(best, pyo.value(model.revenue))
        print(f"Round {round_}: master {estimate:.3f}, best {best:.3f}, {len(cuts)} new cuts")
        if not cuts:
            break
    print("Stock", [i for i, x in model.stock.items() if x.value > 0.5])


if __name__ == "__main__":
    main(*sys.argv[1:])
