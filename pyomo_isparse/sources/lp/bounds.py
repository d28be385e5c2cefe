"""The Bounds, Generals and Binaries sections of an LP file, on which solvers differ most."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_isparse.core.problem import Flags, Floats, Ints
from pyomo_isparse.sources.cards import Card, quoted
from pyomo_isparse.sources.lp.grammar import Role
from pyomo_isparse.sources.lp.statements import Statements
from pyomo_isparse.sources.mps import check_bound


def check_bounds(section: Statements) -> None:
    """Refuse the first bound that is infinite on the wrong side."""
    owners, values, below, above = section.limits()
    for at in np.flatnonzero((below & (values == np.inf)) | (above & (values == -np.inf)))[:1]:
        check_bound(section.card(owners[at]), "lower" if values[at] > 0 else "upper", values[at])


def column_domains(
    sections: Sequence[tuple[str, Statements]], names: list[str], writer: str | None
) -> tuple[Floats, Floats, Flags]:
    """Each column's lower and upper bound, and whether it is integer. A later bound holds."""
    lower, upper = np.full(len(names), np.nan), np.full(len(names), np.inf)
    integer = np.zeros(len(names), bool)
    # The section and the statement that last declared each column binary, and bounded it above.
    binary, capped = np.full((2, 2, len(names)), -1)

    def card(source: np.ndarray, column: np.integer) -> Card:
        return sections[source[0, column]][1].card(source[1, column])

    for number, (kind, section) in enumerate(sections):
        # Each of these statements names one column.
        columns = section.columns[section.where(Role.VARIABLE)]
        integer[columns] |= kind in ("integers", "binaries")
        if kind == "binaries":
            binary[0, columns], binary[1, columns] = number, np.arange(len(columns))
        elif kind == "bounds":
            owners, values, below, above = section.limits()
            lows, highs = np.full((2, len(columns)), np.nan)
            lows[owners[below]], highs[owners[above]] = values[below], values[above]
            free = section.owners[section.where(Role.FREE)]
            lows[free] = -np.inf
            # CBC writes 'x <= 4' and then 'x Free' for a variable with an upper bound alone.
            if writer != "CBC":
                _warn_of_kept_bounds(section, columns, free, highs, upper, names)
            floored, roofed = np.flatnonzero(~np.isnan(lows)), np.flatnonzero(~np.isnan(highs))
            lower[columns[floored]], upper[columns[roofed]] = lows[floored], highs[roofed]
            capped[0, columns[roofed]], capped[1, columns[roofed]] = number, roofed
    unset, is_binary = np.isnan(lower), binary[0] >= 0
    lower[unset] = 0.0
    for column in np.flatnonzero(is_binary & ((lower < 0) | ((upper > 1) & (upper < np.inf)))):
        card(binary, column).warn(
            f"{quoted(names[column])} is binary, so its wider bounds are cut to 0 and 1. "
            "List it under Generals to keep them."
        )
    lower[is_binary & (lower < 0)], upper[is_binary & (upper > 1)] = 0.0, 1.0
    for column in np.flatnonzero(unset & (upper < 0)):
        card(capped, column).warn(
            f"{quoted(names[column])} has a negative upper bound and keeps the lower bound 0, so "
            f"it has no value. Write '-inf <= {names[column]} <= {upper[column]:g}' to lift that."
        )
    return lower, upper, integer


def _warn_of_kept_bounds(
    section: Statements, columns: Ints, free: Ints, highs: Floats, upper: Floats, names: list[str]
) -> None:
    """Warn of each statement in `free` whose column has an upper bound by then.

    `upper` holds the bounds from earlier sections, and `highs` those of this one's statements.
    """
    upper, is_free = upper.copy(), np.isin(np.arange(len(columns)), free)
    bounded = upper < np.inf
    bounded[columns[highs < np.inf]] = True
    for statement in np.flatnonzero(bounded[columns] & np.isin(columns, columns[free])):
        column = columns[statement]
        if not np.isnan(highs[statement]):
            upper[column] = highs[statement]
        elif is_free[statement] and upper[column] < np.inf:
            section.card(statement).warn(
                f"{quoted(names[column])} is free below and keeps its upper bound, as in CBC, SCIP "
                f"and Gurobi. Write '-inf <= {names[column]} <= {upper[column]:g}' for all solvers "
                "to agree, or delete the upper bound."
            )
