"""The STOCH file: discrete distributions."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator
from pathlib import Path

from pyomo_isparse.core.tolerances import FILE_PROBABILITY_MOST, FILE_PROBABILITY_QUIET
from pyomo_isparse.errors import FormatError
from pyomo_isparse.sources.cards import Card, is_number, parse, quoted
from pyomo_isparse.sources.mps import Mps
from pyomo_isparse.sources.smps.distribution import Distribution, Factor, Scenario
from pyomo_isparse.sources.smps.places import Place, changes, is_bound, is_entry
from pyomo_isparse.sources.smps.stages import Stages
from pyomo_isparse.sources.text import read_text

_SECTIONS = ("SCENARIOS", "INDEP", "BLOCKS")
_REFUSED = ("NODES", "DISTRIB", "CHANCE", "ICC", "SIMPLE", "ROBUST", "PLINQUAD", "RISK")
_MODES = ("REPLACE", "ADD", "MULTIPLY")


def read_distribution(path: Path, core: Mps, stages: Stages) -> Distribution:
    keywords = (*_SECTIONS, *_REFUSED)
    text = read_text(path)
    return parse(
        path, text, "STOCH", keywords, lambda cards: _StochParser(core, stages).run(path, cards)
    )


class _StochParser:
    def __init__(self, core: Mps, stages: Stages) -> None:
        self.core, self.stages = core, stages
        self.factors: dict[Hashable, Factor] = {}
        self.owners: dict[Place, tuple[Factor, Card]] = {}
        self.named: dict[str, Scenario] = {}
        #: The first line to name each period.
        self.periods: dict[str, Card] = {}
        self.section = self.mode = ""
        #: The factor whose last outcome is being read, and the places that it has listed.
        self.current: Factor | None = None
        self.listed: dict[Place, float] = {}

    def run(self, path: Path, cards: Iterator[Card]) -> Distribution:
        for card in cards:
            if card.keyword == "STOCH":
                continue
            if card.keyword:
                self._open(card)
            elif self.section == "INDEP":
                self._independent(card)
            elif self.section == "SCENARIOS" and self._starts(card, "SC"):
                self._scenario(card)
            elif self.section == "BLOCKS" and self._starts(card, "BL"):
                self._block(card)
            else:
                self._record(card, card.fields)
        if not self.factors:
            raise FormatError(f"{path}: it has no SCENARIOS, INDEP or BLOCKS data.")
        self._check_periods()
        for place, (factor, card) in self.owners.items():
            self._check_first_stage(place, factor, card)
        for factor in self.factors.values():
            _normalise(factor, len(self.stages.periods))
        return Distribution(list(self.factors.values()))

    def _open(self, card: Card) -> None:
        if card.keyword not in _SECTIONS:
            raise card.error(
                f"{card.keyword} sections are not supported; use SCENARIOS, INDEP or BLOCKS."
            )
        self.section, self.mode, self.current = card.keyword, "REPLACE", None
        for word in map(str.upper, card.fields[1:]):
            if word in _MODES:
                self.mode = word
            elif word != "DISCRETE" and not (self.section == "SCENARIOS" and word.isdigit()):
                raise card.error(
                    f"the distribution {quoted(word)} is not supported, only DISCRETE. "
                    "Draw a sample from it and list that under SCENARIOS."
                )

    def _starts(self, card: Card, code: str) -> bool:
        fields = card.fields
        return fields[0].upper() == code and not (
            is_entry(fields, self.core) and is_number(fields[2])
        )

    def _scenario(self, card: Card) -> None:
        if len(card.fields) not in (4, 5):
            raise card.malformed("SC, a name, a parent, a probability and a period")
        _, name, parent, probability, *period = card.fields
        if name in self.named:
            raise card.error(f"there are two scenarios named {quoted(name)}.")
        inherited = {}
        if parent in self.named or parent.strip("'\"\u2018\u2019\u201c\u201d").upper() != "ROOT":
            inherited = card.look_up(parent, self.named, "parent scenario").values
        factor = self.factors.setdefault("SCENARIOS", Factor("the scenarios", card))
        self._begin(card, factor, name, probability, period, inherited)
        self.named[name] = factor.outcomes[-1] = factor.outcomes[-1]._replace(
            parent=parent if parent in self.named else None
        )

    def _block(self, card: Card) -> None:
        if len(card.fields) not in (3, 4):
            raise card.malformed("BL, a name, a period and a probability")
        _, name, *period, probability = card.fields
        factor = self.factors.setdefault(("BL", name), Factor(f"block {quoted(name)}", card))
        # Later outcomes list only how they differ from the block's first.
        inherited = factor.outcomes[0].values if factor.outcomes else {}
        self._begin(card, factor, "", probability, period, inherited)

    def _independent(self, card: Card) -> None:
        fields = card.fields
        length = 3
        if is_bound(fields, self.core) and len(fields) > 4 and fields[2] in self.core.columns:
            length = 4
        if len(fields) - length not in (1, 2):
            raise card.malformed("a column, a row, a value, a period and a probability")
        *period, probability = fields[length:]
        places = tuple(place for place, _ in changes(card, fields[:length], self.core, self.mode))
        label = places[0].describe(self.core.listing)
        factor = self.factors.setdefault(places, Factor(label, card))
        self._begin(card, factor, "", probability, period, {})
        self._record(card, fields[:length])

    def _begin(
        self,
        card: Card,
        factor: Factor,
        name: str,
        probability: str,
        period: list[str],
        inherited: dict[Place, float],
    ) -> None:
        if period:
            self.periods.setdefault(period[0], card)
        weight = card.number(probability)
        if not 0 <= weight <= 1 + FILE_PROBABILITY_MOST:
            raise card.error(f"the probability {probability} is not between 0 and 1.")
        stage = self.stages.periods.get(period[0]) if period else None
        factor.outcomes.append(Scenario(name, weight, dict(inherited), stage))
        self.current, self.listed = factor, {}

    def _record(self, card: Card, fields: list[str]) -> None:
        if self.current is None:
            openers = {"SCENARIOS": "an SC line", "BLOCKS": "a BL line"}
            raise card.malformed(openers.get(self.section, "SCENARIOS, INDEP or BLOCKS"))
        for place, value in changes(card, fields, self.core, self.mode):
            owner, first = self.owners.setdefault(place, (self.current, card))
            if owner is not self.current:
                raise card.error(
                    f"{place.describe(self.core.listing)} already has another distribution, "
                    f"on line {first.line}."
                )
            if self.listed.setdefault(place, value) != value:
                raise card.error(f"{place.describe(self.core.listing)} is given two values.")
            self.current.outcomes[-1].values[place] = value

    def _check_periods(self) -> None:
        """The two files may name the periods differently, as long as there are just two."""
        if len(self.stages.periods) > 2:
            for name, card in self.periods.items():
                card.look_up(name, self.stages.periods, "period")
            return
        first, second = self.stages.periods
        later = [name for name in self.periods if name != first]
        if self.named and len(self.periods) == len(later) == 2 and second not in later:
            # The first scenario may start in the first period, with the others branching from it.
            later = later[1:]
        for name in later:
            # A stray number in this field is more likely a piece of the value or the probability.
            if name != second and (later[1:] or (is_number(name) and name not in ("1", "2"))):
                raise self.periods[name].error(
                    f"unknown period {quoted(name)}. The TIME file has {quoted(first)} and "
                    f"{quoted(second)}, so there are two stages. Write {quoted(second)}."
                )

    def _check_first_stage(self, place: Place, factor: Factor, card: Card) -> None:
        """First-stage rows and bounds may be restated, but must be the same in every scenario."""
        core = self.core.listing
        late_column = place.column is not None and self.stages.columns[place.column]
        if place.row is None:
            if late_column:
                return
        elif self.stages.rows[place.row] or core.rows[place.row].kind == "N":
            return
        values = {outcome.values.get(place, place.value(core)) for outcome in factor.outcomes}
        if len(values) > 1 or (late_column and values != {0}):
            raise card.error(
                f"{place.describe(core)} belongs to the first period, so it cannot be random or "
                "involve the second. Move it to a row of the second period."
            )


def _normalise(factor: Factor, stages: int) -> None:
    factor.total = total = math.fsum(outcome.probability for outcome in factor.outcomes)
    fault = f"the probabilities of {factor.label} add up to {total:.9g}, not 1."
    if abs(total - 1) > FILE_PROBABILITY_MOST:
        raise factor.card.error(f"{fault} Look for a missing line, or write more digits.")
    if abs(total - 1) > FILE_PROBABILITY_QUIET:
        factor.card.warn(
            f"{fault} They {'have been scaled' if stages == 2 else 'stand as written'}."
        )
    factor.outcomes = [one._replace(probability=one.probability / total) for one in factor.outcomes]
