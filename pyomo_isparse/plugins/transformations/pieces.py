"""For `isparse.strengthen`: blocks that fall apart are cut piece by piece, which is stronger."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import ConstraintList, Var

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Ints, Problem
from pyomo_isparse.plugins.config import Settings
from pyomo_isparse.plugins.transformations.pyomo_master import (
    EstimatedBlock,
    PyomoMaster,
    at_least_zero,
    bounded_estimate,
)
from pyomo_isparse.plugins.transformations.separation import CutFinder, RootCuts
from pyomo_isparse.reductions.splitting import Split, split
from pyomo_isparse.reporting.monitor import Monitor


class PieceCuts(NamedTuple):
    """The root of a problem whose blocks are the pieces of another's."""

    root: RootCuts
    #: Each piece's block; and for the pieces of blocks that fell apart, their columns in it.
    owners: list[int]
    columns: dict[int, Ints]
    shape: Split

    @staticmethod
    def find(problem: Problem, settings: Settings, monitor: Monitor) -> PieceCuts | None:
        """Run the root on the pieces of the blocks. Returns None if no block falls apart."""
        if (shape := split(problem, Clock())) is None:
            return None
        owners, columns = list[int](), dict[int, Ints]()
        for k, pieces in enumerate(shape.pieces):
            columns |= {len(owners) + p: piece.columns for p, piece in enumerate(pieces)}
            owners += [k] * (len(pieces) or 1)
        monitor.say(f"Presolve: the blocks fall into {len(owners):,} pieces.")
        root = CutFinder(shape.problem, settings).solve_root(monitor, sparing=True)
        monitor.report.num_blocks = len(problem.blocks)
        return PieceCuts(root, owners, columns, shape)

    def summed(self, finder: CutFinder) -> RootCuts:
        """This root as one of the whole blocks, which `finder` has. It has none of the cuts."""
        parts = self.root.floors, self.root.sizes
        floors, sizes = (np.bincount(self.owners, part).astype(float) for part in parts)
        return RootCuts(finder, self.root.status, [], floors, sizes)

    def write(
        self, generator: Any, first: Sequence[Any], blocks: dict[int, EstimatedBlock]
    ) -> list[EstimatedBlock]:
        """Add the pieces' estimates, rows and cuts to `generator`, and return the new estimates.

        `first` has the first stage's variables. A block in one piece keeps its own estimate.
        """
        root, owners = self.root, self.owners
        estimates = [blocks[k].estimate if k in blocks else None for k in owners]
        generator.piece_theta = Var([p for p in self.columns if owners[p] in blocks])
        generator.piece_rows = ConstraintList()
        pieces, totals = [], dict[int, list[Any]]()
        for p, theta in generator.piece_theta.items():
            whole, block = blocks[owners[p]], root.finder.problem.blocks[p]
            estimates[p] = estimate = bounded_estimate(theta, root, p)
            variables = [whole.variables[j] for j in self.columns[p]]
            pieces.append(EstimatedBlock(estimate, block, variables))
            generator.piece_rows.add(pieces[-1].row())
            totals.setdefault(owners[p], [whole.estimate]).append(estimate)
        for total, *parts in totals.values():
            entries = np.append(1.0, [-part.unit / total.unit for part in parts])
            generator.piece_rows.add(at_least_zero(entries, [e.variable for e in (total, *parts)]))
        PyomoMaster(root.finder, first, estimates, generator.cuts).add(root.gentle_cuts())
        return pieces
