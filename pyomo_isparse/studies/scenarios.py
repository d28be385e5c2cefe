"""`solve_scenarios`: a two-stage solve from a function that builds one scenario."""

from __future__ import annotations

import gc
import logging
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

from pyomo.common.gc_manager import PauseGC

from pyomo_isparse.algorithm.on_ranks import Session, session
from pyomo_isparse.clock import Clock, Stopped
from pyomo_isparse.errors import ModelError, OptionError, SolverError
from pyomo_isparse.fingerprints import of_problem
from pyomo_isparse.model.joining import Head, Joined, Seat, Store, head_of, join, seated
from pyomo_isparse.model.scenario import read_scenario
from pyomo_isparse.options import Options
from pyomo_isparse.plugins.config import flattened
from pyomo_isparse.plugins.solver.results import load_values
from pyomo_isparse.problem import Block, FunctionBlock, Solution
from pyomo_isparse.reporting.report import Report

logger = logging.getLogger("pyomo_isparse")

#: Scenarios that a rank builds before it hears of an error on another.
_BATCH = 64
_NO_MEANING = {
    "blocks": "each scenario is a block",
    "first_stage": "the root node lists the first stage",
    "warmstart": "there is no model to take values from",
}


class ScenarioResult:
    """What `solve_scenarios` found. It is the same on every rank."""

    def __init__(
        self,
        report: Report,
        build: Callable[[Any], Any],
        seats: Mapping[Any, Seat],
        shared: list[str],
        solution: Solution | None,
    ) -> None:
        self.report = report
        self.status = report.status
        #: The expected objective, or None without a solution.
        self.objective = report.objective
        #: Values by variable name; empty without a solution.
        self.first_stage: dict[str, float] = {}
        if solution is not None:
            self.first_stage = dict(zip(shared, (solution.first + 0.0).tolist(), strict=False))
        self._build = build
        self._seats = seats
        self._solution = solution

    def scenario(self, name: Any) -> Any:
        """That scenario's model, built anew, with the solution loaded. One rank may ask alone."""
        solution = self._solution
        if solution is None:
            raise SolverError(f"There is no solution: the solve's status is '{self.status}'.")
        if name not in self._seats:
            example = next(iter(self._seats))
            raise OptionError(f"There is no scenario {name!r}. The first is named {example!r}.")
        seat = self._seats[name]
        if seat.blocks and not solution.recourse:
            raise OptionError("Scenario solutions were not kept. Solve with load_solutions=True.")
        model = self._build(name)
        reading = read_scenario(model, str(name), Clock()).reading
        if of_problem(reading.problem) != seat.fingerprint:
            raise ModelError(
                f"The scenario creator now gives another model for '{name}' than it gave the "
                "solve. Make it repeatable: seed its random numbers from the scenario's name, and "
                "sort any Python set that it runs through."
            )
        own = Solution(solution.first[seat.columns], [solution.recourse[k] for k in seat.blocks])
        load_values(reading.assignments(own))
        return model

    def __repr__(self) -> str:
        return repr(self.report)


def solve_scenarios(
    scenario_creator: Callable[..., Any],
    scenario_names: Iterable[Any],
    scenario_creator_kwargs: Mapping[str, Any] | None = None,
    **options: Any,
) -> ScenarioResult:
    """Solve the two-stage problem whose scenarios `scenario_creator(name, **kwargs)` builds.

    The models follow mpi-sppy's convention, and are never in memory together. The keywords are
    the solver's options. With `comm`, every rank makes this call, and builds its own scenarios.
    """
    if not callable(scenario_creator):
        raise OptionError("solve_scenarios takes the scenario creator first, and then the names.")
    build = partial(scenario_creator, **(scenario_creator_kwargs or {}))
    with session(_options(options)) as run:
        names = run.ranks.everywhere(lambda: _names(scenario_names))
        names = _agreed(run, names)
        try:
            with run.monitor.phase("read"):
                joined, shared, blocks = _read(run, build, names)
        except Stopped as stop:
            run.stop(stop)
            return ScenarioResult(run.monitor.report, build, {}, [], None)
        for note in joined.notes + joined.warnings:
            run.monitor.say(note)
        for warning in joined.warnings if run.ranks.rank == 0 else ():
            logger.warning(warning)
        solution = run.solve_apart(joined.outline, blocks, run.options.load_solutions)
    if solution is not None:
        first = joined.outline.first
        solution = solution._replace(
            first=first.rounded(solution.first).clip(first.lower, first.upper)
        )
    seats = dict(zip(names, joined.seats, strict=True))
    return ScenarioResult(run.monitor.report, build, seats, shared, solution)


