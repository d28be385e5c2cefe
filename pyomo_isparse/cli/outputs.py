"""The files that the command writes, and the checks that come before the work."""

from __future__ import annotations

import argparse
import io
import json
import math
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pyomo_isparse.errors import OptionError
from pyomo_isparse.reporting.plots import pyplot
from pyomo_isparse.reporting.streams import Outlet
from pyomo_isparse.sources.loading import MODEL_SUFFIXES
from pyomo_isparse.sources.text import split_name
from pyomo_isparse.storage.writing import is_disk_full, write_file


def checked_outputs(given: argparse.Namespace) -> dict[str, Path]:
    """The absolute paths of the outputs, which hold even if the model's file changes folder.

    Refuses, by flag, a path that cannot be written or would destroy something. Writes nothing.
    """
    taken = {os.path.realpath(name): "--data" for name in given.data}
    paths = {}
    for name in ("output", "plot", "logfile", "checkpoint"):
        if getattr(given, name, None) is None:
            continue
        flag, path = f"--{name}", Path(getattr(given, name))
        earlier = taken.setdefault(os.path.realpath(path), flag)
        with _writing(flag, path):
            fault = _fault(path) if earlier == flag else f"{earlier} names the same file"
        if fault:
            raise OptionError(f"{flag} {path}: {fault}.")
        if flag == "--plot":
            _check_picture(path)
        paths[name] = path.absolute()
    return paths


def write_answer(path: Path, answer: dict[str, Any]) -> None:
    """Write strict JSON, in which whatever is unknown or infinite is null.

    If the file cannot be written, the answer is printed before the error is raised.
    """
    text = _json_text(answer)
    try:
        with _writing("--output", path):
            write_file(path, text.encode("utf-8"))
    except OptionError as error:
        for name, stream in ("output", sys.stdout), ("error", sys.stderr):
            outlet = Outlet(stream)
            outlet.write(text)
            if outlet.fault is None:
                raise OptionError(f"{error} The answer is on standard {name} instead.") from None
        raise


def write_picture(path: Path, draw: Callable[[], Any]) -> None:
    # The default back end may look for a display.
    pyplot().switch_backend("agg")
    figure, picture = draw().figure, io.BytesIO()
    figure.savefig(picture, format=path.suffix[1:].lower(), dpi=150)
    pyplot().close(figure)
    with _writing("--plot", path):
        write_file(path, picture.getvalue())


def _fault(path: Path) -> str | None:
    if path.is_dir():
        return "this is a folder; name a file"
    if path.exists() and split_name(path)[1] in MODEL_SUFFIXES:
        return "this would overwrite a model file"
    if not path.parent.is_dir():
        return f"there is no folder {path.parent}"
    if path.exists():
        return None if os.access(path, os.W_OK) else "there is no permission to write it"
    # Only an attempt tells: on Windows, os.access allows any folder and any name.
    target = Path(os.path.realpath(path))
    try:
        target.touch(exist_ok=False)
        target.unlink()
    except OSError as error:
        if not is_disk_full(error):  # there may be room later, and no answer is lost if not
            raise
    return None


def _check_picture(path: Path) -> None:
    pyplot()
    if path.suffix.lower() not in (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".eps"):
        raise OptionError(f"--plot {path}: the name must end in .png, .svg, .pdf, .jpg or .eps.")


@contextmanager
def _writing(flag: str, path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OptionError(f"{flag} {path}: cannot be written ({error.strerror}).") from None


def _json_text(answer: dict[str, Any]) -> str:
    values = answer.get("variables")
    if not values or not all(type(one) is float and math.isfinite(one) for one in values.values()):
        return json.dumps(_strict(answer), indent=1, allow_nan=False) + "\n"
    # `indent` turns off json's compiled encoder, which a million values need.
    rest = _json_text({name: part for name, part in answer.items() if name != "variables"})
    lines = json.dumps(values, separators=(",\n  ", ": "))[1:-1]
    return rest.removesuffix("\n}\n") + f',\n "variables": {{\n  {lines}\n }}\n}}\n'


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(name): _strict(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_strict, value))
    if value is None or isinstance(value, str | int):
        return value
    return float(value) + 0.0 if math.isfinite(value) else None
