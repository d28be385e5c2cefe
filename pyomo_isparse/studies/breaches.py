"""Names the bounds or rows by which a decision is infeasible in a scenario."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_isparse.backends.careful import elastic
from pyomo_isparse.core.clock import Stopped
from pyomo_isparse.core.holding import allowance, broken_rows, holds
from pyomo_isparse.core.problem import Floats, Ints, Problem, Program
from pyomo_isparse.errors import SolverError
from pyomo_isparse.methods.on_ranks import Session
from pyomo_isparse.reporting.display import listing
from pyomo_isparse.structure.agreement import fitted
from pyomo_isparse.structure.joining import Head, Store
from pyomo_isparse.structure.rounding import without_rounding
from pyomo_isparse.studies.pricing import solve_alone
from pyomo_isparse.studies.sources import Source
from pyomo_isparse.studies.tables import NamedProgram

#: The price of missing a row that the decision has no part in, against 1 for one that it has.
_BYSTANDER = 1e3


def breach(
    run: Session, source: Source, lead: Head, decision: Mapping[str, float], lost: Sequence[Any]
) -> str:
    """The end of a sentence about a decision that is infeasible in the scenarios `lost`."""

    def cause() -> str:
        with suppress(Stopped, SolverError):
            head, _, table = source.read(lost[0], Store(), run.monitor.clock, named=True)
            assert table is not None
            names = lead.shared if sorted(head.shared) != sorted(lead.shared) else head.shared
            own = {mine: decision[name] for mine, name in zip(head.shared, names, strict=True)}
            if found := _cause(table, own, run):
                return f" In {lost[0]}, {found}."
        return ""

    return f"is infeasible in {listing(list(lost))}.{run.ranks.on_first(cause)}"


def _cause(table: NamedProgram, decision: Mapping[str, float], run: Session) -> str:
    program = without_rounding(table.program)
    values = np.array([decision.get(name, np.nan) for name in table.columns], float)
    values = fitted(values, program)
    for j in np.flatnonzero(~np.isnan(values) & ~holds(values, program.lower, program.upper))[:1]:
        lower, upper = program.lower[j], program.upper[j]
        limit = f"above its upper bound of {upper:.10g}"
        if lower == upper:
            limit = f"but fixed at {lower:.10g}"
        elif values[j] < lower:
            limit = f"below its lower bound of {lower:.10g}"
        return f"'{table.columns[j]}' is {values[j]:.10g}, {limit}"
    known = np.where(program.lower == program.upper, program.lower, values)
    if len(rows := broken_rows(program, known)):
        return f"it breaks {_named(table, rows)}"
    if len(rows := _missed(program, values, run)):
        return f"no second stage satisfies all rows, and the nearest breaks {_named(table, rows)}"
    return ""


def _missed(program: Program, values: Floats, run: Session) -> Ints:
    """The rows that are broken when the sum of all misses is least. Linking rows give way first."""
    given, (height, width) = ~np.isnan(values), program.matrix.shape
    prices = np.tile(np.where(abs(program.matrix) @ given > 0, 1.0, _BYSTANDER), 2)
    lower, upper = np.where(given, values, [program.lower, program.upper])
    missing = replace(
        elastic(replace(program, lower=lower, upper=upper)),
        cost=np.append(np.zeros(width), prices),
        integer=np.append(program.integer, np.zeros(2 * height, bool)),
    )
    options = replace(run.options, rel_gap=1.0)  # any small miss shows the rows
    solution = solve_alone(Problem(missing, []), options, run.monitor.clock)[1]
    if solution is None:
        return np.empty(0, np.int64)
    return np.flatnonzero(solution.first[width:].reshape(2, -1).sum(axis=0) > allowance(0.0) / 10)


def _named(table: NamedProgram, rows: Ints) -> str:
    names = listing(sorted(f"'{table.rows[i]}'" for i in rows))
    return f"the row{'s' * (len(rows) > 1)} {names}"
