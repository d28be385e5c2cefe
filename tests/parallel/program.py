"""What each rank runs. One launch plays all cases, which also shows that each leaves MPI usable."""

import io
import json
import os
import signal
import time
from contextlib import contextmanager, redirect_stdout
from dataclasses import asdict
from functools import partial
from pathlib import Path
from unittest import mock

import pyomo.environ as pyo
from mpi4py import MPI

import pyomo_isparse
from benchmarks import catalog
from benchmarks.field.chronological import power_system
from benchmarks.field.nonlinear import power_with_heat_rates
from pyomo_isparse.blocks.linear import LinearOracle
from tests.convex import test_combinations as convex
from tests.methods.test_combinations import KINDS
from tests.parallel import studies
from tests.parallel.studies import depots, names

COMM = MPI.COMM_WORLD
RANK, LAST = COMM.rank, COMM.size - 1


def whole(model, comm=COMM, **options):
    solver = pyo.SolverFactory("isparse")
    solver.solve(model, comm=comm, tee=True, rel_gap=1e-7, **options)
    values = [variable.value for variable in model.component_data_objects(pyo.Var)]
    objective = next(model.component_data_objects(pyo.Objective, active=True))
    loaded = None if solver.report.objective is None else pyo.value(objective)
    return asdict(solver.report) | {"values": values, "loaded": loaded}


def joined(count=4, kind="plain", **options):
    return whole(studies.extensive_form(depots, count, kind=kind), **options)


def apart(creator=depots, count=4, **options):
    built = []

    def noted(name):
        built.append(name)
        return creator(name)

    result = pyomo_isparse.solve_scenarios(
        noted, names(count), comm=COMM, tee=True, rel_gap=1e-7, **options
    )
    answer = asdict(result.report) | {"values": result.first_stage, "built": built.copy()}
    if result.first_stage and RANK == LAST:
        studies.check_solution(result, count)
    return answer


@contextmanager
def during_a_block_solve(rank, action, after=3):
    """Do `action` once on that rank, within the solve."""
    real, calls = LinearOracle.relaxed, []

    def relaxed(*arguments):
        calls.append(None)
        if len(calls) == after and rank in (RANK, "all"):
            action()
        return real(*arguments)

    with mock.patch.object(LinearOracle, "relaxed", relaxed):
        yield


def disturbed(rank, action, **options):
    with during_a_block_solve(rank, action):
        return joined(**options)


def raising(error):
    raise error


class Stubborn(Exception):
    """Cannot be unpickled."""

    def __init__(self, one, two):
        super().__init__(f"{one} and {two}")


def unreadable():
    model = studies.extensive_form(depots, 2)
    if RANK == LAST:
        model.second = pyo.Objective(expr=0)
    return whole(model)


def own_messages():
    request = COMM.isend("mine", (RANK + 1) % COMM.size)
    answer = joined()
    assert COMM.recv() == "mine"
    request.wait()
    return answer


def ctrl_c():
    os.kill(os.getpid(), signal.SIGINT)


CASES = {
    **{
        f"{way.__name__} {kind}": case
        for kind in ("plain", "integer", "inexact", "quadratic", "weighted", "first_only")
        for way, case in [
            (joined, partial(joined, kind=kind)),
            (apart, partial(apart, partial(depots, kind=kind))),
        ]
    },
    **{
        f"apart {kind}": partial(apart, partial(depots, kind=kind))
        for kind in ("infeasible", "crossed_bounds", "torn", "unbounded")
    },
    "joined few": partial(joined, 2),
    "apart few": partial(apart, count=2),
    "apart formulas": partial(apart, studies.shares),
    "joined formulas": lambda: whole(studies.extensive_form(studies.shares, 4)),
    "joined tables": lambda: whole(catalog.build("lla-150-12-6-0.3-s1")),
    "joined named cuts": partial(joined, cuts=["isparse", "tilted"], support_size=3),
    **{kind: lambda kind=kind: whole(KINDS[kind][0](), method="benders") for kind in KINDS},
    "through time": lambda: whole(power_system(1, 120), method="benders"),
    "joined curves": lambda: whole(convex.sites()),
    "apart curves": lambda: asdict(
        pyomo_isparse.solve_scenarios(convex.creator, range(3), comm=COMM, rel_gap=1e-7).report
    ),
    "curves through time": lambda: whole(power_with_heat_rates(1, 120), method="benders"),
    "joined own messages": own_messages,
    "joined alone": partial(joined, comm=MPI.COMM_SELF),
    "save": partial(apart, checkpoint="saved", logfile=f"log{RANK}"),
    "resume": partial(apart, checkpoint="serial"),
    "resume merged": partial(apart, studies.alike, checkpoint="merged"),
    "no time": partial(joined, time_limit=0),
    "time limit": partial(disturbed, LAST, partial(time.sleep, 1.0), time_limit=1.0),
    **{f"ctrl-c {rank}": partial(disturbed, rank, ctrl_c) for rank in (0, 1, "all")},
    "block error 0": partial(disturbed, 0, partial(raising, KeyError("lost"))),
    "block error 1": partial(disturbed, 1, partial(raising, KeyError("lost"))),
    "odd error": partial(disturbed, 1, partial(raising, Stubborn("this", "that"))),
    "exit": partial(disturbed, 1, partial(raising, SystemExit("enough"))),
    "creator error": partial(apart, lambda n: 1 / 0 if n == "s2" else depots(n)),
    "reading error": unreadable,
    "other model": lambda: whole(studies.extensive_form(depots, 2, rent=1 + (RANK == LAST))),
    "other names": partial(apart, count=4 + (RANK == LAST)),
    "bad logfile": partial(joined, logfile="absent/log"),
    "bad checkpoint": partial(joined, checkpoint=__file__),
    "bad solver": partial(joined, block_solver="no_such_solver"),
}


def play(case):
    with redirect_stdout(io.StringIO()) as log:
        try:
            answer = case()
        except (Exception, SystemExit) as error:
            answer = {"error": f"{type(error).__name__}: {error}", "cause": str(error.__cause__)}
    return answer | {"log": log.getvalue()}


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)
    answers = {name: play(case) for name, case in CASES.items()}
    Path(f"rank{RANK}.json").write_text(json.dumps(answers))
