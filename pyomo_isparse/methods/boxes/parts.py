"""The blocks of a problem, sorted into the parts of a search over boxes."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_isparse.backends.base import Solver
from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Floats, Problem, program_blocks
from pyomo_isparse.kernels.branching import branch_and_bound
from pyomo_isparse.kernels.compiler import pays
from pyomo_isparse.methods.boxes.base import Part
from pyomo_isparse.methods.boxes.lagrangian import Lagrangian
from pyomo_isparse.methods.boxes.listed import WIDEST, ListedPart
from pyomo_isparse.reductions.listing import Listing

#: A linear expression in the first stage: its columns and its coefficients.
_Key = tuple[tuple[int, ...], tuple[float, ...]]


class Parts(NamedTuple):
    """`expressions` are those of all parts, each once. `places` has each part's among them."""

    parts: list[Part]
    places: list[np.ndarray]
    expressions: csr_array
    #: What each expression must reach in any solution.
    least: Floats


def sort_into_parts(
    problem: Problem, listings: dict[int, Listing], solver: Solver, clock: Clock
) -> Parts:
    """Listed blocks with the same expressions form one part. Any other block is its own part."""
    groups: dict[tuple[_Key, ...], dict[int, tuple[Listing, Floats]]] = {}
    parts: list[Part] = []
    width = len(problem.first.cost)

    def compiled() -> bool:
        return solver.name == "highs" and pays(branch_and_bound, len(parts) * parts[0].work)

    for index, block in program_blocks(problem.blocks).items():
        clock.check()
        listing = listings.get(index)
        if listing is None or not 0 < len(listing.expressions) <= WIDEST:
            parts.append(Lagrangian(index, block, problem.first, solver, clock, compiled))
            continue
        needs: dict[_Key, Floats] = {}
        for row, need in zip(listing.expressions, listing.needs.T, strict=True):
            key = tuple(block.linking[row != 0].tolist()), tuple(row[row != 0].tolist())
            needs[key] = np.maximum(needs.get(key, need), need)
        keys = tuple(sorted(needs))
        groups.setdefault(keys, {})[index] = listing, np.column_stack([needs[k] for k in keys])
    listed = [ListedPart(_matrix(keys, width), members) for keys, members in groups.items()]
    # The two kinds never share an expression, as only one counts an upper end into its box.
    numbers: dict[tuple[bool, _Key], int] = {}
    places = [
        np.array(
            [numbers.setdefault((kind, k), len(numbers)) for k in _keys(part.expressions)], int
        )
        for kind, some in ((False, parts), (True, listed))
        for part in some
    ]
    least = np.full(len(numbers), -np.inf)
    for part, own in zip(listed, places[len(parts) :], strict=True):
        least[own] = np.maximum(least[own], part.least())
    return Parts([*parts, *listed], places, _matrix([key for _, key in numbers], width), least)


def _matrix(keys: Any, width: int) -> csr_array:
    columns, entries = ([entry for key in keys for entry in key[part]] for part in (0, 1))
    ends = np.cumsum([0, *(len(key[0]) for key in keys)])
    return csr_array((np.array(entries, float), np.array(columns, int), ends), (len(keys), width))


def _keys(matrix: csr_array) -> list[_Key]:
    runs = map(slice, matrix.indptr, matrix.indptr[1:])
    return [(tuple(matrix.indices[r].tolist()), tuple(matrix.data[r].tolist())) for r in runs]
