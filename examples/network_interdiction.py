"""Place sensors against a smuggler who takes the route on which detection is least likely.

The model is flat. It has no Blocks, so the solver finds the scenarios in the constraint matrix.
"""

import random

import pyomo.environ as pyo

import pyomo_isparse  # noqa: F401  (registers the solver)

rng = random.Random(1)
LAYERS, WIDTH, SENSORS = 5, 8, 6
MISS = 0.1  # the chance that a sensor misses the smuggler

# The chance of crossing each arc unseen. Node n lies in layer n // WIDTH.
unseen = {
    (layer * WIDTH + i, (layer + 1) * WIDTH + (i + step) % WIDTH): rng.uniform(0.5, 1)
    for layer in range(LAYERS - 1)
    for i in range(WIDTH)
    for step in (0, 1)
}
border = [(i, j) for i, j in unseen if i // WIDTH in (1, 2)]
trips = [(i, (LAYERS - 1) * WIDTH + (i + step) % WIDTH) for i in range(WIDTH) for step in (1, 2, 3)]

model = pyo.ConcreteModel()
model.sensor = pyo.Var(border, domain=pyo.Binary)
model.budget = pyo.Constraint(expr=sum(model.sensor.values()) <= SENSORS)
# On trip t, the best chance of getting from a node to the destination unseen.
model.chance = pyo.Var(range(len(trips)), range(LAYERS * WIDTH), bounds=(0, 1))
model.routes = pyo.ConstraintList()
for t, (_, destination) in enumerate(trips):
    model.chance[t, destination].fix(1)
    for (i, j), r in unseen.items():
        onward = r * model.chance[t, j]
        if (i, j) in border:
            model.routes.add(model.chance[t, i] >= onward - (1 - MISS) * r * model.sensor[i, j])
            model.routes.add(model.chance[t, i] >= MISS * onward)
        else:
            model.routes.add(model.chance[t, i] >= onward)
model.escape = pyo.Objective(
    expr=sum(model.chance[t, origin] for t, (origin, _) in enumerate(trips)) / len(trips)
)

solver = pyo.SolverFactory("isparse")
pyo.assert_optimal_termination(solver.solve(model))

print("Blocks found:", solver.report.num_blocks)
print("Sensors on:", [arc for arc in border if model.sensor[arc].value > 0.5])
print(f"The smuggler gets through with probability {pyo.value(model.escape):.4f}")
