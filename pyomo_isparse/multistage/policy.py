"""A trained policy: what it does in any outcome, and what that costs."""

from __future__ import annotations

import logging
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_isparse.backends.base import Trouble, Unbounded
from pyomo_isparse.backends.highs import limit_threads, release_threads
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Floats
from pyomo_isparse.core.seeds import check_seed
from pyomo_isparse.core.tolerances import PRECISION, ZERO
from pyomo_isparse.errors import OptionError, SolverError
from pyomo_isparse.multistage import causes, files
from pyomo_isparse.multistage.implied import given_ranges, passed_on
from pyomo_isparse.multistage.nest import Nest
from pyomo_isparse.multistage.reading import Outcome, Reader
from pyomo_isparse.multistage.report import PolicyReport
from pyomo_isparse.multistage.rounding import snapped_state, with_snapped_outgoing
from pyomo_isparse.multistage.simulation import draw
from pyomo_isparse.multistage.stage import Stage, Step
from pyomo_isparse.multistage.states import Encoding
from pyomo_isparse.options import check_count
from pyomo_isparse.plugins.solver.results import load_values
from pyomo_isparse.plugins.suffixes import asks_for, import_suffixes

if TYPE_CHECKING:
    import pandas as pd

logger = logging.getLogger("pyomo_isparse")

#: The columns that every simulation's table has.
_OWN = ["path", "stage", "cost"]
_MOST_PATHS = 10_000_000


class Policy:
    """What `solve_stages` found. Values are in the sense of the stages' objective."""

    def __init__(self, report: PolicyReport, reader: Reader, nest: Nest | None) -> None:
        self.report = report
        self._reader, self._trained = reader, nest

    @property
    def bound(self) -> float | None:
        """No policy is better than this."""
        return self.report.bound

    def simulate(self, paths: int, variables: Sequence[str] = (), seed: int = 0) -> pd.DataFrame:
        """A row for each stage of each path, with its `cost` and a column for each variable.

        `variables` names Vars or their members. A stage that lacks one has NaN. Where a path is
        infeasible, its cost is infinite and it ends. An unbounded outcome outside a CVaR's tail has
        the opposite infinity, and any feasible values. A variable named as one of the table's
        own columns gets a last underscore.
        """
        import pandas as pd

        check_count("paths", paths, 1, _MOST_PATHS)
        random, rows = np.random.default_rng(check_seed(seed)), []
        with self._nest() as nest:
            labels, places = _columns(nest, variables)
            scale = nest.stages[0].outcomes[0].sense * nest.unit
            for path in range(paths):
                nest.compile_if_due()
                steps = nest.forward(picks := draw(nest, random))[1]
                for t, step in enumerate(steps):
                    outcome = nest.stages[t].outcomes[picks[t]]
                    values = np.append(outcome.values(step.columns), np.nan)
                    values = values[places[id(outcome.names)]]
                    rows.append([path, t, scale * step.cost + 0.0, *values])
                if len(steps) < len(picks):
                    rows.append([path, len(steps), scale * math.inf, *[math.nan] * len(labels)])
        return pd.DataFrame(rows, columns=_OWN + [f"{n}_" if n in _OWN else n for n in labels])

    def decide(self, stage: int, data: Any, state: Mapping[str, Any]) -> Any:
        """That stage's model, built for any `data` and solved from the incoming `state`."""
        with self._nest() as nest:
            trained = nest.stages[check_count("stage", stage, 0, len(nest.stages) - 1)]
            given = self._reader.vector(stage, state, "The state")
            outcome, model, variables = self._reader.read(stage, data, nest.clock)
            outcome = with_snapped_outgoing(outcome, [*nest.outcomes, []][stage + 1])
            given = snapped_state(given, nest.outcomes[max(stage - 1, 0)], [outcome])
            limits = _limits(outcome, trained.leaving, given)
            step = _recalled(nest, trained, outcome, given)
            if step is None:
                step = _solved(nest, trained, outcome, given, limits)
        if limits:
            logger.warning(limits)
        if asks_for(import_suffixes(model), "dual", "rc", "slack"):
            logger.warning("policy.decide gives no duals or slacks: the Suffixes stay empty.")
        values = zip(variables, outcome.values(step.columns).tolist(), strict=True)
        load_values(
            (one, value) for one, value in values if not one.fixed and not math.isnan(value)
        )
        return model

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the cuts and the report, for `load_policy`."""
        with self._nest() as nest:
            files.write(path, nest, self._reader.states, self.report)

    def plot(self, variables: Sequence[str] = (), paths: int = 50, seed: int = 0) -> Any:
        """Draw the bound over time, and simulated paths of the cost and of `variables`.

        It needs the `plot` extra, and returns the first matplotlib Axes.
        """
        from pyomo_isparse.reporting.plots import plot_policy

        simulated = None if self.bound is None else self.simulate(paths, variables, seed)
        return plot_policy(self.report.history, self.report.interval, simulated)

    def __repr__(self) -> str:
        return repr(self.report)

    def _repr_html_(self) -> str:
        return self.report._repr_html_()

    @contextmanager
    def _nest(self) -> Iterator[Nest]:
        """Yield the trained stages, and leave no threads behind."""
        if self._trained is None or self.report.status in ("infeasible", "unbounded"):
            status, message = self.report.status, self.report.message
            raise SolverError(f"There is no policy: the solve's status is '{status}'. {message}")
        limit_threads(1)
        try:
            yield self._trained
        except Trouble as trouble:
            raise SolverError(f"The policy has no decision here: {trouble}.") from None
        finally:
            self._trained.use(Clock())
            release_threads()


def _solved(nest: Nest, trained: Stage, outcome: Outcome, state: Floats, limits: str) -> Step:
    """Solve any outcome, also one that training has not seen, under the trained stage's cuts."""
    own = nest.single_stage(trained.number, outcome, state, trained.future, nest.unit)
    try:
        step = own.step(0, own.entering.box.lower, nest.tolerance)
    except Unbounded:
        cause = causes.falling_cost(own, 0, nest.clock)
        raise Trouble(f"with this data and the policy's cuts, {cause}") from None
    if step is None:
        cause = causes.dead_end(own, 0, state, nest.clock)
        raise SolverError(
            f"{cause} {limits or 'Correct the state, or give the stage a way out at a price.'}"
        )
    return step


