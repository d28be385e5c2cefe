"""A policy as a JSON file. docs/multistage.md describes the format."""

from __future__ import annotations

import json
import math
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyomo_isparse.errors import FormatError, ModelError, OptionError
from pyomo_isparse.fingerprints import digest, of_constraints
from pyomo_isparse.multistage.nest import Nest
from pyomo_isparse.multistage.report import PolicyReport
from pyomo_isparse.multistage.stage import Stage
from pyomo_isparse.risk import Risk

FORMAT, VERSION = "isparse-policy", 1
_REPORTED = {
    **dict.fromkeys(["status", "message"], (str,)),
    **dict.fromkeys(["bound", "objective"], (float, int, type(None))),
    **dict.fromkeys(["iterations", "num_stages", "cuts", "block_solves"], (int,)),
    "proved": (bool,),
}


class Saved(NamedTuple):
    path: Path
    states: dict[str, str]
    initial: np.ndarray
    risk: Risk
    report: PolicyReport
    #: For each stage: its digest, its floor, and its cuts as rows of a flag, a constant and slopes.
    stages: list[tuple[str, float, np.ndarray]]


def write(
    path: str | os.PathLike[str], nest: Nest, states: Mapping[str, str], report: PolicyReport
) -> None:
    """The old file stays until the new one is whole."""
    content = {
        "states": list(states.items()),
        "initial": (nest.start * nest.stages[0].entering.units).tolist(),
        "cvar": list(nest.risk),
        "report": {name: getattr(report, name) for name in (*_REPORTED, "interval")},
        "stages": [_written(stage, nest.unit) for stage in nest.stages],
    }
    whole = {
        "format": FORMAT,
        "version": VERSION,
        "checksum": _checksum(content),
        "policy": content,
    }
    target = Path(path)
    try:
        with tempfile.TemporaryDirectory(dir=target.parent) as folder:
            Path(folder, "policy").write_text(json.dumps(whole, allow_nan=False) + "\n", "utf-8")
            os.replace(Path(folder, "policy"), target)
    except OSError as error:
        raise OptionError(f"Cannot write the policy {path}: {error.strerror}.") from None


def read(path: str | os.PathLike[str]) -> Saved:
    path = Path(path)
    try:
        whole = json.loads(path.read_bytes())
    except OSError as error:
        raise FormatError(f"{path}: cannot be read ({error.strerror}).") from None
    except (ValueError, RecursionError):
        whole = None
    if not isinstance(whole, dict) or whole.get("format") != FORMAT:
        raise FormatError(f"{path}: it is damaged, or is no file from `policy.save`.")
    if whole.get("version") != VERSION:
        raise FormatError(
            f"{path}: it has format version {whole.get('version')!r}, and this release reads "
            f"{VERSION}. Upgrade pyomo-isparse."
        )
    try:
        if whole["checksum"] != _checksum(whole["policy"]):
            raise ValueError
        return _parsed(path, whole["policy"])
    except (KeyError, TypeError, ValueError):
        raise FormatError(
            f"{path}: it is damaged, or has been edited. Save the policy again."
        ) from None


def restore(saved: Saved, nest: Nest) -> None:
    """Cuts hold only for the data that they were made from."""
    for stage, (known, floor, cuts) in zip(nest.stages, saved.stages, strict=True):
        units = stage.leaving.units
        if known != _digest(stage) or (len(cuts) and cuts.shape[1] != 2 + len(units)):
            raise ModelError(
                f"The models or probabilities of stage {stage.number} are not those that "
                f"{saved.path} was trained on. Give the same ones, or solve again."
            )
        cuts = cuts.reshape(len(cuts), 2 + len(units))
        scale = np.where(cuts[:, 0] > 0, 1.0, nest.unit)
        slopes = cuts[:, 2:] * units / scale[:, None]
        stage.future.restore(floor / nest.unit, cuts[:, 1] / scale, slopes, cuts[:, 0] > 0)


def _written(stage: Stage, unit: float) -> dict[str, Any]:
    future, held = stage.future, stage.future.held()
    scale = np.where(future.feasibility, 1.0, unit)[:, None]
    rows = scale * np.column_stack([future.constants, future.slopes / stage.leaving.units])
    return {
        "digest": _digest(stage),
        "floor": future.floor * unit if math.isfinite(future.floor) else None,
        "cuts": np.column_stack([future.feasibility, rows])[held].tolist(),
    }


def _parsed(path: Path, content: dict[str, Any]) -> Saved:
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
    return Saved(path, states, initial, Risk.of(content["cvar"]), report, stages)


def _checksum(content: Any) -> str:
    return digest(json.dumps(content, sort_keys=True, allow_nan=False).encode()).hex()


def _digest(stage: Stage) -> str:
    parts = (
        digest(
            of_constraints(one.program),
            one.program.cost,
            one.program.hessian,
            one.incoming,
            one.outgoing,
        )
        for one in stage.outcomes
    )
    return digest(stage.chances, stage.outcomes[0].sense, *parts).hex()
