"""A scenario creator as mpi-sppy takes it, solved without building the extensive form.

python examples/from_mpisppy.py
mpiexec -n 4 python -m mpi4py examples/from_mpisppy.py --mpi
"""

import random
import sys
from types import SimpleNamespace

import pyomo.environ as pyo

import pyomo_isparse


def scenario_creator(name, sites=8, shops=12):
    """Open warehouses now; ship from them once the demand is known."""
    shared, own = random.Random(0), random.Random(name)
    sites, shops = range(sites), range(shops)
    rent = [shared.uniform(150, 300) for _ in sites]
    freight = {(i, j): shared.uniform(1, 9) for i in sites for j in shops}
    demand = [own.uniform(5, 25) for _ in shops]

    model = pyo.ConcreteModel(name)
    model.open = pyo.Var(sites, domain=pyo.Binary)
    model.ship = pyo.Var(sites, shops, domain=pyo.NonNegativeReals)
    model.serve = pyo.Constraint(shops, rule=lambda m, j: sum(m.ship[:, j]) >= demand[j])
    model.limit = pyo.Constraint(sites, rule=lambda m, i: sum(m.ship[i, :]) <= 90 * m.open[i])
    model.rent = pyo.Expression(expr=sum(rent[i] * model.open[i] for i in sites))
    model.freight = pyo.Expression(expr=sum(freight[k] * model.ship[k] for k in freight))
    model.cost = pyo.Objective(expr=model.rent + model.freight)

    # With mpi-sppy installed: sputils.attach_root_node(model, model.rent, [model.open])
    model._mpisppy_node_list = [SimpleNamespace(nonant_vardata_list=list(model.open.values()))]
    model._mpisppy_probability = "uniform"
    return model


def main():
    comm = None
    if "--mpi" in sys.argv:
        from mpi4py import MPI

        comm = MPI.COMM_WORLD
    names = [f"week{k}" for k in range(52)]
    result = pyomo_isparse.solve_scenarios(scenario_creator, names, {"shops": 10}, comm=comm)
    if comm is None or comm.rank == 0:
        print(result)
        print("Open:", *(name for name, value in result.first_stage.items() if value))
        print(f"Freight in week 7: {pyo.value(result.scenario('week7').freight):.2f}")


if __name__ == "__main__":
    main()
