"""What a transformation did to a model, and the way back."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core import Block, Constraint, Objective
from pyomo.core.expr.visitor import identify_variables

from pyomo_isparse.backends.base import Trouble
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Solution
from pyomo_isparse.errors import ModelError, SolverError
from pyomo_isparse.methods.duals import price
from pyomo_isparse.plugins.suffixes import PRICES, asks_for, fill, import_suffixes, slacks
from pyomo_isparse.plugins.transformations.pyomo_master import EstimatedBlock, PyomoMaster
from pyomo_isparse.plugins.transformations.snapshot import Snapshot, live_members, ranges
from pyomo_isparse.reductions.absorbing import Absorbed
from pyomo_isparse.sources.pyomo.reading import Reading


class TransformedModel:
    """Ties the CutGenerator `block` to the model that was read.

    `switched_off` holds what the transformation deactivates: at most the objective if the
    model is only strengthened, and otherwise that with the blocks' rows.
    """

    def __init__(
        self,
        block: Any,
        reading: Reading,
        absorbed: Absorbed,
        master: PyomoMaster,
        estimated: Sequence[EstimatedBlock],
        snapshot: Snapshot,
        switched_off: list[Any],
    ) -> None:
        self._block = block
        self._reading = reading
        self._absorbed = absorbed
        self.master = master
        self._estimated = estimated
        self._own_rows = list(live_members(block, Constraint, None))
        self._snapshot = snapshot
        self._ranges = ranges([part.estimate.variable for part in estimated])
        self.switched_off = switched_off
        #: The options `blocks` and `first_stage` that the transformation was given.
        self.hints: dict[str, Any] = {}

    def invalidity(self) -> str | None:
        """A change since the transformation that may make its cuts invalid, or None."""
        return self._snapshot.loosening(self._block, self._dormant())

    def staleness(self) -> str | None:
        """A change that makes the cuts invalid or the engine's blocks out of date, or None."""
        private = [y for k in self._absorbed.kept for y in self._reading.block_variables(k)]
        return self.invalidity() or self._snapshot.block_change(
            private, self._block, self._dormant()
        )

    def change_of_data(self) -> str | None:
        """A change that makes the cuts invalid, or a copy of the objective out of date; or None."""
        return self.invalidity() or self._snapshot.block_change((), self._block, self._dormant())

    def has_changed(self) -> bool:
        """Whether the model may have lost a solution, or ranks them differently."""
        if self._snapshot.has_changed(self._block, self._dormant()):
            return True
        estimates = ranges([part.estimate.variable for part in self._estimated])
        return any(True for _ in self._guests()) or not np.array_equal(estimates, self._ranges)

    def _guests(self) -> Iterator[Any]:
        """The user's own rows within the generator."""
        ours = {id(row) for _, row in self.master.written} | set(map(id, self._own_rows))
        rows = live_members(self._block, Constraint, self._block.component("fixings"))
        return (row for row in rows if id(row) not in ours)

    def tie_estimates(self, tied: bool) -> None:
        """Switch the rows between costs and estimates. Without cuts they only slow a solver."""
        for rows in filter(None, map(self._block.component, ("epigraph", "piece_rows"))):
            rows.activate() if tied else rows.deactivate()

    def _dormant(self) -> set[int]:
        return set(map(id, self.switched_off))

    def _check(self) -> None:
        if self.master.estimates and (change := self.staleness()):
            raise ModelError(
                f"The cuts in '{self._block.name}' are out of date: {change} since they were "
                "made. Apply the transformation again, or undo that change."
            )

    def separate(self) -> list[Any]:
        self._check()
        for part in () if self.switched_off else self._estimated:
            # Beside the blocks nothing presses on an estimate, so the costs themselves count.
            values = np.array([variable.value for variable in part.variables], float)
            if not np.isnan(values).any():
                part.estimate.variable.set_value(part.exact_estimate(values), skip_validation=True)
        if rows := self.master.separate():
            self.tie_estimates(True)
        return rows

    def load_recourse(self) -> None:
        self._check()
        if not self.master.estimates:
            return
        solution = self._absorbed.restore(self.master.solution())
        for variable, value in self._reading.assignments(solution):
            if not variable.fixed:
                variable.set_value(value, skip_validation=True)
        self._load_suffixes(solution)

    def _load_suffixes(self, solution: Solution) -> None:
        """Add the blocks' entries, with the first stage held, to those of the master's solver."""
        reading = self._reading
        suffixes = import_suffixes(self._block.parent_block(), self._dormant())
        if not suffixes:
            return
        in_master, first = set(reading.first_constraints()), reading.first_positions()
        rows = [row for row in reading.constraints() if row not in in_master]
        fill(suffixes, "slack", lambda: slacks(rows, ComponentMap()))
        if asks_for(suffixes, *PRICES):
            duals, costs = _block_prices(reading, solution)
            own = ComponentMap(pair for pair in costs.items() if pair[0] not in first)
            fill(suffixes, "dual", lambda: {row: duals[row] for row in rows})
            fill(suffixes, "rc", lambda: own)

    def estimates_at(self, assignments: Sequence[tuple[Any, float]]) -> list[tuple[Any, float]]:
        """The generator's variables, each with its exact value under `assignments`."""
        known = {id(variable): value for variable, value in assignments}
        known, pairs = self._reading.completed(known), []
        if (perspectives := self._block.component("perspectives")) is not None:
            pairs += perspectives.values_at(known)
        for part in self._estimated:
            values = np.array([known[id(v)] for v in part.variables], float)
            pairs.append((part.estimate.variable, part.exact_estimate(values)))
        return pairs

    def switch(self, on: bool) -> None:
        """Make the transformation take effect, or lift it."""
        for component in self.switched_off:
            component.deactivate() if on else component.activate()

    @contextmanager
    def lifted(self) -> Iterator[None]:
        """The model as its author wrote it, with all later changes, for a while."""
        self._refuse_dependents()
        block, was_active = self._block, self._block._active
        restored = [component for component in self.switched_off if not component.active]
        if restored and any(True for _ in live_members(block.parent_block(), Objective, block)):
            # The user has put another objective in the place of the master's.
            restored = [component for component in restored if component.ctype is not Objective]
        for component in restored:
            component.activate()
        block._active = False
        try:
            yield
        finally:
            block._active = was_active
            for component in restored:
                component.deactivate()

    def _refuse_dependents(self) -> None:
        """Raise an error if the user's own components would lose their meaning without ours."""
        block = self._block
        others = itertools.chain(
            self._snapshot.new_rows(block), live_members(block.parent_block(), Objective, block)
        )
        users = (
            other
            for other in others
            if other is not self._reading.objective
            and any(v.parent_block() is block for v in identify_variables(other.expr))
        )
        for component in itertools.chain(self._guests(), users):
            raise ModelError(
                f"'{component.name}' is inside '{block.name}' or uses its variables, which this "
                "step sets aside. Write it outside that block, in the model's own variables, or "
                "deactivate it."
            )


