"""The command's flags. The solver's are made from the declarations in `Options`."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import Field, fields
from pathlib import Path
from typing import Any

from pyomo_isparse import __version__
from pyomo_isparse.cli.codes import Exit
from pyomo_isparse.options import ALIASES, Options
from pyomo_isparse.plugins.config import literal
from pyomo_isparse.reporting.streams import print_error

#: Options that name components, and so wait for the model.
STRUCTURE = ("blocks", "first_stage")
#: `tee` is the opposite of --quiet, and the others mean nothing on a command line.
NOT_FLAGS = ("comm", "load_solutions", "tee")

_METAVARS = {"time_limit": "SECONDS", "logfile": "FILE", "checkpoint": "FILE", "cuts": "NAMES"}


class _Once(argparse.Action):
    """Stores a flag's value. As usual the last one counts, but a warning says so."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        seen = vars(namespace).setdefault("_seen", {})
        if self.dest == "cuts" and "auto" not in (values, seen.get("cuts", "auto")) and values:
            values = tuple(dict.fromkeys([*seen["cuts"], *values]))
        elif seen.get(self.dest, values) != values:
            print_error(f"isparse: warning: {option_string} is repeated. Only the last counts.")
        seen[self.dest] = values
        setattr(namespace, self.dest, values)


def parse(words: Sequence[str]) -> argparse.Namespace:
    """The command's arguments. Data files may stand anywhere after FILE, and keep their order."""
    parser = build_parser()
    given, rest = parser.parse_known_args(words)
    if rest and ("data" not in given or any(word.startswith("-") for word in rest)):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    if "data" in given:
        places = {word.removeprefix("--data="): at for at, word in enumerate(words)}
        given.data = sorted([*given.data, *rest], key=places.__getitem__)
        for name, last in dict(given.kwarg).items():
            if any(other == name and value != last for other, value in given.kwarg):
                print_error(f"isparse: warning: --kwarg {name} is repeated. Only the last counts.")
    return given


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="isparse", description="Benders decomposition with I-sparse cuts."
    )
    parser.add_argument("--version", action="version", version=f"isparse {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    solve = _add_command(commands, "solve", "Solve a model.")
    _add_solving(solve, "the run")
    study = _add_command(commands, "study", "Find a decision, and how good it is.")
    _add_solving(study, "the scenarios' costs")
    add = study.add_argument
    add("--replications", type=int, metavar="COUNT", help="Samples to solve. Default: 10.")
    add("--evaluation", type=int, metavar="COUNT", help="New scenarios that price the decision.")
    add("--confidence", type=float, default=0.95, help="That of the intervals. Default: 0.95.")

    inspect = _add_command(commands, "inspect", "Show a model's blocks without solving it.")
    inspect.add_argument(
        "--plot", type=Path, metavar="FILE", help="Draw the structure, as .png, .svg or .pdf."
    )
    inspect.add_argument(
        "--all", action="store_true", help="List every block and every linking variable."
    )

    summary = "Compile the kernels now, so that no later solve has to."
    compiling = commands.add_parser("compile", help=summary, description=summary)
    compiling.add_argument("-q", "--quiet", action="store_true", help="Print nothing but errors.")
    return parser


def _add_solving(command: argparse.ArgumentParser, picture: str) -> None:
    codes = ", ".join(f"{code.value} {code.name.lower().replace('_', ' ')}" for code in Exit)
    command.epilog = f"Exit codes: {codes}."
    add = command.add_argument
    add("-o", "--output", type=Path, metavar="FILE", help="Write the answer to this file, as JSON.")
    add("--plot", type=Path, metavar="FILE", help=f"Draw {picture}, as .png, .svg or .pdf.")
    add("-q", "--quiet", action="store_true", help="Print nothing but errors.")
    add("--no-mpi", action="store_true", help="Solve alone, even under an MPI launcher.")
    add(
        "--cvar",
        type=float,
        nargs=2,
        metavar=("LEVEL", "WEIGHT"),
        help="Give WEIGHT to the mean of the outcomes beyond the quantile LEVEL.",
    )
    group = command.add_argument_group("solver options")
    for option in fields(Options):
        if option.name not in (*STRUCTURE, *NOT_FLAGS):
            _add_option(group, option)


def _keyword(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals or not name.isidentifier():
        raise argparse.ArgumentTypeError(f"it must be NAME=VALUE, not {text!r}")
    return name, literal(value)


def options_from(given: argparse.Namespace) -> Options:
    """The options that need no model. Their values were checked during parsing."""
    names = {option.name for option in fields(Options)} - {*STRUCTURE}
    changes = {name: value for name, value in vars(given).items() if name in names}
    return Options().updated({**changes, "tee": not given.quiet})


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _add_command(commands: Any, name: str, summary: str) -> argparse.ArgumentParser:
    command: argparse.ArgumentParser = commands.add_parser(
        name,
        help=summary,
        description=summary,
        usage="%(prog)s FILE [DATA ...] [options]",
        allow_abbrev=False,
    )
    command.register("action", None, _Once)
    command.add_argument(
        "file",
        type=Path,
        metavar="FILE",
        help="A Python, MPS or LP file, or any SMPS file or folder.",
    )
    command.add_argument(
        "--model", metavar="NAME", help="The variable or function of a Python file to use."
    )
    add = command.add_argument
    add(
        "--data",
        action="append",
        default=[],
        metavar="FILE",
        help="A .dat file of an AbstractModel. Repeat the flag for more.",
    )
    add(
        "--namespace",
        "--ns",
        action="append",
        default=[],
        metavar="NAME",
        help="A namespace of the .dat files to use. Repeat the flag for more.",
    )
    add("--scenarios", type=int, metavar="COUNT", help="How many a scenario_creator builds.")
    add(
        "--kwarg",
        type=_keyword,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="A keyword argument of the scenario_creator. Repeat the flag for more.",
    )
    add("--sample", type=int, metavar="COUNT", help="Draw this many scenarios.")
    add("--seed", type=int, default=0, help="Any integer, for the draws. Default: 0.")
    for option in fields(Options):
        if option.name in STRUCTURE:
            command.add_argument(
                flag(option.name),
                action="append",
                metavar="NAME",
                help=f"{option.metadata['description']} Repeat the flag, or use * in the name.",
            )
    return command


def _add_option(group: Any, option: Field[Any]) -> None:
    names = [option.name, *(alias for alias, name in ALIASES.items() if name == option.name)]
    text = option.metadata["description"].replace("%", "%%")
    if option.name == "cuts":
        text += " Separate names with commas; 'none' is the empty list."
    if option.default is not None and option.default is not False:
        text += f" Default: {'on' if option.default is True else option.default}."
    settings: dict[str, Any] = {"action": "store_true"}
    if option.default is True:
        settings = {"action": argparse.BooleanOptionalAction}
    elif option.default is not False:
        settings = {"type": _converter(option), "metavar": _METAVARS.get(option.name, "VALUE")}
    group.add_argument(*map(flag, names), default=argparse.SUPPRESS, help=text, **settings)


def _converter(option: Field[Any]) -> Callable[[str], Any]:
    """From a flag's text to the first reading of it that the option's check accepts."""

    def convert(text: str) -> Any:
        readings: list[Any] = [text]
        if option.name == "cuts" and text != "auto":
            readings = [[] if text == "none" else text.replace(",", " ").split()]
        for number in (int, float):
            with suppress(ValueError):
                readings.append(number(text))
        for reading in readings:
            try:
                return option.metadata["check"](reading)
            except ValueError as error:
                wanted = error
        raise argparse.ArgumentTypeError(f"it must be {wanted}, not {text!r}")

    return convert
