"""Tilting turns the gradient cuts of an on/off cost into perspective cuts, and lifts a cover."""

import pyomo.environ as pyo

from pyomo_isparse import tilt

plant = pyo.ConcreteModel()
plant.on = pyo.Var(domain=pyo.Binary)
plant.on.set_value(0.5, skip_validation=True)  # the point to cut off, as from a relaxation
plant.output = pyo.Var(domain=pyo.NonNegativeReals)
plant.cost = pyo.Var()
plant.limit = pyo.Constraint(expr=plant.output <= 4 * plant.on)
plant.curve = pyo.Constraint(expr=plant.cost >= plant.output**2)

plant.cuts = pyo.ConstraintList()
for level in (1, 2, 3):
    gradient = plant.cost >= level**2 + 2 * level * (plant.output - level)
    perspective = tilt(plant, gradient, support=[plant.on])
    plant.cuts.add(perspective)
    print(f"{gradient}   becomes   {perspective}")

# The inequality need not hold for the LP relaxation, which can take 2.4 of the light items.
sack = pyo.ConcreteModel()
sack.x = x = pyo.Var(range(4), domain=pyo.Binary)
x[3].set_value(0.5, skip_validation=True)
sack.weight = pyo.Constraint(expr=5 * x[0] + 5 * x[1] + 5 * x[2] + 12 * x[3] <= 12)
cover = x[0] + x[1] + x[2] <= 2
print(f"{cover}   becomes   {tilt(sack, cover, support=[x[3]])}")