def _block_prices(reading: Reading, solution: Solution) -> tuple[ComponentMap, ComponentMap]:
    """The duals and reduced costs of the LP in which the first stage is held at `solution`."""
    first = reading.problem.first
    free = np.full(len(first.row_lower), np.inf)
    held = replace(
        first, lower=solution.first, upper=solution.first, row_lower=-free, row_upper=free
    )
    try:
        priced = price(replace(reading.problem, first=held), solution, Clock())
    except Trouble as trouble:
        raise SolverError(f"There are no duals or reduced costs: {trouble}.") from None
    return reading.prices(priced.solution, priced.duals)


def covering(model: Any, rows: Sequence[Any], needed: Iterable[Any], ignored: Any) -> list[Any]:
    """The Pyomo blocks and single rows whose deactivation takes `rows` out of `model`.

    A block stays active if it has any other row, or declares a variable that the master uses,
    since several of Pyomo's writers look for variables on active blocks only.
    """
    moved = set(map(id, rows))
    staying = [row for row in live_members(model, Constraint, ignored) if id(row) not in moved]
    used = (variable for row in staying for variable in identify_variables(row.expr))
    kept = {id(model)}
    for item in itertools.chain(staying, used, needed):
        block = item.parent_block()
        while block is not None and id(block) not in kept:
            kept.add(id(block))
            block = block.parent_block()

    parts: dict[int, Any] = {}
    outermost: dict[int, Any] = {}
    for row in rows:
        home = row.parent_component().parent_block()
        if id(home) not in outermost:
            outermost[id(home)] = _outermost_outside(home, kept)
        part = row if outermost[id(home)] is None else outermost[id(home)]
        parts[id(part)] = part
    return list(parts.values())


def _outermost_outside(block: Any, kept: set[int]) -> Any:
    """The outermost ancestor of `block` that is not in `kept`, if deactivating it is enough."""
    found = None
    while block is not None and id(block) not in kept:
        if block.ctype is not Block or not block.active:  # its rows are in through a Reference
            return None
        found, block = block, block.parent_block()
    return None if block is None else found
