"""A trained policy: what it does in any outcome, and what that costs."""

from __future__ import annotations

import logging
import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from pyomo.common.collections import ComponentMap

from pyomo_isparse.backends.base import Trouble
from pyomo_isparse.backends.highs import release_threads
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.model import Model
from pyomo_isparse.core.seeds import check_seed
from pyomo_isparse.errors import OptionError, SolverError
from pyomo_isparse.multistage import causes, decisions, files
from pyomo_isparse.multistage.forward import Wish, prices
from pyomo_isparse.multistage.nest import Nest
from pyomo_isparse.multistage.reading import Reader
from pyomo_isparse.multistage.report import PolicyReport
from pyomo_isparse.multistage.runs import (
    Trained,
    checked_limit,
    checked_options,
    on_first_rank,
    run_training,
)
from pyomo_isparse.multistage.simulation import draw
from pyomo_isparse.multistage.tables import Table
from pyomo_isparse.multistage.workers import Workers
from pyomo_isparse.options import Options, check_count
from pyomo_isparse.parallel.ranks import joined
from pyomo_isparse.plugins.solver.results import load_values
from pyomo_isparse.plugins.suffixes import PRICES, asks_for, fill, import_suffixes, slacks
from pyomo_isparse.reporting.monitor import Monitor
from pyomo_isparse.structure.extensive import NO_COLUMN

if TYPE_CHECKING:
    import pandas as pd

logger = logging.getLogger("pyomo_isparse")
Result = TypeVar("Result")

_MOST_PATHS = 10_000_000
#: Paths are simulated in batches of this many.
_BATCH = 2000
#: Without the compiled simplex, a step's duals take about as long as this many solves.
_DUAL_SOLVES = 20


