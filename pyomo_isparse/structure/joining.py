"""Joins scenarios that were read one by one into one problem, without their Pyomo models."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from pyomo_isparse.core.curves import Curves
from pyomo_isparse.core.fingerprints import digest
from pyomo_isparse.core.model import round_inward
from pyomo_isparse.core.problem import Block, Floats, FunctionBlock, Ints, Problem, Program
from pyomo_isparse.core.tolerances import PROBABILITY
from pyomo_isparse.errors import ModelError
from pyomo_isparse.reductions.widening import only_rows
from pyomo_isparse.structure.agreement import with_fixed
from pyomo_isparse.structure.extensive import NO_COLUMN
from pyomo_isparse.structure.slicing import repeated_rows


class Head(NamedTuple):
    """What the joint first stage needs to know of a scenario: all but its blocks."""

    name: str
    #: That of its problem, to tell whether the creator builds the same model again.
    fingerprint: bytes
    num_blocks: int
    sense: int
    offset: float
    first: Program
    #: None where all scenarios are equally likely.
    probability: float | None
    #: The variables that all scenarios must agree on, by their names within the model.
    shared: tuple[str, ...]
    #: For each of them: its first-stage column, or NO_COLUMN and the value that it is fixed at.
    columns: Ints
    fixed: Floats
    #: Positions in the root node's list that are left out, because other variables imply them.
    surrogates: tuple[int, ...] = ()
    #: What was taken for granted in reading it, in sentences for the user.
    assumptions: tuple[str, ...] = ()


class Placement(NamedTuple):
    """A scenario's place in the whole problem."""

    fingerprint: bytes
    weight: float
    #: The position of each of its first-stage columns, and those of its blocks.
    columns: Ints
    blocks: range


class Joined(NamedTuple):
    """The scenarios as one problem. `outline` has no blocks, and the shared variables first."""

    outline: Problem
    placements: list[Placement]
    notes: list[str]
    warnings: list[str]
    assumptions: list[str]
    #: With their shared variables in the order of the first.
    heads: Sequence[Head] = ()


class Store:
    """Keeps one copy of each array, matrix and tuple of names, however many scenarios have it."""

    def __init__(self) -> None:
        self._known: dict[tuple[str, bytes], Any] = {}
        self._names: dict[tuple[str, ...], tuple[str, ...]] = {}

    def __call__(self, item: Any) -> Any:
        if isinstance(item, Block | Program | Curves):
            return type(item)(*(self(getattr(item, field.name)) for field in fields(item)))
        if isinstance(item, tuple):
            return self._names.setdefault(item, item)
        if not isinstance(item, np.ndarray | csr_array):
            return item
        # A copy, as a view would keep the scenario's other arrays alive.
        key = f"{item.dtype}{item.shape}", digest(item)
        if key not in self._known:
            self._known[key] = item.copy()
        return self._known[key]


def join(heads: Sequence[Head]) -> Joined:
    """Join scenarios in a first stage with the rows and bounds of all, and their mean cost."""
    heads, doubts = _aligned(heads)
    weights, notes = _weights(heads)
    store, placements = Store(), []
    width, count = len(heads[0].columns), 0
    for head, weight in zip(heads, weights, strict=True):
        # A formula's binaries must be in the master, even those of one scenario alone.
        columns = np.full(len(head.first.cost), -1)
        free = np.flatnonzero(head.columns != NO_COLUMN)
        columns[head.columns[free]] = free
        private = np.flatnonzero(columns < 0)
        columns[private] = width + np.arange(len(private))
        placements.append(
            Placement(
                head.fingerprint, weight, store(columns), range(count, count + head.num_blocks)
            )
        )
        width, count = width + len(private), count + head.num_blocks
    offset = math.fsum(weight * head.offset for head, weight in zip(heads, weights, strict=True))
    return Joined(
        Problem(_first(heads, placements, width), [], offset, heads[0].sense),
        placements,
        notes,
        doubts,
        list(dict.fromkeys(sentence for head in heads for sentence in head.assumptions)),
        heads,
    )


def placed_block(
    block: Block | FunctionBlock, placement: Placement, store: Store
) -> Block | FunctionBlock:
    """A scenario's block in the whole problem's positions, with its weight in its cost."""
    positions = placement.columns[block.linking]
    order = np.argsort(positions)
    linking = store(positions[order])
    if isinstance(block, FunctionBlock):
        function = partial(_weighted, block.function, np.argsort(order), placement.weight)
        summed = None if block.summed is None else block.summed[order]
        return FunctionBlock(block.name, linking, function, summed=summed)
    program, technology = block.program, block.technology
    if (order != np.arange(len(order))).any():
        technology = store(csr_array(technology[:, order]).sorted_indices())
    hessian = (
        None
        if program.hessian is None or not placement.weight
        else program.hessian * placement.weight
    )
    program = replace(program, cost=store(program.cost * placement.weight), hessian=store(hessian))
    return Block(block.name, linking, program, technology)


def _weighted(
    function: Callable[[Floats], Floats], order: Ints, weight: float, points: Floats
) -> Floats:
    with np.errstate(invalid="ignore"):
        return weight * function(points[:, order])


