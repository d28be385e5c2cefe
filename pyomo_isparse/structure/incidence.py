"""Which columns appear together, and how good a split of them into blocks is."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from pyomo_isparse.core.problem import Flags, Floats, Ints, entry_rows
from pyomo_isparse.structure.extensive import Extensive
from pyomo_isparse.structure.graphs import connect
from pyomo_isparse.structure.nonlinear import Nonlinear

#: The label of the first stage. Blocks are labelled from zero.
FIRST = -1

#: What a split's score is multiplied by when it has these drawbacks.
INTEGER_RECOURSE = 0.8
NONBINARY_LINKING = 0.7


@dataclass(frozen=True, eq=False)
class Partition:
    """A division into blocks, as a label for each column.

    No row or nonlinear term may hold columns of two blocks. `names` is empty unless the
    blocks are the user's own.
    """

    labels: Ints
    names: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def num_blocks(self) -> int:
        return int(self.labels.max(initial=FIRST)) + 1


class Incidence:
    """The model's nonzeros as pairs (`rows`, `columns`), sorted by row.

    A row has the columns of its nonlinear terms too. After the real rows, each convex term of the
    objective counts as one more, and from `first_group` on, so does each group of quadratic terms.
    `required` marks the columns that only the first stage can hold.
    """

    def __init__(self, extensive: Extensive, nonlinear: Nonlinear) -> None:
        program, quadratic = extensive.program, nonlinear.quadratic
        self.num_real_rows, self.num_columns = program.matrix.shape
        owners, held = (
            nonlinear.convex.supports() if nonlinear.convex else (quadratic.left[:0],) * 2
        )
        numbers = [owner.number for owner in nonlinear.convex.owners] if nonlinear.convex else []
        self.first_group = max([self.num_real_rows - 1, *numbers]) + 1
        self.num_rows = self.first_group + int(quadratic.groups.max(initial=-1)) + 1
        self.integer, self.binary = program.integer, program.binary
        self.families = extensive.families
        width, groups = max(self.num_columns, 1), self.first_group + quadratic.groups
        keys = (
            owners * width + held,
            groups * width + quadratic.left,
            groups * width + quadratic.right,
        )
        pairs = np.unique(np.concatenate(keys))
        self.curved = self.marked(pairs % width)
        self.rows, self.columns = entry_rows(program.matrix), program.matrix.indices
        if len(pairs):
            pairs = np.union1d(self.rows * width + self.columns, pairs)
            self.rows, self.columns = np.divmod(pairs, width)
        self.degrees = np.bincount(self.columns, minlength=self.num_columns)
        self.required = self.marked(np.zeros(0, dtype=np.int64))
        for function in nonlinear.functions:
            self.required[function.columns] = True

    def marked(self, columns: Ints) -> Flags:
        flags = np.zeros(self.num_columns, dtype=bool)
        flags[columns] = True
        return flags

    def components(self, first: Flags) -> Ints:
        """Labels for the sets of columns that stay connected once `first` is taken out."""
        inside = ~first[self.columns]
        rows, columns = self.rows[inside], self.columns[inside]
        neighbours = rows[1:] == rows[:-1]
        found = connect(columns[:-1][neighbours], columns[1:][neighbours], self.num_columns)
        return compact(np.where(first, FIRST, found))

    def row_labels(self, labels: Ints) -> Ints:
        """Each row's block, or FIRST if it has first-stage columns only."""
        row_labels = np.full(self.num_rows, FIRST)
        entries = labels[self.columns]
        inside = entries != FIRST
        row_labels[self.rows[inside]] = entries[inside]
        return row_labels

    def weigh(self, partition: Partition) -> tuple[Floats, Flags]:
        """Each block's share of the nonzeros, and the linking columns."""
        labels = partition.labels
        entries = self.row_labels(labels)[self.rows]
        weights = np.bincount(entries + 1, minlength=partition.num_blocks + 1)[1:]
        linking = self.marked(self.columns[entries != FIRST]) & (labels == FIRST)
        return weights / max(len(entries), 1), linking

    def integer_convex_blocks(self, labels: Ints) -> Ints:
        """The blocks that have both integer columns and nonlinear terms, and so are slow."""
        both = np.intersect1d(labels[self.integer], labels[self.curved])
        return both[both != FIRST]

    def score(self, partition: Partition) -> float:
        """Rate a partition from 0 to 1, highest for many even blocks that hold most of the model.

        One block that holds everything gets a quarter of what many small ones get.
        """
        first = partition.labels == FIRST
        shares, linking = self.weigh(partition)
        if not linking.any() or len(self.integer_convex_blocks(partition.labels)):
            return 0.0
        return float(shares @ (1 - 0.75 * shares)) * self.promise(first, linking)

    def promise(self, first: Flags, linking: Flags) -> float:
        """The part of the score that asks for a small, binary first stage and linear blocks."""
        size = max(int(first.sum()), 1)
        promise = (1 - size / (self.num_columns + 1)) * size**-0.1
        if (self.integer & ~first).any():
            promise *= INTEGER_RECOURSE
        if (linking & ~self.binary).any():
            promise *= NONBINARY_LINKING
        return float(promise)


def compact(labels: Ints) -> Ints:
    """The same blocks in the same order, numbered without gaps."""
    present = np.bincount(labels + 1, minlength=1) > 0
    present[0] = True
    return (np.cumsum(present) - 2)[labels + 1]
