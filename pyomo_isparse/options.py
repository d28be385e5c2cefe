"""The options, declared once for the solver, the transformations and the command line."""

from __future__ import annotations

import difflib
import math
import numbers
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from pyomo_isparse.core.problem import MAX_SUPPORT
from pyomo_isparse.core.tolerances import USUAL_GAP
from pyomo_isparse.errors import OptionError

#: Other spellings that Pyomo users know.
ALIASES = {"timelimit": "time_limit"}


def _anything(value: Any) -> Any:
    return value


def _flag(value: Any) -> bool:
    if value in (True, False):
        return bool(value)
    raise ValueError("True or False")


def _streams(value: Any) -> bool | tuple[Any, ...]:
    streams = value if isinstance(value, list | tuple) else [value]
    return tuple(streams) if all(hasattr(s, "write") for s in streams) else _flag(value)


def _one_of(*choices: str) -> Callable[[Any], str]:
    def check(value: Any) -> str:
        if isinstance(value, str) and value in choices:
            return value
        raise ValueError("one of " + ", ".join(map(repr, choices)))

    return check


def _amount(value: Any) -> float:
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and float(value) >= 0:
        return float(value)
    raise ValueError("a number that is zero or more")


def _count(value: Any, most: float = math.inf) -> int:
    if isinstance(value, numbers.Integral) and value is not True and 1 <= int(value) <= most:
        return int(value)
    raise ValueError("a whole number that is 1 or more")


