"""Choose 100 of 500 products for 200 customer segments, then let plain HiGHS try the same model."""

import random
import time

import pyomo.environ as pyo

import pyomo_isparse  # noqa: F401  (registers the solver)

PRODUCTS, SEGMENTS, CONSIDERED, SHELF = 500, 200, 10, 100


def assortment():
    """A mixture of logit choice models in linear form, with a Block for each segment."""
    rng = random.Random(1)
    profit = [rng.uniform(100, 150) for _ in range(PRODUCTS)]
    model = pyo.ConcreteModel()
    model.show = pyo.Var(range(PRODUCTS), domain=pyo.Binary)
    model.shelf = pyo.Constraint(expr=sum(model.show.values()) <= SHELF)

    @model.Block(range(SEGMENTS))
    def segment(block, _):
        arrivals, leave = rng.random(), rng.uniform(0.1, 4)
        appeal = {i: rng.randint(1, 10) for i in rng.sample(range(PRODUCTS), CONSIDERED)}
        # y is one over the appeal of all that is on offer, and z[i] is y if i is shown.
        block.y = y = pyo.Var(domain=pyo.NonNegativeReals)
        block.z = z = pyo.Var(list(appeal), domain=pyo.NonNegativeReals)
        block.rows = pyo.ConstraintList()
        block.rows.add(leave * y + sum(appeal[i] * z[i] for i in appeal) == 1)
        for i in appeal:
            block.rows.add(z[i] <= y)
            block.rows.add(leave * (y - z[i]) <= 1 - model.show[i])
            block.rows.add((leave + appeal[i]) * z[i] <= model.show[i])
        block.profit = pyo.Expression(
            expr=arrivals * sum(profit[i] * appeal[i] * z[i] for i in appeal)
        )

    model.profit = pyo.Objective(
        expr=sum(block.profit for block in model.segment.values()), sense=pyo.maximize
    )
    return model


def show(name, seconds, profit, bound):
    if profit is None or not 0 < profit < float("inf"):
        print(f"{name:<8} {seconds:5.1f} s   no solution")
    else:
        gap = (bound - profit) / profit
        print(
            f"{name:<8} {seconds:5.1f} s   profit {profit:.2f}   bound {bound:.2f}   gap {gap:.2%}"
        )


model = assortment()
solver = pyo.SolverFactory("isparse")
print("The first run also compiles the kernels; later runs are quicker.\n")
start = time.perf_counter()
pyo.assert_optimal_termination(solver.solve(model, tee=True))
seconds = time.perf_counter() - start
shown = [i for i, variable in model.show.items() if variable.value > 0.5]
print(f"\nShow {len(shown)} products: {', '.join(map(str, shown[:10]))}, ...")

print(f"Now HiGHS gets the same model and the same {seconds:.1f} s.\n", flush=True)
start = time.perf_counter()
plain = pyo.SolverFactory("highs").solve(assortment(), timelimit=seconds, load_solutions=False)
show("isparse", seconds, pyo.value(model.profit), solver.report.bound)
show("HiGHS", time.perf_counter() - start, plain.problem.lower_bound, plain.problem.upper_bound)
