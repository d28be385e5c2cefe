"""An LP in the form that the interior-point method takes, and the way back from it."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array, hstack, identity, vstack

from pyomo_isparse.core.problem import Floats, Ints, Program, entry_rows


def scaled_rows(matrix: csr_array, factors: Floats) -> csr_array:
    """`matrix` with each row multiplied by its factor."""
    entries = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)


class StandardForm:
    """min offset + cost x  with  equations x = sides  and  limits x >= floors.

    The first `shared` columns are the first stage. Each of the others has its block in `labels`,
    and no limit has two of those: a row that would is an equation, with a column for its activity.
    """

    def __init__(self, program: Program, labels: Ints) -> None:
        """`labels` has each column's block, after -1 for each one of the first stage."""
        self._program, self._free = program, np.flatnonzero(program.lower < program.upper)
        self._fixed = np.where(program.lower < program.upper, 0.0, program.lower)
        matrix, labels = program.matrix[:, self._free], labels[self._free]
        self.offset, self.shared = float(program.cost @ self._fixed), int((labels < 0).sum())
        rows, columns, sizes = entry_rows(matrix), matrix.indices, np.abs(matrix.data)
        self._row_units, self._units = (
            _roots(rows, sizes, matrix.shape[0]),
            _roots(columns, sizes, len(labels)),
        )
        matrix.data = matrix.data / self._row_units[rows] / self._units[columns]
        shift = program.matrix @ self._fixed
        lower = (program.row_lower - shift) / self._row_units
        upper = (program.row_upper - shift) / self._row_units

        own = np.bincount(rows, labels[columns] >= 0, len(lower))
        used = (np.diff(matrix.indptr) > 0) & (np.isfinite(lower) | np.isfinite(upper))
        ranged = np.flatnonzero(used & (lower < upper) & (own > 1))
        self._simple = np.flatnonzero(used & (lower < upper) & (own <= 1))
        self._equal = np.append(ranged, np.flatnonzero(used & (lower == upper)))
        row_labels = np.full(len(lower), -1)
        np.maximum.at(row_labels, rows, labels[columns])
        self.labels = np.append(labels, row_labels[ranged])[self.shared :]
        self.cost = np.append(program.cost[self._free] / self._units, np.zeros(len(ranged)))

        self._ranged = matrix[ranged]
        activities = csr_array(identity(len(self._equal), format="csr"))[:, : len(ranged)]
        self.equations = csr_array(hstack([matrix[self._equal], -activities], "csr"))
        self.sides = np.append(np.zeros(len(ranged)), lower[self._equal[len(ranged) :]])

        simple = matrix[self._simple]
        simple.resize((len(self._simple), len(self.cost)))
        limited = csr_array(vstack([simple, identity(len(self.cost), format="csr")], "csr"))
        least, most = (
            np.concatenate([sides[self._simple], bounds[self._free] * self._units, sides[ranged]])
            for sides, bounds in ((lower, program.lower), (upper, program.upper))
        )
        below, above = np.flatnonzero(np.isfinite(least)), np.flatnonzero(np.isfinite(most))
        self._sources = np.append(below, above)
        self._signs = np.repeat([1.0, -1.0], [len(below), len(above)])
        self.limits = scaled_rows(limited[self._sources], self._signs)
        self.floors = np.append(least[below], -most[above])

    def replace_last_equations(self, rows: csr_array, sides: Floats) -> None:
        """Give new entries and sides to the program's last rows, which are equations."""
        count, units = len(sides), self._row_units[-len(sides) :]
        new = scaled_rows(rows[:, self._free], 1 / units)
        new.data /= self._units[new.indices]
        new.resize((count, len(self.cost)))
        self.equations = csr_array(vstack([self.equations[:-count], new], "csr"))
        self.sides[-count:] = (sides - rows @ self._fixed) / units

    def diagonal(self, bends: Floats) -> Floats:
        """For the blocks' columns, the Hessian that is `bends` in the program's first ones."""
        own, count = np.zeros(len(self.cost)), np.searchsorted(self._free, len(bends))
        own[:count] = bends[self._free[:count]] / self._units[:count] ** 2
        return own[self.shared :]

    def bound_prices(self, of_limits: Floats) -> Floats:
        """What the limits' multipliers charge each of the program's columns."""
        prices = np.zeros(len(self._fixed))
        prices[self._free] = (of_limits @ self.limits)[: len(self._free)] * self._units
        return prices

    def values(self, columns: Floats) -> Floats:
        """The program's columns, for this form's."""
        values = self._fixed.copy()
        values[self._free] = columns[: len(self._free)] / self._units
        return values.clip(self._program.lower, self._program.upper)

    def duals(self, of_equations: Floats, of_limits: Floats) -> Floats:
        """The duals of the program's rows, for this form's multipliers."""
        duals, count = np.zeros(len(self._row_units)), len(self._simple)
        duals[self._simple] = np.bincount(self._sources, self._signs * of_limits, count)[:count]
        duals[self._equal] = of_equations
        sides = np.where(duals > 0, self._program.row_lower, self._program.row_upper)
        return np.where(np.isfinite(sides), duals / self._row_units, 0.0)


def _roots(places: Ints, sizes: Floats, count: int) -> Floats:
    """The square root of the largest size in each place, or 1 if it has none."""
    largest = np.zeros(count)
    np.maximum.at(largest, places, sizes)
    return np.sqrt(np.where(largest > 0, largest, 1.0))