def _aligned(heads: Sequence[Head]) -> tuple[list[Head], list[str]]:
    """The scenarios with their shared variables in the order of the first, and any warning.

    They are matched by name where the names agree as a set, and otherwise by position.
    """
    lead, aligned, strangers = heads[0], [], []
    places = np.argsort(np.argsort(lead.shared, kind="stable"), kind="stable")
    for head in heads:
        agree = head.shared == lead.shared
        if not agree and sorted(head.shared) == sorted(lead.shared):
            order = np.argsort(head.shared, kind="stable")[places]
            head = head._replace(columns=head.columns[order], fixed=head.fixed[order])
            head, agree = head._replace(surrogates=lead.surrogates), True
        _check_alike(lead, head)
        aligned.append(head)
        strangers += [] if agree else [head]
    if not strangers:
        return aligned, []
    other = strangers[0]
    ours, theirs = next(
        pair for pair in zip(lead.shared, other.shared, strict=True) if len({*pair}) > 1
    )
    return aligned, [
        f"The first-stage variables of {len(strangers)} of the scenarios have other names than "
        f"those of '{lead.name}', so they are matched by position: '{theirs}' of '{other.name}' "
        f"is taken for '{ours}'. Give them the same names to have them matched by name."
    ]


def _check_alike(one: Head, other: Head) -> None:
    """Raise `ModelError` unless two scenarios have the same sense and first stage."""
    both = f"Scenarios '{one.name}' and '{other.name}'"
    if one.sense != other.sense:
        raise ModelError(f"{both} differ in the sense of their objectives. Give all the same one.")
    if len(one.columns) != len(other.columns):
        raise ModelError(
            f"{both} have {len(one.columns)} and {len(other.columns)} first-stage variables. "
            "List the same ones in every root node."
        )
    if one.surrogates != other.surrogates:
        raise ModelError(
            f"{both} differ in their surrogate variables. Name the same ones in every root node."
        )


def _weights(heads: Sequence[Head]) -> tuple[list[float], list[str]]:
    """The scenarios' weights, and any note. As in mpi-sppy, they are scaled to add up to 1."""
    weights = [1 / len(heads) if head.probability is None else head.probability for head in heads]
    total = math.fsum(weights)
    if abs(total - 1) <= PROBABILITY:
        return weights, []
    unstated = [head.name for head in heads if head.probability is None]
    if unstated or not total:
        example = f", and '{unstated[0]}' has no number" if unstated else ""
        raise ModelError(
            f"The scenarios' probabilities add up to {total:.9g}{example}. Give each scenario its "
            "_mpisppy_probability, or make them all 'uniform'."
        )
    note = f"The probabilities add up to {total:.9g}, and are divided by that."
    return [weight / total for weight in weights], [note]


def _first(heads: Sequence[Head], placements: Sequence[Placement], width: int) -> Program:
    cost, integer = np.zeros(width), np.zeros(width, bool)
    lower, upper = np.full(width, -np.inf), np.full(width, np.inf)
    fixed = np.full((2, width), np.nan)  # the highest and the lowest value that a scenario fixes
    keys: dict[tuple[int, bytes, bytes], bytes] = {}
    rows: dict[bytes, tuple[csr_array, Floats, Floats]] = {}
    for head, placement in zip(heads, placements, strict=True):
        own, at = head.first, placement.columns
        cost[at] += placement.weight * own.cost
        integer[at] |= own.integer
        lower[at], upper[at] = np.maximum(lower[at], own.lower), np.minimum(upper[at], own.upper)
        shared = slice(len(head.fixed))
        fixed[0, shared] = np.fmax(fixed[0, shared], head.fixed)
        fixed[1, shared] = np.fmin(fixed[1, shared], head.fixed)
        same = id(own), at.tobytes(), head.columns.tobytes()
        if same not in keys:
            keys[same] = digest(own.matrix, own.row_lower, own.row_upper, at, head.columns)
        if (key := keys[same]) not in rows:
            rows[key] = _rows(head, at, width)
    lower, upper = round_inward(lower, upper, integer)
    matrices, below, above = zip(*rows.values(), strict=True)
    matrix = csr_array(vstack(matrices, format="csr")).sorted_indices()
    whole = Program(
        cost, lower, upper, integer, matrix, np.concatenate(below), np.concatenate(above)
    )
    whole = with_fixed(whole, *fixed)
    lower, upper = round_inward(whole.lower, whole.upper, integer)
    whole = replace(whole, lower=lower, upper=upper)
    every = np.arange(matrix.shape[0])
    return only_rows(whole, np.setdiff1d(every, repeated_rows(whole, every)))


def _rows(head: Head, at: Ints, width: int) -> tuple[csr_array, Floats, Floats]:
    """A scenario's first-stage rows, then an equation for each variable that it lists twice."""
    own, matrix = head.first, head.first.matrix
    moved = csr_array((matrix.data, at[matrix.indices], matrix.indptr), (matrix.shape[0], width))
    free = np.flatnonzero(head.columns != NO_COLUMN)
    again = free[at[head.columns[free]] != free]
    pairs = np.column_stack([again, at[head.columns[again]]]).ravel()
    entries = np.tile([1.0, -1.0], len(again)), pairs, 2 * np.arange(len(again) + 1)
    ties, zeros = csr_array(entries, (len(again), width)), np.zeros(len(again))
    return vstack([moved, ties]), np.append(own.row_lower, zeros), np.append(own.row_upper, zeros)
