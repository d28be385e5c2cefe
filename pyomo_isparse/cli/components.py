"""The names by which the command's user knows a model's components."""

from __future__ import annotations

import argparse
import re
from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo

from pyomo_isparse.cli.arguments import flag
from pyomo_isparse.errors import OptionError
from pyomo_isparse.sources.loading import is_script

_KINDS = {"blocks": (pyo.Block, "block"), "first_stage": (pyo.Var, "variable")}
_NAMES_SHOWN = 6


def structure(model: Any, given: argparse.Namespace) -> dict[str, list[Any] | None]:
    """The values of the options `blocks` and `first_stage`."""
    chosen: dict[str, list[Any] | None] = dict.fromkeys(_KINDS)
    for option in _KINDS:
        if names := getattr(given, option):
            script = is_script(given.file)
            found = {id(one): one for name in names for one in _find(model, option, name, script)}
            chosen[option] = list(found.values())
    if not is_script(given.file) and not given.blocks and model.component("block") is not None:
        chosen["blocks"] = [model.block]  # those of a .dec file
    return chosen


def labelled(model: Any, kind: Any, script: bool) -> Iterator[tuple[str, Any]]:
    """Each variable or block under its name.

    That is Pyomo's for a Python file. Otherwise it is the file's own, as 'scenario/column' for a
    second-stage variable.
    """
    for member in model.component_data_objects(kind, active=True if kind is pyo.Block else None):
        if script:
            yield member.name, member
        elif member.parent_block() is model:
            yield member.index(), member
        else:
            yield "/".join(map(str, [*_path(member.parent_block()), member.index()])), member


def _path(block: Any) -> list[Any]:
    return [] if block.parent_block() is None else [*_path(block.parent_block()), block.index()]


def _find(model: Any, option: str, name: str, script: bool) -> list[Any]:
    kind, noun = _KINDS[option]
    # Brackets are part of many names, so * is the only wildcard.
    pattern = re.compile(".*".join(map(re.escape, _plain(name).split("*"))))
    # The components that hold a file's columns are ours, and a column may share their name.
    whole = model.component_objects(kind) if script or kind is pyo.Block else []
    components = [(component.name, component) for component in whole]
    shown: list[str] = []
    for candidates in (components, labelled(model, kind, script)):
        named = list(candidates)
        if found := [one for label, one in named if pattern.fullmatch(_plain(label))]:
            return found
        shown = shown or [label for label, _ in named]
    listed = ", ".join(shown[:_NAMES_SHOWN]) + (" and more" if shown[_NAMES_SHOWN:] else "")
    raise OptionError(
        f"{flag(option)} {name}: the model has no such {noun}. It has {listed or f'no {noun}s'}."
    )


def _plain(name: str) -> str:
    """Without the quotes that a shell takes away and the spaces that a user adds."""
    return re.sub(r"['\" ]", "", name)
