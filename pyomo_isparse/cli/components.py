"""Finds the blocks and the variables that --blocks and --first-stage name."""

from __future__ import annotations

import argparse
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.core as pyo

from pyomo_isparse.cli.arguments import flag
from pyomo_isparse.errors import OptionError
from pyomo_isparse.sources.filed import FileModel

_NAMES_SHOWN = 6

#: Things to choose from, each after its name.
_Named = list[tuple[str, Any]]


def pyomo_hints(model: Any, given: argparse.Namespace) -> dict[str, list[Any] | None]:
    """The options `blocks` and `first_stage` for a Python file, which go by Pyomo's names."""

    def chosen(option: str, kind: Any, active: bool | None) -> list[Any] | None:
        if not getattr(given, option):
            return None
        lists = model.component_objects(kind), model.component_data_objects(kind, active=active)
        return _matches(given, option, *([(one.name, one) for one in own] for own in lists))

    return {
        "blocks": chosen("blocks", pyo.Block, True),
        "first_stage": chosen("first_stage", pyo.Var, None),
    }


def with_hints(file: FileModel, given: argparse.Namespace) -> FileModel:
    """The file's model with the blocks and the first stage that the flags name, if any."""
    model = file.model
    if given.blocks:
        lists = file.block_families(), file.block_names()
        named = ([(name, at) for at, name in enumerate(names, 1)] for names in lists)
        model = replace(model, blocks=list(dict.fromkeys(_matches(given, "blocks", *named))))
    if given.first_stage:
        columns = [(name, at) for at, name in enumerate(file.column_names())]
        model = replace(model, first_stage=np.array(_matches(given, "first_stage", columns)))
    return file._replace(model=model)


def _matches(given: argparse.Namespace, option: str, *lists: _Named) -> list[Any]:
    """What the option's names match. Each is sought in the first list that has a match."""
    chosen = []
    for name in getattr(given, option):
        # Brackets are part of many names, so * is the only wildcard.
        pattern = re.compile(".*".join(map(re.escape, _plain(name).split("*"))))
        for named in lists:
            if found := [one for label, one in named if pattern.fullmatch(_plain(label))]:
                chosen += found
                break
        else:
            shown = list(dict(next(filter(None, lists), ())))
            listed = ", ".join(shown[:_NAMES_SHOWN]) + (" and more" if shown[_NAMES_SHOWN:] else "")
            noun = "block" if option == "blocks" else "variable"
            raise OptionError(
                f"{flag(option)} {name}: the model has no such {noun}. "
                f"It has {listed or f'no {noun}s'}."
            )
    return chosen


def _plain(name: str) -> str:
    """Without the quotes that a shell takes away and the spaces that a user adds."""
    return name.replace("'", "").replace('"', "").replace(" ", "")
