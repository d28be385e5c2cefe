"""A record of what cuts rest on, to tell when the model has moved from under them."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from pyomo.core import Block, Constraint, Expression, Objective, Param, Var
from pyomo.core.expr.visitor import identify_variables

from pyomo_isparse.problem import Floats

#: A variable may be fixed this far outside its bounds, as at a solver's value.
_TOLERANCE = 1e-6


def _components(block: Any, ignored: Any) -> Iterator[Any]:
    """Every component below `block`, active or not, outside the block `ignored`."""
    for component in block.component_objects(descend_into=False):
        if component is ignored or component.is_reference():
            continue
        yield component
        if isinstance(component, Block):
            for child in component.values():
                yield from _components(child, ignored)


def live_members(
    block: Any, ctype: type, ignored: Any, dormant: Collection[int] = ()
) -> Iterator[Any]:
    """The active constraints or objectives below `block`, outside the block `ignored`.

    Rows and blocks whose id is in `dormant` count as active.
    """
    for component in block.component_map(ctype).values():
        yield from (item for item in component.values() if item.active or id(item) in dormant)
    for component in block.component_map(Block).values():
        for child in component.values():
            if child is not ignored and (child.active or id(child) in dormant):
                yield from live_members(child, ctype, ignored, dormant)


def _ranges(variables: Sequence[Any]) -> Floats:
    """A row for each variable: least and greatest value, and whether it is integer."""
    table = np.array(
        [(v.value, v.value, True) if v.fixed else (*v.bounds, v.is_integer()) for v in variables],
        dtype=float,
    ).reshape(-1, 3)
    return np.where(np.isnan(table), [-math.inf, math.inf, 0], table)


def _value(parameter: Any) -> Any:
    return parameter(exception=False)


class Snapshot:
    """The rows of `model`, and the variables, parameters and named expressions around them.

    Pyomo never changes an expression in place, so one that is the same object is unchanged. That
    is far cheaper than reading the model again, and it survives cloning and pickling.
    """

    def __init__(self, model: Any, ignored: Any = None, outside: Iterable[Any] = ()) -> None:
        """`outside` adds mutable parameters and fixed variables of other models."""
        self._model = model
        self._rows = list(live_members(model, Constraint, ignored))
        # A row of a MatrixConstraint builds a new expression each time, and cannot be changed.
        self._relations = [row.expr if row.expr is row.expr else None for row in self._rows]
        members = defaultdict(list)
        for component in _components(model.model() or model, ignored):
            if component.ctype is Param and component.mutable:
                members[Param] += component.sparse_values()
            elif component.ctype in (Var, Expression):
                members[component.ctype] += component.values()
        for item in outside:
            members[Var if item.is_variable_type() else Param].append(item)
        self._parameters = [(p, _value(p)) for p in members[Param] if _value(p) is not None]
        self._named = [(named, named.expr) for named in members[Expression]]
        objectives = live_members(model, Objective, ignored)
        self._objectives = [(goal, goal.expr, goal.sense) for goal in objectives]
        self._variables = members[Var]
        self._ranges = _ranges(self._variables)

    def loosening(self, ignored: Any = None, dormant: Collection[int] = ()) -> str | None:
        """A change that may make a cut invalid, in words; or None.

        Tighter bounds and new rows leave cuts valid. Relaxed integrality is taken for a relaxation
        of the recorded model, as in a loop that starts with LPs.
        """
        for parameter, value in self._parameters:
            now = _value(parameter)
            if now is not value and now != value and (now == now or value == value):  # not both NaN
                return f"the parameter '{parameter.name}' has changed"
        for named, expression in self._named:
            if not _same(named.expr, expression):
                return f"the expression '{named.name}' has changed"
        now, then = _ranges(self._variables), self._ranges
        slack = np.where(then[:, 0] < then[:, 1], _TOLERANCE, 0.0)
        for at in np.flatnonzero(
            (now[:, 0] < then[:, 0] - slack) | (now[:, 1] > then[:, 1] + slack)
        ):
            name = self._variables[at].name
            return f"the variable '{name}' was freed, fixed at another value or given wider bounds"
        live = set(map(id, live_members(self._model, Constraint, ignored, dormant)))
        for row, relation in zip(self._rows, self._relations, strict=True):
            if id(row) not in live:
                return f"the constraint '{row.name}' was deactivated or deleted"
            if relation is not None and row.expr is not relation:
                return f"the constraint '{row.name}' has changed"
        return None

    def block_change(
        self, private: Sequence[Any], ignored: Any = None, dormant: Collection[int] = ()
    ) -> str | None:
        """A change to the costs, or a tightening that a master without `private` cannot see."""
        for goal, expression, sense in self._objectives:
            if not _same(goal.expr, expression) or goal.sense != sense:
                return f"the objective '{goal.name}' has changed"
        hidden = set(map(id, private))
        now, then = _ranges(self._variables), self._ranges
        tighter = (now[:, 0] > then[:, 0]) | (now[:, 1] < then[:, 1]) | (now[:, 2] > then[:, 2])
        for at in np.flatnonzero(tighter):
            if id(self._variables[at]) in hidden:
                return f"the variable '{self._variables[at].name}' of a block was restricted"
        seen = set(map(id, live_members(self._model, Constraint, ignored)))
        for row in self.new_rows(ignored, dormant):
            if id(row) not in seen or any(id(v) in hidden for v in identify_variables(row.expr)):
                return f"the constraint '{row.name}' was added to a block"
        return None

    def new_rows(self, ignored: Any = None, dormant: Collection[int] = ()) -> list[Any]:
        """The active constraints that were added or activated since."""
        known = set(map(id, self._rows))
        live = live_members(self._model, Constraint, ignored, dormant)
        return [row for row in live if id(row) not in known]


def _same(one: Any, other: Any) -> bool:
    """Whether two expressions are one object; numbers are not, after pickling."""
    return one is other or (
        isinstance(one, int | float) and type(other) is type(one) and one == other
    )
