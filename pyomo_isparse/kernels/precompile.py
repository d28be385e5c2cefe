"""Compiles every kernel ahead of its use, for `isparse compile`."""

from __future__ import annotations

import importlib
import pkgutil
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from pyomo_isparse import kernels
from pyomo_isparse.kernels import cache, dispatcher
from pyomo_isparse.kernels.compile_queue import CompileQueue
from pyomo_isparse.kernels.compiler import Kernel


def all_kernels() -> dict[str, Kernel]:
    """The package's kernels, by module and name."""
    found = {}
    for entry in pkgutil.iter_modules(kernels.__path__):
        module = importlib.import_module(f"{kernels.__name__}.{entry.name}")
        for name, value in vars(module).items():
            if isinstance(value, Kernel) and value.__module__ == module.__name__:
                found[f"{entry.name}.{name}"] = value
    return found


def compile_all(say: Callable[[str], None]) -> Path:
    """Put all kernels into the cache, and return its folder. `say` is told of each."""
    found = sorted(all_kernels().items(), key=lambda item: not item[1].is_engine)
    with closing(CompileQueue()) as queue:
        # The engines are half of the work. Meanwhile a second process does the rest.
        for _, kernel in reversed(found):
            if not kernel.is_engine:
                kernel.is_ready(queue)
        for number, (name, kernel) in enumerate(found, 1):
            say(f"{number}/{len(found)} {name}")
            kernel.compile()
            if cache.unsaved:
                raise OSError(f"The kernels cannot be saved. {cache.REMEDY}")
    cache.complaints.clear()  # what was damaged has been replaced
    return next(f for f in dispatcher.folders(compile_all) if any(f.glob("*.nbi")))
