"""A switch that can be overridden at a price: `a y - c s <= b + u x`, with a and c positive.

The slack s costs p > 0, has no upper bound, and is in no other row. With x off the side leaves no
room. Each y is split into y', which keeps its place and gets `y' <= U x`, and y'', which leaves the
row and costs `p a / c` more. U is a bound that some optimal solution obeys.

Proof that Q stays the same at integer points. A new solution gives the old one y = y' + y'' and
s = s' + a y'' / c, at the same cost. An optimal old one gives y' = y if x is on, and y'' = y and
s' = s - a y / c if x is off, which is not negative as the side leaves no room. Where other rows
do not imply y's upper bound, a row keeps it. So no y'' has one, and of those that have the same
column only the cheapest is needed.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.sparse import bmat, csc_array, csr_array, hstack, identity

from pyomo_isparse.core.problem import Block, Flags, Floats, Ints, Program
from pyomo_isparse.core.tolerances import CANCELLATION, INTEGRALITY
from pyomo_isparse.reductions.base import Rewrite
from pyomo_isparse.reductions.sides import Links, Sides, implied_upper, needed, one_sided


def rewrite(block: Block, links: Links) -> Rewrite | None:
    """The block with the columns of its soft switches split, or None if it has no such switch."""
    program, sides = block.program, one_sided(block, links)
    slack_at = _slacks(block, sides)
    if not (slack_at >= 0).any():
        return None
    most = needed(program, sides)
    share = most[sides.column] * sides.value
    chosen = (slack_at[sides.row] >= 0) & (sides.value > 0) & (share > 0)
    chosen &= share < (1 - INTEGRALITY) * np.abs(sides.weight[sides.row])
    # A column that is in several such rows is split for the first.
    at = np.flatnonzero(chosen)[np.unique(sides.column[chosen], return_index=True)[1]]
    if not len(at):
        return None
    split, side = sides.column[at], sides.row[at]
    slack, rate = sides.column[slack_at[side]], sides.value[at] / -sides.value[slack_at[side]]

    upper = program.upper.copy()
    upper[split] = np.inf
    limit = implied_upper(sides, program.lower, upper)[split]
    limit = np.where(program.integer[split], np.floor(limit + INTEGRALITY), limit)
    capped = limit > program.upper[split] * (1 + 10 * CANCELLATION)
    pick = csr_array(identity(len(upper), format="csr"))
    matrix = csr_array(bmat([[program.matrix], [pick[split[capped]]]], format="csr"))
    copies = _without(csc_array(matrix[:, split]), side % len(program.row_lower))
    cost = program.cost[split] + program.cost[slack] * rate
    kept = _cheapest(copies, cost, program.integer[split])

    count, on_at_one = len(split), sides.weight[side] < 0
    steps = np.where(on_at_one, -most[split], most[split]), sides.binary[side], np.arange(count + 1)
    idle, free = csr_array((int(capped.sum()), len(links.lower))), len(matrix.indptr) - 1 + count
    rewritten = Program(
        np.concatenate([program.cost, cost[kept]]),
        np.concatenate([program.lower, np.zeros(len(kept))]),
        np.concatenate([program.upper, np.minimum(limit, program.upper[split])[kept]]),
        np.concatenate([program.integer, program.integer[split[kept]]]),
        csr_array(bmat([[matrix, copies[:, kept]], [pick[split], None]], format="csr")),
        np.concatenate([program.row_lower, np.full(free - len(program.row_lower), -np.inf)]),
        np.concatenate([program.row_upper, program.upper[split[capped]], most[split] * ~on_at_one]),
    )
    parts = [[block.technology], [idle], [csr_array(steps, (count, len(links.lower)))]]
    spill = pick[:, split[kept]] + pick[:, slack[kept]] * rate[kept]
    block = replace(block, program=rewritten, technology=csr_array(bmat(parts, format="csr")))
    back = partial(_merged, csr_array(hstack([pick, spill], format="csr")))
    return Rewrite(block, back, "soft switches")


def _merged(shares: csr_array, columns: Floats, _: Floats) -> Floats:
    """The old columns, each of which is a sum of `shares` of the new ones."""
    return shares @ columns


def _slacks(block: Block, sides: Sides) -> Ints:
    """For each side that is a soft switch, the place of its slack's entry; else -1."""
    program, count = block.program, len(sides.room)
    rows = np.bincount(program.matrix.indices, minlength=len(program.cost))
    priced = (rows == 1) & (program.cost > 0) & (program.upper == np.inf) & ~program.integer
    falling = sides.value < 0
    at = np.flatnonzero(falling & priced[sides.column])
    places = np.full(count, -1)
    places[sides.row[at]] = at
    soft = (sides.binary >= 0) & (sides.off <= 0)
    soft &= np.tile(np.diff(block.technology.indptr) == 1, 2)
    soft &= np.isinf(np.concatenate([program.row_lower, program.row_upper]))
    soft &= np.bincount(sides.row, falling, count) == 1
    soft &= np.bincount(sides.row, program.lower[sides.column] != 0, count) == 0
    return np.where(soft, places, -1)


def _without(columns: csc_array, rows: Ints) -> csc_array:
    """Each column less its entry in its own row."""
    columns.data[columns.indices == np.repeat(rows, np.diff(columns.indptr))] = 0.0
    columns.eliminate_zeros()
    columns.sort_indices()
    return columns


def _cheapest(columns: csc_array, cost: Floats, integer: Flags) -> Ints:
    """The cheapest of each set of equal columns. Continuous ones may be multiples."""
    best: dict[tuple[bool, bytes, bytes], tuple[float, int]] = {}
    starts = columns.indptr.tolist()
    for j, whole in enumerate(integer.tolist()):
        rows, entries = (
            part[starts[j] : starts[j + 1]] for part in (columns.indices, columns.data)
        )
        size = 1.0 if whole or not len(entries) else abs(entries[0])
        key, offer = (whole, rows.tobytes(), (entries / size).tobytes()), (cost[j] / size, j)
        best[key] = min(best.get(key, offer), offer)
    return np.array(sorted(j for _, j in best.values()))