def _optional(check: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda value: None if value is None else check(value)


def _name(value: Any) -> str:
    if isinstance(value, str):
        return value
    raise ValueError("a registered name")


def _families(value: Any) -> str | tuple[str, ...]:
    if isinstance(value, str):
        return value if value == "auto" else (value,)
    if isinstance(value, list | tuple) and all(isinstance(name, str) for name in value):
        return tuple(dict.fromkeys(value))
    raise ValueError("'auto' or a list of registered names, such as ['isparse']")


def _support_size(value: Any) -> str | int:
    if value in ("auto", "adaptive"):
        return str(value)
    try:
        return _count(value, MAX_SUPPORT)
    except ValueError:
        raise ValueError(f"'auto', 'adaptive' or a number from 1 to {MAX_SUPPORT}") from None


def _solver(value: Any) -> Any:
    if isinstance(value, str) or hasattr(value, "solve"):
        return value
    raise ValueError("'auto', or the name or object of a Pyomo solver")


def _settings(value: Any) -> dict[str, Any]:
    """Return settings from a mapping, or from a flag's text such as "solver=ipm,presolve=off"."""
    if isinstance(value, str) and all(item.count("=") == 1 for item in value.split(",")):
        pairs = (item.split("=") for item in value.split(","))
        value = {name.strip(): setting.strip() for name, setting in pairs}
    if isinstance(value, Mapping) and all(
        isinstance(name, str) and isinstance(setting, str | int | float)
        for name, setting in value.items()
    ):
        return dict(value)
    raise ValueError("HiGHS's options by name, as {'solver': 'ipm'} or 'solver=ipm,presolve=off'")


def _path(value: Any) -> str:
    if isinstance(value, str | os.PathLike):
        return str(os.fspath(value))
    raise ValueError("a file path")


def _option(default: Any, check: Callable[[Any], Any], description: str) -> Any:
    return field(default=default, metadata={"check": check, "description": description})


@dataclass(frozen=True)
class Options:
    """One solve's settings. A field's metadata holds its `check` and its `description`."""

    method: str = _option(
        "auto",
        _one_of("auto", "benders", "extensive"),
        "'benders' decomposes, 'extensive' solves the model whole, and 'auto' races the two.",
    )
    blocks: Any = _option(
        None, _anything, "The Pyomo blocks to decompose by. Detected when not given."
    )
    first_stage: Any = _option(
        None, _anything, "The variables of the master problem. Detected when not given."
    )
    cuts: str | tuple[str, ...] = _option(
        "auto",
        _families,
        "'auto', or a list from 'isparse', 'tilted', 'disjunctive' and your own families. "
        "Benders cuts are always on.",
    )
    support_rule: str = _option(
        "auto", _name, "How a cut's support is chosen: 'auto', 'greedy', 'cutpl' or your own rule."
    )
    support_size: str | int = _option(
        "auto",
        _support_size,
        f"Variables in a support: 'auto', 'adaptive' (from 4 up to 10), or 1 to {MAX_SUPPORT}.",
    )
    presolve: bool = _option(
        True, _flag, "Add the bounds that binaries imply to each block, and cap cuts' coefficients."
    )
    reformulate: bool = _option(
        True,
        _flag,
        "Strengthen weak formulations: soft switches, flow bounds, splitting and merging of "
        "blocks, priced coupling rows, the cut through time, binaries for other links, rounded "
        "feasibility cuts, and the fixings of isparse.strengthen.",
    )
    stabilization: str = _option(
        "auto",
        _one_of("auto", "in-out", "level", "none"),
        "How the LP phase picks its points: 'auto', 'in-out', 'level' or 'none'.",
    )
    master_solver: Any = _option(
        "auto", _solver, "Solver of the master problem: 'auto', or a Pyomo solver's name or object."
    )
    block_solver: Any = _option(
        "auto", _solver, "Solver of the blocks: 'auto', or a Pyomo solver's name or object."
    )
    highs_options: dict[str, Any] | None = _option(
        None, _optional(_settings), "HiGHS's own options by name, for its solve of the whole model."
    )
    root_only: bool = _option(False, _flag, "Stop after the root cuts and the heuristic.")
    time_limit: float | None = _option(
        None, _optional(_amount), "Seconds of wall-clock time, reading the model included."
    )
    rel_gap: float = _option(
        USUAL_GAP, _amount, "Stop when the bound is within this share of the objective."
    )
    abs_gap: float = _option(
        0.0, _amount, "Stop when the bound is within this distance of the objective."
    )
    threads: int | None = _option(
        None,
        _optional(_count),
        "The cores that a solve may keep busy. All that are available when not given.",
    )
    table_memory: float = _option(
        1200.0, _amount, "Megabytes that one process may spend on tables of block values."
    )
    tee: Any = _option(False, _streams, "Print the log.")
    logfile: str | None = _option(None, _optional(_path), "Write the log to this file.")
    load_solutions: bool = _option(True, _flag, "Load the best solution into the model.")
    warmstart: bool = _option(
        False, _flag, "Start from the variables' values and the last solve's cuts."
    )
    checkpoint: str | None = _option(
        None, _optional(_path), "Save cuts and the incumbent to this file, and resume from it."
    )
    checkpoint_interval: float = _option(60.0, _amount, "Seconds between two checkpoints.")
    comm: Any = _option(None, _anything, "An mpi4py communicator whose ranks share the blocks.")

    def updated(self, changes: Mapping[str, Any]) -> Options:
        """A copy with `changes` checked and applied."""
        declared = {option.name: option for option in fields(self)}
        checked = {}
        for given, value in changes.items():
            name = ALIASES.get(given, given)
            if name not in declared:
                close = difflib.get_close_matches(str(given), declared, n=1)
                hint = f"Did you mean '{close[0]}'?" if close else f"Use: {', '.join(declared)}."
                raise OptionError(f"Unknown option '{given}'. {hint}")
            try:
                checked[name] = declared[name].metadata["check"](value)
            except ValueError as error:
                raise OptionError(f"Option '{given}' is {value!r}; it must be {error}.") from None
        return replace(self, **checked)


def check_count(name: str, count: Any, least: int, most: int) -> int:
    if isinstance(count, bool) or not isinstance(count, numbers.Integral):
        raise OptionError(f"{name} is {count!r}; it must be a whole number, {least} or more.")
    if not least <= int(count) <= most:
        raise OptionError(f"{name} is {count:,}; it must be from {least} to the limit of {most:,}.")
    return int(count)
