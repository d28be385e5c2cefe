"""Builds the `Problem` from the extensive form and a partition of its columns."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Block, FunctionBlock, Ints, Problem
from pyomo_isparse.sources.pyomo.nonlinear import Function, Nonlinear
from pyomo_isparse.structure.extensive import Extensive
from pyomo_isparse.structure.incidence import FIRST, Incidence, Partition, connect
from pyomo_isparse.structure.slicing import DROPPED, Piece, Slicer, cut_pieces, repeated_rows


class Decomposition(NamedTuple):
    """`parts` has the origin of each of the problem's blocks."""

    problem: Problem
    first_columns: Ints
    parts: list[Piece | Function]
    first_rows: Ints


def decompose(
    extensive: Extensive,
    nonlinear: Nonlinear,
    incidence: Incidence,
    partition: Partition,
    sense: int,
    clock: Clock,
) -> Decomposition:
    whole = replace(extensive.program, cost=extensive.program.cost + nonlinear.cost)
    row_labels, group_labels = np.split(
        incidence.row_labels(partition.labels), [incidence.num_real_rows]
    )
    row_labels[~extensive.needed_rows()] = DROPPED
    if extensive.num_merged:
        row_labels[repeated_rows(whole, np.flatnonzero(row_labels == FIRST))] = DROPPED

    product_labels = group_labels[nonlinear.quadratic.groups]
    names = partition.names or _names(extensive, partition)
    names = names + _house_first_stage_products(product_labels, len(names), nonlinear, extensive)
    slicer = Slicer(whole, partition.labels, row_labels, len(names))
    pieces = cut_pieces(slicer, names, nonlinear.quadratic, product_labels, clock)

    blocks: list[Block | FunctionBlock] = [piece.block for piece in pieces]
    blocks += [
        FunctionBlock(function.name, slicer.positions[function.columns], function.evaluator)
        for function in nonlinear.functions
    ]
    problem = Problem(slicer.first(), blocks, extensive.offset + nonlinear.constant, sense)
    return Decomposition(
        problem, slicer.columns[FIRST], [*pieces, *nonlinear.functions], slicer.rows[FIRST]
    )


def _names(extensive: Extensive, partition: Partition) -> list[str]:
    """Blocks found in the matrix are named after their first variable."""
    labels, firsts = np.unique(partition.labels, return_index=True)
    return [f"block of {extensive.variables[j].name}" for j in firsts[labels != FIRST]]


def _house_first_stage_products(
    labels: Ints, num_blocks: int, nonlinear: Nonlinear, extensive: Extensive
) -> list[str]:
    """Relabel the products of first-stage columns into new blocks, and return their names."""
    homeless = labels == FIRST
    if not homeless.any():
        return []
    left, right = nonlinear.quadratic.left[homeless], nonlinear.quadratic.right[homeless]
    components = connect(left, right, len(extensive.variables))[left]
    _, firsts, numbers = np.unique(components, return_index=True, return_inverse=True)
    labels[homeless] = num_blocks + numbers
    return [f"quadratic cost of {extensive.variables[j].name}" for j in left[firsts]]
