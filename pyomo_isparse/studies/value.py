"""`study_scenarios`: the best decision, and what foresight and the stochastic model are worth."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyomo_isparse.algorithm.on_ranks import Session, session
from pyomo_isparse.clock import Stopped
from pyomo_isparse.risk import Risk
from pyomo_isparse.studies.arguments import check_probabilities, names_for, options_for
from pyomo_isparse.studies.evaluation import price, under
from pyomo_isparse.studies.mean import mean_decision
from pyomo_isparse.studies.pricing import best_costs
from pyomo_isparse.studies.results import Study, listing
from pyomo_isparse.studies.solving import gather, solve_gathered
from pyomo_isparse.studies.sources import Created, Kept, Source

_COLUMNS = "cost", "wait_and_see", "mean_decision"


def study_scenarios(
    scenario_creator: Callable[..., Any],
    scenario_names: Iterable[Any],
    scenario_creator_kwargs: Mapping[str, Any] | None = None,
    *,
    cvar: tuple[float, float] | None = None,
    **options: Any,
) -> Study:
    """Solve as `solve_scenarios` does; then find each scenario's cost, the EVPI and the VSS."""
    source = Created("study_scenarios", scenario_creator, scenario_creator_kwargs, labelled=True)
    risk = Risk.of(cvar)
    with session(options_for("study_scenarios", options)) as run:
        return study(run, source, names_for(run, scenario_names), risk)


def study(run: Session, source: Source, names: Sequence[Any], risk: Risk) -> Study:
    source, monitor = Kept(source), run.monitor
    found = Study("", {}, pd.DataFrame(columns=["probability", *_COLUMNS], dtype=float))
    monitor.summary = lambda: found
    try:
        gathered = gather(
            run, source, names, risk, lambda own: check_probabilities(own, len(names))
        )
        solution = solve_gathered(run, gathered, recourse=False)
    except Stopped as stop:
        run.stop(stop)
        solution = None
    found.report = report = monitor.report
    found.status, found.objective = report.status, report.objective
    if solution is None:
        found.message = report.message
        return found
    found.first_stage = gathered.decision(solution)
    try:
        with monitor.phase("mean"):
            found.mean_first_stage, found.message = mean_decision(run, source, names, gathered)
    except Stopped as stop:
        found.status = stop.status.value
        return found
    ways = [
        under(run, gathered.lead, found.first_stage),
        lambda samples: best_costs([s.problem for s in samples], run.options, monitor.clock),
        (lambda samples: np.full(len(samples), np.nan))
        if found.message
        else under(run, gathered.lead, found.mean_first_stage),
    ]
    priced = price(run, source, names, ways)
    found.costs, found.infeasible = priced.table(*_COLUMNS), priced.infeasible(0)
    if priced.status != "finished":
        found.status = priced.status
        return found
    found.status = "finished" if report.status == "optimal" else report.status
    own, foreseen, mean = (risk.measure(costs, priced.probabilities) for costs in priced.costs.T)
    found.objective, found.wait_and_see = priced.sense * own, priced.sense * foreseen
    found.evpi = max(own - foreseen, 0.0)
    if not found.message:
        found.mean_objective, found.vss = priced.sense * mean, max(mean - own, 0.0)
    if lost := priced.infeasible(2):
        found.message = f"The mean scenario's decision is infeasible in {listing(lost)}."
    return found
