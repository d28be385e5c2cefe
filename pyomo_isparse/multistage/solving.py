"""`solve_stages` and `load_policy`."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import fields
from functools import partial
from typing import Any

from pyomo_isparse.backends.highs import limit_threads
from pyomo_isparse.core import collector
from pyomo_isparse.core.clock import Clock, Stopped
from pyomo_isparse.core.problem import Status
from pyomo_isparse.core.risk import Risk
from pyomo_isparse.core.seeds import check_seed
from pyomo_isparse.errors import ModelError, OptionError
from pyomo_isparse.multistage import causes, files
from pyomo_isparse.multistage.nest import Nest
from pyomo_isparse.multistage.policy import Policy
from pyomo_isparse.multistage.reading import Outcome, Reader, probabilities
from pyomo_isparse.multistage.report import PolicyReport
from pyomo_isparse.multistage.training import Training
from pyomo_isparse.multistage.unbounded import NoLowerBound
from pyomo_isparse.options import Options
from pyomo_isparse.plugins.config import flattened
from pyomo_isparse.reporting.display import counted
from pyomo_isparse.reporting.monitor import Monitor

Outcomes = Sequence[Sequence[tuple[float, Any]]]
_OPTIONS = "cuts", "block_solver", "time_limit", "rel_gap", "abs_gap", "threads", "tee", "logfile"


def solve_stages(
    stage_creator: Callable[[int, Any], Any],
    outcomes: Outcomes,
    states: Mapping[str, str],
    initial: Mapping[str, Any],
    *,
    cvar: tuple[float, float] | None = None,
    seed: int = 0,
    **options: Any,
) -> Policy:
    """Find a policy for stages whose outcomes are independent.

    `stage_creator(stage, data)` builds a stage's model, with that stage's own cost. Stages count
    from 0, and `outcomes` has a list of (probability, data) for each. `states` maps the name of
    each incoming Var to that of its outgoing one, and `initial` gives the first incoming values.
    `cvar=(level, weight)` applies at every stage. The other keywords are the solver's options.
    """
    risk, seed = Risk.of(cvar), check_seed(seed)
    return train(stage_creator, outcomes, states, initial, _options(options), risk, seed)


@collector.young_objects_only()
def train(
    creator: Callable[[int, Any], Any],
    outcomes: Outcomes,
    states: Mapping[str, str],
    initial: Mapping[str, Any],
    options: Options,
    risk: Risk,
    seed: int = 0,
) -> Policy:
    """`solve_stages`, with its options already checked."""
    chances = probabilities(outcomes)
    reader, nest = Reader(creator, states, len(chances)), None
    first_state = partial(reader.vector, 0, initial, "initial")
    with Monitor(options) as monitor:
        monitor.report = report = PolicyReport(
            num_stages=len(chances), num_blocks=sum(map(len, chances))
        )
        limit_threads(1)
        try:
            with monitor.phase("read"):
                read = _read(reader, outcomes, monitor.clock, first_state)
            with monitor.phase("setup"):
                nest = Nest(read, chances, first_state(), risk, options, monitor.clock)
            monitor.sense, monitor.unit = read[0][0].sense, nest.unit
            most, widest = max(map(len, read)), max(len(own[0].incoming) for own in read)
            monitor.say(
                f"{counted(len(read), 'stage')}, with up to {counted(most, 'outcome')} "
                f"and {counted(widest, 'state variable')} each."
            )
            try:
                Training(nest, monitor, report, seed).run()
            except NoLowerBound as fall:
                with monitor.phase("evaluate"):
                    _settle_unbounded(nest, monitor, f"{fall}. Bound them, or correct the costs.")
        except Stopped as stop:
            monitor.stop(stop.status, "The stages were still being read.")
        finally:
            if nest is not None:
                nest.use(Clock())
    return Policy(report, reader, nest)


def load_policy(
    path: str | os.PathLike[str],
    stage_creator: Callable[[int, Any], Any],
    outcomes: Outcomes,
    **options: Any,
) -> Policy:
    """Open a file from `policy.save`, for the models and outcomes that it was trained on."""
    saved, chances, clock = files.read(path), probabilities(outcomes), Clock()
    if len(chances) != len(saved.stages):
        raise ModelError(
            f"{path} has {counted(len(saved.stages), 'stage')}, and outcomes has {len(chances)}. "
            "Give the outcomes that it was trained on."
        )
    reader = Reader(stage_creator, saved.states, len(chances))
    read = _read(reader, outcomes, clock, object)
    nest = files.restore(saved, read, chances, _options(options))
    return Policy(saved.report, reader, nest)


def _settle_unbounded(nest: Nest, monitor: Monitor, cause: str) -> None:
    """The model is unbounded if it is feasible, which a silent training without costs finds out."""
    outcomes = [[one.costless() for one in own] for own in nest.outcomes]
    silent, clock = Monitor.under(monitor.clock), monitor.clock
    silent.report = trial = PolicyReport()
    with suppress(Stopped):
        costless = Nest(outcomes, nest.chances, nest.initial, Risk(), nest.options, clock)
        (training := Training(costless, silent, trial, seed=0)).run()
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


def _options(keywords: Mapping[str, Any]) -> Options:
    given = {name: value for name, value in flattened(keywords).items() if value is not None}
    options, usual = Options().updated(given), Options()
    for name in (option.name for option in fields(options)):
        if name not in _OPTIONS and getattr(options, name) != getattr(usual, name):
            raise OptionError(
                f"A solve by stages takes no option '{name}'. Use: {', '.join(_OPTIONS)}."
            )
    if options.cuts != "auto" and not set(options.cuts) <= {"isparse", "tilted"}:
        raise OptionError(
            "A solve by stages takes cuts='auto', [], ['isparse'] or ['isparse', 'tilted']."
        )
    return options


def _read(
    reader: Reader, outcomes: Outcomes, clock: Clock, after_first: Callable[[], object]
) -> list[list[Outcome]]:
    """Read all outcomes. `after_first` checks the initial state before the long part begins."""
    read: list[list[Outcome]] = []
    for stage, listed in enumerate(outcomes):
        read.append([])
        for _, data in listed:
            clock.check()
            read[-1].append(reader.read(stage, data, clock)[0])
            if read[-1][-1].sense != read[0][0].sense:
                raise ModelError(
                    f"The objective of stage {stage} has another sense than that of stage 0. Give "
                    "all the same one."
                )
        if not stage:
            after_first()
    return read
