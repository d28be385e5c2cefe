"""The options in the shapes that Pyomo users expect: `solver.config` and `solver.options`."""

from __future__ import annotations

import ast
import os
import shlex
from collections.abc import Iterator, Mapping, MutableMapping
from dataclasses import dataclass, fields, replace
from typing import Any

from pyomo.common.config import Bool, ConfigDict, ConfigValue

from pyomo_isparse.errors import OptionError
from pyomo_isparse.options import ALIASES, Options
from pyomo_isparse.pyomo_versions import TextIO_or_Logger

#: Keywords of Pyomo's solvers about files, labels and timers, none of which exist here.
_WITHOUT_EFFECT = (
    "io_options",
    "keepfiles",
    "report_timing",
    "solnfile",
    "solver_io",
    "suffixes",
    "symbolic_solver_labels",
    "timer",
    "working_dir",
    "writer_config",
)
_RAISE = "raise_exception_on_nonoptimal_result"
#: Keywords whose value is itself a set of options.
_GROUPS = ("options_string", "solver_options", "options")


def new_config() -> ConfigDict:
    """Every option at its default, with the standard keywords of Pyomo's solvers."""
    config = ConfigDict()
    for option in fields(Options):
        check = _tee if option.name == "tee" else option.metadata["check"]
        config.declare(
            option.name, ConfigValue(option.default, check, option.metadata["description"])
        )
    config.declare(_RAISE, ConfigValue(False, Bool, "Raise an error unless the solve is optimal."))
    for name in _WITHOUT_EFFECT:
        config.declare(name, ConfigValue(description="Accepted as in Pyomo; it has no effect."))
    config.declare("solver_options", ConfigDict("Any of the options above.", implicit=True))
    return config


def _tee(value: Any) -> Any:
    if value in (True, False):
        return bool(value)
    return TextIO_or_Logger(value)


def flattened(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """`keywords` with `options={...}` and its like spread out. A plain keyword wins."""
    flat: dict[str, Any] = {}
    for group in _GROUPS:
        entries = keywords.get(group) or {}
        if isinstance(entries, str):
            entries = _parsed(entries)
        if not hasattr(entries, "items"):
            raise OptionError(f"'{group}' is {entries!r}; it must map option names to values.")
        flat.update((ALIASES.get(name, name), value) for name, value in entries.items())
    for name, value in keywords.items():
        # Wrappers pass None for a keyword that their own caller left out.
        if name not in _GROUPS and (value is not None or ALIASES.get(name, name) not in flat):
            flat[ALIASES.get(name, name)] = value
    return flat


def _parsed(text: str) -> dict[str, Any]:
    """The options in a string such as "time_limit=60 support_rule=greedy"."""
    words = shlex.shlex(text, posix=True)
    words.whitespace_split, words.commenters = True, ""
    if os.name == "nt":  # there a backslash separates folders
        words.escape = ""
    return {name: literal(value) for name, _, value in (word.partition("=") for word in words)}


def literal(text: str) -> Any:
    """The Python value that `text` spells, or else the text itself."""
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def configure(config: ConfigDict, keywords: Mapping[str, Any]) -> None:
    """Store `keywords` in `config`: all of them, or none if one is wrong. None is the default."""
    flat = flattened(keywords)
    for option in fields(Options):
        if flat.get(option.name, False) is None:
            flat[option.name] = option.default
    own = {name: flat[name] for name in flat if name not in (*_WITHOUT_EFFECT, _RAISE, "tee")}
    Options().updated(own)
    try:
        _tee(flat.get("tee", False))
    except ValueError:
        raise OptionError(
            f"Option 'tee' is {flat['tee']!r}; it must be True, False, a stream or a logger."
        ) from None
    for name, value in flat.items():
        config[name] = value


def for_one_solve(config: ConfigDict, keywords: Mapping[str, Any]) -> ConfigDict:
    """A copy of `config` with `keywords` applied."""
    copy = new_config()
    configure(copy, OptionsView(config))
    configure(copy, {"solver_options": config.solver_options})
    configure(copy, keywords)
    return copy


def as_options(config: ConfigDict) -> Options:
    values = {option.name: config[option.name] for option in fields(Options)}
    given = {name: value for name, value in values.items() if value is not None}
    return Options().updated(given)


@dataclass(frozen=True)
class Settings:
    """Options for the engine that are kept on a model, which must still clone and pickle."""

    options: Options

    def __post_init__(self) -> None:
        for name in ("comm", "checkpoint"):
            if getattr(self.options, name) is not None:
                raise OptionError(
                    f"The option '{name}' is for SolverFactory('isparse') and solve_scenarios. "
                    "Leave it out for the transformations and CutGenerator."
                )

    def __deepcopy__(self, memo: Any) -> Settings:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        # Solver objects do not pickle, and any solver gives valid cuts.
        solver = self.options.block_solver
        plain = replace(self.options, blocks=None, first_stage=None, master_solver="auto")
        plain = replace(plain, tee=bool(plain.tee))
        return Settings, (
            plain if isinstance(solver, str) else replace(plain, block_solver="auto"),
        )


class OptionsView(MutableMapping[str, Any]):
    """The entries of a configuration that were set, as items and as attributes."""

    _config: ConfigDict

    def __init__(self, config: ConfigDict) -> None:
        self.__dict__["_config"] = config

    def __getitem__(self, name: str) -> Any:
        return self._config[ALIASES.get(name, name)]

    def __setitem__(self, name: str, value: Any) -> None:
        configure(self._config, {name: value})

    def __delitem__(self, name: str) -> None:
        name = ALIASES.get(name, name)
        if name not in self._config:
            raise KeyError(name)
        self._config.get(name).reset()

    def __iter__(self) -> Iterator[str]:
        names = [entry.name(True) for entry in self._config.user_values()]
        return (name for name in names if name in self._config and name not in _GROUPS)

    def __contains__(self, name: Any) -> bool:
        return ALIASES.get(name, name) in list(self)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or ALIASES.get(name, name) not in self._config:
            raise AttributeError(name)
        return self[name]

    __setattr__ = __setitem__
    __delattr__ = __delitem__

    def __repr__(self) -> str:
        return repr(dict(self))
