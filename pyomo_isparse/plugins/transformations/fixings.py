"""For `isparse.strengthen`: bounds on the first stage's integers that keep an optimum."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core import ConstraintList
from pyomo.core.base.block import ScalarBlock

from pyomo_isparse.core.nodes import Box
from pyomo_isparse.core.problem import Program


class Fixings(ScalarBlock):
    """The `rows` that rule out values at which the model is no better than a known solution."""

    @property
    def active(self) -> bool:
        """False after any change to the model, since even a new row may remove that solution."""
        rewriting = getattr(self.parent_block(), "_rewriting", None)
        return self._active and (rewriting is None or not rewriting.is_restricted())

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
