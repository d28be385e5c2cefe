"""The mean of scenarios' tables: each cost, entry, side and bound is the mean of theirs."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.core.model import round_inward
from pyomo_isparse.core.problem import Flags, Floats, Program
from pyomo_isparse.structure.joining import Store
from pyomo_isparse.studies.orientation import row_signs, turned
from pyomo_isparse.studies.tables import NamedProgram, curved_columns, selected


class NoMean(Exception):
    """The scenarios do not determine a mean scenario. Its text is a clause that says why."""


class Weighted(NamedTuple):
    """One scenario, as it enters the mean."""

    name: str
    probability: float
    table: NamedProgram


def mean_table(scenarios: Sequence[Weighted], shared: Sequence[str]) -> NamedProgram:
    """The mean scenario, with the columns `shared` first. All else is in order of name."""
    for one in scenarios:
        if one.table.obstacle:
            raise NoMean(one.table.obstacle)
    scenarios = _without_own_names(scenarios, shared)
    columns, rows = _common_names(scenarios)
    order, store = ((*shared, *sorted(columns - set(shared))), tuple(sorted(rows))), Store()
    programs = [store(_matched(one, *order, scenarios)) for one in scenarios]
    _check_curves(programs, order[0], len(shared), scenarios)
    signs = np.ones((len(programs), 1), np.int8)
    if not scenarios[0].table.oriented:
        signs = row_signs(programs)
    for row in np.flatnonzero((signs == 0).any(axis=0))[:1]:
        raise NoMean(
            f"the row '{order[1][row]}' changes its signs between scenarios, and its mean depends "
            "on which way round each is written. Write it as two inequalities"
        )
    return NamedProgram(_mean(programs, [one.probability for one in scenarios], signs), *order)


def _common_names(scenarios: Sequence[Weighted]) -> list[set[str]]:
    """The columns, and the rows, that all scenarios have."""
    return [
        set.intersection(*map(set, {getattr(one.table, kind) for one in scenarios}))
        for kind in ("columns", "rows")
    ]


def _without_own_names(scenarios: Sequence[Weighted], shared: Sequence[str]) -> Sequence[Weighted]:
    """With `buy[*]` for `buy[wet]`, if all second-stage variables bear their scenario's name."""
    columns, rows = _common_names(scenarios)
    if not columns <= set(shared):
        return scenarios
    renamed = []
    for one in scenarios:
        word = re.compile(rf"(?<![^\W_]){re.escape(one.name)}(?![^\W_])")
        table = one.table
        if not all(name in columns or word.search(name) for name in table.columns):
            return scenarios
        own_columns, own_rows = (
            tuple(name if name in common else word.sub("*", name, 1) for name in names)
            for names, common in ((table.columns, columns), (table.rows, rows))
        )
        renamed.append(one._replace(table=table._replace(columns=own_columns, rows=own_rows)))
    return renamed if _common_names(renamed)[0] != columns else scenarios


def _matched(
    own: Weighted, columns: tuple[str, ...], rows: tuple[str, ...], scenarios: Sequence[Weighted]
) -> Program:
    """A scenario on the columns and rows that all have. Its others must amount to constants."""
    table, program = own.table, own.table.program
    column_of, row_of = (
        {name: k for k, name in enumerate(names)} for names in (table.columns, table.rows)
    )
    if missing := [name for name in columns if name not in column_of]:
        raise NoMean(f"'{own.name}' has no first-stage variable '{missing[0]}' of its own")
    kept_columns = np.array([column_of[name] for name in columns], np.int64)
    kept_rows = np.array([row_of[name] for name in rows], np.int64)
    odd, odd_rows = np.ones(len(column_of), bool), np.ones(len(row_of), bool)
    odd[kept_columns] = odd_rows[kept_rows] = False
    if odd.any() or odd_rows.any():
        values, sizes = _constants(program, odd, odd_rows), abs(program.matrix)
        unknown = np.isnan(values)
        used = (sizes.T @ np.ones(len(row_of)) > 0) | (program.cost != 0) | curved_columns(program)
        # A row without unknowns holds, or the scenario would be infeasible.
        for kind, field, lone in (
            ("variable", "columns", odd & unknown & used),
            ("row", "rows", odd_rows & (sizes @ unknown > 0)),
        ):
            if lone.any():
                name = min(getattr(table, field)[k] for k in np.flatnonzero(lone))
                other = next(one for one in scenarios if name not in getattr(one.table, field))
                raise NoMean(
                    f"only one of '{own.name}' and '{other.name}' uses the {kind} '{name}'"
                )
        shift = program.matrix @ np.where(odd & ~unknown, values, 0.0)
        program = replace(
            program, row_lower=program.row_lower - shift, row_upper=program.row_upper - shift
        )
    return selected(program, kept_columns, kept_rows)