class Policy:
    """What `solve_stages` found. Values are in the sense of the stages' objective."""

    def __init__(self, trained: Trained, reader: Reader, options: Options) -> None:
        self._reader = reader
        self._adopt(trained, options)

    @property
    def bound(self) -> float | None:
        """No policy is better than this."""
        return self.report.bound

    def train(self, *, iteration_limit: int | None = None, seed: int = 0, **options: Any) -> Policy:
        """Go on from the cuts so far, and return this policy with its new `report`.

        The limits count from now. The gaps, `cuts`, `threads` and `block_solver` stay as they were
        unless they are given.
        """
        nest, earlier, checked = (
            self._usable(),
            self.report,
            checked_options(options, self._options),
        )
        kept = "bound", "iterations", "num_stages", "num_blocks", "cuts", "block_solves"
        report = PolicyReport(**{name: getattr(earlier, name) for name in kept})

        def prepare(_: Monitor, workers: Workers) -> Nest:
            nest.use(workers)
            return nest

        settings = checked, check_seed(seed), checked_limit(iteration_limit)
        self._adopt(run_training(prepare, self._reader, report, *settings), checked)
        self.report.after(earlier)
        return self

    def simulate(
        self,
        paths: int | None = None,
        variables: Sequence[str] = (),
        seed: int = 0,
        *,
        duals: Sequence[str] = (),
        history: Sequence[Sequence[Any]] | None = None,
        regimes: Sequence[Sequence[int]] | None = None,
        steps: int | None = None,
        comm: Any = None,
    ) -> pd.DataFrame:
        """A row for each stage of each path, with its `cost` and a column for each of `variables`
        and `duals`.

        Give a number of random `paths`, or a `history`: for each path, the data of its stages in
        turn, and `regimes` if those do not show them. In a cycle, a random path goes on with the
        discount as its chance, unless it has a number of `steps`. No cost is discounted.

        `variables` names Vars or their members, and `duals` Constraints or theirs. A stage that
        lacks one has NaN. Where a path is infeasible, its cost is infinite and it ends. An
        unbounded outcome outside a CVaR's tail has the opposite infinity, and any feasible values.
        A name that one of the table's own columns has gets a last underscore. With `comm`, all its
        ranks must call, and all get the table.
        """
        graph, random = self._usable().graph, np.random.default_rng(check_seed(seed))
        longest = _MOST_PATHS if graph.cycle else graph.count
        if history is not None or regimes is not None:
            _check_history(history, regimes, longest, paths is None and steps is None)
        else:
            check_count("paths", paths, 1, _MOST_PATHS)
            steps = steps if steps is None else check_count("steps", steps, 1, longest)

        def tabulate(nest: Nest) -> pd.DataFrame:
            table = Table(nest, variables, duals)
            if history is not None:
                wish = Wish(nest.tolerance, **table.wished | {"columns": True})
                table.add(decisions.follow(nest, self._reader, history, regimes, wish))
            elif paths is not None:
                effort = _DUAL_SOLVES if table.wished["duals"] else 1
                nest.compile_if_due(effort * paths * (steps or graph.length))
                for first in range(0, paths, _BATCH):
                    drawn = draw(graph, min(_BATCH, paths - first), random, steps)
                    table.add(nest.walk(drawn, **table.wished), first)
            return table.frame()

        return self._run(tabulate, comm)

    def decide(
        self, stage: int, data: Any, state: Mapping[str, Any], regime: int | None = None
    ) -> Any:
        """That stage's model, built for any `data` and solved from the incoming `state`.

        A stage with several regimes needs to be told which one holds. The import Suffixes `dual`,
        `rc` and `slack` are filled.
        """

        def solved(nest: Nest) -> Any:
            trained = nest.stages[check_count("stage", stage, 0, nest.graph.count - 1)]
            own = decisions.checked_regime(trained.listing, regime)
            given = self._reader.vector(stage, state, "The state")
            outcome, model, flat = self._reader.read(stage, data, nest.clock)
            wish = Wish(nest.tolerance, columns=True)
            decision = decisions.decide(nest, stage, outcome, own, given, wish)
            alone = decision.stage
            assert alone.given is not None
            limits = decisions.digit_limits(alone.outcomes[0], trained.leaving, alone.given)
            if not decision.steps.feasible[0]:
                remedy = limits or "Correct the state, or give the stage a way out at a price."
                raise SolverError(f"{causes.dead_end(alone, 0, alone.given, nest.clock)} {remedy}")
            if limits:
                logger.warning(limits)
            _load(decision, model, flat)
            return model

        return self._run(solved)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the cuts and the report, for `load_policy`."""
        files.write(path, self._usable(), self._reader.states, self.report)

    def plot(self, variables: Sequence[str] = (), paths: int = 50, seed: int = 0) -> Any:
        """Draw the bound over time, and simulated paths of the cost and of `variables`.

        A cycle is gone round three times. It needs the `plot` extra, and returns the first
        matplotlib Axes.
        """
        from pyomo_isparse.reporting.plots import plot_policy

        table = None
        if self.bound is not None:
            graph = self._usable().graph
            steps = 3 * graph.count - 2 * graph.cycle[0] if graph.cycle else None
            table = self.simulate(paths, variables, seed, steps=steps)
            table["stage"] = table.pop("step") if graph.cycle else table["stage"]
            table = table.drop(columns=["regime"] * graph.has_regimes)
        return plot_policy(self.report.history, self.report.interval, table)

    def plot_cost_to_go(
        self, stage: int, state: str, at: Mapping[str, float] | None = None, ax: Any = None
    ) -> Any:
        """Draw what the cuts say of all that follows a stage, over one of its outgoing states.

        `state` names a Var or its member. The others are held where `at` says, by their names, or
        at their medians in a simulation. Each regime has a curve, whose slope is the value of that
        state. It needs the `plot` extra, and returns the matplotlib Axes: `ax`, or new ones.
        """
        from pyomo_isparse.multistage.plots import plot_cost_to_go

        check_count("stage", stage, 0, self._usable().graph.count - 1)
        return self._run(lambda nest: plot_cost_to_go(nest, stage, state, at or {}, ax))

    def __repr__(self) -> str:
        return repr(self.report)

    def _repr_html_(self) -> str:
        return self.report._repr_html_()

    def _adopt(self, trained: Trained, options: Options) -> None:
        self.report, self._trained, self._reader.shapes = trained
        self._options = checked_options({}, options)

    def _usable(self) -> Nest:
        if self._trained is None or self.report.status in ("infeasible", "unbounded"):
            status, message = self.report.status, self.report.message
            raise SolverError(f"There is no policy: the solve's status is '{status}'. {message}")
        return self._trained

    def _run(self, work: Callable[[Nest], Result], comm: Any = None) -> Result:
        """The result of `work` on the trained stages. It leaves no threads behind.

        The stages first forget their solves, so that a loaded policy goes the same way.
        """
        nest, options = self._usable(), self._options

        def run(workers: Workers) -> Result:
            nest.use(workers)
            for stage in nest.stages:
                stage.forget_work()
            try:
                return work(nest)
            except Trouble as trouble:
                raise SolverError(f"The policy has no decision here: {trouble}.") from None
            finally:
                nest.use(Workers(options, Clock()))
                release_threads()

        with joined(comm) as ranks:
            cores = options.threads or (ranks.cores() if ranks.size > 1 else options.threads)
            return on_first_rank(ranks, replace(options, threads=cores), Clock(), run)


def _check_history(history: Any, regimes: Any, longest: int, alone: bool) -> None:
    def lengths(paths: Any) -> list[int]:
        listed = isinstance(paths, list | tuple | np.ndarray)
        return (
            [len(p) if isinstance(p, list | tuple | np.ndarray) else 0 for p in paths]
            if listed
            else []
        )

    if not alone:
        raise OptionError("A history gives the paths and their steps. Leave out paths and steps.")
    if not (own := lengths(history)) or not 1 <= min(own) <= max(own) <= longest:
        raise OptionError(
            f"history is {history!r:.60}. Make it a list of paths, each a list with the data of "
            f"its stages from stage 0 on: at least 1, and at most {longest:,}."
        )
    if regimes is not None and lengths(regimes) != own:
        raise OptionError("regimes must have a number for each entry of each path of history.")


def _load(decision: decisions.Decision, model: Any, flat: Model) -> None:
    """Give the model's variables their values, and fill its Suffixes."""
    (stage, steps), suffixes = decision, import_suffixes(model)
    outcome = stage.outcomes[0]
    values = zip(flat.columns, outcome.values(steps.columns[0]).tolist(), strict=True)
    load_values((one, value) for one, value in values if not one.fixed and not math.isnan(value))
    if asks_for(suffixes, *PRICES):
        rows, reduced = prices(
            stage, 0, stage.entering.box.lower, steps.columns[0], steps.states[0]
        )
        duals = ComponentMap(zip(flat.rows, outcome.duals(rows).tolist(), strict=True))
        columns = zip(flat.columns, outcome.columns.tolist(), strict=True)
        costs = [
            (one, float(outcome.sense * reduced[j]) + 0.0) for one, j in columns if j != NO_COLUMN
        ]
        fill(suffixes, "dual", lambda: duals)
        fill(suffixes, "rc", lambda: ComponentMap(costs))
    fill(suffixes, "slack", lambda: slacks(flat.rows, ComponentMap()))
