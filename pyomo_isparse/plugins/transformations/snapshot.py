"""A record of what cuts rest on, to tell when the model has moved from under them."""

from __future__ import annotations

import copy
import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core import Block, Constraint, Expression, Objective, Param, Suffix, Var
from pyomo.core.base.component import ActiveComponent
from pyomo.core.expr.visitor import identify_variables

from pyomo_isparse.core.holding import holds, snapped
from pyomo_isparse.core.problem import Floats
from pyomo_isparse.sources.pyomo.outline import members

#: The most rows that are searched for components of other models. More would take longer than
#: the root, so a larger model is sampled evenly.
_ROWS_SEARCHED = 50_000


def _components(block: Any, ignored: Any) -> Iterator[Any]:
    """Every component below `block`, active or not, outside the block `ignored`."""
    for component in block.component_objects(descend_into=False):
        if component is ignored:
            continue
        yield component
        if isinstance(component, Block) and not component.is_reference():
            for child in component.values():
                yield from _components(child, ignored)


def live_members(
    block: Any, ctype: type, ignored: Any, dormant: Collection[int] = ()
) -> Iterator[Any]:
    """The active constraints or objectives below `block`, outside the block `ignored`.

    Rows and blocks whose id is in `dormant` count as active.
    """
    for component in block.component_map(ctype).values():
        yield from (item for item in members(component) if item.active or id(item) in dormant)
    for component in block.component_map(Block).values():
        for child in component.values():
            if child is not ignored and (child.active or id(child) in dormant):
                yield from live_members(child, ctype, ignored, dormant)


def _mentioned(expressions: Iterable[Any]) -> list[Any]:
    """The variables, parameters and named expressions in `expressions`."""
    found, waiting = {}, list(expressions)
    while waiting:
        node = waiting.pop()
        if type(node) in native_types or id(node) in found:
            continue
        if node.is_component_type():
            found[id(node)] = node
        if node.is_expression_type():
            waiting += node.args
    return list(found.values())


def ranges(variables: Sequence[Any]) -> Floats:
    """A row for each variable: least and greatest value, and whether it is integer.

    A fixed integer has no rounding, which a solver may take away when it loads its solution.
    """
    # The public properties ask the domain anew for every variable, which takes far longer.
    domains: dict[int, tuple[Any, ...]] = {}
    entries: list[Any] = []
    whole = np.zeros(len(variables), bool)
    for at, variable in enumerate(variables):
        if variable.fixed:
            whole[at] = variable.is_integer()
            entries += (variable.value, variable.value, None, None, True)
            continue
        if (key := id(variable.domain)) not in domains:
            domains[key] = (*variable.domain.bounds(), variable.is_integer())
        lower, upper = variable._lb, variable._ub
        if type(lower) not in native_types or type(upper) not in native_types:
            lower, upper = variable.bounds
        entries += (lower, upper, *domains[key])
    lower, upper, least, most, integer = np.array(entries, dtype=float).reshape(-1, 5).T
    lower[whole] = upper[whole] = snapped(lower[whole], lower[whole], upper[whole], whole[whole])
    table = np.column_stack([np.fmax(lower, least), np.fmin(upper, most), integer])
    return np.where(np.isnan(table), [-math.inf, math.inf, 0], table)


def _by_kind(components: Iterable[Any], items: Iterable[Any]) -> dict[Any, list[Any]]:
    """`items`, and the members of `components` that can change, by their ctype."""
    kinds: dict[Any, list[Any]] = defaultdict(list)
    for item in items:
        kinds[item.ctype].append(item)
    for component in components:
        if component.ctype in (Var, Expression) or (component.ctype is Param and component.mutable):
            kinds[component.ctype] += members(component)
    return kinds


def _value(parameter: Any) -> Any:
    return parameter(exception=False)


