"""Numbers the variables of a model, and reads their bounds and domains."""

from __future__ import annotations

import math
from array import array
from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core.base.var import Var

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Flags, Floats, Ints
from pyomo_isparse.errors import ModelError
from pyomo_isparse.sources.pyomo.outline import Outline, members
from pyomo_isparse.sources.pyomo.walker import DATA_ERRORS, constant, data_error, unset_error

#: Objects read between two looks at the clock.
BATCH = 8192


class Columns:
    """Gives each variable a column, in the order of declaration.

    `homes` holds the position of the block that declares it, and `families` a number that the
    members of one Var component share.
    """

    def __init__(self, outline: Outline, clock: Clock) -> None:
        self.variables: list[Any] = []
        self.homes = array("q")
        self.families = array("q")
        self._outline = outline
        self._families: dict[int, int] = {}
        for home, component in outline.components(Var):
            clock.check()
            if not component.is_reference():
                self._declare(list(members(component)), home, component)
        # The sorted identities of the declared variables, and their columns. A last entry stands
        # for all others, whose columns are in `_outside`.
        identities = _identities(self.variables)
        order = np.argsort(identities, kind="stable")
        self._identities = np.append(identities[order], ~np.uintp(0))
        self._columns = np.append(order, -1)
        self._outside: dict[int, int] = {}

    def __len__(self) -> int:
        return len(self.variables)

    def find(self, variable: Any) -> int | None:
        column = int(self._declared([variable])[0])
        return column if column >= 0 else self._outside.get(id(variable))

    def of(self, variables: Sequence[Any]) -> Ints:
        """The columns of `variables`. Those declared outside the active blocks get new ones."""
        columns = self._declared(variables)
        for at in (columns < 0).nonzero()[0].tolist():
            variable = variables[at]
            if id(variable) not in self._outside:
                self._outside[id(variable)] = len(self)
                home = self._outline.position(variable.parent_block())
                self._declare([variable], home, variable.parent_component())
            columns[at] = self._outside[id(variable)]
        return columns

    def _declared(self, variables: Sequence[Any]) -> Ints:
        """The columns of the variables that active blocks declare, and -1 for the others."""
        identities = _identities(variables)
        places = self._identities.searchsorted(identities)
        places[self._identities[places] != identities] = -1
        return self._columns[places]

    def _declare(self, variables: list[Any], home: int, component: Any) -> None:
        first, count = len(self), len(variables)
        self.variables += variables
        self.homes += array("q", [home]) * count
        self.families += array("q", [self._families.setdefault(id(component), first)]) * count


def _identities(objects: Sequence[Any]) -> np.ndarray:
    return np.fromiter(map(id, objects), np.uintp, len(objects))


def read_limits(
    variables: Sequence[Any], used: Ints, clock: Clock
) -> tuple[Floats, Floats, Flags, Floats]:
    """The bounds, the integrality, and the fixed value or NaN, of each variable.

    Only those in `used` are read, and the others are fixed at zero.
    """
    table = np.zeros((len(variables), 4))
    intervals: dict[int, tuple[float, float, bool]] = {}
    for start in range(0, len(used), BATCH):
        clock.check()
        batch = used[start : start + BATCH]
        entries: list[float] = []
        firsts: list[int] = []
        domain = lower = upper = None
        for at, variable in enumerate(map(variables.__getitem__, batch.tolist())):
            # Most variables have the very same domain and bounds as the one before.
            same = variable._lb is lower and variable._ub is upper and variable.domain is domain
            if variable.fixed or not same:
                entries += _domain(variable, intervals)
                firsts.append(at)
                lower, upper = variable._lb, variable._ub
                domain = None if variable.fixed else variable.domain
        runs = np.diff([*firsts, len(batch)])
        table[batch] = np.array(entries, float).reshape(-1, 4).repeat(runs, axis=0)
    lowers, uppers, integer, fixed = table.T.copy()
    return lowers, uppers, integer > 0, fixed


def _domain(
    variable: Any, intervals: dict[int, tuple[float, float, bool]]
) -> tuple[float, float, bool, float]:
    """The bounds, whether the variable is an integer, and its value if it is fixed, or NaN."""
    if not variable.fixed:
        return *_limits(variable, intervals), math.nan
    if variable.value is None or not math.isfinite(variable.value):
        raise unset_error(variable)
    try:
        return *_limits(variable, intervals), variable.value
    except ModelError:  # a constant needs no valid bounds
        return -math.inf, math.inf, variable.is_integer(), variable.value


def _limits(
    variable: Any, intervals: dict[int, tuple[float, float, bool]]
) -> tuple[float, float, bool]:
    key = id(variable.domain)
    if key not in intervals:
        intervals[key] = _interval(variable)
    lower, upper, integer = intervals[key]
    # The public `bounds` asks the domain for its own bounds anew for every variable.
    if variable._lb is not None:
        lower = max(lower, _bound(variable, variable._lb, math.inf))
    if variable._ub is not None:
        upper = min(upper, _bound(variable, variable._ub, -math.inf))
    return lower, upper, integer


def _bound(variable: Any, bound: Any, impossible: float) -> float:
    try:
        number = constant(bound)
    except DATA_ERRORS as error:
        raise data_error(f"A bound of variable '{variable.name}'", bound, error) from error
    if math.isnan(number) or number == impossible:
        side = "a lower" if impossible > 0 else "an upper"
        raise ModelError(
            f"Variable '{variable.name}' has {side} bound of {number}. "
            "Give it a finite number, or None."
        )
    return number


def _interval(variable: Any) -> tuple[float, float, bool]:
    lower, upper, step = variable.domain.get_interval() or (None, None, None)
    if not (step == 0 or variable.is_integer()):
        raise ModelError(
            f"Variable '{variable.name}' has the domain {variable.domain}, which is not an "
            "interval of reals or of integers. Use such a domain, with rows for the rest."
        )
    return (
        -math.inf if lower is None else float(lower),
        math.inf if upper is None else float(upper),
        step == 1,
    )
