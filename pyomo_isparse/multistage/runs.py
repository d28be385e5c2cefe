"""The frame of a training: its options, its log, its MPI ranks, and a model without a bound."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import fields, replace
from typing import Any, NamedTuple, TypeVar

from pyomo_isparse.backends.blas import one_blas_thread
from pyomo_isparse.backends.highs import limit_threads
from pyomo_isparse.core import collector
from pyomo_isparse.core.clock import Clock, Stopped
from pyomo_isparse.core.problem import Status
from pyomo_isparse.errors import OptionError
from pyomo_isparse.methods.on_ranks import session
from pyomo_isparse.multistage import causes
from pyomo_isparse.multistage.nest import Nest
from pyomo_isparse.multistage.reading import Reader, Shape
from pyomo_isparse.multistage.report import PolicyReport
from pyomo_isparse.multistage.training import Training
from pyomo_isparse.multistage.unbounded import NoLowerBound
from pyomo_isparse.multistage.workers import Workers, dismiss
from pyomo_isparse.options import Options, check_count
from pyomo_isparse.parallel.crew import Crew
from pyomo_isparse.parallel.ranks import Ranks
from pyomo_isparse.plugins.config import flattened
from pyomo_isparse.reporting.display import counted
from pyomo_isparse.reporting.monitor import Monitor

Result = TypeVar("Result")

_OPTIONS = "cuts", "block_solver", "rel_gap", "abs_gap", "threads"
#: These hold for one call alone.
_PASSING = "time_limit", "tee", "logfile", "comm"


class Trained(NamedTuple):
    """What a training leaves on every rank. There is no nest if it ended during the reading."""

    report: PolicyReport
    nest: Nest | None
    shapes: dict[int, Shape]


def checked_options(keywords: Mapping[str, Any], earlier: Options | None = None) -> Options:
    """The options of a training. Those of an `earlier` one stay, unless they are for one call."""
    given = {name: value for name, value in flattened(keywords).items() if value is not None}
    usual = Options()
    kept = {name: getattr(earlier or usual, name) for name in _OPTIONS}
    options = replace(usual, **kept).updated(given)
    for name in (option.name for option in fields(options)):
        if name not in _OPTIONS + _PASSING and getattr(options, name) != getattr(usual, name):
            known = ", ".join(_OPTIONS + _PASSING)
            raise OptionError(f"A solve by stages takes no option '{name}'. Use: {known}.")
    if options.cuts != "auto" and not set(options.cuts) <= {"isparse", "tilted"}:
        raise OptionError(
            "A solve by stages takes cuts='auto', [], ['isparse'] or ['isparse', 'tilted']."
        )
    return options


def checked_limit(iterations: Any) -> int | None:
    return None if iterations is None else check_count("iteration_limit", iterations, 1, 10**9)


def on_first_rank(
    ranks: Ranks, options: Options, clock: Clock, work: Callable[[Workers], Result]
) -> Result:
    """Run `work` on rank 0, with all ranks as its workers. All return its result."""
    with one_blas_thread():
        limit_threads(1)
        if ranks.size == 1:
            return work(Workers(options, clock))
        crew = Crew(ranks, {}, options, clock)
        try:
            return crew.lead(lambda: work(Workers(options, clock, crew)))
        finally:
            dismiss(crew)


@collector.young_objects_only()
def run_training(
    prepare: Callable[[Monitor, Workers], Nest],
    reader: Reader,
    report: PolicyReport,
    options: Options,
    seed: int,
    iterations: int | None,
) -> Trained:
    """Train the nest that `prepare` gives, and fill `report`."""

    def train(workers: Workers) -> Trained:
        nest = None
        try:
            nest = prepare(monitor, workers)
            monitor.sense, monitor.unit = nest.outcomes[0][0].sense, nest.unit
            monitor.say(_described(nest, run.ranks.size))
            try:
                Training(nest, monitor, report, seed, iterations).run()
            except NoLowerBound as fall:
                with monitor.phase("evaluate"):
                    _settle_unbounded(nest, monitor, f"{fall}. Bound them, or correct the costs.")
        except Stopped as stop:
            monitor.stop(stop.status, "The stages were still being read.")
        finally:
            if nest is not None:
                nest.use(Workers(run.options, Clock()))
        return Trained(report, nest, reader.shapes)

    with session(options) as run:
        monitor = run.monitor
        monitor.report = report
        return on_first_rank(run.ranks, run.options, monitor.clock, train)


def _described(nest: Nest, ranks: int) -> str:
    graph = nest.graph
    regimes = max(listing.num_regimes for listing in graph.listings)
    counts = [counted(regimes, "regime")] * graph.has_regimes
    counts.append(counted(max(map(len, nest.outcomes)), "outcome"))
    widest = counted(max(len(own[0].incoming) for own in nest.outcomes), "state variable")
    words = f"{counted(graph.count, 'stage')}, with up to {', '.join(counts)} and {widest} each."
    if graph.cycle:
        words += " The last leads to stage {}, with a discount of {:g}.".format(*graph.cycle)
    return words + f" Running on {ranks} ranks." * (ranks > 1)


def _settle_unbounded(nest: Nest, monitor: Monitor, cause: str) -> None:
    """The model is unbounded if it is feasible, which a silent training without costs finds out."""
    outcomes = [[one.costless() for one in own] for own in nest.outcomes]
    silent, clock = Monitor.under(monitor.clock), monitor.clock
    silent.report = trial = PolicyReport()
    with suppress(Stopped):
        costless = Nest(nest.graph, outcomes, nest.initial, nest.workers.under(clock))
        try:
            (training := Training(costless, silent, trial, seed=0)).run()
        finally:
            costless.use(nest.workers)
    doubt = f"If it is feasible, the model is unbounded: {cause}"
    if trial.status == "infeasible":
        monitor.stop(Status.INFEASIBLE, trial.message)
    elif trial.proved:
        monitor.stop(Status.UNBOUNDED, f"The model is unbounded: {cause}")
    elif not clock.remaining():
        monitor.stop(Status.INTERRUPTED if clock.interrupted else Status.TIME_LIMIT, doubt)
    elif trial.status == "stalled" and not training.has_dead_ends:
        monitor.stop(Status.UNBOUNDED, f"{doubt} It is feasible on all paths of a simulation.")
    else:
        monitor.stop(Status.FAILED, f"{doubt} {causes.inexact_state(nest)}")
