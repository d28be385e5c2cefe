"""A block whose coupling rows are priced into its cost, so that each piece has a table.

Proof. Let a multiplier u have the sign of a finite side s of its coupling row. Then each solution
y at x has `u (W y + T x - s) >= 0`, so its cost is at least `(c - u W) y + u s - u T x`. Without
the coupling rows, the least of that is a sum over the pieces, each a function of its own binaries.
So at integer points Q is at least the sum of the pieces' tables, whatever the multipliers are, and
a sum of one plane under each table is a valid cut.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import block_diag, csr_array, hstack, vstack

from pyomo_isparse.backends.highs import HighsBackend
from pyomo_isparse.blocks import tabulation
from pyomo_isparse.blocks.coupling import Coupled, Piece
from pyomo_isparse.blocks.epigraph import Epigraph
from pyomo_isparse.blocks.table import CubeTable
from pyomo_isparse.core.fingerprints import digest
from pyomo_isparse.core.problem import Floats, Ints, Minorant, Program, Status
from pyomo_isparse.core.tolerances import DUAL_DOUBT, FRACTIONAL, NUDGED, REACH, ROUNDING, ZERO
from pyomo_isparse.kernels import separable

#: A block keeps the tables of so many sets of multipliers.
KEPT = 4
#: New multipliers go this share of the way to those of a mixture, whose weights would yield.
_STEP = 0.5
#: A mixture leaves out the vertices that have less weight than this.
_LIGHT = 0.04


def table_entries(split: Coupled) -> int:
    """The entries of the pieces' tables, for one set of multipliers."""
    return sum(1 << len(piece.links) for piece in split.pieces)


def pricing_seconds(split: Coupled) -> float:
    """An estimate of the time to fill the pieces' tables once."""
    return sum(tabulation.seconds(piece.recourse) for piece in split.pieces)


