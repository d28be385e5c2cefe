"""A policy as a JSON file. docs/multistage.md describes the format."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.fingerprints import digest
from pyomo_isparse.core.problem import Floats
from pyomo_isparse.core.risk import Risk
from pyomo_isparse.errors import FormatError, ModelError, OptionError
from pyomo_isparse.multistage.future import CostToGo
from pyomo_isparse.multistage.nest import Nest
from pyomo_isparse.multistage.reading import Outcome
from pyomo_isparse.multistage.report import PolicyReport
from pyomo_isparse.multistage.stage import Stage
from pyomo_isparse.multistage.states import Digits, declared_digits
from pyomo_isparse.options import Options
from pyomo_isparse.sources.text import read_text
from pyomo_isparse.storage.writing import write_file

FORMAT, VERSION = "isparse-policy", 2
_REPORTED = {
    **dict.fromkeys(["status", "message"], (str,)),
    **dict.fromkeys(["bound", "objective"], (float, int, type(None))),
    **dict.fromkeys(["iterations", "num_stages", "cuts", "block_solves"], (int,)),
    "proved": (bool,),
}


class SavedPolicy(NamedTuple):
    """What a policy file holds, in the user's units."""

    path: Path
    states: dict[str, str]
    initial: np.ndarray
    risk: Risk
    report: PolicyReport
    #: For each stage: its digest, its floor, and its cuts as rows of a flag, a constant and slopes.
    stages: list[tuple[str, float, np.ndarray]]
    #: The digits of the state that leaves each stage, or None for a file of version 1.
    digits: list[Digits] | None


def write(
    path: str | os.PathLike[str], nest: Nest, states: Mapping[str, str], report: PolicyReport
) -> None:
    """Save a policy. The old file stays until the new one is whole."""
    content = {
        "states": list(states.items()),
        "initial": nest.initial.tolist(),
        "cvar": list(nest.risk),
        "report": {name: getattr(report, name) for name in (*_REPORTED, "interval")},
        "stages": [_written(stage, nest.unit) for stage in nest.stages],
    }
    whole = {"format": FORMAT, "version": VERSION, "checksum": _checksum(content)}
    text = json.dumps(whole | {"policy": content}, allow_nan=False) + "\n"
    try:
        write_file(path, text.encode())
    except OSError as error:
        raise OptionError(f"Cannot write the policy {path}: {error.strerror}.") from None


def read(path: str | os.PathLike[str]) -> SavedPolicy:
    path = Path(path)
    try:
        whole = json.loads(read_text(path))
    except (ValueError, RecursionError):
        whole = None
    if not isinstance(whole, dict) or whole.get("format") != FORMAT:
        raise FormatError(f"{path}: it is damaged, or is no file from `policy.save`.")
    if whole.get("version") not in (1, VERSION):
        raise FormatError(
            f"{path}: it has format version {whole.get('version')!r}, and this release reads "
            f"1 and {VERSION}. Upgrade pyomo-isparse."
        )
    try:
        if whole["checksum"] != _checksum(whole["policy"]):
            raise ValueError
        return _parsed(path, whole["policy"], whole["version"])
    except (KeyError, TypeError, ValueError):
        raise FormatError(
            f"{path}: it is damaged, or has been edited. Save the policy again."
        ) from None


def restore(
    saved: SavedPolicy,
    outcomes: Sequence[Sequence[Outcome]],
    chances: Sequence[Floats],
    options: Options,
) -> Nest:
    """The stages with their saved cuts, which hold only for the data that they were made from."""
    for t, (known, _, _) in enumerate(saved.stages):
        if known != _digest(outcomes[t], chances[t]):
            raise ModelError(
                f"The models or probabilities of stage {t} are not those that "
                f"{saved.path} was trained on. Give the same ones, or solve again."
            )
    if (digits := saved.digits) is None:
        integer = [any(one.program.integer.any() for one in own) for own in outcomes]
        digits = declared_digits(outcomes, integer)
    nest = Nest(outcomes, chances, saved.initial, saved.risk, options, Clock(), digits)
    for stage, (_, floor, cuts) in zip(nest.stages, saved.stages, strict=True):
        units = stage.leaving.units
        cuts = cuts.reshape(len(cuts), 2 + len(units))
        scale = np.where(cuts[:, 0] > 0, 1.0, nest.unit)
        slopes = cuts[:, 2:] * units / scale[:, None]
        stage.future = CostToGo.of(floor / nest.unit, cuts[:, 1] / scale, slopes, cuts[:, 0] > 0)
    return nest


def _written(stage: Stage, unit: float) -> dict[str, Any]:
    floor, (constants, slopes, feasibility) = stage.future.floor, stage.future.cuts()
    scale = np.where(feasibility, 1.0, unit)[:, None]
    rows = scale * np.column_stack([constants, slopes / stage.leaving.units])
    return {
        "digest": _digest(stage.outcomes, stage.chances),
        "digits": [[member, *ends] for member, ends in stage.leaving.digits.items()],
        "floor": floor * unit if math.isfinite(floor) else None,
        "cuts": np.column_stack([feasibility, rows]).tolist(),
    }


def _parsed(path: Path, content: dict[str, Any], version: int) -> SavedPolicy:
    given = content["report"]
    if not all(isinstance(given[name], kinds) for name, kinds in _REPORTED.items()):
        raise ValueError
    report = PolicyReport(**{name: given[name] for name in _REPORTED})
    if given["interval"] is not None:
        low, high = given["interval"]
        report.interval = float(low), float(high)
    stages = [
        (
            one["digest"],
            -math.inf if one["floor"] is None else float(one["floor"]),
            np.array(one["cuts"], float, ndmin=2)[: len(one["cuts"])],
        )
        for one in content["stages"]
    ]
    states, initial = dict(content["states"]), np.array(content["initial"], float).ravel()
    digits = None
    if version > 1:
        digits = [
            {int(j): (float(low), float(high)) for j, low, high in one["digits"]}
            for one in content["stages"]
        ]
    return SavedPolicy(path, states, initial, Risk.of(content["cvar"]), report, stages, digits)


def _checksum(content: Any) -> str:
    return digest(json.dumps(content, sort_keys=True, allow_nan=False).encode()).hex()


def _digest(outcomes: Sequence[Outcome], chances: Floats) -> str:
    return digest(chances, outcomes[0].sense, *(one.digest for one in outcomes)).hex()
