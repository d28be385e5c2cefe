"""Small MIPs in exact arithmetic. It shares no code with the package, nor with any solver."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

#: Stands for an absent bound. An optimum that comes anywhere near it is unbounded.
_FAR = 10**60

Number = int | float | Fraction


class Column(NamedTuple):
    cost: Number
    lower: Number | None
    upper: Number | None
    integer: bool = False
    #: The block that declares it, or -1.
    block: int = -1


class Row(NamedTuple):
    entries: dict[int, Number]
    lower: Number | None
    upper: Number | None
    block: int = -1


class Point(NamedTuple):
    """A feasible solution, and its cost."""

    value: Fraction
    values: list[Fraction]

    @property
    def unbounded(self) -> bool:
        return self.value < -math.isqrt(_FAR)


def completions(columns: Sequence[Column], rows: Sequence[Row]) -> Iterator[Point]:
    """For each value of the first stage's integers, the cheapest solution, if there is one."""
    listed = [j for j, column in enumerate(columns) if column.integer and column.block < 0]
    ranges = [range(int(columns[j].lower), int(columns[j].upper) + 1) for j in listed]
    parts, known = _parts(len(columns), rows, set(listed)), {}
    for choice in itertools.product(*ranges):
        values = dict(zip(listed, choice, strict=True))
        for number, (members, own) in enumerate(parts):
            shifts = [sum(_exact(a) * values[j] for j, a in _of(row, listed)) for row in own]
            key = number, *shifts
            if key not in known:
                known[key] = _minimise([columns[j] for j in members], members, own, shifts)
            if known[key] is None:
                break
            values.update(zip(members, known[key], strict=True))
        else:
            found = [Fraction(values[j]) for j in range(len(columns))]
            yield Point(_cost(columns, found), found)


def _exact(number: Number) -> int | Fraction:
    return Fraction(number) if isinstance(number, float) else number


def _cost(columns: Sequence[Column], values: Sequence[Fraction]) -> Fraction:
    return sum((_exact(c.cost) * v for c, v in zip(columns, values, strict=True)), Fraction(0))


def _of(row: Row, columns: Sequence[int]) -> list[tuple[int, Number]]:
    return [(j, row.entries[j]) for j in columns if j in row.entries]


def _parts(count: int, rows: Sequence[Row], fixed: set[int]) -> list[tuple[list[int], list[Row]]]:
    """The sets of columns that rows connect once those in `fixed` have values, with their rows."""
    parts: list[tuple[set[int], list[Row]]] = [({j}, []) for j in range(count) if j not in fixed]
    for row in rows:
        met = [part for part in parts if not part[0].isdisjoint(row.entries)]
        parts = [part for part in parts if part[0].isdisjoint(row.entries)]
        members = set().union(*(part[0] for part in met))
        parts.append((members, [row, *(other for part in met for other in part[1])]))
    return sorted(((sorted(members), own) for members, own in parts), key=lambda p: len(p[0]))


def _minimise(
    columns: list[Column], members: list[int], rows: list[Row], shifts: list[Number]
) -> list[Fraction] | None:
    """Branch and bound. Each column is measured from its cheaper bound, so no cost is negative."""
    bounds = [
        (
            -_FAR if c.lower is None else _exact(c.lower),
            _FAR if c.upper is None else _exact(c.upper),
        )
        for c in columns
    ]
    signs = [-1 if column.cost < 0 else 1 for column in columns]
    origins = [bound[sign < 0] for bound, sign in zip(bounds, signs, strict=True)]

    def at_least(entries: Sequence[Number], side: Number) -> list[int]:
        level = sum(a * origin for a, origin in zip(entries, origins, strict=True) if a) - side
        return _whole([level, *(a * sign for a, sign in zip(entries, signs, strict=True))])

    def bounded(j: int, sign: int, side: Number) -> list[int]:
        return at_least([sign * (i == j) for i in range(len(columns))], sign * side)

    lines = [_whole([0, *(abs(_exact(column.cost)) for column in columns)])]
    for row, shift in zip(rows, shifts, strict=True):
        entries = [_exact(row.entries.get(j, 0)) for j in members]
        for sign, side in (1, row.lower), (-1, row.upper):
            if side is not None:
                lines.append(at_least([sign * a for a in entries], sign * (_exact(side) - shift)))
    for j, (bound, sign) in enumerate(zip(bounds, signs, strict=True)):
        if abs(bound[sign > 0]) < _FAR:
            lines.append(bounded(j, -sign, bound[sign > 0]))

    best, least, nodes = None, math.inf, [lines]
    while nodes:
        lines = nodes.pop()
        if (steps := _dual_simplex(lines)) is None:
            continue
        values = [o + sign * step for o, sign, step in zip(origins, signs, steps, strict=True)]
        if (cost := _cost(columns, values)) >= least:
            continue
        for j, column in enumerate(columns):
            if column.integer and values[j].denominator > 1:
                nodes.append([*lines, bounded(j, 1, math.ceil(values[j]))])
                nodes.append([*lines, bounded(j, -1, math.floor(values[j]))])
                break
        else:
            best, least = values, cost
    return best


def _whole(numbers: list[Number]) -> list[int]:
    factor = math.lcm(*(number.denominator for number in numbers))
    return [int(number * factor) for number in numbers]


def _dual_simplex(lines: list[list[int]]) -> list[Fraction] | None:
    """The t >= 0 that minimises lines[0] @ [1, t], with each other line @ [1, t] >= 0.

    The tableau holds integers over one denominator, and Bland's rule rules out cycles.
    """
    table, width, denominator = np.array(lines, object), len(lines[0]) - 1, 1
    outside, basic = [-1, *range(width)], [-1, *range(width, width + len(lines) - 1)]
    while violated := [i for i in range(1, len(basic)) if table[i, 0] < 0]:
        i = min(violated, key=basic.__getitem__)
        rising = [j for j in range(1, width + 1) if table[i, j] > 0]
        if not rising:
            return None
        j = min(rising, key=lambda j: (Fraction(table[0, j], table[i, j]), outside[j]))
        pivot, row, column = table[i, j], table[i].copy(), table[:, j].copy()
        table = (table * pivot - np.outer(column, row)) // denominator
        table[i], table[:, j] = -row, column
        table[i, j], denominator = denominator, pivot
        basic[i], outside[j] = outside[j], basic[i]
    found = dict(zip(basic, table[:, 0], strict=True))
    return [Fraction(found.get(j, 0), denominator) for j in range(width)]
