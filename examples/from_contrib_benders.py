"""A program for pyomo.contrib.benders, moved over by changing one import. It needs no MPI."""

import pyomo.environ as pyo

# from pyomo.contrib.benders.benders_cuts import BendersCutGenerator
from pyomo_isparse import CutGenerator as BendersCutGenerator

#: Each plant's cost to build, its capacity, and its cost for a unit of output.
PLANTS = {"hydro": (900, 60, 1), "wind": (420, 35, 2), "gas": (260, 80, 9), "diesel": (90, 40, 17)}
#: Each day's probability and load.
DAYS = {"mild": (0.5, 55), "cold": (0.35, 95), "freezing": (0.15, 150)}


def create_root():
    root = pyo.ConcreteModel()
    root.build = pyo.Var(PLANTS, domain=pyo.Binary)
    root.eta = pyo.Var(DAYS, bounds=(0, None))
    building = sum(cost * root.build[plant] for plant, (cost, _, _) in PLANTS.items())
    root.cost = pyo.Objective(expr=building + sum(root.eta.values()))
    return root


def create_subproblem(root, day):
    probability, load = DAYS[day]
    model = pyo.ConcreteModel()
    model.build = pyo.Var(PLANTS)
    model.output = pyo.Var(PLANTS, bounds=(0, None))
    model.meet = pyo.Constraint(expr=sum(model.output.values()) >= load)
    model.limit = pyo.Constraint(PLANTS, rule=lambda m, p: m.output[p] <= PLANTS[p][1] * m.build[p])
    model.cost = pyo.Objective(
        expr=probability * sum(PLANTS[p][2] * model.output[p] for p in PLANTS)
    )
    return model, pyo.ComponentMap((root.build[p], model.build[p]) for p in PLANTS)


def main():
    root = create_root()
    root.benders = BendersCutGenerator()
    root.benders.set_input(root_vars=list(root.build.values()), tol=1e-8)
    for day in DAYS:
        root.benders.add_subproblem(
            subproblem_fn=create_subproblem,
            subproblem_fn_kwargs={"root": root, "day": day},
            root_eta=root.eta[day],
            subproblem_solver="highs",
        )

    solver = pyo.SolverFactory("highs")
    while True:
        solver.solve(root)
        cuts = root.benders.generate_cut()
        print(f"Lower bound {pyo.value(root.cost):8.2f}, {len(cuts)} new cuts")
        if not cuts:
            break
    print("Build", [plant for plant in PLANTS if root.build[plant].value > 0.5])


if __name__ == "__main__":
    main()
