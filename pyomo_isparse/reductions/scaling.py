"""Units in which solvers' absolute tolerances make sense.

Each is a power of two, so scaling rounds nothing, and the way back is exact. An entry that is
too small for solvers, both as it is written and after scaling, is taken for zero. The last look at
a solution has it again.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.curves import EXPONENT, SHIFT, SLOPE, WEIGHT
from pyomo_isparse.core.problem import Block, Floats, Program
from pyomo_isparse.core.tolerances import EPSILON, HIGHS_SMALLEST, SOLVER_SMALLEST
from pyomo_isparse.reductions.absorbing import joined
from pyomo_isparse.reductions.magnitudes import magnitudes
from pyomo_isparse.reductions.widening import box_program

#: What has a size within these powers of two keeps the user's unit, and with it the whole numbers
#: that MIP solvers exploit. Any other column is brought to 1. Any other row is too, unless it is
#: huge: it then comes down to the upper end, so that its tolerance is as small a share as can be.
_SMALLEST, _LARGEST_COLUMN, _LARGEST_ROW = -2, 10, 12
#: Blocks share a scaling, and so their matrix, while their constants are within this factor.
_ALIKE = 2.0**10
#: The first stage is scaled beside about this many blocks.
_SAMPLE = 32
#: The unit of a program's costs is at most `_COST_ABOVE` times the smallest cost, unless the
#: largest would then exceed `_LARGEST_COST` units.
_COST_ABOVE, _LARGEST_COST = 2.0**6, 2.0**33


class Scaling(NamedTuple):
    """The units of a program's rows and columns."""

    rows: Floats
    columns: Floats


def fit(program: Program, clock: Clock) -> Scaling:
    """Units for the rows and columns of `program`. Those of ordinary size keep the unit 1."""
    rows, columns = magnitudes(program, clock)
    rows = np.where(rows < _SMALLEST, rows, np.maximum(rows - _LARGEST_ROW, 0))
    columns = np.where((columns < _SMALLEST) | (columns > _LARGEST_COLUMN), columns, 0)
    return Scaling(np.exp2(rows), np.exp2(columns))


def cost_unit(program: Program) -> float:
    """A power of two between the smallest cost and the largest, which a penalty hardly moves."""
    sizes = np.abs(np.concatenate(program.cost_arrays))
    sizes = sizes[sizes > EPSILON * sizes.max(initial=0.0)]
    if not len(sizes):
        return 1.0
    least, most = float(sizes.min()), float(sizes.max())
    middle = min(math.sqrt(least) * math.sqrt(most), _COST_ABOVE * least)
    return 2.0 ** round(math.log2(max(middle, most / _LARGEST_COST)))