def _constants(program: Program, columns: Flags, rows: Flags) -> Floats:
    """The values that bounds force, or that equations among `rows` force on `columns`; else NaN."""
    values = np.where(program.lower == program.upper, program.lower, np.nan)
    equations = np.flatnonzero(rows & (program.row_lower == program.row_upper))
    matrix, sides = program.matrix[equations], program.row_lower[equations]
    while True:
        unknown = np.flatnonzero(np.isnan(values))
        rest, left = sides - matrix @ np.nan_to_num(values), matrix[:, unknown]
        single = np.flatnonzero(np.diff(left.indptr) == 1)
        forced, entries = unknown[left.indices[left.indptr[single]]], left.data[left.indptr[single]]
        if not (new := columns[forced]).any():
            return values
        values[forced[new]] = (rest[single] / entries)[new]


def _check_curves(
    programs: list[Program], columns: tuple[str, ...], width: int, scenarios: Sequence[Weighted]
) -> None:
    """Refuse a quadratic cost on a variable that a scenario fixes: its coefficient is lost."""
    curved = np.logical_or.reduce([curved_columns(program) for program in programs])
    curved[:width] = False
    for program, one in zip(programs, scenarios, strict=True):
        lost = curved & ~curved_columns(program) & (program.lower == program.upper)
        for column in np.flatnonzero(lost)[:1]:
            raise NoMean(
                f"'{columns[column]}' has a quadratic cost, which is lost where '{one.name}' fixes "
                "it. Give it equal bounds instead"
            )


def _mean(programs: list[Program], probabilities: list[float], signs: np.ndarray) -> Program:
    lead = programs[0]
    height, width = lead.matrix.shape
    vectors: dict[str, Any] = {name: np.zeros(width) for name in ("cost", "lower", "upper")}
    vectors |= {name: np.zeros(height) for name in ("row_lower", "row_upper")}
    matrix, hessian = csr_array((height, width)), csr_array((width, width))
    integer, settled = np.zeros(width, bool), np.ones(width, bool)
    for written, chance, own in zip(programs, probabilities, signs, strict=True):
        program = turned(written, own) if (own < 0).any() else written
        for name, total in vectors.items():
            total += chance * getattr(program, name)
        matrix = matrix + chance * program.matrix
        if program.hessian is not None:
            hessian = hessian + chance * program.hessian
        integer |= program.integer
        settled &= program.lower == program.upper
    # A variable that every scenario fixes is data, whose mean need not be whole.
    integer &= ~settled
    vectors["lower"], vectors["upper"] = round_inward(vectors["lower"], vectors["upper"], integer)
    matrix = matrix.sorted_indices()
    mean = Program(
        integer=integer, matrix=matrix, hessian=hessian if hessian.nnz else None, **vectors
    )
    # With each row's first entry positive, a solver breaks ties alike for every spelling.
    firsts = np.append(matrix.data, 1.0)[matrix.indptr[:-1]]
    return turned(mean, np.where(firsts < 0, -1.0, 1.0))