def _options(keywords: Mapping[str, Any]) -> Options:
    given = {name: value for name, value in flattened(keywords).items() if value is not None}
    options = Options().updated(given)
    for name, reason in _NO_MEANING.items():
        if given.get(name, False) is not False:
            raise OptionError(f"solve_scenarios takes no option '{name}': {reason}.")
    return options


def _names(given: Iterable[Any]) -> list[Any]:
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else []
    if not names:
        raise OptionError(f"scenario_names is {given!r}; it must be a list of at least one name.")
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise OptionError(f"scenario_names has {name!r} {count} times. List each scenario once.")
    return names


def _agreed(run: Session, names: list[Any]) -> list[Any]:
    """Rank 0's list. The order may differ between ranks, as that of a set of strings does."""
    first = run.ranks.on_first(lambda: names)

    def check() -> None:
        if set(names) != set(first):
            raise OptionError(
                f"scenario_names on rank {run.ranks.rank} differs from that on rank 0. Give "
                "every rank the names of all scenarios."
            )

    run.ranks.everywhere(check)
    return first


class _Share:
    """One rank's scenarios, as arrays, by their places in the list of names."""

    def __init__(self, build: Callable[[Any], Any], clock: Clock) -> None:
        self.heads: dict[int, Head] = {}
        self._blocks: dict[int, list[Block | FunctionBlock]] = {}
        self._build = build
        self._clock = clock
        self._store = Store()

    def read(self, names: list[Any], places: range) -> None:
        for place in places:
            self._clock.check()
            # A Pyomo model is full of cycles. While the collector is paused it stays in the
            # youngest generation, whose collection visits nothing else.
            with PauseGC():
                self._add(place, names[place])
                gc.collect(0)
        gc.collect(1)  # models that the creator held on to for a while

    def seat(self, seats: list[Seat]) -> dict[int, Block | FunctionBlock]:
        """The blocks, by their positions in the whole problem. The unweighted ones are let go."""
        store, placed = Store(), {}
        self._store = store
        for place in self.heads:
            self._clock.check()
            for position, block in zip(seats[place].blocks, self._blocks.pop(place), strict=True):
                placed[position] = seated(block, seats[place], store)
        return placed

    def _add(self, place: int, name: Any) -> None:
        model = self._build(name)
        scenario = read_scenario(model, str(name), self._clock)
        problem = scenario.reading.problem
        self.heads[place] = head_of(str(name), scenario, self._store)
        self._blocks[place] = [self._store(block) for block in problem.blocks]


def _read(
    run: Session, build: Callable[[Any], Any], names: list[Any]
) -> tuple[Joined, list[str], dict[int, Block | FunctionBlock]]:
    """The whole problem's outline, the names of the shared variables, and this rank's blocks."""
    ranks, share = run.ranks, _Share(build, run.monitor.clock)
    places = range(ranks.rank, len(names), ranks.size)
    for start in range(0, -(-len(names) // ranks.size), _BATCH):
        ranks.everywhere(partial(share.read, names, places[start : start + _BATCH]))
    with run.monitor.phase("join"):
        heads = {k: head for own in ranks.collect(lambda: share.heads) for k, head in own.items()}
        ordered = [heads[place] for place in sorted(heads)]
        joined, shared = ranks.on_first(lambda: (join(ordered), list(ordered[0].shared)))
    return joined, shared, ranks.everywhere(lambda: share.seat(joined.seats))
