"""LP files of the CPLEX kind, in the dialects of the common solvers and modelling tools.

The text is cut into `sections`, and those into `words` and tokens. The `grammar` gives each token a
role, from which `statements` gathers terms and limits. No step runs Python code for each token.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path

import numpy as np
from scipy.sparse import coo_array

from pyomo_isparse.core.model import LazyLabels, Model
from pyomo_isparse.core.problem import Ints, Program
from pyomo_isparse.errors import FormatError
from pyomo_isparse.sources.cards import Card, quoted
from pyomo_isparse.sources.listing import OTHER_SIDE, Row, stated_model
from pyomo_isparse.sources.lp.bounds import check_bounds, column_domains
from pyomo_isparse.sources.lp.grammar import Role
from pyomo_isparse.sources.lp.sections import Section, split_sections
from pyomo_isparse.sources.lp.statements import Statements
from pyomo_isparse.sources.lp.words import WITH_TERMS, Lexicon, numbered, numbering
from pyomo_isparse.sources.mps import check_rhs
from pyomo_isparse.sources.origin import writer_of
from pyomo_isparse.sources.refusals import refusal
from pyomo_isparse.sources.text import opening_a_line, read_text

#: A section's labels, the statements that have them, and the number of rows of each statement.
_Naming = tuple[Sequence[str], Ints, Ints]

_READ = (*WITH_TERMS, "bounds", "integers", "binaries")
#: GLPK puts the objective's constant in a comment, and SCIP every constraint that does not fit.
_GLPK_CONSTANT = re.compile(r"\\\*\s+constant\s+term\s+=\s+(\S+)\s+\*\\")
_SCIP_CONSTRAINT = re.compile(r"^\\ +\[(\w+)\] <(.*?)>:", re.M)


def read_lp(path: Path) -> Model:
    """The model in an LP file. A range becomes two rows, the second named with `OTHER_SIDE`."""
    text = read_text(path)
    writer = writer_of(text)
    reader = _LpReader(Lexicon(_supported(split_sections(path, text, writer)), writer))
    if not reader.columns:
        raise FormatError(f"{path}: it has no variables.")

    def card(match: re.Match[str]) -> Card:
        return Card(path, text.count("\n", 0, match.start()) + 1, [])

    if match := opening_a_line(_GLPK_CONSTANT, text):
        reader.constant += card(match).number(match[1])
    if writer == "SCIP" and (match := _SCIP_CONSTRAINT.search(text)):
        raise card(match).error(
            f"SCIP could write the {match[1]} constraint {quoted(match[2])} only as a comment, and "
            "such constraints are not supported. Restate it with linear rows and binaries."
        )
    return reader.model(writer)


def _supported(sections: list[Section]) -> list[Section]:
    """The sections to read. Any other is refused, unless it is one that writers leave empty."""
    for section in sections:
        if section.kind in _READ:
            continue
        card = section.first_card()
        if card and section.kind == "semicontinuous variables":
            raise refusal(card, section.kind, card.fields[0])
        if card or section.kind not in ("semicontinuous variables", "SOS constraints"):
            raise refusal(section.header, section.kind)
    for second in [section for section in sections if section.kind in ("min", "max")][1:]:
        raise refusal(second.header, "several objectives")
    return [section for section in sections if section.kind in _READ]


def _row_names(sections: list[_Naming]) -> list[str]:
    """The name of each row. One whose label is absent or taken is named by its number."""
    names: list[str] = []
    taken = {""}
    for labels, labelled, counts in sections:
        given = dict(zip(labelled.tolist(), labels, strict=False))
        for statement, count in enumerate(counts.tolist()):
            label = given.get(statement, "")
            name = f"row {len(names) + 1}" if label in taken else label
            taken.add(name)
            names += (name, name + OTHER_SIDE)[:count]
    return names


class _LpReader:
    """Reads the sections in their order, so that the first fault in the file is the one raised."""

    def __init__(self, lexicon: Lexicon) -> None:
        self.lexicon = lexicon
        #: Columns are numbered as they first appear. The array holds the column of each token.
        self.columns, self.token_columns = numbering(), np.full(len(lexicon.texts), -1)
        self.declarations: list[tuple[str, Statements]] = []
        #: For each section of rows, what `_row_names` needs.
        self.naming: list[_Naming] = []
        none = np.zeros(0, np.int64)
        self.entries, self.sides = [(none, none, np.zeros(0))], [np.zeros((2, 0))]
        self.maximise, self.constant = False, 0.0
        self.costs, self.products = (none, np.zeros(0)), self.entries[0]
        for words in lexicon.sections:
            kind, section = words.section.kind, Statements(words, lexicon, self._columns_of)
            if kind == "rows":
                self._add_rows(section, words.labels)
            elif kind == "bounds":
                check_bounds(section)
            section.check()
            if kind in ("min", "max"):
                starts, at, values = section.terms()
                self.costs, self.products = (section.columns[at], values), section.products()
                self.maximise, self.constant = kind == "max", section.constants(starts).sum()
            elif kind != "rows":
                self.declarations.append((kind, section))

    def model(self, writer: str | None) -> Model:
        names = list(self.columns)
        rows, columns, values = map(np.concatenate, zip(*self.entries, strict=True))
        lower, upper = np.hstack(self.sides)
        matrix = coo_array((values, (rows, columns)), (len(lower), len(names))).tocsr()
        matrix.eliminate_zeros()
        cost = np.bincount(*self.costs, len(names)).astype(float)
        domains = column_domains(self.declarations, names, writer)
        program = Program(cost, *domains, matrix, lower, upper)
        objective = self.products, self.constant, self.maximise
        row_names = cache(partial(_row_names, self.naming))
        labels = LazyLabels(len(lower), lambda row: row_names()[row])
        return stated_model(program, names, labels, *objective)

    def _columns_of(self, tokens: Ints) -> Ints:
        new = tokens[self.token_columns[tokens] < 0]
        first = np.empty(len(self.token_columns), np.int64)
        first[new[::-1]] = np.arange(len(new))[::-1]
        new = new[first[new] == np.arange(len(new))]
        names = list(map(self.lexicon.texts.__getitem__, new.tolist()))
        self.token_columns[new] = numbered(names, self.columns)
        return self.token_columns[tokens]

    def _add_rows(self, section: Statements, labels: Sequence[str]) -> None:
        """Add a row for each limit. Two rows hold a range exactly, also if its sides cross."""
        owners, limits, below, above = section.limits()
        counts, height = np.bincount(owners), sum(sides.shape[1] for sides in self.sides)
        firsts = height + np.cumsum(counts) - counts
        self.naming.append((labels, section.owners[section.where(Role.LABEL)], counts))
        starts, at, values = section.terms()
        constants = section.constants(starts)[owners] != 0
        infinite = (below & (limits == np.inf)) | (above & (limits == -np.inf))
        for row in np.flatnonzero(constants | infinite)[:1]:
            card = section.card(owners[row])
            if constants[row]:
                raise card.error(
                    "this row has a constant among its terms, which some solvers take for a name. "
                    "Move it to the right-hand side; if it is a name, start that with a letter."
                )
            check_rhs(card, Row(_row_names(self.naming)[height + row], "E"), limits[row])
        rows, columns = firsts[section.owners[at]], section.columns[at]
        ranged = counts[section.owners[at]] == 2
        self.entries += [
            (rows, columns, values),
            (rows[ranged] + 1, columns[ranged], values[ranged]),
        ]
        self.sides.append(np.where([below, above], limits, [[-np.inf], [np.inf]]))
