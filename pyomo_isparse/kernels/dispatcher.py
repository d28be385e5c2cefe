"""numba's dispatcher, on this package's cache. No other file touches numba's internals.

Those are not a stable interface, so `compiler.py` expects that anything here may fail.
numba's own cache would not do: it raises on a damaged file or a full disk, it serves stale code
when a called function or a constant has changed, and it cannot say "missing" without compiling.
"""

from __future__ import annotations

import functools
import inspect
import os
import pickle
import sys
import threading
import typing
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import caching, compiler, registry, serialize, types
from numba.misc.appdirs import AppDirs

from pyomo_isparse.kernels import cache
from pyomo_isparse.kernels.signatures import Signature, Uncompiled

_thread = threading.local()
_config: Any = numba.config
#: Cached, so that a script that changes its working folder keeps its cache.
_absolute = functools.cache(os.path.abspath)


def make(function: Any, settings: dict[str, Any]) -> Any:
    """A dispatcher that raises `Uncompiled` for code that is not cached, unless `compiling`."""
    if _config.DISABLE_JIT:
        raise RuntimeError("NUMBA_DISABLE_JIT is set")
    options = {"nopython": True, "error_model": "numpy", "no_cfunc_wrapper": True, **settings}
    dispatcher: Any = _Dispatcher(function, locals={}, targetoptions=options)
    dispatcher._cache = _Cache(function, dispatcher.targetctx)
    return dispatcher


@contextmanager
def compiling() -> Iterator[None]:
    """Let this thread compile what the cache lacks."""
    _thread.compiling = True
    try:
        yield
    finally:
        _thread.compiling = False


def declared_signature(function: Any) -> Signature:
    """The argument types that the annotations of `function` give."""
    hints = typing.get_type_hints(function, include_extras=True)
    names = inspect.signature(function).parameters
    return tuple(numba.typeof(_example(hints[name])) for name in names)


def chosen_folder() -> str:
    """NUMBA_CACHE_DIR as an absolute path, or ""."""
    return _config.CACHE_DIR and _absolute(_config.CACHE_DIR)


def choose_folder(folder: str) -> None:
    _config.CACHE_DIR = folder


def folders(function: Any) -> list[Path]:
    """Where the code of `function` is sought and saved, in order."""
    if chosen_folder():
        return [Path(chosen_folder(), "pyomo_isparse")]
    users = Path(AppDirs(appname="numba", appauthor=False).user_cache_dir, "pyomo_isparse")
    source = Path(function.__code__.co_filename)
    return [source.parent / "__pycache__", users] if source.is_file() else [users]


def _example(hint: Any, dimensions: int = 1) -> Any:
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if origin is typing.Annotated:
        return _example(*parts)
    if origin is tuple:
        return tuple(map(_example, parts))
    if parts:  # an NDArray, whose last parameter is its dtype or else its scalar type
        return np.empty((1,) * dimensions, (typing.get_args(parts[-1]) or parts)[0])
    if issubclass(hint, tuple):
        return hint(*map(_example, typing.get_type_hints(hint, include_extras=True).values()))
    return hint()


class _Dispatcher(registry.CPUDispatcher):
    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        """Type a call from compiled code, with no special version for a constant argument."""
        return super().get_call_template(tuple(map(types.unliteral, arguments)), keywords)


class _Cache(caching.NullCache):
    def __init__(self, function: Any, context: Any) -> None:
        self._function, self._context = function, context

    def load_overload(self, signature: Signature, context: Any) -> Any:
        if (code := cache.load(self._name(signature), folders(self._function))) is not None:
            context.refresh()
            return compiler.CompileResult._rebuild(context, *pickle.loads(code))
        if not getattr(_thread, "compiling", False):
            raise Uncompiled(signature)
        return None

    def save_overload(self, signature: Signature, result: Any) -> None:
        code = serialize.dumps(result._reduce())
        cache.save(self._name(signature), code, folders(self._function))

    def _name(self, signature: Signature) -> str:
        function, processor = self._function, self._context.codegen().magic_tuple()
        versions = sys.version, numba.__version__, np.__version__, _config.BOUNDSCHECK
        stamps = cache.source_stamp(function.__module__), cache.source_stamp(__name__)
        key = str(signature), processor, versions, stamps
        module = function.__module__.rpartition(".")[2]
        return f"{module}.{function.__name__}-{cache.checksum(repr(key).encode())}"
