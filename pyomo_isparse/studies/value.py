"""`study_scenarios`: the best decision, and what foresight and the stochastic model are worth."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pyomo_isparse.core.clock import Stopped
from pyomo_isparse.core.risk import Risk
from pyomo_isparse.methods.on_ranks import Session, session
from pyomo_isparse.reporting.display import listing
from pyomo_isparse.studies.arguments import check_probabilities, names_for, options_for
from pyomo_isparse.studies.breaches import breach
from pyomo_isparse.studies.evaluation import price, under
from pyomo_isparse.studies.mean import mean_decisions
from pyomo_isparse.studies.pricing import best_costs
from pyomo_isparse.studies.results import Study
from pyomo_isparse.studies.solving import solve_source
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
    source = Created("study_scenarios", scenario_creator, scenario_creator_kwargs)
    risk = Risk.of(cvar)
    with session(options_for("study_scenarios", options)) as run:
        return study(run, source, names_for(run, scenario_names), risk)


def study(run: Session, source: Source, names: Sequence[Any], risk: Risk) -> Study:
    """Solve, find the mean scenario's decisions, and cost each scenario under each decision."""
    source, monitor = Kept(source), run.monitor
    found = Study("", {}, pd.DataFrame(columns=["probability", *_COLUMNS], dtype=float))
    monitor.summary = lambda: found
    check = partial(check_probabilities, count=len(names))
    gathered, solution = solve_source(run, source, names, risk, check=check)
    found.report = report = monitor.report
    found.status, found.objective = report.status, report.objective
    found.assumptions = report.assumptions
    if solution is None or report.status != "optimal":
        found._tell(report.message)
    if gathered is None or solution is None:
        return found
    found.first_stage = gathered.decision(solution)
    try:
        with monitor.phase("mean"):
            naive, obstacle = mean_decisions(run, source, names, gathered)
    except Stopped as stop:
        found._stop(stop.status.value, "before the EVPI and the VSS were found")
        return found
    found._tell(obstacle)
    found.mean_first_stage = naive[0] if naive else {}
    ways = [
        under(run, gathered.lead, found.first_stage),
        lambda samples: best_costs([s.problem for s in samples], run.options, monitor.clock),
        *(under(run, gathered.lead, decision) for decision in naive),
    ]
    priced = price(run, source, names, ways)
    own, foreseen, *means = (risk.measure(costs, priced.probabilities) for costs in priced.costs.T)
    best = means.index(min(means)) if means else 0
    by_mean = priced.costs[:, 2 + best] if means else np.full(len(priced.names), np.nan)
    priced = priced._replace(costs=np.column_stack([priced.costs[:, :2], by_mean]))
    found.costs, found.infeasible = priced.table(*_COLUMNS), priced.infeasible(0)
    found.mean_first_stage = naive[best] if naive else {}
    if priced.status != "finished":
        found._stop(priced.status, priced.progress(len(names)))
        return found
    found.status = "finished" if report.status == "optimal" else report.status
    found.objective, found.wait_and_see = priced.sense * own, priced.sense * foreseen
    found.evpi = max(own - foreseen, 0.0)
    if endless := priced.unbounded(1):
        found._tell(f"With foresight, the objective is unbounded in {listing(endless)}.")
    if means:
        found.mean_objective, found.vss = priced.sense * means[best], max(means[best] - own, 0.0)
    if len(means) > 1:
        alike = math.isclose(max(means), means[best], rel_tol=run.options.rel_gap)
        other = f"the {len(means)} that were tried agree, but others may not"
        other = other if alike else f"another one gives {max(means) - own:.10g}"
        found._tell(
            f"The mean scenario has several best decisions, so the VSS is ambiguous: {other}."
        )
    for subject, decision, way in (
        ("The decision", found.first_stage, 0),
        ("The mean scenario's decision", found.mean_first_stage, 2),
    ):
        if lost := priced.infeasible(way):
            found._tell(f"{subject} {breach(run, source, gathered.lead, decision, lost)}")
    return found