def _recalled(nest: Nest, stage: Stage, outcome: Outcome, state: Floats) -> Step | None:
    """The step that a proof has taken from this state, if the outcome is one of the training's."""
    if not nest.proved:
        return None
    marks = [one.digest for one in (outcome, *stage.outcomes)]
    keys, entering = list(nest.proved[stage.number]), stage.entering
    if marks[0] not in marks[1:] or not keys:
        return None
    points = np.array([np.frombuffer(key) for key in keys])
    states = entering.base + points @ entering.matrix.T
    near = np.isclose(states, state, rtol=PRECISION, atol=ZERO * nest.units[stage.number])
    found = (
        nest.recall(stage.number, marks.index(marks[0], 1) - 1, p) for p in points[near.all(1)]
    )
    return next((step for step in found if step and step.cost > -math.inf), None)


def _limits(outcome: Outcome, leaving: Encoding, state: Floats) -> str:
    """A warning if an integer state may leave the range that the policy knows; else empty."""
    if not leaving.digital.any():
        return ""
    lower, upper, _ = passed_on(outcome, given_ranges(state))
    for member, (low, high) in leaving.digits.items():
        if low <= lower[member] and upper[member] <= high:
            continue
        name = outcome.name(outcome.outgoing[member])
        return (
            f"The policy keeps '{name}' from {low:.10g} to {high:.10g}, the range that "
            "its training has covered. Train with outcomes whose bounds cover more."
        )
    return ""


def _columns(nest: Nest, wanted: Sequence[str]) -> tuple[list[str], dict[int, list[int]]]:
    """The names of the wanted variables, and their places among each outcome's, or -1."""
    outcomes = {id(one.names): one for stage in nest.stages for one in stage.outcomes}
    known = {
        n: c for one in outcomes.values() for n, c in zip(one.names, one.components, strict=True)
    }
    labels: list[str] = []
    for given in [wanted] if isinstance(wanted, str) else wanted:
        if not (found := [name for name, owner in known.items() if given in (name, owner)]):
            listed = ", ".join(list(dict.fromkeys(known.values()))[:10])
            raise OptionError(f"No stage has a variable {given!r}. Choose among: {listed}.")
        labels += [name for name in found if name not in labels]
    places = {key: {name: k for k, name in enumerate(one.names)} for key, one in outcomes.items()}
    return labels, {key: [own.get(name, -1) for name in labels] for key, own in places.items()}
