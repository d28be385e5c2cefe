"""How the state between two stages is written as the links of the later one's blocks.

A link is a member of the state in its own unit. A bounded integer may have a binary for each digit
instead, if a later stage has integers: cuts on binaries can be exact.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.problem import Block, Flags, Floats, Ints, Program
from pyomo_isparse.core.tolerances import TAME
from pyomo_isparse.multistage.graph import Graph
from pyomo_isparse.multistage.outcome import Outcome
from pyomo_isparse.reductions.absorbing import joined
from pyomo_isparse.reductions.limits import as_meant
from pyomo_isparse.reductions.magnitudes import unit_of
from pyomo_isparse.reductions.scaling import fit
from pyomo_isparse.reductions.widening import Row, box_program, with_columns, with_rows

#: The members of a state that are written in digits, each with its least and greatest value.
Digits = dict[int, tuple[float, float]]

#: An integer whose bounds are within the first has digits from the start. One within the second
#: gets them once other cuts have failed, as its digits make the MIPs harder.
NARROW, WIDEST = TAME / 2, 2.0**30


class Encoding(NamedTuple):
    """A state as links: in the user's units, it is `base + matrix @ links`."""

    base: Floats
    matrix: csr_array
    #: The links' bounds and kinds, as a first stage without rows.
    box: Program
    #: The members that are written in digits.
    digital: Flags

    @staticmethod
    def of(lower: Floats, upper: Floats, integer: Flags, units: Floats, digits: Digits) -> Encoding:
        lower, upper, digital = lower.copy(), upper.copy(), np.zeros(len(lower), bool)
        for own, (least, most) in digits.items():
            lower[own], upper[own], digital[own] = least, most, True
        integer = integer | digital
        spans = np.where(digital, upper - lower, 1.0)
        counts = np.array([max(int(span), 1).bit_length() for span in spans], int)
        member, ends = np.repeat(np.arange(len(lower)), counts), np.append(0, np.cumsum(counts))
        digit, plain = np.arange(len(member)) - ends[member], ~digital[member]
        weights = np.where(integer[member], 2.0**digit, units[member])
        box = box_program(
            np.where(plain, lower[member] / weights, 0.0),
            np.where(plain, upper[member] / weights, 1.0),
            integer[member],
        )
        matrix = csr_array((weights, np.arange(len(member)), ends), (len(lower), len(member)))
        return Encoding(np.where(digital, lower, 0.0), matrix, box, digital)

    @staticmethod
    def at(state: Floats, units: Floats) -> Encoding:
        """The encoding of one given state. Its only point is `box.lower`."""
        return Encoding.of(state, state, np.zeros(len(state), bool), units, {})

    @property
    def weights(self) -> Floats:
        return self.matrix.data

    @property
    def units(self) -> Floats:
        """The scaling units of the links. An integer's is 1."""
        return np.where(self.box.integer, 1.0, self.weights)

    @property
    def digits(self) -> Digits:
        """The values that the digits can take, which may pass the variables' own bounds."""
        top = self.state(np.ones(len(self.weights)))
        return {int(j): (float(self.base[j]), float(top[j])) for j in np.flatnonzero(self.digital)}

    @property
    def inexact(self) -> Flags:
        """The members on which no cut for a MIP can be exact: neither binary, digits nor fixed."""
        return ~(self.box.binary | (self.box.lower == self.box.upper))[self.matrix.indptr[:-1]]

    def state(self, links: Floats) -> Floats:
        return self.base + self.matrix @ links

    def links(self, states: Floats) -> Floats:
        """The links of each line of `states`."""
        members = np.repeat(np.arange(len(self.base)), np.diff(self.matrix.indptr))
        shares = (states - self.base)[..., members] / self.weights
        return np.where(self.digital[members], np.floor(shares) % 2, shares)

    def links_in(self, finer: Encoding) -> tuple[Floats, Floats]:
        """These links as `offset + matrix @ links` of `finer`, which has more digits."""
        offset = np.zeros(len(self.weights))
        matrix = np.zeros((len(self.weights), len(finer.weights)))
        for member, (start, end) in enumerate(pairwise(finer.matrix.indptr)):
            first = self.matrix.indptr[member]
            if self.digital[member]:
                matrix[first : first + end - start, start:end] = np.identity(end - start)
            else:
                offset[first] = finer.base[member] / self.weights[first]
                matrix[first, start:end] = finer.weights[start:end] / self.weights[first]
        return offset, matrix


class ScaledOutcome(NamedTuple):
    """An outcome as a scaled block without cuts, and the units of its columns and its rows."""

    block: Block
    units: Floats
    rows: Floats
    #: A link of the next stage is its column times its factor.
    columns: Ints
    factors: Floats


def choose_units(
    path: Sequence[Outcome], initial: Floats, clock: Clock
) -> tuple[list[Floats], float]:
    """The scaling units of each stage's incoming state and of the objective, fitted on a path."""
    programs = [as_meant(outcome.program) for outcome in path]
    starts = np.cumsum([0, *(len(program.cost) for program in programs)])
    unlinked = [
        Block("", np.empty(0, np.int64), p, csr_array((len(p.row_lower), 0))) for p in programs[1:]
    ]
    rows = _fixing_rows(path[0].incoming, initial)
    for t in range(1, len(path)):
        ends = starts[t] + path[t].incoming, starts[t - 1] + path[t - 1].outgoing
        rows += [(pair, np.array([1.0, -1.0]), 0.0, 0.0) for pair in np.column_stack(ends)]
    whole = with_rows(joined(programs[0], unlinked), rows)
    units = fit(whole, clock).columns
    curvature = 0 if whole.hessian is None else whole.hessian.diagonal()
    costs = np.abs(whole.cost) * units + curvature * units**2
    entering = [
        units[start + outcome.incoming] for start, outcome in zip(starts, path, strict=False)
    ]
    return entering, unit_of(costs[(costs != 0) & (whole.lower < whole.upper)])


