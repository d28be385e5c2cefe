"""The table of a simulation: a row for each step of each path."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_isparse.errors import OptionError
from pyomo_isparse.multistage.nest import Leg, Nest
from pyomo_isparse.multistage.outcome import Labels, Names, Outcome

if TYPE_CHECKING:
    import pandas as pd


class _Chosen:
    """The variables or the constraints that the user wants, by the name of a member or of all."""

    def __init__(self, wanted: Sequence[str], known: Iterable[Names], kind: str) -> None:
        owners = {name: owner for own in known for name, owner in zip(*own, strict=True)}
        self.names: list[str] = []
        for given in [wanted] if isinstance(wanted, str) else wanted:
            if not (found := [name for name, owner in owners.items() if given in (name, owner)]):
                listed = ", ".join(list(dict.fromkeys(owners.values()))[:10])
                raise OptionError(f"No stage has a {kind} {given!r}. Choose among: {listed}.")
            self.names += [name for name in found if name not in self.names]
        self._places: dict[int, tuple[Names, list[int]]] = {}

    def picked(self, own: Names, values: np.ndarray) -> np.ndarray:
        """The wanted columns of `values`, whose own names are `own`. NaN for those it lacks."""
        if id(own) not in self._places:
            places = {name: k for k, name in enumerate(own.members)}
            self._places[id(own)] = own, [places.get(name, -1) for name in self.names]
        return np.column_stack([values, np.full(len(values), np.nan)])[:, self._places[id(own)][1]]


class Table:
    """Collects the legs of paths."""

    def __init__(self, nest: Nest, variables: Sequence[str], duals: Sequence[str]) -> None:
        labels: Iterable[Labels]
        labels = {id(one.labels): one.labels for own in nest.outcomes for one in own}.values()
        self._variables = _Chosen(variables, (own.variables for own in labels), "variable")
        self._duals = _Chosen(duals, (own.constraints for own in labels), "constraint")
        self._graph, self._scale = nest.graph, nest.outcomes[0][0].sense * nest.unit
        self._parts: list[list[np.ndarray]] = []
        #: What the steps must come with.
        self.wished = {"columns": bool(self._variables.names or self._duals.names)}
        self.wished["duals"] = bool(self._duals.names)

    def add(self, legs: Iterable[Leg], first: int = 0) -> None:
        """Add the legs of some paths, whose numbers in the table begin with `first`."""
        for step, leg in enumerate(legs):
            stage, count = leg.stage, len(leg.paths)
            self._parts.append(
                [
                    first + leg.paths,
                    np.full(count, step),
                    np.full(count, stage.number),
                    stage.regimes[leg.picks],
                    self._scale * leg.steps.costs + 0.0,
                    self._read(
                        leg, self._variables, "variables", Outcome.values, leg.steps.columns
                    ),
                    self._read(leg, self._duals, "constraints", Outcome.duals, leg.steps.duals),
                ]
            )

    def frame(self) -> pd.DataFrame:
        import pandas as pd

        *own, values, duals = map(np.concatenate, zip(*self._parts, strict=True))
        columns: dict[str, Any] = dict(
            zip(("path", "step", "stage", "regime", "cost"), own, strict=True)
        )
        order = np.lexsort((columns["step"], columns["path"]))
        for name, kept in ("step", self._graph.cycle), ("regime", self._graph.has_regimes):
            if not kept:
                del columns[name]
        names = self._variables.names + self._duals.names
        for name, column in zip(names, np.hstack([values, duals]).T, strict=True):
            columns[f"{name}_" if name in columns else name] = column
        return pd.DataFrame({name: column[order] for name, column in columns.items()})

    @staticmethod
    def _read(
        leg: Leg,
        chosen: _Chosen,
        kind: str,
        read: Callable[[Outcome, np.ndarray], np.ndarray],
        solved: np.ndarray,
    ) -> np.ndarray:
        found = np.full((len(leg.paths), len(chosen.names)), np.nan)
        for k in set(leg.picks[leg.steps.feasible].tolist()) if chosen.names else ():
            outcome, lines = leg.stage.outcomes[k], (leg.picks == k) & leg.steps.feasible
            found[lines] = chosen.picked(
                getattr(outcome.labels, kind), read(outcome, solved[lines])
            )
        return found