class PricedBlock:
    """The Lagrangian relaxations of one block, for its last few multipliers."""

    def __init__(self, block: Epigraph, split: Coupled) -> None:
        recourse = block.oracle.recourse
        assert recourse is not None
        self._block, self._pieces, self._rows = block, split.pieces, split.rows
        self._program = recourse.program
        self._matrix = recourse.program.matrix[split.rows]
        self._technology = recourse.technology[split.rows]
        self._sides = recourse.program.row_lower[split.rows], recourse.program.row_upper[split.rows]
        #: The pieces' links end to end. Pieces may share one, and the first gets its linear term.
        self._links = np.concatenate([piece.links for piece in split.pieces]).astype(np.int64)
        self._slots = np.cumsum([0, *(len(piece.links) for piece in split.pieces)])
        self._leading = np.unique(self._links, return_index=True)[1]
        self._outside = np.setdiff1d(np.arange(len(block.linking)), self._links)
        #: A row for each relaxation: multipliers, tables, constant, and slope outside the pieces.
        self._multipliers = np.empty((0, len(split.rows)))
        self._tables = np.empty((0, table_entries(split)))
        self._constants = np.empty(0)
        self._slopes = np.empty((0, len(self._outside)))
        #: The relaxations in the order in which they were last the highest.
        self._order: list[int] = []
        self._checks = itertools.cycle(split.pieces)
        #: Each tilt that gains nothing doubles the cuts that go without one.
        self._rest = self._resting = 0

    @staticmethod
    def of(block: Epigraph) -> PricedBlock | None:
        """The block's relaxations, if it has any."""
        return block.memory.get(PricedBlock) or None

    def __len__(self) -> int:
        return len(self._order)

    def reprice(self, point: Floats) -> bool:
        """Seek multipliers that are better at `point`. Returns whether new ones were tried."""
        if self._order:
            best = self._highest(point)
            if (wanted := self._mixture_multipliers(best, point)) is None:
                return False
            multipliers = self._multipliers[best] + _STEP * (wanted - self._multipliers[best])
        elif (plane := self._block.relaxed(point)[1]).feasibility:
            return False
        else:
            multipliers = self._block.oracle.multipliers(plane)[self._rows]
        if any(np.allclose(multipliers, old, FRACTIONAL, 0.0) for old in self._multipliers):
            return False
        self._add(multipliers)
        if len(self) > 1:
            self._highest(point)
        return True

    def cut(self, point: Floats) -> Minorant:
        """The sum of the pieces' I-sparse cuts for the best multipliers, tilted piece by piece."""
        own = point[self._links]
        # Deep inside the cube, comparing the relaxations would cost as many cuts.
        near = 2 * np.count_nonzero((own > ZERO) & (own < 1 - ZERO)) <= len(own)
        best = self._highest(point) if near and len(self) > 1 else self._order[-1]
        constant, slope, _, _ = self._plane(best, own)
        self._resting -= 1
        if len(self) > 1 and self._resting < 0:
            before = constant + slope @ own
            constant = self._tilt(best, own, constant, slope)
            gained = constant + slope @ own > before + NUDGED * np.abs(slope).max(initial=0.0)
            self._rest = self._resting = 0 if gained else 2 * self._rest + 1
        whole = np.bincount(self._links, slope, len(point)).astype(float)
        whole[self._outside] = self._slopes[best]
        return Minorant(constant, whole)

    def flips(self, point: Floats) -> tuple[float, Floats]:
        """The highest relaxation at an integer point, and at each point one flip away."""
        sizes = np.diff(self._slots)
        homes = np.repeat(np.arange(len(sizes)), sizes)
        bits = 1 << (np.arange(len(homes)) - self._slots[homes])
        vertices = np.bincount(homes, bits * (point[self._links] > 0.5), len(sizes)).astype(int)
        starts = np.cumsum(1 << sizes) - (1 << sizes)
        here = self._tables[:, starts + vertices]
        values = self._constants + here.sum(axis=1) + self._slopes @ point[self._outside]
        changes = np.zeros((len(point), len(self)))
        flipped = self._tables[:, starts[homes] + (vertices[homes] ^ bits)]
        np.add.at(changes, self._links, (flipped - here[:, homes]).T)
        changes[self._outside] = (self._slopes * (1 - 2 * point[self._outside])).T
        return float(values.max()), (changes + values).max(axis=1)

    def _highest(self, point: Floats) -> int:
        """The relaxation whose hull is highest at `point`."""
        heights = separable.hull_values(self._tables, self._slots, point[self._links])
        heights += self._constants + self._slopes @ point[self._outside]
        self._order.remove(best := int(heights.argmax()))
        self._order.append(best)
        return best

    def _tilt(self, k: int, own: Floats, constant: float, slope: Floats) -> float:
        """Tilt a cut of relaxation k. Outside the pieces, the others take their worst case."""
        change = self._slopes - self._slopes[k]
        ends = np.where(
            change > 0, *(b[self._outside] for b in (self._block.lower, self._block.upper))
        )
        worst = change * np.where(change == 0, 0.0, ends)
        constants = self._constants + worst.sum(axis=1) - ROUNDING * np.abs(worst).sum(axis=1)
        usable = constants > -math.inf
        tables = self._tables if usable.all() else self._tables[usable]
        return separable.tilt_in_turn(tables, constants[usable], self._slots, own, constant, slope)

    def _plane(self, k: int, own: Floats) -> tuple[float, Floats, Ints, Floats]:
        """The results of `summed_plane` for relaxation k, with that relaxation's constant."""
        room = len(own) + len(self._pieces)
        found = np.empty(len(own)), np.empty(room, np.int64), np.empty(room)
        constant = separable.summed_plane(self._tables[k], self._slots, own, *found)
        return constant + self._constants[k] - ROUNDING * abs(self._constants[k]), *found

    def _add(self, multipliers: Floats) -> None:
        """Fill the tables for `multipliers`, in place of the idlest, unless a piece fails."""
        program = self._program
        sides = np.where(multipliers > 0, *self._sides)
        multipliers = np.where(np.isinf(sides), 0.0, multipliers)
        terms = multipliers * np.where(multipliers == 0, 0.0, sides)
        cost = program.cost - multipliers @ self._matrix
        # A cost that is only the multipliers' noise goes, and is paid for as in `lagrangian`.
        sizes = np.abs(program.cost) + np.abs(multipliers) @ abs(self._matrix)
        noise = np.abs(cost) <= DUAL_DOUBT * sizes
        recourse = self._block.oracle.recourse
        assert recourse is not None
        upper = program.upper + np.maximum(recourse.step, 0.0)
        far = np.where(cost > 0, -program.lower, upper)
        far = np.where(np.isinf(far), REACH + np.abs(np.clip(0.0, program.lower, upper)), far)
        constant = terms.sum() - ROUNDING * np.abs(terms).sum() - np.abs(cost[noise]) @ far[noise]
        tables, cost, checked = [], np.where(noise, 0.0, cost), next(self._checks)
        for piece in self._pieces:
            if (table := self._tabulated(piece, cost, piece is checked)) is None:
                return
            tables.append(table)
        table, slope = np.concatenate(tables), -(multipliers @ self._technology)
        inside = np.zeros(len(self._links))
        inside[self._leading] = slope[self._links[self._leading]]
        separable.add_slope(table, self._slots, inside)
        constant -= ROUNDING * np.abs(inside).sum()
        new = multipliers, table, constant, slope[self._outside]
        old: list[Any] = [self._multipliers, self._tables, self._constants, self._slopes]
        if len(self) < KEPT:
            old = [np.concatenate([rows, [row]]) for rows, row in zip(old, new, strict=True)]
            self._multipliers, self._tables, self._constants, self._slopes = old
            self._order.append(len(self))
        else:
            self._order.append(place := self._order.pop(0))
            for rows, row in zip(old, new, strict=True):
                rows[place] = row

    def _tabulated(self, piece: Piece, cost: Floats, checked: bool) -> Floats | None:
        """A piece's table, perhaps `checked` by a solver. Infeasible vertices get high values."""
        program = replace(piece.recourse.program, cost=cost[piece.columns])
        recourse = replace(piece.recourse, program=program)
        values: Floats | None = tabulation.filled(recourse, self._block.clock)
        assert values is not None
        if checked or np.isnan(values).any():
            oracle = self._block.oracle.extended(
                recourse, digest(program.matrix), True, False, None
            )
            values = tabulation.completed(oracle, values)
        if values is None or (table := CubeTable(values)).floor == math.inf:
            return None
        return np.minimum(values, table.ceiling)

    def _mixture_multipliers(self, k: int, point: Floats) -> Floats | None:
        """The coupling rows' duals in the LP where each piece is a mixture of its vertices.

        The mixture is the one on which the hulls of relaxation k rest at `point`.
        """
        _, _, vertices, weights = self._plane(k, point[self._links])
        copies, shares, entries = [], [], []
        for number, piece in enumerate(self._pieces):
            own = slice(self._slots[number] + number, self._slots[number + 1] + number + 1)
            heavy = weights[own] > _LIGHT
            coupling = self._matrix[:, piece.columns]
            for vertex, share in zip(vertices[own][heavy], weights[own][heavy], strict=True):
                corner = ((vertex >> np.arange(len(piece.links))) & 1).astype(float)
                copies.append(piece.recourse.at(corner))
                shares.append(share / weights[own][heavy].sum())
                entries.append(shares[-1] * coupling)
        shift = self._technology @ point
        matrix = vstack([hstack(entries), block_diag([copy.matrix for copy in copies])], "csr")
        cost = np.concatenate([s * copy.cost for s, copy in zip(shares, copies, strict=True)])
        program = Program(
            cost / self._block.oracle.unit,
            np.concatenate([copy.lower for copy in copies]),
            np.concatenate([copy.upper for copy in copies]),
            np.zeros(len(cost), bool),
            csr_array(matrix),
            np.concatenate([self._sides[0] - shift, *(copy.row_lower for copy in copies)]),
            np.concatenate([self._sides[1] - shift, *(copy.row_upper for copy in copies)]),
        )
        backend = HighsBackend(program, self._block.clock)
        if backend.solve_lp() is not Status.OPTIMAL:
            return None
        return backend.duals()[: len(shift)] * self._block.oracle.unit
