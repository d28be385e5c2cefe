"""Run methods on instances: build each model once, and fork each method's process from it."""

from __future__ import annotations

import gc
import os
import platform
import re
import resource
import tempfile
from dataclasses import dataclass
from functools import partial
from importlib import metadata
from itertools import groupby
from pathlib import Path
from typing import Any

import pyomo.environ as pyo

from benchmarks import catalog, methods, tables
from benchmarks.isolation import Run, fork, isolate, megabytes
from benchmarks.methods import BASELINE, Method
from benchmarks.records import Record, Results


@dataclass
class Plan:
    """What to run, and under which limits."""

    instances: list[str]
    labels: list[str]
    results: Results
    data: str | None = None
    time_limit: float = 600.0
    #: If given, each other method gets at most this multiple of the baseline's time.
    peer_factor: float | None = None
    cores: int = 1
    again: bool = False
    warm_up: bool = True

    def limit(self, name: str, label: str) -> float:
        baseline = self.results.load().get((name, BASELINE))
        if self.peer_factor is None or label == BASELINE or not (baseline and baseline.solved):
            return self.time_limit
        return min(self.time_limit, self.peer_factor * baseline.time)

    def is_due(self, name: str, label: str) -> bool:
        record = self.results.load().get((name, label))
        return self.again or record is None or not record.settles(self.limit(name, label))


def execute(plan: Plan) -> None:
    """Make the runs that the results lack."""
    (plan.results.folder / "logs").mkdir(parents=True, exist_ok=True)
    due = [
        (name, label)
        for name in plan.instances
        for label in plan.labels
        if plan.is_due(name, label)
    ]
    if kept := len(plan.instances) * len(plan.labels) - len(due):
        print(f"Keeping {kept} earlier runs in {plan.results.path}; --again repeats them.")
    if plan.warm_up and any(methods.parse(label).ours for _, label in due):
        print("Warming up: compiling the kernels, if they are not cached.")
        warm_up()
    # This process stays small and starts no solver, so that every model's memory is its own.
    for _, names in groupby(dict.fromkeys(name for name, _ in due), catalog.variant_of):
        _in_child(partial(_Host(plan).run_all, list(names)))


def warm_up() -> None:
    """Compile the kernels, in another process."""
    _in_child(_warm_up)


def _in_child(work: Any) -> None:
    if os.waitpid(fork(work), 0)[1]:
        raise RuntimeError("The benchmark's process failed; the finished runs are saved.")


def _warm_up() -> None:
    from pyomo_isparse.kernels.precompile import compile_all

    compile_all(lambda _: None)


def _peak_memory() -> float:
    return megabytes(resource.getrusage(resource.RUSAGE_SELF))


class _Host:
    """Holds the one model that serves an instance and its variants."""

    def __init__(self, plan: Plan):
        self.plan = plan
        self.model: Any = None
        self.model_memory: float | None = None

    def run_all(self, names: list[str]) -> None:
        for name in names:
            instance = catalog.instance(name, self.plan.data)
            for label in sorted(self.plan.labels, key=_turn):
                if self.plan.is_due(name, label):
                    record = self._run(name, instance, label)
                    if record.compiled and self.plan.warm_up:
                        print(f"{name}, {label}: a kernel was compiled, so the run is repeated.")
                        record = self._run(name, instance, label)
                    self.plan.results.append(record)
                    print(tables.progress_line(record), flush=True)

    def _run(self, name: str, instance: Any, label: str) -> Record:
        plan, method = self.plan, methods.parse(label)
        model = self._model(instance) if method.needs_model else None
        limit = plan.limit(name, label)
        log = plan.results.folder / "logs" / re.sub(r"[^\w.=-]+", "_", f"{name}.{label}.log")
        with tempfile.TemporaryDirectory() as scratch:
            run = Run(name, plan.data, limit, plan.cores, f"{scratch}/reports", method.options)
            fields = isolate(partial(_settle_and_solve, method, model, run), run, log)
        return Record(
            instance=name,
            method=label,
            limit=limit,
            maximize=instance.sense == pyo.maximize,
            model_memory=self.model_memory if method.needs_model else None,
            machine=describe_machine(plan.cores),
            **fields,
        )

    def _model(self, instance: Any) -> Any:
        if self.model is None:
            before = _peak_memory()
            self.model = instance.model()
            self.model_memory = _peak_memory() - before
        else:
            instance.adapt(self.model)
        return self.model


def _turn(label: str) -> tuple[bool, bool]:
    """Our run without a model goes before there is one, and the baseline before those it caps."""
    method = methods.parse(label)
    return method.needs_model or not method.ours, label != BASELINE


def _settle_and_solve(method: Method, model: Any, run: Run) -> None:
    # A collection writes to every object, so the fork copies the model's pages off the clock.
    gc.collect()
    method(model, run)


def claim_cores(wanted: int | None) -> int:
    """Confine this process and its children to that many cores, where the system can."""
    pins = hasattr(os, "sched_getaffinity")
    available = sorted(os.sched_getaffinity(0) if pins else range(os.cpu_count() or 1))
    if wanted is not None and not 1 <= wanted <= len(available):
        raise ValueError(f"--cores must be from 1 to {len(available)}.")
    if pins:
        os.sched_setaffinity(0, available[:wanted])
    return len(available[:wanted])


def describe_machine(cores: int) -> str:
    """The processor, the cores in use and the versions of what is measured."""
    cpuinfo = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    parts = [named[1] if named else platform.machine(), f"{cores} cores"]
    parts.append(f"Python {platform.python_version()}")
    for package in ("pyomo", "highspy", "pyscipopt", "mpi-sppy"):
        parts += [f"{package} {found.version}" for found in metadata.distributions(name=package)]
    return ", ".join(parts)