def declared_digits(
    graph: Graph, stages: Sequence[Sequence[Outcome]], integer: Sequence[bool]
) -> list[Digits]:
    """For the state that enters each position: the narrow integers, if it or a stage that can
    follow it is `integer`. `stages` and `integer` have an entry for each of the user's stages."""
    found: list[Digits] = [{}]
    for position in range(1, len(graph.listings)):
        lower, upper, whole = _declared(passing_into(graph, stages, position))
        narrow = (lower < upper) & (np.maximum(-lower, upper) <= NARROW)
        wanted = whole & narrow & ((lower < 0) | (upper > 1))
        wanted &= any(integer[graph.earliest(position) :])
        found.append({int(j): (lower[j], upper[j]) for j in np.flatnonzero(wanted)})
    return found


def passing_into(graph: Graph, stages: Sequence[Sequence[Outcome]], position: int) -> list[Outcome]:
    """The outcomes that pass their state on to the stage at `position`."""
    return [one for t in graph.sources[position] for one in stages[t]]


def encoded(before: Sequence[Outcome], units: Floats, digits: Digits) -> Encoding:
    """The encoding of any state that the outcomes `before` can pass on."""
    return Encoding.of(*_declared(before), units, digits)


def _declared(before: Sequence[Outcome]) -> tuple[Floats, Floats, Flags]:
    """The bounds of the outgoing state over all outcomes, and the members that are integers."""
    distinct = {
        tuple(map(id, (p.lower, p.upper, p.integer, one.outgoing))): one
        for one in before
        if (p := one.program)
    }
    programs = [(as_meant(outcome.program), outcome.outgoing) for outcome in distinct.values()]
    lower = np.min([program.lower[own] for program, own in programs], axis=0)
    upper = np.max([program.upper[own] for program, own in programs], axis=0)
    integer = np.all([program.integer[own] for program, own in programs], axis=0)
    return np.minimum(lower, upper), upper, integer


def _fixing_rows(columns: Ints, values: Floats) -> list[Row]:
    return [(np.array([j]), np.ones(1), v, v) for j, v in zip(columns, values, strict=True)]


def as_blocks(
    stage: int,
    outcomes: Sequence[Outcome],
    programs: Sequence[Program],
    entering: Encoding,
    leaving: Encoding,
) -> list[tuple[Block, Ints]]:
    """The outcomes' `programs` as blocks in the user's units, each with its column for each link of
    the next stage. The last rows hold the incoming variables at the state.

    Arrays that the programs share stay shared.
    """
    firsts: dict[tuple[int, ...], tuple[Block, Ints]] = {}
    longer: dict[tuple[int, str], np.ndarray] = {}
    made = []
    for k, (outcome, program) in enumerate(zip(outcomes, programs, strict=True)):
        key = tuple(
            map(
                id,
                (
                    program.matrix,
                    program.hessian,
                    program.curves,
                    outcome.incoming,
                    outcome.outgoing,
                ),
            )
        )
        if key not in firsts:
            firsts[key] = _as_block(outcome._replace(program=program), entering, leaving)
        (first, columns), vectors = firsts[key], dict[str, Any]()
        for name in "cost", "lower", "upper", "integer", "row_lower", "row_upper":
            own, whole = getattr(program, name), getattr(first.program, name)
            if (id(own), name) not in longer:
                longer[id(own), name] = np.concatenate([own, whole[len(own) :]])
            vectors[name] = longer[id(own), name]
        program = replace(first.program, **vectors)
        block = Block(f"{k} of stage {stage}", first.linking, program, first.technology)
        made.append((block, columns))
    return made


def _as_block(outcome: Outcome, entering: Encoding, leaving: Encoding) -> tuple[Block, Ints]:
    program, width = outcome.program, len(outcome.program.cost)
    runs = leaving.matrix.indptr
    columns = np.repeat(outcome.outgoing, np.diff(runs))
    digits = np.repeat(leaving.digital, np.diff(runs))
    columns[digits] = width + np.arange(digits.sum())
    rows = []
    for member in np.flatnonzero(leaving.digital):
        run, side = slice(runs[member], runs[member + 1]), leaving.base[member]
        places = np.append(outcome.outgoing[member], columns[run])
        rows.append((places, np.append(1.0, -leaving.weights[run]), side, side))
    rows += _fixing_rows(outcome.incoming, entering.base)
    program = with_rows(with_columns(program, np.zeros(digits.sum()), 0.0, 1.0, True), rows)
    links = len(entering.weights)
    above = csr_array((len(program.row_lower) - len(entering.base), links))
    per_unit = entering.matrix * (1 / entering.units)
    technology = csr_array(vstack([above, -per_unit], format="csr"))
    return Block("", np.arange(links), program, technology), columns
