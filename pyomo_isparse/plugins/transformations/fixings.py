"""For `isparse.strengthen`: bounds on the first stage's integers that keep an optimum."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core import ConstraintList
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from pyomo_isparse.core.nodes import Box
from pyomo_isparse.core.problem import Program
from pyomo_isparse.sources.pyomo.outline import Shortcut


class Fixings(Shortcut):
    """The `rows` that rule out values at which the model is no better than a known solution."""

    @property
    def active(self) -> bool:
        """False after any change to the model, since even a new row may remove that solution."""
        rewriting = getattr(self.parent_block(), "_rewriting", None)
        if not self._active or rewriting is None:
            return self._active
        return not (_is_asked_by_open_solver() or rewriting.has_changed())

    @staticmethod
    def of(box: Box, first: Program, variables: Sequence[Any]) -> Fixings:
        """The rows that hold the integer `variables` of `first` within `box`."""
        fixings = Fixings()
        fixings.construct()
        fixings.rows = ConstraintList()
        narrowed = first.integer & ((box.lower > first.lower) | (box.upper < first.upper))
        for j in np.flatnonzero(narrowed).tolist():
            lower, upper = (float(end[j]) if np.isfinite(end[j]) else None for end in box)
            fixings.rows.add(
                variables[j] == lower if lower == upper else (lower, variables[j], upper)
            )
        return fixings


def _is_asked_by_open_solver() -> bool:
    """Whether the caller is a solver that may gain rows of which the model never hears.

    A legacy persistent solver takes them by hand, and a callback adds them during the solve. Pyomo
    does not tell a block who is asking, so only the call stack shows that.
    """
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_varnames[:1] == ("self",):
            caller = frame.f_locals.get("self")
            has_callback = inspect.getattr_static(caller, "_callback_func", None) is not None
            if has_callback or isinstance(caller, PersistentSolver):
                return True
        frame = frame.f_back
    return False
