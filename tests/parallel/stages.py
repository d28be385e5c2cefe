"""Trains and simulates policies on all ranks. Each writes what it got to rankN.json."""

import json
from pathlib import Path

from mpi4py import MPI

from examples.generation_expansion import expansion
from examples.hydrothermal import hydrothermal
from pyomo_isparse import ModelError, solve_stages
from pyomo_isparse.multistage import workers
from pyomo_isparse.multistage.stage import Stage

COMM = MPI.COMM_WORLD
workers._WORTH_RANKS = 0.0
counted = []


def trained(*given):
    policy = solve_stages(*given, comm=COMM, iteration_limit=2).train(comm=COMM)
    cost = policy.simulate(50, comm=COMM)["cost"].sum()
    return policy.report.status, policy.bound, cost


def refused():
    creator, *rest = hydrothermal(3, 2, 2)
    try:
        solve_stages(creator, *rest[:1], {"level_in": "gone"}, *rest[2:], comm=COMM)
    except ModelError as error:
        return str(error)


if __name__ == "__main__":
    count = Stage.count
    Stage.count = lambda stage, solves: counted.append(solves) or count(stage, solves)
    answers = {
        "linear": trained(*hydrothermal(4, 8, 2)),
        "integer": trained(*expansion(3, 3, 4)),
        "refused": refused(),
    }
    Path(f"rank{COMM.rank}.json").write_text(json.dumps([answers, sum(counted)]))
