"""A policy as a JSON file. docs/multistage.md describes the format."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyomo_isparse.core.clock import Clock
from pyomo_isparse.core.fingerprints import digest
from pyomo_isparse.core.tolerances import BLUR
from pyomo_isparse.errors import FormatError, ModelError, OptionError
from pyomo_isparse.multistage.future import CostToGo, HeldCuts
from pyomo_isparse.multistage.graph import Graph
from pyomo_isparse.multistage.nest import Nest
from pyomo_isparse.multistage.outcome import Outcome
from pyomo_isparse.multistage.reading import Reader
from pyomo_isparse.multistage.report import PolicyReport
from pyomo_isparse.multistage.stage import Stage
from pyomo_isparse.multistage.states import Digits, declared_digits
from pyomo_isparse.multistage.workers import Workers
from pyomo_isparse.options import Options
from pyomo_isparse.reporting.display import counted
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
    #: The arguments `transitions`, `cycle` and `cvar` of the training.
    graph: tuple[Any, Any, Any]
    report: PolicyReport
    digests: list[str]
    #: By stage and regime: the floor, and the cuts as rows of a flag, a constant and slopes.
    futures: list[list[tuple[float, np.ndarray]]]
    #: The digits of the state that leaves each stage, or None for a file of version 1.
    digits: list[Digits] | None
    #: For each position, the choices of a proof: rows of an outcome and the two states' links.
    choices: list[np.ndarray]
    tolerance: float | None


def write(
    path: str | os.PathLike[str], nest: Nest, states: Mapping[str, str], report: PolicyReport
) -> None:
    """Save a policy. The old file stays until the new one is whole."""
    graph = nest.graph
    risks = [list(risk) for risk in graph.risks]
    content = {
        "states": list(states.items()),
        "initial": nest.initial.tolist(),
        "cvar": risks[0] if len(set(graph.risks)) == 1 else risks,
        "transitions": graph.transitions,
        "cycle": graph.cycle,
        "tolerance": nest.tolerance * nest.unit,
        "report": {name: getattr(report, name) for name in (*_REPORTED, "interval")},
        "stages": [_written(graph, stage) for stage in nest.stages[: graph.count]],
        "choices": [
            _choices(stage, own) for stage, own in zip(nest.stages, nest.proved, strict=False)
        ],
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
    except (AttributeError, KeyError, TypeError, ValueError):
        raise FormatError(
            f"{path}: it is damaged, or has been edited. Save the policy again."
        ) from None


def restore(
    saved: SavedPolicy, creator: Callable[[int, Any], Any], given: Any, options: Options
) -> tuple[Reader, Nest]:
    """The stages with their saved cuts, which hold only for the data that they were made from.

    `given` are the user's outcomes.
    """
    if isinstance(given, Sequence) and given and len(given) != len(saved.digests):
        raise ModelError(
            f"{saved.path} has {counted(len(saved.digests), 'stage')}, and outcomes has "
            f"{len(given)}. Give the outcomes that it was trained on."
        )
    graph, clock, outcomes = Graph(given, *saved.graph), Clock(), []
    reader = Reader(creator, saved.states, graph)
    for t, known in enumerate(saved.digests):
        data = graph.listings[t].data(given, graph.has_regimes)
        # Placeholders may change the last digit of a number that the creator computes.
        readings = (reader.read_all(t, data, clock, at_once) for at_once in (True, False))
        outcomes.append(next((own for own in readings if _digest(graph, t, own) == known), []))
        if not outcomes[-1]:
            raise ModelError(
                f"The models or probabilities of stage {t} are not those that "
                f"{saved.path} was trained on. Give the same ones, or solve again."
            )
    if saved.digits is None:
        integer = [any(one.program.integer.any() for one in own) for own in outcomes]
        digits = declared_digits(graph, outcomes, integer)
    else:
        digits = [{}, *(saved.digits[sources[0]] for sources in graph.sources[1:])]
    nest = Nest(graph, outcomes, saved.initial, Workers(options, clock), digits)
    nest.tolerance = BLUR if saved.tolerance is None else saved.tolerance / nest.unit
    for stage, futures in zip(nest.stages, saved.futures, strict=False):
        stage.futures[:] = [_future(stage, *own) for own in futures]
    for stage, rows in zip(nest.stages, saved.choices, strict=False):
        units = np.concatenate([[1.0], stage.entering.units, stage.leaving.units])
        rows, end = rows.reshape(len(rows), len(units)) / units, 1 + len(stage.entering.units)
        nest.proved.append({(int(row[0]), row[1:end].tobytes()): row[end:] for row in rows})
    return reader, nest


def _future(stage: Stage, floor: float, cuts: np.ndarray) -> CostToGo:
    units = stage.leaving.units
    cuts = cuts.reshape(len(cuts), 2 + len(units))
    scale = np.where(cuts[:, 0] > 0, 1.0, stage.unit)
    slopes = cuts[:, 2:] * units / scale[:, None]
    return CostToGo.of(floor / stage.unit, cuts[:, 1] / scale, slopes, cuts[:, 0] > 0)


def _written(graph: Graph, stage: Stage) -> dict[str, Any]:
    def future(cuts: HeldCuts) -> dict[str, Any]:
        scale = np.where(cuts.feasibility, 1.0, stage.unit)[:, None]
        rows = scale * np.column_stack([cuts.constants, cuts.slopes / stage.leaving.units])
        return {
            "floor": cuts.floor * stage.unit if math.isfinite(cuts.floor) else None,
            "cuts": np.column_stack([cuts.feasibility, rows]).tolist(),
        }

    futures = list(map(future, stage.held()))
    return {
        "digest": _digest(graph, stage.number, stage.outcomes),
        "digits": [[member, *ends] for member, ends in stage.leaving.digits.items()],
    } | ({"regimes": futures} if graph.has_regimes else futures[0])


def _choices(stage: Stage, chosen: Mapping[tuple[int, bytes], np.ndarray]) -> list[list[float]]:
    before, after = stage.entering.units, stage.leaving.units
    return [
        [k, *(np.frombuffer(links) * before).tolist(), *(state * after).tolist()]
        for (k, links), state in chosen.items()
    ]


def _parsed(path: Path, content: dict[str, Any], version: int) -> SavedPolicy:
    given = content["report"]
    if not all(isinstance(given[name], kinds) for name, kinds in _REPORTED.items()):
        raise ValueError
    report = PolicyReport(**{name: given[name] for name in _REPORTED})
    if given["interval"] is not None:
        low, high = given["interval"]
        report.interval = float(low), float(high)
    futures = [
        [
            (-math.inf if own["floor"] is None else float(own["floor"]), _table(own["cuts"]))
            for own in one.get("regimes", [one])
        ]
        for one in content["stages"]
    ]
    states, initial = dict(content["states"]), np.array(content["initial"], float).ravel()
    digits = None
    if version > 1:
        digits = [
            {int(j): (float(low), float(high)) for j, low, high in one["digits"]}
            for one in content["stages"]
        ]
    graph = content.get("transitions"), content.get("cycle"), content["cvar"]
    digests = [one["digest"] for one in content["stages"]]
    rest = list(map(_table, content.get("choices", []))), content.get("tolerance")
    return SavedPolicy(path, states, initial, graph, report, digests, futures, digits, *rest)


def _table(rows: list[list[float]]) -> np.ndarray:
    return np.array(rows, float, ndmin=2)[: len(rows)]


def _checksum(content: Any) -> str:
    return digest(json.dumps(content, sort_keys=True, allow_nan=False).encode()).hex()


def _digest(graph: Graph, stage: int, outcomes: Sequence[Outcome]) -> str:
    listing, marks = graph.listings[stage], [one.digest for one in outcomes]
    regimes = [listing.regimes] * graph.has_regimes
    return digest(listing.chances, outcomes[0].sense, *marks, *regimes).hex()