def fit_first(first: Program, blocks: Sequence[Block], clock: Clock) -> Scaling:
    """Units for the first stage, fitted beside a sample of blocks that covers its variables."""
    seen, sample = first.integer.copy(), []
    for index, block in enumerate(() if seen.all() else blocks):
        if index % (1 + len(blocks) // _SAMPLE) == 0 or not seen[block.linking].all():
            sample.append(block)
            seen[block.linking] = True
    rows, columns = fit(joined(first, sample) if sample else first, clock)
    return Scaling(rows[: len(first.row_lower)], columns[: len(first.cost)])


class Scaler:
    """Applies scalings. Arrays and matrices that were shared stay so."""

    def __init__(self) -> None:
        #: Results by the identities of the arguments, which are kept alive with them.
        self._made: dict[tuple[Any, ...], tuple[Any, ...]] = {}
        self._links: dict[bytes, Floats] = {}

    def program(self, program: Program, scaling: Scaling, objective: float = 1.0) -> Program:
        rows, columns = scaling
        hessian = program.hessian
        if hessian is not None:
            hessian = _rescaled(hessian, objective / columns, columns)
        return Program(
            self._once(_priced, program.cost, columns, objective),
            self._once(_divided, program.lower, columns),
            self._once(_divided, program.upper, columns),
            program.integer,
            self.matrix(program.matrix, rows, columns),
            self._once(_divided, program.row_lower, rows),
            self._once(_divided, program.row_upper, rows),
            hessian,
            None if program.curves is None else program.curves.in_units(columns),
        )

    def matrix(self, matrix: csr_array, rows: Floats, columns: Floats) -> csr_array:
        return self._once(_cleaned, matrix, rows, columns)

    def links(self, units: Floats, linking: np.ndarray) -> Floats:
        """The units of a block's linking variables, as one array for all blocks that have them."""
        own = units[linking]
        return self._links.setdefault(own.tobytes(), own)

    def fit_blocks(
        self, blocks: Sequence[Block], first: Program, units: Floats, clock: Clock
    ) -> list[Scaling]:
        """Units for each block, given `first` in its `units`. Similar blocks share one fit."""
        # The fit leaves integer columns alone.
        given = box_program(first.lower, first.upper, np.ones(len(units), bool))
        kinds: dict[tuple[int, bytes], list[int]] = {}
        for index, block in enumerate(blocks):
            key = id(block.program.matrix), _outline(block.program)
            kinds.setdefault(key, []).append(index)
        found: dict[int, Scaling] = {}
        waiting = list(kinds.values())
        while waiting:
            leaders = [self._linked(blocks[kind[0]], units) for kind in waiting]
            rows, columns = fit(joined(given, leaders), clock)
            shapes = np.cumsum([leader.program.matrix.shape for leader in leaders], axis=0)
            parts = np.split(rows, shapes[:, 0]), np.split(columns[len(units) :], shapes[:, 1])
            for kind, scaling in zip(waiting, map(Scaling, *parts), strict=False):
                clock.check()
                found[kind[0]] = scaling
                if len(kind) > 1:
                    spans = np.log([self._span(blocks[index], scaling, units) for index in kind])
                    alike = (np.abs(spans - spans[0]) <= math.log(_ALIKE)).all(axis=1)
                    found.update(dict.fromkeys(itertools.compress(kind, alike), scaling))
            waiting = [rest for kind in waiting if (rest := [k for k in kind if k not in found])]
        return [found[index] for index in range(len(blocks))]

    def _linked(self, block: Block, units: Floats) -> Block:
        links, same = self.links(units, block.linking), np.ones(block.technology.shape[0])
        return replace(block, technology=_rescaled(block.technology, same, links))

    def _span(self, block: Block, scaling: Scaling, units: Floats) -> tuple[float, float]:
        """The smallest and the largest of the block's constants under `scaling`."""
        program, (rows, columns) = block.program, scaling
        parts = [
            *(self._once(_divided, side, columns) for side in (program.lower, program.upper)),
            *(self._once(_divided, side, rows) for side in (program.row_lower, program.row_upper)),
            self.matrix(block.technology, rows, self.links(units, block.linking)).data,
        ]
        sizes = np.abs(np.concatenate(parts))
        sizes = sizes[(sizes > 0) & (sizes < np.inf)]
        return (float(sizes.min()), float(sizes.max())) if len(sizes) else (1.0, 1.0)

    def _once(self, function: Any, *arguments: Any) -> Any:
        """Call `function`, or return what it gave for the very same arrays before."""
        key = function, *(a if isinstance(a, float) else id(a) for a in arguments)
        if key not in self._made:
            self._made[key] = function(*arguments), arguments
        return self._made[key][0]


def _outline(program: Program) -> bytes:
    """What blocks of one matrix must share to share their units: integers, and curves' sizes."""
    if (curves := program.curves) is None:
        return program.integer.tobytes()
    sizes = np.frexp(curves.numbers[:, [EXPONENT, WEIGHT, SLOPE, SHIFT]])[1] // 6
    return program.integer.tobytes() + curves.columns.tobytes() + sizes.tobytes()


def _divided(values: Floats, units: Floats) -> Floats:
    scaled = values / units
    return values if np.array_equal(scaled, values) else scaled


def _priced(cost: Floats, columns: Floats, objective: float) -> Floats:
    return cost * (columns / objective)


def _cleaned(matrix: csr_array, rows: Floats, columns: Floats) -> csr_array:
    """The scaled matrix without the entries that are noise even now, and that no solver keeps."""
    scaled = _rescaled(matrix, rows, columns)
    noise = (np.abs(scaled.data) <= HIGHS_SMALLEST) & (np.abs(matrix.data) <= SOLVER_SMALLEST)
    if noise.any():
        scaled = scaled.copy()
        scaled.data[noise] = 0.0
        scaled.eliminate_zeros()
    return scaled


def _rescaled(matrix: csr_array, rows: Floats, columns: Floats) -> csr_array:
    factors = columns[matrix.indices] / np.repeat(rows, np.diff(matrix.indptr))
    if (factors == 1).all():
        return matrix
    return csr_array((matrix.data * factors, matrix.indices, matrix.indptr), matrix.shape)
