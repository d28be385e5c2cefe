"""Add I-sparse cuts to a model, and let any MIP solver finish it.

Usage: python examples/strengthen.py [solver name]
"""

import random
import sys

import pyomo.environ as pyo

import pyomo_isparse  # noqa: F401  (registers the transformations)


def build(sites=10, customers=6, scenarios=12):
    """Open depots now; once demand is known, ship from the open ones or pay a penalty."""
    draw = random.Random(1).uniform
    model = pyo.ConcreteModel()
    model.open = pyo.Var(range(sites), domain=pyo.Binary)
    lanes = {(i, j): draw(1, 12) for i in range(sites) for j in range(customers)}

    @model.Block(range(scenarios))
    def scenario(block, _):
        block.ship = pyo.Var(lanes, bounds=(0, None))
        block.short = pyo.Var(range(customers), bounds=(0, None))
        block.serve = pyo.Constraint(
            range(customers), rule=lambda b, j: sum(b.ship[:, j]) + b.short[j] >= draw(5, 25)
        )
        block.room = pyo.Constraint(
            range(sites), rule=lambda b, i: sum(b.ship[i, :]) <= 70 * model.open[i]
        )
        block.cost = sum(lanes[k] * block.ship[k] for k in lanes) + 30 * sum(block.short.values())

    rent = sum(draw(80, 140) * x for x in model.open.values())
    model.cost = pyo.Objective(expr=rent + sum(b.cost for b in model.scenario.values()) / scenarios)
    return model


def lp_bound(model, solver):
    relaxed = pyo.TransformationFactory("core.relax_integer_vars").create_using(model)
    solver.solve(relaxed)
    return pyo.value(relaxed.cost)


def main(name="highs"):
    model, solver = build(), pyo.SolverFactory(name)
    print(f"LP bound as written:    {lp_bound(model, solver):.2f}")

    pyo.TransformationFactory("isparse.strengthen").apply_to(model)
    print(f"LP bound with the cuts: {lp_bound(model, solver):.2f} ({len(model.isparse.cuts)} cuts)")

    pyo.assert_optimal_termination(solver.solve(model))
    print(f"Optimum, by {name}: {pyo.value(model.cost):.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
