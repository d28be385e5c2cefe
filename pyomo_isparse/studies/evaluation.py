"""`evaluate_scenarios`: what a given first stage costs on any scenarios."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_isparse.core.clock import Stopped
from pyomo_isparse.core.intervals import estimate, in_sense
from pyomo_isparse.core.problem import Floats
from pyomo_isparse.core.risk import Risk
from pyomo_isparse.core.tolerances import LOOSEST_INTEGRALITY
from pyomo_isparse.errors import OptionError
from pyomo_isparse.methods.on_ranks import Session, session
from pyomo_isparse.reporting.display import listing
from pyomo_isparse.structure.joining import Head, Store
from pyomo_isparse.studies.arguments import (
    check_confidence,
    check_probabilities,
    names_for,
    options_for,
)
from pyomo_isparse.studies.breaches import breach
from pyomo_isparse.studies.pricing import costs_at
from pyomo_isparse.studies.results import Evaluation
from pyomo_isparse.studies.sources import Created, Sample, Source

#: A rank holds the first number of scenarios at once, then ever more, up to the second or so many
#: nonzeros.
_FIRST_BATCH, _LARGEST_BATCH, _NONZEROS = 16, 1024, 3_000_000
#: Seconds between two lines of progress.
_PACE = 2.0


class ScenarioCosts(NamedTuple):
    """The costs of the scenarios that were finished, minimising, with a column for each way.

    A way is a function from scenarios to their costs, such as those under one decision.
    """

    names: list[Any]
    probabilities: Floats
    costs: Floats
    sense: int
    status: str
    assumptions: list[str]

    def table(self, *columns: str) -> pd.DataFrame:
        costs = dict(zip(columns, self.sense * self.costs.T + 0.0, strict=True))
        index = pd.Index(self.names, name="scenario", tupleize_cols=False)
        return pd.DataFrame({"probability": self.probabilities, **costs}, index=index)

    def infeasible(self, way: int) -> list[Any]:
        """The names of the scenarios that are infeasible in that way."""
        return [self.names[k] for k in np.flatnonzero(self.costs[:, way] == math.inf)]

    def unbounded(self, way: int) -> list[Any]:
        return [self.names[k] for k in np.flatnonzero(self.costs[:, way] == -math.inf)]

    def progress(self, count: int) -> str:
        """How far the pricing of `count` scenarios got, as the end of a sentence."""
        return f"after {len(self.names):,} of {count:,} scenarios were priced"


def price(
    run: Session,
    source: Source,
    names: Sequence[Any],
    ways: Sequence[Callable[[list[Sample]], Floats]],
    weighted: bool = True,
) -> ScenarioCosts:
    """Cost the scenarios in each way, a batch at a time. A stop keeps the batches before it."""
    ranks, monitor, clock = run.ranks, run.monitor, run.monitor.clock
    places, size = range(ranks.rank, len(names), ranks.size), _FIRST_BATCH
    #: By place: the probability that is stated, the sense, the costs, and the assumptions.
    own: dict[int, tuple[Any, ...]] = {}
    start, said, status = 0, clock.elapsed(), "finished"

    def work(batch: range) -> int:
        store, samples = Store(), []
        for place in batch:
            clock.check()
            samples.append(source.read(names[place], store, clock))
        stated = [sample.head.probability if weighted else None for sample in samples]
        check_probabilities([*(row[0] for row in own.values()), *stated], len(names))
        costs = np.column_stack([way(samples) for way in ways]) if samples else ()
        for place, chance, sample, row in zip(batch, stated, samples, costs, strict=True):
            own[place] = chance, sample.head.sense, row, sample.head.assumptions * weighted
        return sum(block.counts.nonzeros for sample in samples for block in sample.blocks)

    try:
        while start * ranks.size < len(names):
            with monitor.phase("evaluate"):
                nonzeros = ranks.collect(partial(work, places[start : start + size]))
            start += size
            grows = ranks.on_first(partial(_has_room, nonzeros))
            size = min(2 * size, _LARGEST_BATCH) if grows else size
            if clock.elapsed() > said + _PACE:
                said = clock.elapsed()
                monitor.say(
                    f"Priced {min(start * ranks.size, len(names)):,} of {len(names):,} scenarios."
                )
    except Stopped as stop:
        status = stop.status.value
    shares = ranks.collect(lambda: own)
    rows = ranks.on_first(
        lambda: sorted(
            (item for share in shares for item in share.items()), key=lambda item: item[0]
        )
    )
    stated, senses, costs, notes = ([row[part] for _, row in rows] for part in range(4))
    check_probabilities(stated, len(names))
    weights = np.array([1 / len(names) if chance is None else chance for chance in stated])
    done, table = [names[place] for place, _ in rows], np.reshape(costs, (len(rows), len(ways)))
    sense, assumed = senses[0] if rows else 1, list(dict.fromkeys(chain(*notes)))
    return ScenarioCosts(done, weights / (weights.sum() or 1.0), table, sense, status, assumed)


def _has_room(nonzeros: list[int]) -> bool:
    return 2 * max(nonzeros) < _NONZEROS


def under(
    run: Session, lead: Head, decision: Mapping[str, float]
) -> Callable[[list[Sample]], Floats]:
    """The function that gives the costs of scenarios under `decision`."""
    values = _values(lead, decision)
    return lambda samples: costs_at(values, lead, samples, run.options, run.monitor.clock)


def evaluation(
    run: Session,
    source: Source,
    names: Sequence[Any],
    lead: Head,
    decision: Mapping[str, float],
    risk: Risk,
    confidence: float,
    weighted: bool = True,
) -> Evaluation:
    """What `decision` costs on these scenarios. Unless `weighted`, they are equally likely."""
    priced = price(run, source, names, [under(run, lead, decision)], weighted)
    found = Evaluation("finished", dict(decision), priced.table("cost"), None, priced.infeasible(0))
    found.assumptions = priced.assumptions
    if priced.status != "finished":
        found._stop(priced.status, priced.progress(len(names)))
    costs, weights = priced.costs[:, 0], priced.probabilities
    guess = estimate(costs, confidence, weights, risk)
    if len(costs):
        measure = risk.measure(costs, weights)
        found.objective = priced.sense * measure
        ends = (measure, measure) if math.isinf(measure) else guess.ends
        found.interval = in_sense(ends, priced.sense)
    if found.infeasible:
        found._tell(f"The decision {breach(run, source, lead, decision, found.infeasible)}")
    if endless := priced.unbounded(0):
        found._tell(f"Under the decision, the second stage is unbounded in {listing(endless)}.")
    found._tell(guess.message)
    return found


def evaluate_scenarios(
    scenario_creator: Callable[..., Any],
    scenario_names: Iterable[Any],
    first_stage: Mapping[str, float],
    scenario_creator_kwargs: Mapping[str, Any] | None = None,
    *,
    cvar: tuple[float, float] | None = None,
    confidence: float = 0.95,
    **options: Any,
) -> Evaluation:
    """Price `first_stage`, which gives values by name, on these scenarios.

    They are built and solved in batches, so there may be any number. The other arguments are those
    of `solve_scenarios`.
    """
    source = Created("evaluate_scenarios", scenario_creator, scenario_creator_kwargs)
    risk, confidence = Risk.of(cvar), check_confidence(confidence)
    with session(options_for("evaluate_scenarios", options)) as run:
        names = names_for(run, scenario_names)
        with run.monitor.clock.overtime():
            lead = run.ranks.on_first(
                lambda: source.read(names[0], Store(), run.monitor.clock).head
            )
        found = evaluation(run, source, names, lead, first_stage, risk, confidence)
        run.monitor.summary = lambda: found
    return found


def _values(lead: Head, decision: Mapping[str, float]) -> Floats:
    """The checked values of `decision`, in the order of the shared variables of `lead`."""
    if not hasattr(decision, "keys"):
        raise OptionError(f"first_stage is {decision!r}; it must map variables' names to values.")
    if missing := [name for name in lead.shared if name not in decision]:
        raise OptionError(
            f"first_stage is missing {listing(missing)}. Give a value for each first-stage "
            "variable, under the names that `solve_scenarios(...).first_stage` has."
        )
    if strangers := sorted(set(decision.keys()) - set(lead.shared), key=str):
        raise OptionError(
            f"first_stage has {listing(strangers)}, but the first-stage variables are "
            f"{listing(list(lead.shared))}. Leave the others out."
        )
    whole = np.append(lead.first.integer, False)[lead.columns]
    for name, integer in zip(lead.shared, whole, strict=True):
        value = decision[name]
        number = isinstance(value, numbers.Real) and math.isfinite(value)
        if not number or (integer and abs(value - round(value)) > LOOSEST_INTEGRALITY):
            kind = "whole" if integer else "finite"
            raise OptionError(
                f"first_stage gives {value!r} for {name}; it must be a {kind} number."
            )
    values = np.array([decision[name] for name in lead.shared], float)
    return np.where(whole, np.round(values), values)
