"""Python files that define a model."""

from __future__ import annotations

import importlib
import inspect
import runpy
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pyomo.core as pyo

from pyomo_isparse.errors import FormatError
from pyomo_isparse.sources.dat import Data, read_data
from pyomo_isparse.sources.text import file_beside

#: Not "__main__", so that the file's own solve, if guarded in the usual way, does not run.
_MODULE = "__isparse_model__"
_CREATOR = "scenario_creator"


class Creator(NamedTuple):
    """A file in mpi-sppy's convention. `names(count, start)` gives those of so many scenarios."""

    build: Callable[..., Any]
    names: Callable[[int, int], list[Any]]


class _Script(NamedTuple):
    #: The path for messages, and one that holds in any working folder.
    typed: Path
    file: Path


def numbered(count: int, start: int) -> list[str]:
    return [f"scen{k}" for k in range(start, start + count)]


def read_script(
    path: Path, name: str | None = None, data: Data | None = None, scenarios: bool = False
) -> Any:
    """Run the file, and return the model that `name`, a variable or a function, gives.

    A file with a `scenario_creator` gives a `Creator` if it has no model, or for `scenarios`.
    An AbstractModel is built from `data`, or else from the .dat file of the same name.
    The file may change the working folder, and stays in the one that it chooses.
    """
    # The file and its data may need Pyomo's plugins, which the other kinds of file do without.
    importlib.import_module("pyomo.environ")
    script = _Script(path, path.absolute())
    files, namespaces = data or Data()
    files = [file.absolute() for file in files]
    with _running(script):
        namespace = runpy.run_path(str(script.file), run_name=_MODULE)
    if name is None and _CREATOR in namespace and (scenarios or not _has_model(namespace)):
        name = _CREATOR
    if name == _CREATOR and callable(namespace.get(_CREATOR)):
        if files or namespaces:
            raise FormatError(
                f"{path}: a scenario_creator takes no --data or --namespace. Pass what it should "
                "read with --kwarg."
            )
        own = namespace.get("scenario_names_creator")
        names = numbered if own is None else partial(_names, script, own)
        return Creator(_guarded(script, namespace[_CREATOR]), names)
    name = name or _choose(path, namespace)
    if name not in namespace:
        raise FormatError(f"{path}: it defines no '{name}'. {_advice(_candidates(namespace))}")
    model = namespace[name]
    if callable(model) and not isinstance(model, pyo.Model):
        if not _needs_no_arguments(model):
            raise FormatError(
                f"{path}: {name}() needs arguments. Give them defaults, or add a line such as "
                f"`model = {name}(...)` to the file."
            )
        with _running(script):
            model = model()
    if not isinstance(model, pyo.Model):
        raise FormatError(f"{path}: '{name}' gives {type(model).__name__}, not a ConcreteModel.")
    if model.is_constructed():
        if files or namespaces:
            what = files[0].name if files else "--namespace"
            raise FormatError(f"{path}: '{name}' is a ConcreteModel, so it takes no {what}.")
        return model
    if not files and (beside := file_beside(script.file, ".dat")):
        files = [beside]
    if not files:
        raise FormatError(
            f"{path}: '{name}' is an AbstractModel. Name its .dat file with --data, or add a "
            f"line such as `instance = {name}.create_instance('data.dat')` to the file."
        )
    portal = read_data(model, Data(files, namespaces))
    with _running(script, f" with {', '.join(file.name for file in files)}"):
        return model.create_instance(portal, namespaces=list(namespaces))


def _names(script: _Script, creator: Callable[..., Any], count: int, start: int) -> list[Any]:
    path = script.typed
    with _running(script):
        if start and "start" in inspect.signature(creator).parameters:
            names = list(creator(count, start=start))
        else:
            names = list(creator(start + count))[start:]
    if len(names) != count:
        raise FormatError(
            f"{path}: scenario_names_creator gives {len(names)} names, where {count} are needed "
            f"from number {start} on. Ask for fewer with --scenarios, or let it name any number."
        )
    return names


def _guarded(script: _Script, function: Callable[..., Any]) -> Callable[..., Any]:
    def call(*arguments: Any, **keywords: Any) -> Any:
        with _running(script):
            return function(*arguments, **keywords)

    return call


def _has_model(namespace: dict[str, Any]) -> bool:
    found = [namespace[name] for name in _candidates(namespace) if name != _CREATOR]
    return any(
        value.is_constructed()
        if isinstance(value, pyo.Model)
        else _needs_no_arguments(value)
        and ("model" in value.__name__.lower() or "build" in value.__name__.lower())
        for value in found
    )


@contextmanager
def _running(script: _Script, beside: str = "") -> Iterator[None]:
    """Let the file's code see what `python FILE` shows it, and report its failure in one line."""
    path, file = script.typed, str(script.file)
    arguments, folder = sys.argv, str(script.file.resolve().parent)
    sys.argv = [str(path)]
    sys.path.insert(0, folder)
    try:
        yield
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == file]
        detail = str(error)
        if isinstance(error, SyntaxError) and error.filename == file:
            lines, detail = [error.lineno], error.msg
        where = f"{path}, line {lines[-1]}" if lines and lines[-1] else str(path)
        raise FormatError(f"{where}{beside}: {type(error).__name__}: {detail}") from error
    finally:
        sys.argv = arguments
        if folder in sys.path:
            sys.path.remove(folder)


def _choose(path: Path, namespace: dict[str, Any]) -> str:
    names = _candidates(namespace)
    if len(names) != 1:
        fault = "several things in it could be the model" if names else "it defines no model"
        raise FormatError(f"{path}: {fault}. {_advice(names)}")
    return names[0]


def _candidates(namespace: dict[str, Any]) -> list[str]:
    """The names of the likeliest kind of source for the model."""
    public = {name: value for name, value in namespace.items() if not name.startswith("_")}
    models = {id(value): name for name, value in public.items() if isinstance(value, pyo.Model)}
    functions = [
        name
        for name, value in public.items()
        if inspect.isfunction(value) and value.__module__ == _MODULE and name != "main"
    ]
    builders = [name for name in functions if "model" in name.lower() or "build" in name.lower()]
    return (
        [name for name in models.values() if public[name].is_constructed()]
        or [name for name in builders if _needs_no_arguments(public[name])]
        or list(models.values())
        or builders
        or [name for name in functions if _needs_no_arguments(public[name])]
    )


def _needs_no_arguments(function: Any) -> bool:
    try:
        inspect.signature(function).bind()
    except (TypeError, ValueError):
        return False
    return True


def _advice(names: list[str]) -> str:
    if names:
        return f"Choose with --model: {', '.join(names)}."
    return "It needs a ConcreteModel in a top-level variable, or a function that returns one."
