"""Names that match one scenario's variables or rows to another's, among a matrix's blocks."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from pyomo.common.sorting import sorted_robust

Names = tuple[str, ...]

_WORD = re.compile(r"(\d+|[^\W\d_]+)")


def matched_names(groups: Sequence[Sequence[Any]]) -> tuple[list[Names], bool]:
    """Names for each scenario's components, and whether only their order says which are alike."""
    starred = _starred(groups)
    if starred and len(set(map(frozenset, starred))) == 1:
        return starred, False
    if len({frozenset(map(_family, group)) for group in groups}) == 1:
        indexed = all(isinstance(one.index(), tuple) for group in groups for one in group)
        return [ranked_names(group) for group in groups], not indexed
    if starred:
        return starred, False
    return [tuple(f"number {j + 1}" for j in range(len(group))) for group in groups], True


def ranked_names(members: Sequence[Any]) -> Names:
    """Names for one scenario's members of components that hold those of all, as `buy[s, i]` does.

    Members with several indices are numbered by those, and others in the order of declaration.
    """
    tuples = [j for j, member in enumerate(members) if isinstance(member.index(), tuple)]
    order = sorted_robust(tuples, key=lambda j: members[j].index())
    names, counts = {}, Counter[str]()
    for j in dict.fromkeys([*order, *range(len(members))]):
        counts[family := _family(members[j])] += 1
        names[j] = f"{family}, number {counts[family]} of its scenario"
    return tuple(names[j] for j in range(len(members)))


def _starred(groups: Sequence[Sequence[Any]]) -> list[Names]:
    """Each scenario's names, with a star for the word that tells it from others: `buy_*`.

    The list is empty unless every scenario has such a word.
    """
    split = [[_WORD.split(one.name) for one in group] for group in groups]
    common = [set.intersection(*(set(name[1::2]) for name in names)) for names in split]
    everywhere, found = set.intersection(*common), []
    for names, words in zip(split, common, strict=True):
        for name in names:
            for word in words - everywhere:
                name[len(name) - 1 - name[::-1].index(word)] = "*"
        found.append(tuple(map("".join, names)))
        if words == everywhere or len(set(found[-1])) < len(names):
            return []
    return found


def _family(component: Any) -> str:
    return component.parent_component().local_name
