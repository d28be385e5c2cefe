"""`solve_stages` and `load_policy`."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from pyomo_isparse.core import collector
from pyomo_isparse.core.risk import Risk
from pyomo_isparse.core.seeds import check_seed
from pyomo_isparse.errors import ModelError
from pyomo_isparse.multistage import files
from pyomo_isparse.multistage.graph import Graph
from pyomo_isparse.multistage.nest import Nest
from pyomo_isparse.multistage.outcome import Outcome
from pyomo_isparse.multistage.policy import Policy
from pyomo_isparse.multistage.reading import Reader
from pyomo_isparse.multistage.report import PolicyReport
from pyomo_isparse.multistage.runs import Trained, checked_limit, checked_options, run_training
from pyomo_isparse.multistage.workers import Workers
from pyomo_isparse.options import Options
from pyomo_isparse.reporting.monitor import Monitor

#: For each stage a list of (probability, data), or such a list for each of its regimes.
Outcomes = Sequence[Sequence[Any]]
Cvar = tuple[float, float] | Sequence[tuple[float, float] | None] | None


def solve_stages(
    stage_creator: Callable[[int, Any], Any],
    outcomes: Outcomes,
    states: Mapping[str, str],
    initial: Mapping[str, Any],
    *,
    transitions: Sequence[Any] | None = None,
    cycle: tuple[int, float] | None = None,
    cvar: Cvar = None,
    seed: int = 0,
    iteration_limit: int | None = None,
    **options: Any,
) -> Policy:
    """Find a policy for a sequence of stages, which may have Markov regimes and may end in a cycle.

    `stage_creator(stage, data)` builds a stage's model, with that stage's own cost. Stages count
    from 0, and `outcomes` has a list of (probability, data) for each. `states` maps the name of
    each incoming Var to that of its outgoing one, and `initial` gives the first incoming values.

    With `transitions`, `outcomes[t][j]` is the list of regime j. Matrix t leads from the regimes of
    stage t - 1 to those of stage t, and the first has one row. `cycle=(stage, discount)` goes on at
    that stage after the last one; one more matrix then closes the loop. `cvar=(level, weight)`
    applies at every stage, and a list gives each stage its own, or None. The other keywords are
    the solver's options.
    """
    settings = checked_options(options), cvar, check_seed(seed), checked_limit(iteration_limit)
    return train(stage_creator, outcomes, states, initial, *settings, transitions, cycle)


def train(
    creator: Callable[[int, Any], Any],
    outcomes: Outcomes,
    states: Mapping[str, str],
    initial: Mapping[str, Any],
    options: Options,
    cvar: Cvar | Risk,
    seed: int = 0,
    iterations: int | None = None,
    transitions: Sequence[Any] | None = None,
    cycle: tuple[int, float] | None = None,
) -> Policy:
    """`solve_stages`, with its options already checked."""
    graph = Graph(outcomes, transitions, cycle, cvar)
    reader, listings = Reader(creator, states, graph), graph.listings[: graph.count]

    def prepare(monitor: Monitor, workers: Workers) -> Nest:
        read: list[list[Outcome]] = []
        with monitor.phase("read"):
            for t, listing in enumerate(listings):
                data = listing.data(outcomes, graph.has_regimes)
                read.append(reader.read_all(t, data, monitor.clock))
                if any(one.sense != read[0][0].sense for one in read[t]):
                    raise ModelError(
                        f"The objective of stage {t} has another sense than that of stage 0. Give "
                        "all the same one."
                    )
                if not t:  # before the long part begins
                    first = reader.vector(0, initial, "initial")
        with monitor.phase("setup"):
            return Nest(graph, read, first, workers)

    blocks = sum(len(listing.chances) for listing in listings)
    report = PolicyReport(num_stages=graph.count, num_blocks=blocks)
    trained = run_training(prepare, reader, report, options, seed, iterations)
    return Policy(trained, reader, options)


@collector.young_objects_only()
def load_policy(
    path: str | os.PathLike[str],
    stage_creator: Callable[[int, Any], Any],
    outcomes: Outcomes,
    **options: Any,
) -> Policy:
    """Open a file from `policy.save`, for the models and outcomes that it was trained on.

    The file has the states, the transitions, the cycle and the risk.
    """
    saved, checked = files.read(path), checked_options(options)
    reader, nest = files.restore(saved, stage_creator, outcomes, checked_options({}, checked))
    return Policy(Trained(saved.report, nest, reader.shapes), reader, checked)
