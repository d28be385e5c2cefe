"""The files that the command writes, and the checks that come before the work."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pyomo_isparse.errors import OptionError
from pyomo_isparse.formats.loading import MODEL_SUFFIXES
from pyomo_isparse.formats.text import split_name
from pyomo_isparse.reporting.plots import pyplot


def check_outputs(paths: Mapping[str, Path | str | None]) -> None:
    """Refuse, by flag, a path that cannot be written or would destroy something. Writes nothing."""
    taken: dict[str, str] = {}
    for flag, given in paths.items():
        if given is None:
            continue
        path = Path(given)
        earlier = taken.setdefault(os.path.realpath(path), flag)
        with _writing(flag, path):
            fault = _fault(path) if earlier == flag else f"{earlier} names the same file"
        if fault:
            raise OptionError(f"{flag} {path}: {fault}.")
        if flag == "--plot":
            _check_picture(path)


def write_answer(path: Path, answer: dict[str, Any]) -> None:
    """Strict JSON, in which whatever is unknown or infinite is null."""
    text = json.dumps(_strict(answer), indent=1, allow_nan=False)
    with _writing("--output", path):
        path.write_text(text + "\n", encoding="utf-8")


def write_picture(path: Path, draw: Callable[[], Any]) -> None:
    # The default back end may look for a display.
    pyplot().switch_backend("agg")
    figure = draw().figure
    with _writing("--plot", path):
        figure.savefig(path, dpi=150)
    pyplot().close(figure)


def _fault(path: Path) -> str | None:
    if path.is_dir():
        return "this is a folder; name a file"
    if path.exists() and split_name(path)[1] in MODEL_SUFFIXES:
        return "this would overwrite a model file"
    if not path.parent.is_dir():
        return f"there is no folder {path.parent}"
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        return "there is no permission to write it"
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


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(name): _strict(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_strict, value))
    if value is None or isinstance(value, str | int):
        return value
    return float(value) + 0.0 if math.isfinite(value) else None
