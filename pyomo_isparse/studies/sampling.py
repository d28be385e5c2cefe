"""`solve_sampled`: a decision from samples, with intervals below and above the true optimum."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyomo_isparse.core.clock import Stopped
from pyomo_isparse.core.intervals import UNKNOWN, draws_needed, in_sense, replicated
from pyomo_isparse.core.problem import MAX_SCENARIOS
from pyomo_isparse.core.risk import Risk
from pyomo_isparse.core.seeds import first_draw
from pyomo_isparse.errors import ModelError
from pyomo_isparse.methods.on_ranks import Session, session
from pyomo_isparse.options import check_count
from pyomo_isparse.sources.script import numbered
from pyomo_isparse.structure.joining import Head
from pyomo_isparse.studies.arguments import check_confidence, options_for
from pyomo_isparse.studies.evaluation import evaluation, price, under
from pyomo_isparse.studies.results import Sampled
from pyomo_isparse.studies.solving import gather, solve_gathered
from pyomo_isparse.studies.sources import Created, Source

#: Gives that many scenarios that it has not given before, for a solve (True) or for pricing.
Draw = Callable[[int, bool], tuple[Source, Sequence[Any]]]

_REPLICATIONS, _EVALUATED = 1000, 10_000_000
#: The least number of scenarios that price the decision, unless the user names one.
_USUAL = 200
#: For a CVaR's thin tail that number grows to twice the least that gives an interval, up to this.
_FOR_TAIL = 20_000
#: Under a time limit, no replication begins after this share of it, once there are two.
_SOLVING = 0.6


class Sizes:
    """The checked sizes and the confidence level of a study by sampling."""

    def __init__(self, sample: Any, replications: Any, evaluation: Any, confidence: Any) -> None:
        self.sample = check_count("sample", sample, 1, MAX_SCENARIOS)
        self.replications = check_count("replications", replications, 2, _REPLICATIONS)
        usual = min(max(self.sample * self.replications, _USUAL), _EVALUATED)
        self.evaluation = check_count(
            "evaluation", usual if evaluation is None else evaluation, 2, _EVALUATED
        )
        self.confidence = check_confidence(confidence)
        self._chosen = evaluation is not None

    def priced(self, risk: Risk) -> int:
        """How many scenarios price the decision: more than `evaluation` if the tail needs it."""
        needed = draws_needed(risk)
        if self._chosen or needed > _FOR_TAIL:
            return self.evaluation
        return max(self.evaluation, min(2 * needed, _FOR_TAIL))


def solve_sampled(
    scenario_creator: Callable[..., Any],
    sample: int,
    scenario_creator_kwargs: Mapping[str, Any] | None = None,
    *,
    replications: int = 10,
    evaluation: int | None = None,
    seed: int = 0,
    cvar: tuple[float, float] | None = None,
    confidence: float = 0.95,
    **options: Any,
) -> Sampled:
    """Solve `replications` samples of that size, and price the best decision on new scenarios.

    The creator is called with "scen0", "scen1" and so on, and must make an independent draw for
    each name. Each `seed` has names of its own. `evaluation` is the number of new scenarios.
    """
    source, risk = (
        Created("solve_sampled", scenario_creator, scenario_creator_kwargs),
        Risk.of(cvar),
    )
    sizes = Sizes(sample, replications, evaluation, confidence)
    with session(options_for("solve_sampled", options)) as run:
        return sampled(run, by_name(source, sizes, seed), sizes, risk)


def by_name(
    source: Source, sizes: Sizes, seed: Any, names: Callable[[int, int], list[Any]] = numbered
) -> Draw:
    """A `Draw` of new names for `source`. `names(count, start)` gives that many names."""
    needed = sizes.sample * (sizes.replications + 1) + sizes.evaluation
    start = first_draw(seed, needed)
    end = start + needed

    def draw(count: int, solving: bool) -> tuple[Source, Sequence[Any]]:
        nonlocal start
        own = min(count, end - start)
        start += own
        drawn = names(own, start - own)
        if own < count:  # the numbers that follow are the next seed's
            drawn = [*drawn, *names(count - own, first_draw(-end, count - own))]
        return source, drawn

    return draw


def sampled(run: Session, draw: Draw, sizes: Sizes, risk: Risk) -> Sampled:
    """Solve the replications, choose among their decisions, and cost the best on new draws."""
    monitor = run.monitor
    found = Sampled("finished", {}, pd.DataFrame(columns=["probability", "cost"], dtype=float))
    monitor.summary = lambda: found
    lead, decisions = _replicate(run, draw, sizes, risk, found)
    if lead is None or not decisions:
        return found
    found.first_stage, met = decisions[0], UNKNOWN
    if found.status == "finished" and len(decisions) > 1:
        monitor.say(
            f"Choosing among {len(decisions)} decisions, on {sizes.sample:,} new scenarios."
        )
        ways = [under(run, lead, decision) for decision in decisions]
        priced = price(run, *draw(sizes.sample, True), ways, weighted=False)
        ranks = [
            (np.count_nonzero(costs == math.inf), risk.measure(costs, priced.probabilities))
            for costs in priced.costs.T
        ]
        found.first_stage = decisions[ranks.index(min(ranks))]
        if priced.status != "finished":
            found._stop(priced.status, "while the replications' decisions were compared")
    if found.status == "finished":
        monitor.say(f"Pricing the decision on {sizes.priced(risk):,} new scenarios.")
        source, names = draw(sizes.priced(risk), False)
        trial = evaluation(
            run, source, names, lead, found.first_stage, risk, sizes.confidence, weighted=False
        )
        found.status, found.objective, met = trial.status, trial.objective, trial.interval
        found.costs, found.infeasible = trial.costs, trial.infeasible
        found._tell(trial.message)
    bounds = np.array(
        [-math.inf if r.bound is None else lead.sense * r.bound for r in found.reports]
    )
    costs = lead.sense * found.costs["cost"].to_numpy()
    proven = replicated(bounds, sizes.sample, costs, sizes.confidence, risk)
    if proven == UNKNOWN and len(bounds) > 1:
        found._tell("The replications' bounds do not vary, so they give no interval.")
    found.lower_interval, found.upper_interval = (in_sense(proven, lead.sense), met)[:: lead.sense]
    return found


def _replicate(
    run: Session, draw: Draw, sizes: Sizes, risk: Risk, found: Sampled
) -> tuple[Head | None, list[dict[str, float]]]:
    """Solve the samples. Returns a scenario to match others to, and the distinct decisions.

    The solves' reports go into `found`.
    """
    monitor, clock, lead, start = run.monitor, run.monitor.clock, None, None
    decisions: list[dict[str, float]] = []
    for number in range(1, sizes.replications + 1):
        if number > 2 and run.ranks.on_first(lambda: clock.elapsed() > _SOLVING * clock.limit):
            found.message = f"Time allowed only {number - 1} replications."
            break
        step = run.step()
        try:
            with monitor.phase("sample"):
                gathered = gather(step, *draw(sizes.sample, True), risk, _check_equal)
                solution = solve_gathered(step, gathered, False, start)
        except Stopped as stop:
            found._stop(stop.status.value, f"in replication {number}")
            break
        report, lead = step.monitor.report, lead or gathered.lead
        if solution is not None and gathered.decision(solution) not in decisions:
            decisions.append(gathered.decision(solution))
        if report.status != "optimal":
            stopped = run.ranks.on_first(lambda: clock.interrupted)
            found.status = "interrupted" if stopped else report.status
            found._tell(f"Replication {number} ended {found.status}. {report.message}")
            break
        found.reports.append(report)
        start = None if solution is None else solution.first
        monitor.say(
            f"Replication {number} of {sizes.replications}: bound {report.bound:.8g}, "
            f"in {report.time:.1f} s."
        )
    return lead, decisions


def _check_equal(stated: list[float | None]) -> None:
    if len(set(stated)) > 1:
        raise ModelError(
            "The scenarios have different probabilities, but those of a sample are equally likely. "
            "Let the creator draw by the probabilities, and make _mpisppy_probability 'uniform'."
        )
