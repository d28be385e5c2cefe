"""mpi-sppy's L-shaped method, with its scenarios spread over one MPI rank for each core."""

from __future__ import annotations

import json
import os
import resource
import shutil
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pyomo.environ as pyo

from benchmarks import catalog
from benchmarks.isolation import Run, UnsupportedError, megabytes
from benchmarks.models.two_stage import TwoStage
from benchmarks.records import GAP

_RANK = "import sys; from benchmarks.methods.lshaped import rank_main; rank_main(sys.argv[1])"


def launch(_: None, run: Run) -> None:
    """Become mpiexec, whose ranks end when it does."""
    instance = catalog.instance(run.instance, run.data)
    _check(instance)
    folders = os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()])
    mpiexec = shutil.which("mpiexec", path=folders)
    if mpiexec is None:
        raise UnsupportedError("mpiexec not installed")
    ranks = str(min(run.cores, len(instance.weights)))
    command = [mpiexec, "-n", ranks, sys.executable, "-m", "mpi4py", "-c", _RANK]
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    root = str(Path(__file__).resolve().parents[2])
    os.execve(mpiexec, [*command, json.dumps(asdict(run))], os.environ | {"PYTHONPATH": root})


def _check(instance: Any) -> None:
    if not isinstance(instance, TwoStage):
        raise UnsupportedError("the model has no scenarios")
    scenario = instance.scenario_creator(instance.scenario_names()[0])
    if scenario.objective.polynomial_degree() not in (0, 1):
        raise UnsupportedError("the objective is not linear")
    variables = scenario.component_data_objects(pyo.Var)
    if any(v.is_integer() and v.parent_component() is not scenario.x for v in variables):
        raise UnsupportedError("it would relax the integer recourse")


def rank_main(settings: str) -> None:
    from mpi4py import MPI
    from mpisppy.opt.lshaped import LShapedMethod

    comm, run = MPI.COMM_WORLD, Run(**json.loads(settings))
    if comm.rank:
        run.channel = os.devnull
    instance = catalog.instance(run.instance, run.data)
    options = {
        "root_solver": "highs",
        "root_solver_options": {"threads": run.cores, "mip_rel_gap": GAP},
        "sp_solver": "highs",
        # HiGHS keeps one thread count for a whole process.
        "sp_solver_options": {"threads": run.cores},
        "max_iter": sys.maxsize,
        # Its default, 1e-8, is below the feasibility tolerance of HiGHS, and may never be met.
        "tol": 1e-6,
    }
    # The constructor builds each scenario once. The algorithm builds them all again, and gets
    # copies that are ready, so that building is off the clock as it is for the other methods.
    method = LShapedMethod(options, instance.scenario_names(), instance.scenario_creator)
    first = method.all_scenario_names[0]
    ready = {name: [instance.scenario_creator(name)] for name in method.local_scenario_names}
    ready.setdefault(first, []).append(instance.scenario_creator(first))
    method.scenario_creator = lambda name: ready[name].pop()
    watch = _Watch(method, run, comm)
    watch.report()
    run.begin()
    method.lshaped_algorithm(converger=lambda *_: watch)
    watch.report()
    if method.first_stage_solution_available:
        run.finish("optimal", objective=int(instance.sense) * pyo.value(method.root.obj))
    else:
        run.finish("time_limit")


class _Watch:
    """An mpi-sppy converger that reports the bound after each round, and stops at the limit."""

    def __init__(self, method: Any, run: Run, comm: Any):
        self.method, self.run, self.comm = method, run, comm

    def report(self) -> None:
        memory = self.comm.allreduce(megabytes(resource.getrusage(resource.RUSAGE_SELF)))
        self.run.report(bound=getattr(self.method, "_LShaped_bound", None), peak_memory=memory)

    convergence_value = report

    def is_converged(self) -> bool:
        return self.comm.bcast(self.run.remaining() == 0)