class Snapshot:
    """The rows of `model`, and the variables, parameters and named expressions around them.

    Pyomo never changes an expression in place, so one that is the same object is unchanged. That
    is far cheaper than reading the model again, and it survives cloning and pickling.
    """

    def __init__(self, model: Any, ignored: Any = None, exempt: Collection[int] = ()) -> None:
        """`exempt` holds the ids of variables of other models that may change freely."""
        self._model = model
        self._rows = list(live_members(model, Constraint, ignored))
        # A row of a MatrixConstraint builds a new expression each time, and cannot be changed.
        self._relations = [row.expr if row.expr is row.expr else None for row in self._rows]
        objectives = live_members(model, Objective, ignored)
        self._objectives = [(goal, goal.expr, goal.sense) for goal in objectives]

        home = model.model() or model
        sample = self._rows[:: 1 + len(self._rows) // _ROWS_SEARCHED]
        used = _mentioned([*(row.expr for row in sample), *(goal[1] for goal in self._objectives)])
        #: What the model uses of other models.
        self.outside = [
            item for item in used if item.model() is not home and id(item) not in exempt
        ]
        components = list(_components(home, ignored))
        if len(sample) < len(self._rows):
            components += {id(c := item.parent_component()): c for item in self.outside}.values()
        kinds = _by_kind(components, self.outside)
        # An objective is a named expression too, as when scenarios' own ones are summed.
        named = kinds[Expression] + [item for item in used if item.ctype is Objective]
        self._named = [(item, item.expr) for item in named]
        self._parameters = [(p, _value(p)) for p in kinds[Param] if _value(p) is not None]
        self._variables = kinds[Var]
        self._ranges = ranges(self._variables)

    def __deepcopy__(self, memo: dict[int, Any]) -> Snapshot:
        # A clone shares the components outside it, and so their expressions.
        for named, expression in self._named:
            if copy.deepcopy(named, memo) is named:
                memo[id(expression)] = expression
        twin = copy.copy(self)
        twin.__dict__ = copy.deepcopy(self.__dict__, memo)
        return twin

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
        now, then = ranges(self._variables), self._ranges
        wider = np.flatnonzero((now[:, 0] < then[:, 0]) | (now[:, 1] > then[:, 1]))
        lower, upper = then[wider, :2].T
        # A decision may be fixed at a solver's value. A constant is part of the cuts' numbers.
        rounding = (lower < upper) & holds(now[wider, :2].T, lower, upper).all(axis=0)
        for at in wider[~rounding]:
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
        now, then = ranges(self._variables), self._ranges
        tighter = (now[:, 0] > then[:, 0]) | (now[:, 1] < then[:, 1]) | (now[:, 2] > then[:, 2])
        for at in np.flatnonzero(tighter):
            if id(self._variables[at]) in hidden:
                return f"the variable '{self._variables[at].name}' of a block was restricted"
        seen = set(map(id, live_members(self._model, Constraint, ignored)))
        for row in self.new_rows(ignored, dormant):
            if id(row) not in seen or any(id(v) in hidden for v in identify_variables(row.expr)):
                return f"the constraint '{row.name}' was added to a block"
        return None

    def has_changed(self, ignored: Any = None, dormant: Collection[int] = ()) -> bool:
        """Whether the objective or a domain differs, or there is a new constraint of any kind."""
        model = self._model
        goals = list(live_members(model, Objective, ignored, dormant))
        if model.parent_block() is not None or len(goals) != len(self._objectives):
            return True  # the rest of a larger model may have rows in its variables
        for now, (goal, expression, sense) in zip(goals, self._objectives, strict=True):
            if now is not goal or not _same(goal.expr, expression) or goal.sense != sense:
                return True
        kinds = {
            c.ctype
            for c in _components(model, ignored)
            if isinstance(c, ActiveComponent) and c.active
        }
        if kinds - {Block, Constraint, Objective, Suffix} or self.new_rows(ignored, dormant):
            return True
        return not np.array_equal(ranges(self._variables), self._ranges)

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
