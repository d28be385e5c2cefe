"""For `isparse.strengthen`: blocks that fall apart are cut piece by piece, which is stronger."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import ConstraintList, Var

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Block, Floats, Ints, Problem, Solution
from pyomo_isparse.plugins.transformations.pyomo_master import Estimate, at_least_zero, unit_for
from pyomo_isparse.plugins.transformations.separation import Root
from pyomo_isparse.reductions.splitting import split


class Share(NamedTuple):
    """A piece's estimate, and the columns of its block that it covers, with their costs."""

    estimate: Estimate
    costs: Floats
    variables: list[Any]


class Pieces:
    """The blocks of `problem` are the pieces of another's."""

    def __init__(self, problem: Problem, owners: Ints, columns: list[Ints]) -> None:
        self.problem = problem
        #: For each piece: its block, and which of that block's columns it has.
        self._owners, self._columns = owners, columns

    @staticmethod
    def of(problem: Problem) -> Pieces | None:
        """None if no block falls apart."""
        if (shape := split(problem, Clock())) is None:
            return None
        blocks = shape.problem.blocks
        # Each piece's columns go back to their block as the piece's number. They keep their order.
        widths = [len(b.program.cost) if isinstance(b, Block) else 0 for b in blocks]
        labels = [np.full(width, number) for number, width in enumerate(widths)]
        owners, columns = [], []
        for k, label in enumerate(shape.restore(Solution(np.empty(0), labels)).recourse):
            own = [np.flatnonzero(label == n) for n in (np.unique(label) if len(label) else [0])]
            owners += [k] * len(own)
            columns += own
        return Pieces(shape.problem, np.array(owners), columns)

    def summed(self, root: Root) -> Root:
        """The pieces' root as one of the blocks, without its cuts."""
        floors, sizes = (
            np.bincount(self._owners, part).astype(float) for part in (root.floors, root.sizes)
        )
        return Root(root.status, [], floors, sizes)

    def declare(
        self,
        generator: Any,
        root: Root,
        estimates: Sequence[Estimate | None],
        variables: Sequence[list[Any]],
    ) -> tuple[list[Estimate | None], list[Share]]:
        """An estimate for each piece, given those of the blocks and the blocks' variables.

        A block in one piece keeps its own. The others' lie between their cuts and their costs.
        """
        found = [estimates[k] for k in self._owners]
        apart = np.bincount(self._owners)[self._owners] > 1
        generator.piece_theta = Var([p for p, known in enumerate(found) if known and apart[p]])
        generator.piece_rows = ConstraintList()
        shares, by_block = [], dict[int, list[Estimate]]()
        for p, theta in generator.piece_theta.items():
            k, unit, floor = int(self._owners[p]), unit_for(root.sizes[p]), float(root.floors[p])
            theta.setlb(floor / unit if floor > -np.inf else None)
            costs = self.problem.blocks[p].program.cost  # type: ignore[union-attr]
            shares.append(
                Share(Estimate(theta, unit), costs, [variables[k][j] for j in self._columns[p]])
            )
            found[p] = shares[-1].estimate
            by_block.setdefault(k, []).append(shares[-1].estimate)
            row = at_least_zero(np.append(-1.0, costs / unit), [theta, *shares[-1].variables])
            generator.piece_rows.add(row)
        for k, parts in by_block.items():
            whole = estimates[k]
            assert whole is not None
            entries = np.append(1.0, [-part.unit / whole.unit for part in parts])
            generator.piece_rows.add(at_least_zero(entries, [e.variable for e in (whole, *parts)]))
        return found, shares
